//! Erasing what was deleted or overwritten, once no table or collection holds it any more. It lingers in:
//!
//! 1. The versions that were kept for snapshots. Only those that an open snapshot takes are left.
//! 2. The log, the journal and the replaced files. A checkpoint ends the need for them.
//! 3. Earlier ones of those that are kept for reader processes. They go unless a reader has a snapshot open.
//!
//! What a snapshot holds back is erased in the background once it has ended, by this writer or by the next.

use super::checkpoint::Wait;
use super::writer::{AwaitedSnapshots, Writer};
use crate::order::Sight;
use calico_request::Result;
use parking_lot::MutexGuard;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

impl Writer {
    pub(super) fn erase(&self) -> Result<()> {
        self.erase_beside(&mut self.erasure.lock(), self.state.order.sights().0)
    }

    /// `sights` are the open snapshots that may see something that is to be erased.
    fn erase_beside(
        &self,
        awaited: &mut Option<AwaitedSnapshots>,
        sights: Vec<Arc<Sight>>,
    ) -> Result<()> {
        let state = &self.state;
        let mark = state.versions.prune_all(&state.order, &|| self.check_may_go_on())?;
        // Once the first snapshots have ended, what is left is for later ones.
        let is_kept =
            state.versions.has_any_from(mark) && (awaited.is_none() || !sights.is_empty());
        let mut checkpoints = self.checkpoints.lock();
        if state.log_has_remnants.swap(false, SeqCst) || !self.is_checkpoint_current()? {
            self.checkpoint_holding(&mut checkpoints, Wait::ForAll)
                .inspect_err(|_| state.note_remnants_in_log())?;
        }
        let for_readers = !self.forget_earlier_checkpoints(&checkpoints)?;
        let is_left = is_kept || for_readers;
        *awaited = is_kept.then_some(AwaitedSnapshots { mark, sights, for_readers });
        let was_left = self.is_erasing.swap(is_left, SeqCst);
        match self.saved_start()? {
            Some(start) if is_left && !was_left => state.repeatable(|| self.save(start)),
            _ => Ok(()),
        }
    }

    /// Erases what a compaction left for snapshots, as far as those have ended.
    pub(super) fn go_on_erasing(&self) -> Result<()> {
        let erasure = self.is_erasing.load(SeqCst).then(|| self.erasure.try_lock()).flatten();
        let Some(mut erasure) = erasure else { return Ok(()) };
        let Some(awaited) = &mut *erasure else {
            let is_forgotten = self.forget_earlier_checkpoints(&self.checkpoints.lock())?;
            self.is_erasing.store(!is_forgotten, SeqCst);
            return Ok(());
        };
        let (mut open, _) = self.state.order.sights();
        open.retain(|sight| awaited.sights.iter().any(|other| Arc::ptr_eq(sight, other)));
        if open.len() < awaited.sights.len() || !self.state.versions.has_any_from(awaited.mark) {
            self.erase_beside(&mut erasure, open)?;
        } else if awaited.for_readers {
            awaited.for_readers = !self.forget_earlier_checkpoints(&self.checkpoints.lock())?;
        }
        Ok(())
    }

    /// Removes all that is kept for reader processes, and says whether it could. They then start afresh.
    pub(super) fn forget_earlier_checkpoints(
        &self,
        _checkpoints: &MutexGuard<'_, ()>,
    ) -> Result<bool> {
        self.state.check_open()?;
        // From an older file, readers would meet again a drop that they have seen, and withdraw its successor.
        let starts_here =
            self.saved_start()?.is_some_and(|start| start.file == self.log.position().start.file);
        let is_forgotten = starts_here && self.state.pool.forget_earlier_checkpoints()?;
        if is_forgotten {
            self.remove_old_logs(true)?;
        }
        Ok(is_forgotten)
    }
}
