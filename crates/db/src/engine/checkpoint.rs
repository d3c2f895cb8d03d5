//! Taking checkpoints, which hold up no commit.
//!
//! 1. A checkpoint names a log file, and holds every batch from before that file. It may hold any
//!    part of later batches, but then their records are durable too, and replay completes them.
//! 2. It cuts only between two keys or rows, so every structure in it is sound.
//! 3. To name a new file, it must wait for all commits of the old ones. One that cannot wait for a long
//!    commit names the same file as the last checkpoint did.

use super::note::{Note, log_start};
use super::writer::Writer;
use crate::log::Start;
use calico_pool::Pages;
use calico_request::Result;
use parking_lot::MutexGuard;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

/// Commits that end within this time count as brief.
const BRIEF: Duration = Duration::from_millis(50);

/// Which of the commits under way a checkpoint waits for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Wait {
    ForAll,
    ForBrief,
}

impl Writer {
    /// Where the last checkpoint's log starts.
    pub(super) fn saved_start(&self) -> Result<Option<Start>> {
        log_start(&self.state.pool.note())
    }

    /// Whether the last checkpoint has today's files, and needs no log but the current file.
    pub(super) fn is_checkpoint_current(&self) -> Result<bool> {
        let current = self.log.position().start.file;
        Ok(self.saved_start()?.is_some_and(|start| start.file == current)
            && !self.state.pool.has_changed_files()
            && !self.has_unlogged_pages.load(SeqCst))
    }

    /// Takes a checkpoint, unless nothing has changed since the last.
    pub fn checkpoint(&self, wait: Wait) -> Result<()> {
        self.checkpoint_holding(&mut self.checkpoints.lock(), wait)
    }

    /// It lets go of the lock while it waits for commits.
    pub(super) fn checkpoint_holding(
        &self,
        held: &mut MutexGuard<'_, ()>,
        wait: Wait,
    ) -> Result<()> {
        self.check_writable()?;
        let has_records = self.log.position().bytes > 0;
        if !has_records && self.is_checkpoint_current()? {
            return Ok(());
        }
        let state = &self.state;
        let outcome = state.repeatable(|| {
            if has_records {
                self.log.rotate()?;
            }
            let (newest, next) = (self.log.position().start, state.order.next());
            let have_ended = MutexGuard::unlocked(held, || {
                let have_ended = self.await_commits(next, wait);
                // This only spares the checkpoint some pages.
                let _ = self.prune_versions();
                have_ended
            });
            state.versions.tidy(state.order.floor(), true)?;
            match self.saved_start()? {
                Some(saved) if saved.file > newest.file => self.save(saved),
                Some(saved) if !have_ended => self.save(saved).inspect(|()| self.pace.hurry()),
                _ => self.save(newest),
            }
        });
        outcome.inspect_err(|_| self.pace.hurry())
    }

    /// Says whether all commits below `next` have ended.
    fn await_commits(&self, next: u64, wait: Wait) -> bool {
        let (order, deadline) = (&self.state.order, Instant::now() + BRIEF);
        if wait == Wait::ForAll {
            order.await_ended(next);
        }
        while !order.have_ended(next) {
            if Instant::now() >= deadline {
                return false;
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        true
    }

    /// Has the pool take its checkpoint. Every batch before `start` has been applied.
    pub fn save(&self, start: Start) -> Result<()> {
        self.check_writable()?;
        self.pace.reset();
        self.has_unlogged_pages.store(false, SeqCst);
        let (pool, objects) = (&self.state.pool, self.state.catalog.identities());
        let (begun, mut refusal) = (Instant::now(), None);
        let written = pool.checkpoint_with(|| {
            // A name or a receipt in the note must be in the log before that is synced.
            let receipts = self.state.receipts.encode();
            let note = Note::new(start, self.is_erasing.load(SeqCst), &objects, receipts);
            if let Err(error) = self.state.check_running().and_then(|()| self.log.flush()) {
                return Err(calico_pool::Error::Invalid(refusal.insert(error).to_string()));
            }
            Ok(note.encode())
        });
        written.map_err(|error| refusal.unwrap_or(error.into()))?;
        self.pace.checkpoint_ended(
            begun.elapsed(),
            pool.files().iter().map(Pages::page_count).sum::<u64>() * 4096,
        );
        self.state.pulse.beat();
        self.remove_old_logs(false)
    }

    /// Removes the log from before the last checkpoint: `all` of it, or what no reader needs. The caller keeps
    /// checkpoints out.
    pub(super) fn remove_old_logs(&self, all: bool) -> Result<()> {
        self.state.check_open()?;
        let kept =
            self.saved_start()?.map_or(Ok(false), |start| self.log.remove_old_files(start, all))?;
        self.keeps_logs.store(kept, SeqCst);
        Ok(())
    }
}
