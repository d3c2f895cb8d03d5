//! Reading and searching a collection.

use super::binding::Binding;
use super::scope::{Progress, Room, Scope};
use crate::engine::At;
use crate::store::StoredCollection;
use crate::view::{CollectionView, Queries, Read};
use calico_collection::parallel::contain;
use calico_collection::{READ_AHEAD, Searches};
use calico_request::{Error, Result};
use calico_request::{Explanation, Filter, Hit, Id, Match, Query, Row, Schema, Search, Select};
use calico_request::{check_facets, expiry};
use serde_json::Value;
use std::borrow::Cow;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// How often a search reports its progress.
const REPORT_EVERY: Duration = Duration::from_millis(100);

pub(crate) struct Collection<'a> {
    pub scope: Scope<'a>,
    pub object: Cow<'a, Arc<StoredCollection>>,
}

impl<'a> Scope<'a> {
    #[inline]
    pub fn collection(self, binding: &'a Binding<StoredCollection>) -> Result<Collection<'a>> {
        Ok(Collection { scope: self, object: binding.resolve(self.engine)? })
    }
}

impl Collection<'_> {
    pub fn schema(&self) -> &Schema {
        self.scope.engine.keep_up();
        self.object.schema()
    }

    pub(super) fn read<R>(
        &self,
        how: (At<'_>, Read<'_>),
        mut read: impl FnMut(&CollectionView<'_>) -> Result<R>,
    ) -> Result<R> {
        let state = &self.scope.engine.state;
        let reads = state.pool.reads();
        let outcome = contain(|| {
            self.scope.read(&self.object, how, |contents, overlay, _| {
                read(&CollectionView {
                    object: &self.object,
                    contents,
                    overlay,
                    now: expiry::now(),
                })
            })
        });
        state.tally.note(state.pool.reads() != reads);
        outcome
    }

    pub fn len(&self) -> Result<usize> {
        self.read((At::Now, Read::All), |view| view.len())
    }

    pub fn next_id(&self) -> Result<u64> {
        if self.schema().id_type == calico_request::IdType::Mixed {
            return Err(Error::invalid(
                "a collection of mixed ids does not number its rows: give each one an id",
            ));
        }
        self.read((At::Now, Read::All), |view| view.next_id())
    }

    pub fn get(&self, id: &Id) -> Result<Option<Row>> {
        id.check(self.schema().id_type)
            .map_err(|problem| Error::invalid(format!("the row to get {problem}")))?;
        let key = id.to_key(self.schema().id_type);
        self.read((At::Once, Read::Key(&key)), |view| view.rows().get(&key, true))
    }

    /// Errors number the ids on from `first`.
    pub fn get_many(
        &self,
        ids: &[Id],
        first: usize,
        vectors: bool,
        room: Room,
    ) -> Result<Vec<Option<Row>>> {
        let id_type = self.schema().id_type;
        let key = |(at, id): (usize, &Id)| {
            id.check(id_type)
                .map(|_| id.to_key(id_type))
                .map_err(|problem| Error::invalid(format!("row {} {problem}", first + at)))
        };
        let keys = ids.iter().enumerate().map(key).collect::<Result<Vec<_>>>()?;
        self.scope.note(&self.object, keys.iter().map(Vec::as_slice));
        self.read((At::Once, Read::Later), |view| {
            let (mut rows, mut room) = (Vec::with_capacity(keys.len()), room);
            for some in keys.chunks(READ_AHEAD) {
                view.contents.load(some, vectors)?;
                for key in some {
                    let row = rows.push_mut(view.rows().get(key, vectors)?);
                    if room.0 < usize::MAX {
                        room.take(postcard::experimental::serialized_size(row).unwrap_or(0))?;
                    }
                }
            }
            Ok(rows)
        })
    }

    pub fn count(&self, filter: &Filter) -> Result<usize> {
        self.read((At::Once, Read::Passing(filter)), |view| view.rows().count(filter))
    }

    pub fn facets(
        &self,
        field: &str,
        filter: Option<&Filter>,
        limit: usize,
    ) -> Result<Vec<(Value, u64)>> {
        check_facets(field, limit)?;
        self.read((At::Once, filter.into()), |view| view.rows().facets(field, filter, limit))
    }

    pub fn select(&self, select: &Select) -> Result<Vec<Row>> {
        self.read((At::Once, select.filter.as_ref().into()), |view| view.rows().select(select))
    }

    pub fn query(&self, query: &Query<'_>) -> Result<Vec<Match>> {
        query.validate(self.schema())?;
        self.read((At::Once, query.filter.as_ref().into()), |view| view.rows().query(query))
    }

    pub fn explain(&self, query: &Query<'_>) -> Result<Explanation> {
        query.validate(self.schema())?;
        let pool = &self.scope.engine.state.pool;
        let (reads, begun) = (pool.reads(), Instant::now());
        let mut explanation =
            self.read((At::Once, query.filter.as_ref().into()), |view| view.rows().explain(query))?;
        explanation.seconds = begun.elapsed().as_secs_f64();
        explanation.pages = pool.reads() - reads;
        Ok(explanation)
    }

    pub fn reply(&self, message: &[u8]) -> Result<Vec<u8>> {
        self.read((At::Once, Read::All), |view| view.rows().reply(message))
    }

    pub fn search(&self, query: &[f32], search: &Search) -> Result<Vec<Hit>> {
        let settings = self.schema().resolve_dense(search.query.using.as_deref())?;
        settings.check_query(query)?;
        search.validate()?;
        self.read((At::Once, search.query.filter.as_ref().into()), |view| {
            Searches::new(view.rows(), &search.query, settings, 1)?.find(query, None)
        })
    }

    /// Errors number the queries on from `first`.
    pub fn search_many(
        &self,
        queries: &[f32],
        first: usize,
        search: &Search,
        mut progress: Progress<'_>,
    ) -> Result<Vec<Vec<Hit>>> {
        search.validate()?;
        let settings = self.schema().resolve_dense(search.query.using.as_deref())?;
        let config = settings.config();
        queries.chunks(config.dim).enumerate().try_for_each(|(at, query)| {
            config
                .check_vector(query)
                .map_err(|problem| Error::invalid(format!("query {} {problem}", first + at)))
        })?;
        let (engine, mut last, mut stopped) = (self.scope.engine, Instant::now(), false);
        // A transaction is locked meanwhile, so nothing that might use it is called.
        let silent = self.scope.session.is_some_and(|session| session.pending.is_some());
        let mut watch = |done| {
            if !stopped && !silent && last.elapsed() >= REPORT_EVERY {
                stopped = progress.as_mut().is_some_and(|progress| progress(done).is_break());
                last = Instant::now();
            }
            if stopped { Err(Error::interrupted()) } else { engine.state.check_open() }
        };
        let queries = queries.chunks(config.dim).collect();
        let mut queries = Queries::new(queries, search, settings, &engine.state.options);
        let (mut seen, _hold) = (None, engine.hold()?);
        let outcome = self.read((At::Now, search.query.filter.as_ref().into()), |view| {
            let sight = view.overlay.sight.map(|sight| sight.floor);
            if seen.replace(sight).is_some_and(|seen| seen != sight) {
                queries.clear();
            }
            queries.answer(view, &engine.state.executor, &mut watch)
        });
        // Once the database is closed, another may have changed its files.
        engine.state.check_open().and(outcome).map(|()| queries.into_answers())
    }
}
