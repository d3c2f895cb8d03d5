//! Applying logged changes to the tables and collections. Commits and recovery both come here.

use crate::catalog::{Object, Tree};
use crate::collection::{Contents, Schema};
use crate::commit::{Watch, interrupted};
use crate::engine::State;
use crate::error::Result;
use crate::op::{NewRow, Op, malformed};
use crate::parallel;
use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

/// What replaying a change costs beyond the time measured here, as its page is then not in memory.
const COLD_PAGE: Duration = Duration::from_micros(3);

/// The rows to remove whose pages are read together.
const REMOVALS_AHEAD: usize = 128;

pub(crate) fn text(name: &[u8]) -> Result<&str> {
    std::str::from_utf8(name).map_err(|_| malformed())
}

impl State {
    /// Gives the number of keys and rows that were deleted.
    pub fn apply(&self, changes: &[u8], threads: usize, watch: &Watch) -> Result<usize> {
        let mut table: Option<Arc<Object<Tree>>> = None;
        let mut collection: Option<Arc<Object<Contents>>> = None;
        let (start, mut count, mut deleted, mut ops) =
            (Instant::now(), 0, 0, Op::decode(changes).peekable());
        let mut removals = 0;
        while let Some(op) = ops.next() {
            let tree = || table.as_deref().map(Object::current).ok_or_else(malformed);
            let contents = || collection.as_deref().map(Object::current).ok_or_else(malformed);
            count += 1;
            match op? {
                Op::Table(name) => {
                    let create =
                        |_| self.operation(|| self.catalog.create_table(&self.pool, text(name)?));
                    table = Some(self.catalog.tables.get(text(name)?).or_else(create)?);
                }
                Op::Put { key, value } => self.operation(|| Ok(tree()?.put(key, value)?))?,
                Op::Delete { key } => {
                    deleted += usize::from(self.operation(|| Ok(tree()?.delete(key)?))?)
                }
                Op::Collection(name) => {
                    collection = Some(self.catalog.collections.get(text(name)?)?)
                }
                Op::Remove { id } => {
                    if removals % REMOVALS_AHEAD == 0 {
                        let later = ops.clone().map_while(|op| {
                            if let Ok(Op::Remove { id }) = op { Some(id) } else { None }
                        });
                        contents()?
                            .load_for_removal([id].into_iter().chain(later).take(REMOVALS_AHEAD))?;
                    }
                    removals += 1;
                    deleted += usize::from(self.operation(|| contents()?.remove(id))?);
                    self.tend(contents()?)?;
                }
                Op::Create { name, schema } => {
                    let schema = Schema::decode(schema).ok_or_else(malformed)?;
                    self.operation(|| {
                        self.catalog.create_collection(&self.pool, text(name)?, &schema)
                    })?;
                }
                Op::Add(first) => {
                    let same = collection
                        .as_ref()
                        .map(|collection| Op::Collection(collection.identity.name.as_bytes()));
                    let continues = |op: &Result<Op<'_>>| matches!(op, Ok(op) if matches!(op, Op::Add(_)) || Some(*op) == same);
                    let mut rows = vec![first];
                    while let Some(op) = ops.next_if(continues) {
                        rows.extend(if let Op::Add(row) = op? { Some(row) } else { None });
                    }
                    self.add_rows(
                        collection.as_deref().ok_or_else(malformed)?,
                        rows,
                        threads,
                        watch,
                    )?;
                }
            }
        }
        self.pace.add(start.elapsed() + COLD_PAGE * count);
        Ok(deleted)
    }

    /// Adds rows in parallel. Of several with one id, only the last is needed.
    pub fn add_rows(
        &self,
        object: &Object<Contents>,
        mut rows: Vec<NewRow<'_>>,
        threads: usize,
        watch: &Watch,
    ) -> Result<()> {
        if rows.len() > 1 {
            let mut seen = HashSet::with_capacity(rows.len());
            rows.reverse();
            rows.retain(|row| seen.insert(row.id));
            rows.reverse();
        }
        let contents = object.current();
        self.operation(|| contents.prepare_for(&rows))?;
        // Rows that are only stored keep their order, and gain nothing from threads.
        let threads = if contents.index.is_unlisted() { 1 } else { threads };
        for some in rows.chunks(contents.rows_between_tending()) {
            contents.load_for_removal(some.iter().map(|row| row.id))?;
            parallel::for_each(some.len(), threads, |at| {
                if watch.abandoned.load(SeqCst) && self.closing.load(SeqCst) {
                    return Err(interrupted());
                }
                self.operation(|| contents.add(some[at]))?;
                watch.rows.fetch_add(1, SeqCst);
                Ok(())
            })?;
            self.tend(contents)?;
        }
        if !self.replaying && !watch.abandoned.load(SeqCst) {
            let warning = self.operation(|| {
                contents.note_growth(&object.identity.name, rows.len(), self.catalog.memory)
            })?;
            warning.into_iter().for_each(|warning| self.warn(warning));
            if contents.growth.is_due(true) {
                self.index_due.store(true, SeqCst);
            }
        }
        Ok(())
    }

    /// Does what changes have left for lists to do. A checkpoint may come between any two steps.
    fn tend(&self, contents: &Contents) -> Result<()> {
        while self.operation(|| Ok(contents.index.tend()?))? {}
        Ok(())
    }
}
