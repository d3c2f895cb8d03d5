//! Every call, with what it does.

use super::call::{Call, Context, MAX_PART, MAX_PART_HITS, Visitor, calls};
use super::cursors::Page;
use super::leases::{Leased, lost};
use crate::local::{Binding, Bound, Description, Filtered, Stats, Usage};
use crate::log::ObjectKind;
use crate::store::{StoredCollection, StoredTable};
use calico_request::{
    Explanation, Filter, Hit, Id, Json, Keys, Match, Parts, Query, Result, Row, Schema, Search,
    Select,
};
use serde_bytes::ByteBuf;
use serde_json::Value;
use std::borrow::Cow;

type Table<'a> = Cow<'a, Binding<StoredTable>>;
type Rows<'a> = Cow<'a, Binding<StoredCollection>>;
/// The number of each vector, and how many of it are to be added.
type Counts<'a> = Cow<'a, [(u32, usize)]>;

calls! {
    writes {
        CreateCollection<'a> { name: &'a str, schema: Json<Schema> } =
            |it, cx| cx.scope.create_collection(it.name, it.schema.0.clone()).map(|()| 0);
        DropObject<'a> { kind: ObjectKind, name: &'a str } =
            |it, cx| cx.scope.writer()?.drop_object(it.kind, it.name, cx.scope.receipt(0)).map(|()| 0);
        Rename<'a> { from: &'a str, to: &'a str, replace: bool } =
            |it, cx| cx.scope.rename_collection(it.from, it.to, it.replace).map(|()| 0);
        /// `settings` has just the new vector.
        AddVector<'a> { rows: Rows<'a>, settings: Json<Schema> } = |it, cx| {
            let (name, settings) = it.settings.0.resolve(None)?;
            let add = |schema: &Schema| schema.adding(name, settings.clone());
            cx.scope.collection(&it.rows)?.alter("adding a vector", add).map(|()| 0)
        };
        DropVector<'a> { rows: Rows<'a>, name: &'a str } = |it, cx| {
            let rows = cx.scope.collection(&it.rows)?;
            rows.alter("dropping a vector", |schema| schema.dropping(it.name)).map(|()| 0)
        };

        Set<'a> { table: Table<'a> } = |it, cx| {
            let table = cx.scope.table(&it.table)?;
            table.with_change(cx.draft, |key, value| table.set(key, value)).map(usize::from)
        };
        /// Follows [`ClaimKey`], and has the fingerprint of the value that it read.
        Swap<'a> { lease: u64, table: Table<'a>, read: Option<u64> } =
            |it, cx| cx.swap(it.lease, &it.table, it.read).map(|()| 0);

        Add<'a> { rows: Rows<'a>, counts: Counts<'a>, threads: Option<usize>, is_watched: bool } = |it, cx| {
            let rows = cx.scope.collection(&it.rows)?;
            rows.add(cx.draft, &it.counts, it.threads, cx.progress, it.is_watched)
        };
        Update<'a> { rows: Rows<'a>, parts: Parts } =
            |it, cx| cx.scope.collection(&it.rows)?.update(&it.parts, cx.draft);
        UpdateWhere<'a> { rows: Rows<'a>, filter: Filter, patch: Row } =
            |it, cx| cx.scope.collection(&it.rows)?.update_where(&it.filter, &it.patch);
        Delete<'a> { rows: Rows<'a> } = |it, cx| cx.scope.collection(&it.rows)?.delete(cx.draft);
        DeleteWhere<'a> { rows: Rows<'a>, filter: Filter } =
            |it, cx| cx.scope.collection(&it.rows)?.delete_where(&it.filter);

        CommitBatch { objects: Vec<Bound>, filtered: Vec<Filtered> } = |it, cx| {
            cx.scope.commit_batch(cx.scope.changes(&it.objects, cx.draft)?, &it.filtered, cx.progress)
        };
        CommitTransaction { lease: u64 } = |it, cx| match cx.leases.remove(it.lease).as_deref() {
            Some(Leased::Session(session)) => {
                cx.scope.engine.commit(session, cx.scope.receipt(0)).map(|()| 0)
            }
            _ => Err(lost(true)),
        };
    }

    others {
        FindTable<'a> { name: &'a str, create: bool } -> Binding<StoredTable> =
            |it, cx| cx.scope.find_table(it.name, it.create);
        FindCollection<'a> { name: &'a str } -> Binding<StoredCollection> =
            |it, cx| cx.scope.find_collection(it.name);
        Describe<'a> { rows: Rows<'a> } -> Description =
            |it, cx| Ok(Description::of(&cx.scope.collection(&it.rows)?.object));
        Names { kind: ObjectKind } -> Vec<String> = |it, cx| cx.scope.names(it.kind);
        Begin { lease: u64, writes: bool } -> () =
            |it, cx| cx.leases.add(it.lease, Leased::Session(cx.scope.begin(it.writes)?)).map(drop);

        Flush {} -> () = |_, cx| cx.scope.writer()?.flush();
        Checkpoint {} -> () = |_, cx| cx.scope.engine.checkpoint();
        PrepareBackup {} -> () = |_, cx| cx.scope.engine.prepare_backup();
        Check {} -> () = |_, cx| cx.scope.engine.check();
        Compact {} -> () = |_, cx| cx.scope.writer()?.compact();
        GetStats {} -> Stats = |_, cx| Ok(Stats::of(cx.scope.engine));
        GetUsage {} -> Vec<Usage> = |_, cx| Ok(Usage::of(cx.scope.engine));

        GetValues<'a> { table: Table<'a>, keys: Vec<ByteBuf> } -> Vec<Option<ByteBuf>> = |it, cx| {
            cx.check_part(it.keys.len(), MAX_PART)?;
            let table = cx.scope.table(&it.table)?;
            let values = match &it.keys[..] {
                [key] => vec![table.get(key)?],
                keys => table.get_many(keys, cx.room(keys.len()))?,
            };
            Ok(values.into_iter().map(|value| value.map(ByteBuf::from)).collect())
        };
        ClaimKey<'a> { lease: u64, table: Table<'a>, key: &'a [u8] } -> Option<ByteBuf> =
            |it, cx| Ok(cx.claim_key(it.lease, &it.table, it.key)?.map(ByteBuf::from));
        /// The first of a scan has its table, its keys and whether it is in reverse.
        NextEntries { lease: u64, count: usize, start: Option<(Binding<StoredTable>, Keys, bool)> }
            -> Page<(ByteBuf, ByteBuf)> = |it, cx| cx.next_entries((it.lease, it.count), it.start.as_ref());

        Len<'a> { rows: Rows<'a> } -> usize = |it, cx| cx.scope.collection(&it.rows)?.len();
        NextId<'a> { rows: Rows<'a> } -> u64 = |it, cx| cx.scope.collection(&it.rows)?.next_id();
        GetRow<'a> { rows: Rows<'a>, id: Cow<'a, Id> } -> Option<Row> =
            |it, cx| cx.scope.collection(&it.rows)?.get(&it.id);
        GetRows<'a> { rows: Rows<'a>, ids: Cow<'a, [Id]>, first: usize, vectors: bool } -> Vec<Option<Row>> = |it, cx| {
            cx.check_part(it.ids.len(), MAX_PART)?;
            cx.scope.collection(&it.rows)?.get_many(&it.ids, it.first, it.vectors, cx.room(it.ids.len()))
        };
        /// The first of a scan has its collection, its filter and whether it wants vectors.
        NextRows { lease: u64, count: usize, skipped: usize, start: Option<(Binding<StoredCollection>, Option<Filter>, bool)> }
            -> Page<Row> = |it, cx| cx.next_rows((it.lease, it.count), it.start.as_ref(), it.skipped);
        SelectRows<'a> { rows: Rows<'a>, select: Cow<'a, Select> } -> Vec<Row> =
            |it, cx| cx.scope.collection(&it.rows)?.select(&it.select);
        Count<'a> { rows: Rows<'a>, filter: Cow<'a, Filter> } -> usize =
            |it, cx| cx.scope.collection(&it.rows)?.count(&it.filter);
        Facets<'a> { rows: Rows<'a>, field: &'a str, filter: Option<Filter>, limit: usize } -> Json<Vec<(Value, u64)>> =
            |it, cx| cx.scope.collection(&it.rows)?.facets(it.field, it.filter.as_ref(), it.limit).map(Json);
        Ask<'a> { rows: Rows<'a>, query: Cow<'a, Query<'a>> } -> Vec<Match> =
            |it, cx| cx.scope.collection(&it.rows)?.query(&it.query);
        Explain<'a> { rows: Rows<'a>, query: Cow<'a, Query<'a>> } -> Explanation =
            |it, cx| cx.scope.collection(&it.rows)?.explain(&it.query);
        Reply<'a> { rows: Rows<'a>, message: &'a [u8] } -> ByteBuf =
            |it, cx| cx.scope.collection(&it.rows)?.reply(it.message).map(ByteBuf::from);
        SearchOne<'a> { rows: Rows<'a>, query: Cow<'a, [f32]>, search: Cow<'a, Search> } -> Vec<Hit> =
            |it, cx| cx.scope.collection(&it.rows)?.search(&it.query, &it.search);
        SearchMany<'a> { rows: Rows<'a>, queries: Cow<'a, [f32]>, first: usize, search: Cow<'a, Search> } -> Vec<Vec<Hit>> = |it, cx| {
            let rows = cx.scope.collection(&it.rows)?;
            let count = it.queries.len() / rows.schema().resolve_dense(it.search.query.using.as_deref())?.dim;
            cx.check_part(count.saturating_mul(it.search.query.wanted()), MAX_PART_HITS)?;
            rows.search_many(&it.queries, it.first, &it.search, cx.progress)
        };

        /// Says whether any index is left for [`FinishLoad`].
        BeginLoad<'a> { lease: u64, rows: Rows<'a>, counts: Counts<'a>, threads: Option<usize> } -> bool = |it, mut cx| {
            let rows = cx.scope.collection(&it.rows)?;
            let load = rows.begin_load(&it.counts, it.threads, &mut cx.progress)?;
            if !load.defers() {
                return Ok(false);
            }
            cx.leases.add(it.lease, Leased::Load(load)).map(|_| true)
        };
        /// A holder that has not seen the load's beginning builds its indexes in the background.
        FinishLoad { lease: u64 } -> () = |it, cx| match cx.leases.remove(it.lease).as_deref() {
            Some(Leased::Load(load)) => load.finish(cx.progress),
            _ => Ok(()),
        };
        Partition<'a> { rows: Rows<'a>, field: &'a str } -> () =
            |it, cx| cx.scope.collection(&it.rows)?.partition_by(it.field);
        /// `settings` has just the vectors that are meant.
        Reindex<'a> { rows: Rows<'a>, settings: Json<Schema> } -> () =
            |it, cx| cx.scope.collection(&it.rows)?.reindex(&Vec::from_iter(it.settings.0.vectors()), cx.progress);
    }
}
