//! Compacting: giving back unused space, and erasing what was deleted or overwritten.
//!
//! An object whose pages may hold such *remnants* is copied, and a collection is indexed afresh.
//! [`erase`](super::erase) then sees to the rest.

use super::checkpoint::Wait;
use super::writer::Writer;
use crate::order::Pause;
use crate::store::{StagedFiles, StoredCollection, StoredTable, Target, table_file};
use calico_btree::{Cursor, Loader};
use calico_collection::parallel::{Workers, contain};
use calico_pool::Pages;
use calico_request::{ErrorKind, Result, Schema};
use std::sync::atomic::Ordering::SeqCst;

/// Replaced files are given back by a checkpoint once they have so many pages. Small objects thus share one.
const RETIRED_PAGES: u64 = 4096;

impl Writer {
    pub fn compact(&self) -> Result<()> {
        self.check_writable()?;
        let mut retired = 0;
        for object in self.state.catalog.all()? {
            let outcome = contain(|| match &object {
                Target::Table(table) => self.compact_table(table, &mut retired),
                Target::Collection(collection) => {
                    self.delete_expired(collection)?;
                    self.compact_collection(collection, &mut retired)
                }
            });
            let is_dropped = object
                .identity()
                .check_exists()
                .is_err_and(|error| error.kind() == ErrorKind::NotFound);
            if !is_dropped {
                outcome?;
            }
        }
        self.erase()
    }

    fn retire(&self, pages: u64, retired: &mut u64) -> Result<()> {
        *retired += pages;
        if *retired >= RETIRED_PAGES {
            *retired = 0;
            self.checkpoint(Wait::ForBrief)?;
            self.forget_earlier_checkpoints(&self.checkpoints.lock())?;
        }
        Ok(())
    }

    fn compact_table(&self, table: &StoredTable, retired: &mut u64) -> Result<()> {
        let (identity, pause) = (&table.identity, self.pause(&table.identity)?);
        let (old, staged) = (table.current(), StagedFiles::new(&self.state.pool, identity));
        if old.pages().page_count() == 1 && !identity.has_remnants() {
            return Ok(());
        }
        let mut loader = Loader::new(staged.file(&table_file(&identity.key))?)?;
        let mut cursor = Cursor::new(.., false);
        while let Some((key, value)) = cursor.next(old)? {
            self.check_may_go_on()?;
            loader.push(key, value)?;
        }
        let copy = loader.finish()?;
        if copy.pages().page_count() >= old.pages().page_count() && !identity.has_remnants() {
            return Ok(());
        }
        let pages = self.swap_table(table, copy, staged, &pause)?;
        drop(pause);
        self.retire(pages, retired)
    }

    /// Copies a collection so that the rows with one value of `field` lie together.
    pub fn partition(&self, object: &StoredCollection, field: &str) -> Result<()> {
        object.schema().clone().with_partition_by(field).validate()?;
        contain(|| {
            let _rebuilding = object.rebuilding.lock();
            let (pause, old) = (self.pause(&object.identity)?, object.current());
            let schema = old.schema.clone().with_partition_by(field);
            if schema != old.schema {
                self.copy_collection(object, &schema, &pause)?;
            }
            Ok(())
        })?;
        // The new setting is not in the log, so no earlier creation of the collection may be replayed.
        self.checkpoint(Wait::ForAll)
    }

    fn copiers(&self) -> Workers<'_> {
        let threads = self.build_threads(self.state.options.threads);
        Workers::new(&self.state.executor, threads, |_| self.check_may_go_on())
    }

    /// Replaces a collection by a copy with that `schema`, and gives the pages that it had.
    fn copy_collection(
        &self,
        object: &StoredCollection,
        schema: &Schema,
        pause: &Pause<'_>,
    ) -> Result<u64> {
        let staged = StagedFiles::new(&self.state.pool, &object.identity);
        let copy = object.current().copy(schema, &staged, &mut self.copiers())?;
        self.swap_collection(object, copy, staged, pause)
    }

    fn compact_collection(&self, object: &StoredCollection, retired: &mut u64) -> Result<()> {
        let _rebuilding = object.rebuilding.lock();
        let (state, identity) = (&self.state, &object.identity);
        // The pause comes first, so that a delete that is under way counts.
        let (pause, old) = (self.pause(identity)?, object.current());
        if identity.has_remnants() || old.has_slack() || identity.lacks_index.load(SeqCst) {
            self.retire(self.copy_collection(object, &old.schema, &pause)?, retired)?;
        }
        let old = object.current();
        for dense in old.vectors().iter().filter(|dense| dense.lacks_edges()) {
            let staged = StagedFiles::new(&state.pool, identity);
            let successor =
                old.copy_dense(dense, &dense.settings, &staged, &mut self.copiers())?.into();
            self.retire(self.swap_vector(object, successor, staged, &pause)?, retired)?;
        }
        Ok(())
    }
}
