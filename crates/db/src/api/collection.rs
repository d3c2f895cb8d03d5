//! Reading and searching a collection.

use super::embedding::Embed;
use super::scope::{Database, Scope};
use crate::engine::At;
use crate::store::StoredCollection;
use crate::view::{CollectionView, Queries, Read};
use calico_collection::parallel::contain;
use calico_collection::{READ_AHEAD, Searches};
use calico_request::{Error, ErrorKind, Result};
use calico_request::{Explanation, Filter, Hit, Id, Match, Query, Row, Schema, Search};
use calico_request::{check_facets, expiry};
use serde_json::Value;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// How often a search reports its progress.
const REPORT_EVERY: Duration = Duration::from_millis(100);

/// Rows, each with an id and any of vectors, metadata and a text, indexed for search.
#[derive(Clone)]
pub struct Collection {
    pub(crate) scope: Scope,
    pub(crate) object: Arc<StoredCollection>,
    pub(crate) embed: Option<Embed>,
}

impl Collection {
    /// The collection's name.
    pub fn name(&self) -> &str {
        self.object.identity.name()
    }

    /// Its settings, with the vectors and the kinds of index that it has now.
    pub fn schema(&self) -> &Schema {
        if let Ok(engine) = self.scope.db.engine() {
            engine.keep_up();
        }
        self.object.schema()
    }

    pub(super) fn read<R>(
        &self,
        how: (At<'_>, Read<'_>),
        mut read: impl FnMut(&CollectionView<'_>) -> Result<R>,
    ) -> Result<R> {
        contain(|| {
            self.scope.read(&self.object, how, |contents, overlay, _| {
                read(&CollectionView {
                    object: &self.object,
                    contents,
                    overlay,
                    now: expiry::now(),
                })
            })
        })
    }

    /// The database that it belongs to.
    pub fn database(&self) -> &Database {
        &self.scope.db
    }

    /// The number of rows.
    pub fn len(&self) -> Result<usize> {
        self.read((At::Now, Read::All), |view| view.len())
    }

    /// Whether there are no rows.
    pub fn is_empty(&self) -> Result<bool> {
        Ok(self.len()? == 0)
    }

    /// One more than the highest integer id that was ever added, or 0. It also counts rows that a snapshot
    /// does not see.
    pub fn next_id(&self) -> Result<u64> {
        self.read((At::Now, Read::All), |view| view.next_id())
    }

    /// Calls `add` with the [`next_id`](Self::next_id). Threads that do this take turns, so each can number new rows
    /// on from there.
    pub fn with_next_id<T>(&self, add: impl FnOnce(u64) -> T) -> Result<T> {
        self.scope.db.engine()?;
        let _numbering = self.object.numbering.lock();
        self.next_id().map(add)
    }

    /// The row with that id.
    pub fn get(&self, id: &Id) -> Result<Option<Row>> {
        id.check(self.schema().id_type)
            .map_err(|problem| Error::invalid(format!("the row to get {problem}")))?;
        let key = id.to_key();
        self.read((At::Once, Read::Key(&key)), |view| view.rows().get(&key, true))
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
        self.read((At::Once, Read::Later), |view| {
            let mut rows = Vec::with_capacity(keys.len());
            for some in keys.chunks(READ_AHEAD) {
                view.contents.load(some, true)?;
                some.iter()
                    .try_for_each(|key| view.rows().get(key, true).map(|row| rows.push(row)))?;
            }
            Ok(rows)
        })
    }

    /// The number of rows that pass `filter`.
    pub fn count(&self, filter: &Filter) -> Result<usize> {
        self.read((At::Once, Read::Passing(filter)), |view| view.rows().count(filter))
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
        check_facets(field, limit)?;
        self.read((At::Once, filter.into()), |view| view.rows().facets(field, filter, limit))
    }

    /// The best rows by meaning, by words or by both, best first, with their texts and metadata.
    pub fn query(&self, query: &Query<'_>) -> Result<Vec<Match>> {
        self.with_embedded_query(query, |query| {
            self.read((At::Once, query.filter.as_ref().into()), |view| view.rows().query(query))
        })
    }

    /// Answers `query`, and says how that was done and what it read.
    pub fn explain(&self, query: &Query<'_>) -> Result<Explanation> {
        self.with_embedded_query(query, |query| {
            let pool = &self.scope.db.engine()?.state.pool;
            let (reads, begun) = (pool.stats().reads, Instant::now());
            let mut explanation = self.read((At::Once, query.filter.as_ref().into()), |view| {
                view.rows().explain(query)
            })?;
            explanation.seconds = begun.elapsed().as_secs_f64();
            explanation.pages = pool.stats().reads - reads;
            Ok(explanation)
        })
    }

    /// As one of several [shards](crate::Shards).
    #[doc(hidden)]
    pub fn reply(&self, message: &[u8]) -> Result<Vec<u8>> {
        self.read((At::Once, Read::All), |view| view.rows().reply(message))
    }

    /// The nearest rows to `query`, nearest first: `k` of them, or all that pass the filter if
    /// those are fewer. The distances are exact.
    pub fn search(&self, query: &[f32], search: &Search) -> Result<Vec<Hit>> {
        let settings = self.schema().resolve_dense(search.query.using.as_deref())?;
        settings.check_query(query)?;
        search.validate()?;
        self.read((At::Once, search.query.filter.as_ref().into()), |view| {
            Searches::new(view.rows(), &search.query, settings, 1)?.find(query, None)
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
        let settings = self.schema().resolve_dense(search.query.using.as_deref())?;
        let config = settings.config();
        queries.chunks(config.dim).enumerate().try_for_each(|(at, query)| {
            config
                .check_vector(query)
                .map_err(|problem| Error::invalid(format!("query {at} {problem}")))
        })?;
        self.check_room_for(queries.len() / config.dim, search.query.wanted())?;
        let (engine, mut last, mut stopped) = (self.scope.db.engine()?, Instant::now(), false);
        // A transaction is locked meanwhile, so nothing that might use it is called.
        let silent = self.scope.session.as_ref().is_some_and(|session| session.pending.is_some());
        let mut watch = |done| {
            if !stopped && !silent && last.elapsed() >= REPORT_EVERY {
                (stopped, last) = (progress(done).is_break(), Instant::now());
            }
            if stopped { Err(Error::interrupted()) } else { self.scope.db.engine().map(drop) }
        };
        let mut queries = Queries::new(
            queries.chunks(config.dim).collect(),
            search,
            settings,
            &engine.state.options,
        );
        let (mut seen, _hold) = (None, engine.hold()?);
        let outcome = self.read((At::Now, search.query.filter.as_ref().into()), |view| {
            let sight = view.overlay.sight.map(|sight| sight.floor);
            if seen.replace(sight).is_some_and(|seen| seen != sight) {
                queries.clear();
            }
            queries.answer(view, &engine.state.executor, &mut watch)
        });
        // Once the database is closed, another may have changed its files.
        self.scope.db.engine().and(outcome).map(|()| queries.into_answers())
    }

    /// Running out of memory half way would abort the process.
    fn check_room_for(&self, queries: usize, k: usize) -> Result<()> {
        let hits = queries.saturating_mul(k);
        let hits = if hits < 1 << 20 { 0 } else { queries.saturating_mul(k.min(self.len()?)) };
        // A string id takes about as much again.
        let each = if self.schema().id_type == calico_request::IdType::Str { 2 } else { 1 };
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
