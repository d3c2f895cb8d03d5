//! Collecting changes to commit together.

use super::collection::Collection;
use super::scope::{Database, Scope};
use super::table::Table;
use crate::log::Op;
use crate::store::Identity;
use crate::view::Changes;
use calico_request::{Error, Result};
use calico_request::{Id, Rows};
use std::ops::ControlFlow;
use std::sync::Arc;

/// Changes to any tables and collections of one database, which after a crash are there whole or
/// not at all. Made by [`Database::batch`].
///
/// Nothing happens until [`commit`](Self::commit). The changes are then applied in order, and readers see
/// them all at once. A call that fails adds nothing to the batch.
#[must_use = "nothing is changed until the batch is committed"]
pub struct Batch {
    db: Database,
    pub(crate) changes: Changes,
}

impl Batch {
    pub(crate) fn new(db: Database) -> Self {
        Self { db, changes: Changes::default() }
    }

    fn check_handle(&self, scope: &Scope, object: &Identity) -> Result<()> {
        match Arc::ptr_eq(&scope.db.0.engine, &self.db.0.engine) {
            true => scope.check_plain("a batch"),
            false => Err(Error::invalid(format!("{object} belongs to another database"))),
        }
    }

    /// Stores `value` under `key`.
    pub fn put(&mut self, table: &Table, key: &[u8], value: &[u8]) -> Result<&mut Self> {
        calico_btree::check_sizes(key, value)?;
        self.check_handle(&table.scope, &table.object.identity)?;
        self.changes.push(&table.object, Op::Put { key, value }).map(|()| self)
    }

    /// Deletes `key` if it is there.
    pub fn delete(&mut self, table: &Table, key: &[u8]) -> Result<&mut Self> {
        calico_btree::check_sizes(key, &[])?;
        self.check_handle(&table.scope, &table.object.identity)?;
        self.changes.push(&table.object, Op::Delete { key }).map(|()| self)
    }

    /// Inserts rows, or replaces those with the same ids.
    pub fn add(&mut self, collection: &Collection, rows: Rows<'_>) -> Result<&mut Self> {
        rows.check(collection.schema())?;
        self.check_handle(&collection.scope, &collection.object.identity)?;
        self.changes.add(&collection.object, &rows).map(|()| self)
    }

    /// Deletes the rows with these ids, as far as they are there.
    pub fn remove(&mut self, collection: &Collection, ids: &[Id]) -> Result<&mut Self> {
        self.check_handle(&collection.scope, &collection.object.identity)?;
        self.changes.remove(&collection.object, ids).map(|()| self)
    }

    /// The database that it is for.
    pub fn database(&self) -> &Database {
        &self.db
    }

    /// The bytes that the batch takes, towards [`MAX_BATCH`](crate::MAX_BATCH).
    pub fn size(&self) -> usize {
        self.changes.record.len()
    }

    /// Logs and applies the changes.
    pub fn commit(self) -> Result<()> {
        self.db.commit(self.changes, None, None).map(drop)
    }

    /// As [`commit`](Self::commit), calling `progress` now and then with the rows added so far.
    ///
    /// If it breaks, this returns [`Interrupted`](crate::ErrorKind::Interrupted) at once. The batch
    /// is committed all the same, and is completed in the background or by the next opening.
    pub fn commit_with_progress(
        self,
        mut progress: impl FnMut(usize) -> ControlFlow<()>,
    ) -> Result<()> {
        self.db.commit(self.changes, None, Some(&mut progress)).map(drop)
    }
}

impl std::fmt::Debug for Batch {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Batch").field("size", &self.size()).finish_non_exhaustive()
    }
}
