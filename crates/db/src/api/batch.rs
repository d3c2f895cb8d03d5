//! Collecting changes to commit together.

use super::collection::Collection;
use super::scope::{Database, Scope};
use super::table::Table;
use crate::calls::CommitBatch;
use crate::local::{self, Bound, Filtered, Progress, check_not_blank};
use crate::log::{Op, Record, Subject};
use calico_request::{Error, Result};
use calico_request::{Filter, Id, Rows};
use std::ops::ControlFlow;
use std::sync::Arc;

/// Changes to any tables and collections of one database, which after a crash are there whole or
/// not at all. Made by [`Database::batch`].
///
/// Nothing happens until [`commit`](Self::commit). The changes are then applied in order, and readers see
/// them all at once. A call that fails adds nothing to the batch.
#[must_use = "nothing is changed until the batch is committed"]
pub struct Batch {
    record: Record,
    call: CommitBatch,
    db: Database,
}

impl Batch {
    pub(crate) fn new(db: Database) -> Self {
        let call = CommitBatch { objects: Vec::new(), filtered: Vec::new() };
        Self { record: Record::default(), call, db }
    }

    fn check_handle(&self, scope: &Scope, what: &dyn std::fmt::Debug) -> Result<()> {
        let (own, other) = (&self.db.0, &scope.db().0);
        let is_same_folder = own.options.read_only == other.options.read_only
            && own
                .site
                .as_ref()
                .zip(other.site.as_ref())
                .is_some_and(|(a, b)| a.identity == b.identity);
        if !Arc::ptr_eq(own, other) && !is_same_folder {
            return Err(Error::invalid(format!("{what:?} belongs to another database")));
        }
        if scope.is_plain() { Ok(()) } else { Err(local::Scope::not_plain("a batch")) }
    }

    fn change_table(&mut self, table: &Table, op: Op<'_>) -> Result<&mut Self> {
        self.check_handle(&table.scope, table)?;
        self.record.push(Subject::Table(table.name()), op)?;
        let is_it =
            |object: &Bound| matches!(object, Bound::Table(it) if it.is_same(&table.binding));
        if !self.call.objects.iter().any(is_it) {
            self.call.objects.push(Bound::Table(table.binding.clone()));
        }
        Ok(self)
    }

    fn change_rows(
        &mut self,
        collection: &Collection,
        change: impl FnOnce(&mut Record) -> Result<()>,
    ) -> Result<&mut Self> {
        self.check_handle(&collection.scope, collection)?;
        change(&mut self.record)?;
        let binding = collection.binding();
        let is_it = |object: &Bound| matches!(object, Bound::Collection(it) if it.is_same(binding));
        if !self.call.objects.iter().any(is_it) {
            self.call.objects.push(Bound::Collection(binding.clone()));
        }
        Ok(self)
    }

    /// Stores `value` under `key`.
    pub fn put(&mut self, table: &Table, key: &[u8], value: &[u8]) -> Result<&mut Self> {
        calico_btree::check_sizes(key, value)?;
        self.change_table(table, Op::Put { key, value })
    }

    /// Deletes `key` if it is there.
    pub fn delete(&mut self, table: &Table, key: &[u8]) -> Result<&mut Self> {
        calico_btree::check_sizes(key, &[])?;
        self.change_table(table, Op::Delete { key })
    }

    /// Inserts rows, or replaces those with the same ids.
    pub fn add(&mut self, collection: &Collection, rows: Rows<'_>) -> Result<&mut Self> {
        self.change_rows(collection, |record| {
            collection.with_embedded(rows, |rows| {
                let (key, schema) = collection.subject()?;
                rows.check(schema)?;
                record.push_rows((key, schema), &rows, 0, usize::MAX).map(drop)
            })
        })
    }

    /// Deletes the rows with these ids, as far as they are there.
    pub fn remove(&mut self, collection: &Collection, ids: &[Id]) -> Result<&mut Self> {
        self.change_rows(collection, |record| record.push_removals(collection.subject()?, ids))
    }

    /// Deletes the rows that pass `filter` when the batch is committed, after the changes that it has so far. So rows
    /// that it adds later stay. A filter that names no field is refused.
    pub fn remove_where(&mut self, collection: &Collection, filter: &Filter) -> Result<&mut Self> {
        check_not_blank(filter)?;
        self.check_handle(&collection.scope, collection)?;
        let (collection, filter) = (collection.binding().clone(), filter.clone());
        self.call.filtered.push(Filtered { collection, filter, offset: self.record.len() });
        Ok(self)
    }

    fn commit_watched(self, progress: Progress<'_>) -> Result<()> {
        Scope::Plain(self.db).call_with(&self.call, self.record, progress).map(drop)
    }

    #[cfg(test)]
    pub(crate) fn into_record(self) -> Record {
        self.record
    }

    /// The database that it is for.
    pub fn database(&self) -> &Database {
        &self.db
    }

    /// The bytes that the batch takes, towards [`MAX_BATCH`](crate::MAX_BATCH).
    pub fn size(&self) -> usize {
        self.record.len()
    }

    /// Logs and applies the changes.
    pub fn commit(self) -> Result<()> {
        self.commit_watched(None)
    }

    /// As [`commit`](Self::commit), calling `progress` now and then with the rows added so far, unless it deletes
    /// by a filter.
    ///
    /// If it breaks, this returns [`Interrupted`](crate::ErrorKind::Interrupted) at once. The batch
    /// is committed all the same, and is completed in the background or by the next opening.
    pub fn commit_with_progress(
        self,
        mut progress: impl FnMut(usize) -> ControlFlow<()>,
    ) -> Result<()> {
        self.commit_watched(Some(&mut progress))
    }
}

impl std::fmt::Debug for Batch {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Batch").field("size", &self.size()).finish_non_exhaustive()
    }
}
