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
                    deleted += usize::from(self.operation(|| contents()?.remove(id))?)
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
                    self.add_rows(contents()?, rows, threads, watch)?;
                }
            }
        }
        self.pace.add(start.elapsed() + COLD_PAGE * count);
        Ok(deleted)
    }

    /// Adds rows in parallel. Of several with one id, only the last is needed.
    pub fn add_rows(
        &self,
        contents: &Contents,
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
        self.operation(|| contents.prepare_for(&rows))?;
        parallel::for_each(rows.len(), threads, |at| {
            if watch.abandoned.load(SeqCst) && self.closing.load(SeqCst) {
                return Err(interrupted());
            }
            self.operation(|| contents.add(rows[at]))?;
            watch.rows.fetch_add(1, SeqCst);
            Ok(())
        })
    }
}
