//! Collections of vectors with ids, metadata and texts.

use super::scope::{Database, Scope};
use crate::engine::At;
use crate::error::{Error, ErrorKind, Result};
use crate::model::{Filter, Hit, Id, Match, Query, Row, Schema, Search};
use crate::parallel::{contain, watched};
use crate::store::StoredCollection;
use crate::store::collection::READ_AHEAD;
use crate::view::{Queries, Read, Shown};
use calico_vector::Lead;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// How often a search reports its progress.
const REPORT_EVERY: Duration = Duration::from_millis(100);

/// Vectors of one dimension, each with an id and optional metadata and text, indexed for search.
#[derive(Clone)]
pub struct Collection {
    pub(crate) scope: Scope,
    pub(crate) object: Arc<StoredCollection>,
}

impl Collection {
    /// The collection's name.
    pub fn name(&self) -> &str {
        &self.object.identity.name
    }

    /// Its settings, with the kind of index that it has now.
    pub fn schema(&self) -> &Schema {
        self.object.schema()
    }

    pub(super) fn read<R>(
        &self,
        how: (At<'_>, Read<'_>),
        mut read: impl FnMut(&Shown<'_>) -> Result<R>,
    ) -> Result<R> {
        contain(|| {
            self.scope.read(&self.object, how, |contents, overlay, _| {
                read(&Shown { object: &self.object, contents, overlay })
            })
        })
    }

    /// The database that it belongs to.
    pub fn database(&self) -> &Database {
        &self.scope.db
    }

    /// The number of rows.
    pub fn len(&self) -> Result<usize> {
        self.read((At::Now, Read::All), |shown| shown.len())
    }

    /// Whether there are no rows.
    pub fn is_empty(&self) -> Result<bool> {
        Ok(self.len()? == 0)
    }

    /// One more than the highest integer id that was ever added, or 0. It also counts rows that a snapshot
    /// does not see.
    pub fn next_id(&self) -> Result<u64> {
        self.read((At::Now, Read::All), |shown| shown.next_id())
    }

    /// Calls `add` with the [`next_id`](Self::next_id). Threads that do this take turns, so each can number new rows
    /// on from there.
    pub fn with_next_id<T>(&self, add: impl FnOnce(u64) -> T) -> Result<T> {
        self.scope.db.engine()?;
        let _numbering = self.object.numbering.lock();
        self.next_id().map(add)
    }

    /// Builds the index anew, with the `index`, `m` and `ef_construction` of `schema`. Its other
    /// settings must be the collection's. Reads go on meanwhile, and so do its writes if the new index is
    /// [`Ivf`](crate::IndexKind::Ivf). After a crash or an error, it has the old index or the new one.
    pub fn reindex(&self, schema: Schema) -> Result<()> {
        self.reindex_with_progress(schema, |_| ControlFlow::Continue(()))
    }

    /// As [`reindex`](Self::reindex), calling `progress` now and then with the share that is done, from
    /// 0 to 1. If it breaks, this returns [`Interrupted`](crate::ErrorKind::Interrupted).
    pub fn reindex_with_progress(
        &self,
        schema: Schema,
        mut progress: impl FnMut(f32) -> ControlFlow<()>,
    ) -> Result<()> {
        let writer = self.scope.check_plain("reindexing").and_then(|()| self.scope.db.writer())?;
        watched(&mut progress, |progress| writer.reindex(&self.object, &schema, progress))?;
        let _ = progress(1.0);
        Ok(())
    }

    /// The row with that id.
    pub fn get(&self, id: &Id) -> Result<Option<Row>> {
        id.check(self.schema().id_type)
            .map_err(|problem| Error::invalid(format!("the row to get {problem}")))?;
        let key = id.to_key();
        self.read((At::Once, Read::Key(&key)), |shown| shown.get(&key, true))
    }

    /// The row with each of these ids, all as they were at one moment.
    pub fn get_many(&self, ids: &[Id]) -> Result<Vec<Option<Row>>> {
        let id_type = self.schema().id_type;
        let key = |(at, id): (usize, &Id)| {
            id.check(id_type)
                .map(|_| id.to_key())
                .map_err(|problem| Error::invalid(format!("row {at} {problem}")))
        };
        let keys = ids.iter().enumerate().map(key).collect::<Result<Vec<_>>>()?;
        self.scope.note(&self.object, keys.iter().map(Vec::as_slice));
        self.read((At::Once, Read::Later), |shown| {
            let mut rows = Vec::with_capacity(keys.len());
            for some in keys.chunks(READ_AHEAD) {
                shown.contents.load(some, true)?;
                some.iter().try_for_each(|key| shown.get(key, true).map(|row| rows.push(row)))?;
            }
            Ok(rows)
        })
    }

    /// The number of rows that pass `filter`.
    pub fn count(&self, filter: &Filter) -> Result<usize> {
        self.read((At::Once, Read::All), |shown| shown.count(filter))
    }

    /// The best rows by meaning, by words or by both, best first, with their texts and metadata.
    pub fn query(&self, query: &Query<'_>) -> Result<Vec<Match>> {
        query.validate(self.schema())?;
        self.read((At::Once, Read::All), |shown| shown.query(query))
    }

    /// The nearest rows to `query`, nearest first: `k` of them, or all that pass the filter if
    /// those are fewer. The distances are exact.
    pub fn search(&self, query: &[f32], search: &Search) -> Result<Vec<Hit>> {
        self.schema().check_query(query)?;
        search.validate()?;
        self.read((At::Once, Read::All), |shown| {
            shown.search(query, Lead::default(), search, shown.matches(search, 1)?.as_deref())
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
        let config = self.schema().config();
        queries.chunks(config.dim).enumerate().try_for_each(|(at, query)| {
            config
                .check_vector(query)
                .map_err(|problem| Error::invalid(format!("query {at} {problem}")))
        })?;
        self.check_room_for(queries.len() / config.dim, search.plan.k)?;
        let (engine, mut last, mut stopped) = (self.scope.db.engine()?, Instant::now(), false);
        // A transaction is locked meanwhile, so nothing that might use it is called.
        let silent = self.scope.session.as_ref().is_some_and(|session| session.pending.is_some());
        let mut watch = |done| {
            if !stopped && !silent && last.elapsed() >= REPORT_EVERY {
                (stopped, last) = (progress(done).is_break(), Instant::now());
            }
            if stopped { Err(Error::interrupted()) } else { self.scope.db.engine().map(drop) }
        };
        let mut queries =
            Queries::new(queries.chunks(config.dim).collect(), search, &engine.state.options);
        let (mut seen, _hold) = (None, engine.hold()?);
        let outcome = self.read((At::Now, Read::All), |shown| {
            let sight = shown.overlay.sight.map(|sight| sight.floor);
            if seen.replace(sight).is_some_and(|seen| seen != sight) {
                queries.clear();
            }
            queries.answer(shown, &engine.state.executor, &mut watch)
        });
        // Once the database is closed, another may have changed its files.
        self.scope.db.engine().and(outcome).map(|()| queries.into_answers())
    }

    /// Running out of memory half way would abort the process.
    fn check_room_for(&self, queries: usize, k: usize) -> Result<()> {
        let hits = queries.saturating_mul(k);
        let hits = if hits < 1 << 20 { 0 } else { queries.saturating_mul(k.min(self.len()?)) };
        // A string id takes about as much again.
        let each = if self.schema().id_type == crate::model::IdType::Str { 2 } else { 1 };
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
