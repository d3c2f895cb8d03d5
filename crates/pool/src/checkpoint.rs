//! Checkpoints: making the state between two operations durable while work goes on.
//!
//! Checkpoint *n* starts with the *cut*, which ends epoch *n*: the only moment for which writers pause.
//!
//! 1. From the cut until the checkpoint is durable, only changes of epoch *n* reach the disk.
//! 2. Whoever wants to change a page that still has such changes first *stages* a copy of it in a
//!    spare frame, or writes it. So the disk receives exactly the state at the cut.
//! 3. The header is switched only after all of that is synced, and the journal, which leads back to
//!    checkpoint *n* - 1, is emptied only after both copies of the header are.
//! 4. After a failed sync nothing more is written: the kernel may have dropped what it held.

use crate::catalog::{Catalog, Files};
use crate::dirt::Dirt;
use crate::disk::{Header, Headers};
use crate::epochs::Epochs;
use crate::error::{Error, Result};
use crate::id::PageId;
use crate::pager::Pager;
use crate::sync::{Mutex, sleep};
use std::sync::PoisonError;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

/// The last checkpoint that is durable.
pub(crate) struct Last {
    /// Held to take the next.
    pub headers: Mutex<Headers>,
    pub note: Mutex<Vec<u8>>,
    /// The format that checkpoints are given.
    pub format: u64,
}

/// The parts that taking a checkpoint needs.
pub(crate) struct Checkpoint<'a> {
    pub last: &'a Last,
    pub catalog: &'a Mutex<Catalog>,
    pub pager: &'a Pager,
}

impl Checkpoint<'_> {
    /// `note` makes the new note, given the last.
    pub fn take(&self, note: impl FnOnce(&[u8]) -> Result<Vec<u8>>) -> Result<()> {
        self.pager.cache.epochs.check_process()?;
        let mut headers = self.last.headers.lock();
        self.pager.cache.epochs.check_not_stopped()?;
        // Also if `note` panics: nobody else would end the checkpoint.
        let mut abandon = Abandon(Some(&self.pager.cache.epochs));
        let mut header = self.cut(&headers.last);
        let written =
            self.write_owed_pages().and_then(|()| note(&headers.last.note)).and_then(|note| {
                header.note = note;
                self.switch(&mut headers, header)
            });
        written.inspect_err(|error| self.pager.cache.epochs.stop(error))?;
        abandon.0 = None;
        self.last.note.lock().clone_from(&headers.last.note);
        drop(headers);
        self.pager.cache.counters.checkpoints.fetch_add(1, Relaxed);
        self.pager.cache.puncher.drain(&self.pager.cache.index);
        Files { catalog: self.catalog, pager: self.pager }.remove_dropped_files();
        Ok(())
    }

    fn cut(&self, last: &Header) -> Header {
        let start = Instant::now();
        let _paused = self.pager.cache.epochs.gate.write().unwrap_or_else(PoisonError::into_inner);
        let catalog = self.catalog.lock();
        let header = Header {
            checkpoint: self.pager.cache.epochs.current.fetch_add(1, SeqCst),
            next_file: catalog.next_file,
            files: catalog.records(),
            note: Vec::new(),
            format: self.last.format,
            ..*last
        };
        self.pager
            .cache
            .counters
            .longest_pause
            .fetch_max(start.elapsed().as_nanos() as u64, Relaxed);
        header
    }

    fn write_owed_pages(&self) -> Result<()> {
        let owed = |&frame: &u32| {
            let descriptor = self.pager.cache.frames.descriptor(frame);
            let wanted = |id: PageId| {
                self.pager
                    .cache
                    .index
                    .with(id.file, |file| !self.pager.cache.epochs.is_discardable(file))
            };
            self.pager.cache.epochs.may_write(Dirt::of(descriptor))
                && descriptor.tenant().and_then(wanted) == Some(true)
        };
        let mut frames: Vec<u32> = (1..=self.pager.cache.frames.used()).filter(owed).collect();
        frames.sort_by_cached_key(|&frame| self.pager.cache.frames.descriptor(frame).tenant());
        while !frames.is_empty() {
            for batch in frames.chunks(self.pager.disk.batch_pages()) {
                self.pager.write_back().write(batch)?;
                if self.pager.cache.epochs.staged.lock().len() >= self.pager.disk.batch_pages() {
                    self.pager.write_back().write_staged()?;
                }
            }
            frames.retain(owed);
            if !frames.is_empty() {
                sleep(Duration::from_micros(100));
            }
        }
        while self.pager.write_back().write_staged()? {}
        Ok(())
    }

    fn switch(&self, headers: &mut Headers, header: Header) -> Result<()> {
        let writer = &mut *self.pager.disk.writer.lock();
        self.pager.cache.epochs.check_not_stopped()?;
        self.pager.disk.sync_pages(writer)?;
        headers.write(header)?;
        writer.journal.restart(&headers.last)?;
        // A change outside an operation can be staged too late for this checkpoint. Its page counts
        // as dirty, and the copy must not be written over a later state.
        let mut late = self.pager.cache.epochs.staged.lock();
        self.pager.cache.epochs.writable.store(self.pager.cache.epochs.current(), SeqCst);
        std::mem::take(&mut *late)
            .into_values()
            .for_each(|copy| self.pager.cache.frames.give_back(copy));
        Ok(())
    }
}

struct Abandon<'a>(Option<&'a Epochs>);

impl Drop for Abandon<'_> {
    fn drop(&mut self) {
        if let Some(epochs) = self.0 {
            epochs.stop(&Error::Invalid("a checkpoint was abandoned".into()));
        }
    }
}
