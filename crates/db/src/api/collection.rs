//! Collections of vectors with ids and metadata.

use super::scope::{Database, Scanning, Scope};
use crate::engine::At;
use crate::error::{Error, Result};
use crate::model::{Hit, Id, Keys, Row, Schema, Search};
use crate::parallel::{contain, watched};
use crate::store::StoredCollection;
use crate::store::collection::Contents;
use crate::view::{Changes, Queries, Read, Scan, Shown};
use calico_pool::View;
use calico_vector::Lead;
use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// How often a search reports its progress.
const REPORT_EVERY: Duration = Duration::from_millis(100);

/// Vectors of one dimension, each with an id and optional metadata, indexed for search.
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

    fn read<R>(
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

    /// Builds the index anew, with the `index`, `m` and `ef_construction` of `schema`. Its other
    /// settings must be the collection's. Reads go on meanwhile, and so do writes if the new index is
    /// [`Ivf`](crate::IndexKind::Ivf). After a crash or an error, the old index is still there.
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

    /// Deletes the rows with these ids in one batch, and returns how many there were.
    pub fn delete(&self, ids: &[Id]) -> Result<usize> {
        if self.scope.session.is_none() {
            let mut changes = Changes::default();
            return changes
                .remove(&self.object, ids)
                .and_then(|()| self.scope.db.commit(changes, None, None));
        }
        let keys: BTreeSet<_> = ids.iter().map(Id::to_key).collect();
        let count =
            |shown: &Shown<'_>| keys.iter().map(|key| shown.contains(key).map(usize::from)).sum();
        let there = self.read((At::Now, Read::Later), count)?;
        self.scope.note(&self.object, keys.iter().map(Vec::as_slice));
        self.scope.defer(&self.object, |changes| changes.remove(&self.object, ids)).map(|_| there)
    }

    /// The row with that id.
    pub fn get(&self, id: &Id) -> Result<Option<Row>> {
        id.check(self.schema().id_type)
            .map_err(|problem| Error::invalid(format!("the row to get {problem}")))?;
        let key = id.to_key();
        self.read((At::Once, Read::Key(&key)), |shown| shown.get(&key))
    }

    /// All rows in the order of their ids. It shows them as they were when the first was asked for.
    pub fn rows(&self) -> RowIter {
        RowIter {
            scanning: Scanning::new(&self.scope, Keys::default(), false),
            collection: self.clone(),
        }
    }

    /// The nearest rows to `query`, nearest first: `k` of them, or all that pass the filter if
    /// those are fewer. The distances are exact.
    pub fn search(&self, query: &[f32], search: &Search) -> Result<Vec<Hit>> {
        self.schema().check_query(query)?;
        search.validate()?;
        self.read((At::Once, Read::All), |shown| {
            shown.search(query, Lead::default(), search, shown.matches(search)?.as_deref())
        })
    }

    /// As [`search`](Self::search) for each of the queries, which lie one after another. The hits
    /// are the same. They are spread over threads, and from disk their reads overlap.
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
        let mut seen = None;
        let outcome = self.read((At::Now, Read::All), |shown| {
            let sight = shown.overlay.sight.map(|sight| sight.floor);
            if seen.replace(sight).is_some_and(|seen| seen != sight) {
                queries.clear();
            }
            queries.answer(shown, &mut watch)
        });
        // Once the database is closed, another may have changed its files.
        self.scope.db.engine().and(outcome).map(|()| queries.into_answers())
    }
}

impl std::fmt::Debug for Collection {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Collection").field(&self.name()).finish()
    }
}

/// The rows of a collection, ending after an error. Made by [`Collection::rows`].
#[derive(Debug)]
pub struct RowIter {
    scanning: Scanning,
    collection: Collection,
}

impl RowIter {
    fn try_next(&mut self) -> Result<Option<Row>> {
        let load = |contents: &Contents, scan: &Scan| {
            contents.index.load(
                scan.ahead()
                    .filter(|(_, place)| !place.is_empty())
                    .map(|(_, place)| View::from(place).u32(0)),
            );
        };
        loop {
            self.scanning.prepare(
                (&self.collection.scope, &self.collection.object),
                |contents| &contents.ids,
                Some(load),
            )?;
            let Some(id) = self.scanning.scan.next().map(|(id, _)| id.to_vec()) else {
                return Ok(None);
            };
            // A transaction may have deleted it meanwhile.
            if let Some(row) =
                self.collection.read((self.scanning.at(), Read::Later), |shown| shown.get(&id))?
            {
                return Ok(Some(row));
            }
        }
    }
}

impl Iterator for RowIter {
    type Item = Result<Row>;

    fn next(&mut self) -> Option<Result<Row>> {
        let row = if self.scanning.scan.has_ended() {
            None
        } else {
            contain(|| self.try_next()).transpose()
        };
        if !matches!(row, Some(Ok(_))) {
            self.scanning.finish();
        }
        row
    }
}
