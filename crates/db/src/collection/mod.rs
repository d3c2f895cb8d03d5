//! Collections of vectors with ids and metadata.

mod check;
mod contents;
mod filter;
mod growth;
mod load;
mod postings;
mod rebuild;
mod rows;
mod schema;
mod search;
mod search_many;
mod terms;

pub(crate) use contents::Contents;
pub use filter::Filter;
pub use load::Load;
pub(crate) use rebuild::{Heir, Parts};
pub use rows::{Id, Row, Rows};
pub use schema::{IdType, Schema};
pub use search::{Hit, Search};

use crate::catalog::Object;
use crate::commit::interrupted;
use crate::database::Database;
use crate::error::{Error, Result};
use crate::parallel::{contain, watched};
use calico_btree::Cursor;
use search_many::Queries;
use std::collections::VecDeque;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// An `add` that is too large for one batch commits in pieces of this size.
const PIECE: usize = 4 << 20;
/// How often a search reports its progress.
const REPORT_EVERY: Duration = Duration::from_millis(100);

/// Vectors of one dimension, each with an id and optional metadata, indexed for search.
#[derive(Clone)]
pub struct Collection {
    pub(crate) db: Database,
    pub(crate) object: Arc<Object<Contents>>,
}

impl Collection {
    /// The collection's name.
    pub fn name(&self) -> &str {
        &self.object.identity.name
    }

    /// Its settings, with the kind of index that it has now.
    pub fn schema(&self) -> &Schema {
        &self.object.current().schema
    }

    fn read<R>(&self, read: impl FnMut(&Contents) -> Result<R>) -> Result<R> {
        self.db.engine().check_open()?;
        contain(|| self.object.read(read))
    }

    /// The database that it belongs to.
    pub fn database(&self) -> &Database {
        &self.db
    }

    /// The number of rows. A row that another thread is replacing may count twice.
    pub fn len(&self) -> Result<usize> {
        self.read(|contents| Ok(contents.index.len()))
    }

    /// Whether there are no rows.
    pub fn is_empty(&self) -> Result<bool> {
        Ok(self.len()? == 0)
    }

    /// One more than the highest integer id that was ever added, or 0.
    pub fn next_id(&self) -> Result<u64> {
        self.read(Contents::next_id)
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
        let engine = self.db.engine_for_writing()?;
        watched(&mut progress, |progress| engine.reindex(&self.object, &schema, progress))?;
        let _ = progress(1.0);
        Ok(())
    }

    /// Deletes the rows with these ids in one batch, and returns how many there were.
    pub fn delete(&self, ids: &[Id]) -> Result<usize> {
        let mut batch = self.db.batch();
        batch.remove(self, ids)?;
        batch.finish(None, None)
    }

    /// The row with that id.
    pub fn get(&self, id: &Id) -> Result<Option<Row>> {
        id.check(self.schema().id_type)
            .map_err(|problem| Error::invalid(format!("the row to get {problem}")))?;
        self.read(|contents| contents.get(&id.to_key()))
    }

    /// All rows in the order of their ids. Like a table's scan, this is no snapshot.
    pub fn rows(&self) -> RowIter {
        RowIter { collection: self.clone(), cursor: Cursor::new(.., false), ahead: VecDeque::new() }
    }

    /// The nearest rows to `query`, nearest first: `k` of them, or all that pass the filter if
    /// those are fewer. The distances are exact.
    pub fn search(&self, query: &[f32], search: &Search) -> Result<Vec<Hit>> {
        self.schema().check_query(query)?;
        search.validate()?;
        self.read(|contents| {
            contents.search(query, search).and_then(|hits| contents.check_current().map(|()| hits))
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
        let (engine, mut last, mut stopped) = (self.db.engine(), Instant::now(), false);
        let mut watch = |done| {
            if !stopped && last.elapsed() >= REPORT_EVERY {
                (stopped, last) = (progress(done).is_break(), Instant::now());
            }
            if stopped { Err(interrupted()) } else { engine.check_open() }
        };
        let queries = Queries::new(queries.chunks(config.dim).collect(), search, &engine.options);
        let outcome = self.read(|contents| queries.answer(contents, &mut watch));
        // Once the database is closed, another may have changed its files.
        engine.check_open().and(outcome).map(|()| queries.into_answers())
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
    collection: Collection,
    cursor: Cursor,
    /// The ids of rows whose vectors are being read.
    ahead: VecDeque<Vec<u8>>,
}

impl Iterator for RowIter {
    type Item = Result<Row>;

    fn next(&mut self) -> Option<Result<Row>> {
        if self.ahead.is_empty() && self.cursor.is_finished() {
            return None;
        }
        let row =
            self.collection.read(|contents| contents.next_row(&mut self.cursor, &mut self.ahead));
        if row.is_err() {
            self.cursor.finish();
            self.ahead.clear();
        }
        row.transpose()
    }
}
