//! Collecting changes to commit together.

use crate::MAX_BATCH;
use crate::catalog::Identity;
use crate::collection::{Collection, Id, Rows};
use crate::commit::{Claim, Locked, Watch};
use crate::database::Database;
use crate::error::{Error, Result};
use crate::log::Record;
use crate::op::{NewRow, Op};
use crate::table::Table;
use std::ops::{ControlFlow, Range};
use std::sync::Arc;

/// Changes to any tables and collections of one database, which after a crash are there whole or
/// not at all. Made by [`Database::batch`].
///
/// Nothing happens until [`commit`](Self::commit). The changes are then applied in order, and
/// another thread may see some before the rest. A call that fails adds nothing to the batch.
#[must_use = "nothing is changed until the batch is committed"]
pub struct Batch {
    db: Database,
    pub(crate) record: Record,
    /// In the order of the objects' addresses.
    claims: Vec<Claim>,
    /// The object of the last change.
    selected: Option<usize>,
}

impl Batch {
    pub(crate) fn new(db: Database) -> Self {
        Self { db, record: Record::new(), claims: Vec::new(), selected: None }
    }

    /// Stores `value` under `key`.
    pub fn put(&mut self, table: &Table, key: &[u8], value: &[u8]) -> Result<&mut Self> {
        calico_btree::check_sizes(key, value)?;
        self.change_table(table, key, Op::Put { key, value })
    }

    /// Deletes `key` if it is there.
    pub fn delete(&mut self, table: &Table, key: &[u8]) -> Result<&mut Self> {
        calico_btree::check_sizes(key, &[])?;
        self.change_table(table, key, Op::Delete { key })
    }

    /// Inserts rows, or replaces those with the same ids.
    pub fn add(&mut self, collection: &Collection, rows: Rows<'_>) -> Result<&mut Self> {
        rows.check(collection.schema())?;
        self.add_checked(collection, &rows, 0..rows.len())
    }

    pub(crate) fn add_checked(
        &mut self,
        collection: &Collection,
        rows: &Rows<'_>,
        range: Range<usize>,
    ) -> Result<&mut Self> {
        let schema = collection.schema();
        self.whole_or_nothing(|batch| {
            range.into_iter().try_for_each(|at| {
                let (id, vector, metadata) = rows.encoded(at, schema)?;
                batch.change_collection(
                    collection,
                    &id,
                    Op::Add(NewRow {
                        id: &id,
                        vector: bytemuck::cast_slice(&vector),
                        metadata: &metadata,
                    }),
                )
            })
        })
    }

    /// Deletes the rows with these ids, as far as they are there.
    pub fn remove(&mut self, collection: &Collection, ids: &[Id]) -> Result<&mut Self> {
        let id_type = collection.schema().id_type;
        self.whole_or_nothing(|batch| {
            ids.iter().try_for_each(|id| {
                id.check(id_type)
                    .map_err(|problem| Error::invalid(format!("the row to delete {problem}")))?;
                batch.change_collection(collection, &id.to_key(), Op::Remove { id: &id.to_key() })
            })
        })
    }

    /// The database that it is for.
    pub fn database(&self) -> &Database {
        &self.db
    }

    /// The bytes that the batch takes, towards [`MAX_BATCH`].
    pub fn size(&self) -> usize {
        self.record.body().len()
    }

    /// Logs and applies the changes.
    pub fn commit(self) -> Result<()> {
        self.finish(None, None).map(drop)
    }

    /// As [`commit`](Self::commit), calling `progress` now and then with the rows added so far.
    ///
    /// If it breaks, this returns [`Interrupted`](crate::ErrorKind::Interrupted) at once. The batch
    /// is committed all the same, and is completed in the background or by the next opening.
    pub fn commit_with_progress(
        self,
        mut progress: impl FnMut(usize) -> ControlFlow<()>,
    ) -> Result<()> {
        self.finish(None, Some(&mut progress)).map(drop)
    }

    /// Gives the number of keys and rows that were deleted.
    pub(crate) fn finish(
        mut self,
        threads: Option<usize>,
        progress: Option<&mut dyn FnMut(usize) -> ControlFlow<()>>,
    ) -> Result<usize> {
        let engine = self.db.engine_for_writing()?;
        let threads = threads.unwrap_or(engine.options.threads);
        match progress {
            Some(progress) => engine.commit_watched(self.claims, self.record, threads, progress),
            None => engine.commit(
                &engine.lock(&self.claims)?,
                &mut self.record,
                threads,
                &Watch::default(),
            ),
        }
    }

    /// Commits under locks that the caller took.
    pub(crate) fn finish_locked(mut self, keys: &Locked<'_>) -> Result<()> {
        self.db.engine().commit(keys, &mut self.record, 1, &Watch::default()).map(drop)
    }

    /// Commits a change that needs no key's lock.
    pub(crate) fn commit_alone(mut self, op: Op<'_>) -> Result<()> {
        op.encode(&mut self.record.0);
        self.commit()
    }

    fn whole_or_nothing(
        &mut self,
        changes: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<&mut Self> {
        let len = self.record.0.len();
        if let Err(error) = changes(self) {
            self.record.0.truncate(len);
            self.selected = None;
            return Err(error);
        }
        Ok(self)
    }

    fn change_table(&mut self, table: &Table, key: &[u8], op: Op<'_>) -> Result<&mut Self> {
        let object = &table.object.identity;
        self.push(&table.db, object, Op::Table(object.name.as_bytes()), key, op).map(|()| self)
    }

    fn change_collection(&mut self, collection: &Collection, id: &[u8], op: Op<'_>) -> Result<()> {
        let object = &collection.object.identity;
        self.push(&collection.db, object, Op::Collection(object.name.as_bytes()), id, op)
    }

    fn push(
        &mut self,
        db: &Database,
        object: &Arc<Identity>,
        select: Op<'_>,
        key: &[u8],
        op: Op<'_>,
    ) -> Result<()> {
        if !std::ptr::eq(db.engine(), self.db.engine()) {
            return Err(Error::invalid(format!(
                "{} {:?} belongs to another database",
                object.kind, object.name
            )));
        } else if self.size() + select.size() + op.size() > MAX_BATCH {
            return Err(Error::invalid(format!(
                "a batch has at most {MAX_BATCH} bytes: commit in several"
            )));
        }
        let selected = self.selected.filter(|&at| Arc::ptr_eq(&self.claims[at].object, object));
        let at = selected.unwrap_or_else(|| {
            select.encode(&mut self.record.0);
            let found = self
                .claims
                .binary_search_by_key(&Arc::as_ptr(object), |claim| Arc::as_ptr(&claim.object));
            found.unwrap_or_else(|at| {
                self.claims.insert(at, Claim::new(object.clone()));
                at
            })
        });
        self.selected = Some(at);
        self.claims[at].add(key);
        op.encode(&mut self.record.0);
        Ok(())
    }
}

impl std::fmt::Debug for Batch {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Batch").field("size", &self.size()).finish_non_exhaustive()
    }
}
