//! Compacting: giving back unused space, and erasing what was deleted or overwritten.
//!
//! Deleted data lingers in four places. Each is dealt with in turn:
//!
//! 1. The object's own pages, as *remnants*. The object is copied, and a collection is indexed afresh.
//! 2. The versions that were kept for snapshots. Only those that an open snapshot takes are left.
//! 3. The log, the journal and the replaced files. A checkpoint ends the need for them.
//! 4. Earlier ones of those that are kept for reader processes. They go unless a reader has a snapshot open.
//!
//! What a snapshot holds back is erased in the background once it has ended.

use super::checkpoint::Wait;
use super::writer::{Erasure, Writer};
use crate::error::{ErrorKind, Result};
use crate::parallel::{Workers, contain};
use crate::store::{StagedFiles, StoredCollection, StoredTable, Target, table_file};
use calico_btree::{Cursor, Loader};
use calico_pool::Pages;
use parking_lot::MutexGuard;

/// Replaced files are given back by a checkpoint once they have so many pages. Small objects thus share one.
const RETIRED_PAGES: u64 = 4096;

/// What a compaction has done so far.
#[derive(Default)]
struct Swaps {
    any: bool,
    /// The pages of the files that were replaced since its last checkpoint.
    retired_pages: u64,
}

impl Writer {
    pub fn compact(&self) -> Result<()> {
        self.check_writable()?;
        let mut swaps = Swaps::default();
        for object in self.state.catalog.all()? {
            let outcome = contain(|| match &object {
                Target::Table(table) => self.compact_table(table, &mut swaps),
                Target::Collection(collection) => self.compact_collection(collection, &mut swaps),
            });
            let is_dropped = object
                .identity()
                .check_exists()
                .is_err_and(|error| error.kind() == ErrorKind::NotFound);
            if !is_dropped {
                outcome?;
            }
        }
        let mut erasure = self.erasure.lock();
        let mark = self.state.versions.prune_all(&self.state.order, &|| self.check_may_go_on())?;
        *erasure = Erasure::AwaitsSnapshots(mark);
        let is_pending = self.state.versions.has_any_from(mark);
        let is_forgotten = self.erase(swaps.any)?;
        *erasure = match (is_pending, is_forgotten) {
            (true, _) => Erasure::AwaitsSnapshots(mark),
            (false, false) => Erasure::AwaitsReaders,
            (false, true) => Erasure::Done,
        };
        Ok(())
    }

    fn retire(&self, pages: u64, swaps: &mut Swaps) -> Result<()> {
        swaps.any = true;
        swaps.retired_pages += pages;
        if swaps.retired_pages >= RETIRED_PAGES {
            swaps.retired_pages = 0;
            self.checkpoint(Wait::ForBrief)?;
            self.forget_earlier_checkpoints(&self.checkpoints.lock())?;
        }
        Ok(())
    }

    fn compact_table(&self, table: &StoredTable, swaps: &mut Swaps) -> Result<()> {
        let (identity, pause) = (&table.identity, self.pause(&table.identity)?);
        let (old, staged) = (table.current(), StagedFiles::new(&self.state.pool, identity));
        if old.pages().page_count() == 1 && !identity.has_remnants() {
            return Ok(());
        }
        let mut loader = Loader::new(staged.file(&table_file(&identity.name))?)?;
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
        self.retire(pages, swaps)
    }

    fn compact_collection(&self, object: &StoredCollection, swaps: &mut Swaps) -> Result<()> {
        let _rebuilding = object.rebuilding.lock();
        let (state, identity) = (&self.state, &object.identity);
        let workers = || {
            Workers::new(&state.executor, self.build_threads(state.options.threads), |_| {
                self.check_may_go_on()
            })
        };
        // The pause comes first, so that a delete that is under way counts.
        let (pause, old) = (self.pause(identity)?, object.current());
        if identity.has_remnants() || old.has_slack() || old.index.is_unlisted() {
            let staged = StagedFiles::new(&state.pool, identity);
            let heir = old.copy(&old.schema, &staged, &mut workers())?;
            self.retire(self.swap_collection(object, heir, staged, &pause)?, swaps)?;
        }
        let old = object.current();
        if old.is_scattered() {
            let staged = StagedFiles::new(&state.pool, identity);
            let heir = old.renumber(&staged, &mut workers())?;
            self.retire(self.swap_collection(object, heir, staged, &pause)?, swaps)?;
        }
        Ok(())
    }

    /// Takes a checkpoint, and removes what is older. Says whether nothing had to be left for readers.
    ///
    /// Whatever is deleted or overwritten leads to a swap or a drop. Unless there has been one since the current
    /// log began, that log holds no such thing and may stay.
    fn erase(&self, has_swapped: bool) -> Result<bool> {
        let mut checkpoints = self.checkpoints.lock();
        if has_swapped || !self.is_checkpoint_current()? {
            self.checkpoint_holding(&mut checkpoints, Wait::ForAll)?;
        }
        self.forget_earlier_checkpoints(&checkpoints)
    }

    /// Removes all that is kept for reader processes, unless one has a snapshot open. Says whether it has.
    pub(super) fn forget_earlier_checkpoints(
        &self,
        _checkpoints: &MutexGuard<'_, ()>,
    ) -> Result<bool> {
        self.state.check_open()?;
        let is_forgotten = self.state.pool.forget_earlier_checkpoints()?;
        if is_forgotten {
            self.remove_old_logs(true)?;
        }
        Ok(is_forgotten)
    }

    /// Erases what a compaction left for snapshots, as far as those have ended.
    pub(super) fn go_on_erasing(&self, erasure: &mut Erasure) -> Result<()> {
        let is_forgotten = match *erasure {
            Erasure::Done => return Ok(()),
            Erasure::AwaitsSnapshots(mark) if self.state.versions.has_any_from(mark) => {
                return Ok(());
            }
            Erasure::AwaitsSnapshots(_) => self.erase(true)?,
            Erasure::AwaitsReaders => self.forget_earlier_checkpoints(&self.checkpoints.lock())?,
        };
        *erasure = if is_forgotten { Erasure::Done } else { Erasure::AwaitsReaders };
        Ok(())
    }
}
