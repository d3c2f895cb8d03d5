//! Reading and searching a collection.

use super::description::Described;
use super::embedding::Embed;
use super::scope::{Database, Scope};
use crate::calls::{
    Ask, Count, Explain, Facets, FindCollection, GetRow, GetRows, Len, MAX_PART, MAX_PART_HITS,
    NextId, Reply, SearchMany, SearchOne,
};
use crate::local::{Binding, Description};
use crate::store::StoredCollection;
use calico_request::{Error, ErrorKind, Result};
use calico_request::{Explanation, Filter, Hit, Id, Match, Query, Row, Schema, Search};
use serde_json::Value;
use std::borrow::Cow;
use std::ops::ControlFlow;
use std::sync::{Arc, OnceLock};

/// The most components of the queries in one call of a client.
const PART_COMPONENTS: usize = 1 << 18;

/// Rows, each with an id and any of vectors, metadata and a text, indexed for search.
#[derive(Clone)]
pub struct Collection {
    pub(super) known: Known,
    pub(super) scope: Scope,
    pub(super) embed: Option<Embed>,
}

#[derive(Clone)]
pub(super) enum Known {
    /// It has a description only in a forked child.
    Here(Binding<StoredCollection>, Arc<StoredCollection>, Arc<OnceLock<Described>>),
    There(Binding<StoredCollection>, Arc<Described>),
}

/// Where its name and its settings come from.
enum Source<'a> {
    Object(&'a StoredCollection),
    Holder(&'a Described),
}

impl Collection {
    pub(super) fn find(scope: Scope, name: &str) -> Result<Self> {
        let known = match scope.call(&FindCollection { name })? {
            Binding::Here(object, nonce) => {
                Known::Here(Binding::Here(object.clone(), nonce), object, Arc::default())
            }
            binding => {
                let described = Described::fetch(scope.db(), &binding)?;
                Known::There(binding, described.into())
            }
        };
        Ok(Self { known, scope, embed: None })
    }

    pub(super) fn binding(&self) -> &Binding<StoredCollection> {
        let (Known::Here(binding, ..) | Known::There(binding, _)) = &self.known;
        binding
    }

    pub(super) fn bound(&self) -> Cow<'_, Binding<StoredCollection>> {
        Cow::Borrowed(self.binding())
    }

    /// Its key and its settings, for encoding a write.
    pub(super) fn subject(&self) -> Result<(&str, &Schema)> {
        let schema = match self.source() {
            Source::Object(object) => object.schema(),
            Source::Holder(described) => {
                &described.current(self.scope.db(), self.binding(), false)?.schema.0
            }
        };
        Ok((self.binding().key(), schema))
    }

    #[inline]
    fn source(&self) -> Source<'_> {
        let db = self.scope.db();
        match &self.known {
            Known::Here(binding, object, described) => match db.0.own_link().engine() {
                Some(engine) if binding.found_by(engine).is_some() => {
                    if db.here().is_ok() {
                        engine.keep_up();
                    }
                    Source::Object(object)
                }
                _ => Source::Holder(
                    described.get_or_init(|| Described::outdated(Description::of(object))),
                ),
            },
            Known::There(_, described) => Source::Holder(described),
        }
    }

    /// If the holder does not answer, these are the last that it gave.
    #[inline]
    fn describe(&self) -> (&str, &Schema) {
        match self.source() {
            Source::Object(object) => (object.identity.name(), object.schema()),
            Source::Holder(described) => {
                let current = described.current(self.scope.db(), self.binding(), true);
                let Description { name, schema } = current.unwrap_or(described.last());
                (name, &schema.0)
            }
        }
    }

    /// The collection's name.
    pub fn name(&self) -> &str {
        self.describe().0
    }

    /// Its settings, with the vectors and the kinds of index that it has now.
    pub fn schema(&self) -> &Schema {
        self.describe().1
    }

    /// The database that it belongs to.
    pub fn database(&self) -> &Database {
        self.scope.db()
    }

    /// The number of rows.
    pub fn len(&self) -> Result<usize> {
        self.scope.call(&Len { rows: self.bound() })
    }

    /// Whether there are no rows.
    pub fn is_empty(&self) -> Result<bool> {
        Ok(self.len()? == 0)
    }

    /// One more than the highest integer id that was ever added, or 0. It also counts rows that a snapshot
    /// does not see. It fails if the ids are [mixed](crate::IdType::Mixed).
    pub fn next_id(&self) -> Result<u64> {
        self.scope.call(&NextId { rows: self.bound() })
    }

    /// Calls `add` with the [`next_id`](Self::next_id). Threads and processes that do this take turns, so each can number new rows
    /// on from there.
    pub fn with_next_id<T>(&self, add: impl FnOnce(u64) -> T) -> Result<T> {
        self.scope.db().0.numbering(self.binding().key(), || self.next_id().map(add))
    }

    /// The row with that id.
    pub fn get(&self, id: &Id) -> Result<Option<Row>> {
        self.scope.call(&GetRow { rows: self.bound(), id: Cow::Borrowed(id) })
    }

    /// The row with each of these ids, all as they were at one moment.
    pub fn get_many(&self, ids: &[Id]) -> Result<Vec<Option<Row>>> {
        self.get_many_with(ids, true)
    }

    /// The same, but the rows have their `vectors` only if that is wanted.
    pub fn get_many_with(&self, ids: &[Id], vectors: bool) -> Result<Vec<Option<Row>>> {
        self.scope.in_parts(ids, (MAX_PART, 1), |scope, first, ids| {
            scope.call(&GetRows { rows: self.bound(), ids: ids.into(), first, vectors })
        })
    }

    /// The number of rows that pass `filter`.
    pub fn count(&self, filter: &Filter) -> Result<usize> {
        self.scope.call(&Count { rows: self.bound(), filter: Cow::Borrowed(filter) })
    }

    /// The values of a field that most of the rows have, or most of those that pass `filter`. Each comes with its
    /// number of rows, and ties are in the order of their values. A row counts once for each boolean, number or string
    /// that it has there. The `limit` may be up to 65,536.
    pub fn facets(
        &self,
        field: &str,
        filter: Option<&Filter>,
        limit: usize,
    ) -> Result<Vec<(Value, u64)>> {
        Ok(self
            .scope
            .call(&Facets { rows: self.bound(), field, filter: filter.cloned(), limit })?
            .0)
    }

    /// The best rows by meaning, by words or by both, best first, with their texts and metadata.
    pub fn query(&self, query: &Query<'_>) -> Result<Vec<Match>> {
        self.with_embedded_query(query, |query| {
            self.scope.call(&Ask { rows: self.bound(), query: Cow::Borrowed(query) })
        })
    }

    /// Answers `query`, and says how that was done and what it read.
    pub fn explain(&self, query: &Query<'_>) -> Result<Explanation> {
        self.with_embedded_query(query, |query| {
            self.scope.call(&Explain { rows: self.bound(), query: Cow::Borrowed(query) })
        })
    }

    /// As one of several [shards](crate::Shards).
    #[doc(hidden)]
    pub fn reply(&self, message: &[u8]) -> Result<Vec<u8>> {
        Ok(self.scope.call(&Reply { rows: self.bound(), message })?.into_vec())
    }

    /// The nearest rows to `query`, nearest first: `k` of them, or all that pass the filter if
    /// those are fewer. The distances are exact.
    pub fn search(&self, query: &[f32], search: &Search) -> Result<Vec<Hit>> {
        self.scope.call(&SearchOne {
            rows: self.bound(),
            query: query.into(),
            search: Cow::Borrowed(search),
        })
    }

    /// As [`search`](Self::search) for each of the queries, which lie one after another. They
    /// are spread over threads, and from disk their reads overlap.
    pub fn search_many(&self, queries: &[f32], search: &Search) -> Result<Vec<Vec<Hit>>> {
        self.search_many_with_progress(queries, search, |_| ControlFlow::Continue(()))
    }

    /// As [`search_many`](Self::search_many), calling `progress` now and then with about how many
    /// queries are answered. If it breaks, this returns [`Interrupted`](crate::ErrorKind::Interrupted).
    pub fn search_many_with_progress(
        &self,
        queries: &[f32],
        search: &Search,
        mut progress: impl FnMut(usize) -> ControlFlow<()>,
    ) -> Result<Vec<Vec<Hit>>> {
        search.validate()?;
        let dim = self.schema().resolve_dense(search.query.using.as_deref())?.dim;
        let wanted = search.query.wanted();
        self.check_room_for(queries.len() / dim, wanted)?;
        let part = (PART_COMPONENTS / dim).min(MAX_PART_HITS / wanted.max(1)).max(1);
        self.scope.in_parts(queries, (part, dim), |scope, start, queries| {
            let (first, search) = (start / dim, Cow::Borrowed(search));
            let call = SearchMany { rows: self.bound(), queries: queries.into(), first, search };
            if first > 0 && progress(first).is_break() {
                return Err(Error::interrupted());
            }
            scope.call_with(&call, Default::default(), Some(&mut |done| progress(first + done)))
        })
    }

    /// Running out of memory half way would abort the process.
    fn check_room_for(&self, queries: usize, k: usize) -> Result<()> {
        let hits = queries.saturating_mul(k);
        let hits = if hits < 1 << 20 { 0 } else { queries.saturating_mul(k.min(self.len()?)) };
        // A string id takes about as much again.
        let each = if self.schema().id_type == calico_request::IdType::Int { 1 } else { 2 };
        let mut room = Vec::<Hit>::new();
        let reserved = room.try_reserve_exact(hits.saturating_mul(each));
        drop(std::hint::black_box(room));
        reserved.map_err(|_| {
            Error::new(
                ErrorKind::OutOfMemory,
                format!(
                    "there is no memory for {hits} hits: ask fewer queries at once, or lower k"
                ),
            )
        })
    }
}

impl std::fmt::Debug for Collection {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Collection").field(&self.name()).finish()
    }
}
