//! Collections of vectors with ids and metadata.

mod check;
mod compact;
mod contents;
mod filter;
mod postings;
mod rows;
mod schema;
mod search;
mod search_many;
mod terms;

pub(crate) use contents::Contents;
pub use filter::Filter;
pub use rows::{Id, Row, Rows};
pub use schema::{IdType, Schema};
pub use search::{Hit, Search};

use crate::catalog::Object;
use crate::commit::interrupted;
use crate::database::Database;
use crate::error::{Error, Result};
use crate::parallel::{check_threads, contain};
use calico_btree::Cursor;
use search_many::Queries;
use std::collections::VecDeque;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// An `add` that is too large for one batch commits in pieces of this size.
const PIECE: usize = 4 << 20;
/// Fewer rows than this are added before anyone would want to interrupt them.
const FEW_ROWS: usize = 32;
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

    /// The settings that it was created with.
    pub fn schema(&self) -> &Schema {
        &self.object.current().schema
    }

    fn read<R>(&self, read: impl FnMut(&Contents) -> Result<R>) -> Result<R> {
        self.db.engine().check_open()?;
        contain(|| self.object.read(read))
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

    /// Inserts rows, or replaces those with the same ids. Of several with one id, the last wins.
    ///
    /// Every row is checked before any is stored. Up to [`MAX_BATCH`](crate::MAX_BATCH) bytes this
    /// is one batch. More are committed in order, so a crash leaves the first so many rows.
    pub fn add(&self, rows: Rows<'_>) -> Result<()> {
        self.add_in_pieces(rows, None)
    }

    /// As [`add`](Self::add), calling `progress` now and then with the rows added so far. If it
    /// breaks, this stops as [`Batch::commit_with_progress`](crate::Batch::commit_with_progress) does.
    pub fn add_with_progress(
        &self,
        rows: Rows<'_>,
        mut progress: impl FnMut(usize) -> ControlFlow<()>,
    ) -> Result<()> {
        self.add_in_pieces(rows, Some(&mut progress))
    }

    fn add_in_pieces(
        &self,
        rows: Rows<'_>,
        mut progress: Option<&mut dyn FnMut(usize) -> ControlFlow<()>>,
    ) -> Result<()> {
        self.db.engine().check_writable()?;
        let threads = rows.threads.map(check_threads).transpose()?;
        let bytes = rows.check(self.schema())?;
        let piece = if bytes + 1024 <= crate::MAX_BATCH { usize::MAX } else { PIECE };
        let mut first = 0;
        while first < rows.len() {
            let (mut batch, mut end) = (self.db.batch(), first);
            while end < rows.len() && batch.size() < piece {
                batch.add_checked(self, &rows, end..end + 1)?;
                end += 1;
            }
            match progress.as_mut().filter(|_| rows.len() > FEW_ROWS) {
                Some(progress) => {
                    batch.finish(threads, Some(&mut |done| progress(first + done)))?
                }
                None => batch.finish(threads, None)?,
            };
            first = end;
            if progress.as_mut().is_some_and(|progress| progress(first).is_break()) {
                return Err(interrupted());
            }
        }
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
        self.read(|contents| contents.search(query, search))
    }

    /// As [`search`](Self::search) for each of the queries, which lie one after another. The hits
    /// are the same. They are spread over threads, and from disk a graph overlaps their reads.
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
