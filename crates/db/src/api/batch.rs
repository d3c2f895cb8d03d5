//! Collecting changes to commit together.

use super::collection::Collection;
use super::rewrite::check_not_blank;
use super::scope::{Database, Progress, Scope};
use super::table::Table;
use crate::engine::{At, Watch};
use crate::log::Op;
use crate::store::Identity;
use crate::view::{Changes, Read};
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
    db: Database,
    pub(crate) changes: Changes,
    /// Each deletion by a filter, with the length that the record had before it.
    filtered: Vec<(Collection, Filter, usize)>,
}

impl Batch {
    pub(crate) fn new(db: Database) -> Self {
        Self { db, changes: Changes::default(), filtered: Vec::new() }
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
        self.check_handle(&collection.scope, &collection.object.identity)?;
        collection.with_embedded(rows, |rows| {
            rows.check(collection.schema())?;
            self.changes.add(&collection.object, &rows)
        })?;
        Ok(self)
    }

    /// Deletes the rows with these ids, as far as they are there.
    pub fn remove(&mut self, collection: &Collection, ids: &[Id]) -> Result<&mut Self> {
        self.check_handle(&collection.scope, &collection.object.identity)?;
        self.changes.remove(&collection.object, ids).map(|()| self)
    }

    /// Deletes the rows that pass `filter` when the batch is committed, after the changes that it has so far. So rows
    /// that it adds later stay. A filter that names no field is refused.
    pub fn remove_where(&mut self, collection: &Collection, filter: &Filter) -> Result<&mut Self> {
        check_not_blank(filter)?;
        self.check_handle(&collection.scope, &collection.object.identity)?;
        self.filtered.push((collection.clone(), filter.clone(), self.changes.record.len()));
        Ok(self)
    }

    /// The rows that a deletion by a filter takes, and that no later change brings back.
    fn doomed(
        &self,
        (collection, filter, offset): &(Collection, Filter, usize),
    ) -> Result<Vec<Id>> {
        let (last, mut ids) =
            (self.changes.last_changes(&collection.object), collection.ids_where(filter)?);
        ids.retain(|id| !last.contains_key(&id.to_key()[..]));
        let earlier =
            Vec::from_iter(last.values().filter(|(at, _)| at < offset).filter_map(|&(_, row)| row));
        let passing = collection.read((At::Once, Read::Later), |view| {
            Ok(view.rows().passing(earlier.clone(), filter))
        })?;
        ids.extend(passing.iter().map(|row| Id::from_key(row.id, collection.schema().id_type)));
        Ok(ids)
    }

    fn commit_watched(mut self, progress: Progress<'_>) -> Result<()> {
        if self.filtered.is_empty() {
            return self.db.commit(self.changes, None, progress).map(drop);
        }
        for (collection, ..) in &self.filtered {
            let at = self.changes.target(&collection.object);
            self.changes.claims[at].writes.add_all();
        }
        let writer = self.db.writer()?;
        let ticket = writer.claim(&self.changes.claims)?;
        let doomed = self.filtered.iter().map(|it| self.doomed(it)).collect::<Result<Vec<_>>>()?;
        for ((collection, ..), ids) in self.filtered.iter().zip(doomed) {
            self.changes.remove(&collection.object, &ids)?;
        }
        let threads = writer.state.options.threads;
        writer.commit(Some(ticket), &self.changes, threads, &Watch::default()).map(drop)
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
