//! Checkpoints: making the state between two operations durable while work goes on.
//!
//! Time is divided into epochs, and a dirty page knows the epoch of its changes. Checkpoint *n*
//! starts with the *cut*, which ends epoch *n*: the only moment for which writers pause.
//!
//! 1. From the cut until the checkpoint is durable, only changes of epoch *n* reach the disk.
//! 2. Whoever wants to change a page that still has such changes first *stages* a copy of it in a
//!    spare frame, or writes it. So the disk receives exactly the state at the cut.
//! 3. The header is switched only after all of that is synced, and the journal, which leads back to
//!    checkpoint *n* - 1, is emptied only after both copies of the header are.
//! 4. After a failed sync nothing more is written: the kernel may have dropped what it held.

mod copy;
mod header;
mod journal;
mod recovery;

pub(crate) use header::{FileRecord, Header, Headers};
pub(crate) use journal::Journal;

use crate::error::{Error, Result};
use crate::file::FileState;
use crate::frames::{OwnedFrame, Taker};
use crate::guard::Exclusive;
use crate::id::PageId;
use crate::pool::Core;
use crate::sync::{AtomicU64, Gate, GatePass, Mutex, sleep};
use crate::write_back::Dirt;
use std::collections::BTreeMap;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, OnceLock, PoisonError};
use std::time::{Duration, Instant};

/// Keeps a checkpoint from cutting through the changes made while it lives. Made by
/// [`Pool::operation`](crate::Pool::operation).
#[must_use = "the operation ends when this is dropped"]
pub struct Operation<'a>(#[expect(dead_code, reason = "held for its drop")] GatePass<'a>);

pub(crate) struct Epochs {
    /// The epoch of new changes.
    current: AtomicU64,
    /// The latest epoch whose changes may reach the disk: `current`, or the one before while a
    /// checkpoint runs, or 0 once writing has stopped.
    writable: AtomicU64,
    failure: OnceLock<Arc<Error>>,
    gate: Gate,
    staged: Mutex<BTreeMap<PageId, OwnedFrame>>,
}

impl Epochs {
    pub fn after(checkpoint: u64) -> Self {
        Self {
            current: AtomicU64::new(checkpoint + 1),
            writable: AtomicU64::new(checkpoint + 1),
            failure: OnceLock::new(),
            gate: Gate::default(),
            staged: Mutex::default(),
        }
    }

    #[inline]
    pub fn current(&self) -> u64 {
        self.current.load(SeqCst)
    }

    #[inline]
    pub fn operation(&self) -> Operation<'_> {
        Operation(self.gate.read().unwrap_or_else(PoisonError::into_inner))
    }
}

impl Core {
    pub fn may_write(&self, dirt: Dirt) -> bool {
        !dirt.is_clean() && dirt.epoch() <= self.epochs.writable.load(SeqCst)
    }

    /// Whether the file is dropped, and no checkpoint that is being written still holds it.
    pub fn is_discardable(&self, file: &FileState) -> bool {
        file.dropped().is_some_and(|epoch| epoch <= self.epochs.writable.load(SeqCst))
    }

    /// Whether a checkpoint is running, or writing has stopped.
    #[inline]
    fn is_behind(&self) -> bool {
        self.epochs.writable.load(SeqCst) != self.epochs.current()
    }

    /// Every change to the disk comes after this.
    pub fn check_not_stopped(&self) -> Result<()> {
        self.check_process().and_then(|()| self.check_no_failure())
    }

    pub fn check_no_failure(&self) -> Result<()> {
        self.epochs.failure.get().map_or(Ok(()), |cause| Err(Error::Stopped(cause.clone())))
    }

    pub fn stop(&self, cause: &Error) {
        self.epochs.failure.get_or_init(|| Arc::new(cause.clone()));
        self.epochs.writable.store(0, SeqCst);
    }

    /// Clears a freshly latched page for changes. Gives nothing if it must be latched again.
    #[inline]
    pub fn admit_writer<'a>(&self, guard: Exclusive<'a>) -> Result<Option<Exclusive<'a>>> {
        if self.is_behind() { self.stage(guard) } else { Ok(Some(guard)) }
    }

    #[cold]
    fn stage<'a>(&self, guard: Exclusive<'a>) -> Result<Option<Exclusive<'a>>> {
        let (frame, descriptor) = (guard.frame(), self.frames.descriptor(guard.frame()));
        let owed = |dirt: Dirt| !dirt.is_clean() && dirt.epoch() < self.epochs.current();
        self.check_not_stopped()?;
        let Some(id) = descriptor.tenant().filter(|_| owed(Dirt::of(descriptor))) else {
            return Ok(Some(guard));
        };
        let Some(mut copy) = self.try_take_frame(Taker::default())? else {
            drop(guard);
            return self.write_back(&[frame]).map(|()| None);
        };
        copy[..guard.len()].copy_from_slice(&guard);
        // The checkpoint looks here last, so it finds the page either still owed or staged. The
        // page counts as dirty from now on, since the disk may not get the copy for a while.
        let mut staged = self.epochs.staged.lock();
        let dirt = Dirt::of(descriptor);
        if owed(dirt)
            && self.is_behind()
            && self.may_write(dirt)
            && dirt.replace(descriptor, Dirt::in_epoch(self.epochs.current()))
        {
            staged.insert(id, copy);
        } else {
            self.frames.give_back(copy);
        }
        Ok(Some(guard))
    }

    /// Writes one batch of staged copies and frees their frames. Returns whether there were any.
    /// More at once would hold up every writer that needs a frame.
    pub fn write_staged(&self) -> Result<bool> {
        // Taken first: the checkpoint must not end while another thread holds copies.
        let writer = &mut *self.writer.lock();
        let take = |count| {
            let mut staged = self.epochs.staged.lock();
            std::iter::from_fn(|| staged.pop_first()).take(count).collect::<Vec<_>>()
        };
        let mut batch = take(self.batch_pages());
        if batch.is_empty() {
            return Ok(false);
        }
        writer.ids.clear();
        for (id, copy) in &batch {
            writer.push(*id, &copy[..self.frames.payload_size()]);
        }
        let written = self.check_not_stopped().and_then(|()| self.write_batch(writer));
        if let Err(error) = &written {
            self.stop(error);
            batch.extend(take(usize::MAX));
        }
        batch.into_iter().for_each(|(_, copy)| self.frames.give_back(copy));
        written.map(|()| true)
    }

    /// `note` makes the new note, given the last.
    pub fn checkpoint(&self, note: impl FnOnce(&[u8]) -> Result<Vec<u8>>) -> Result<()> {
        self.check_process()?;
        let mut headers = self.headers.lock();
        self.check_not_stopped()?;
        // Also if `note` panics: nobody else would end the checkpoint.
        let mut abandon = Abandon(Some(self));
        let mut header = self.cut(&headers.last);
        let written =
            self.write_owed_pages().and_then(|()| note(&headers.last.note)).and_then(|note| {
                header.note = note;
                self.switch(&mut headers, header)
            });
        written.inspect_err(|error| self.stop(error))?;
        abandon.0 = None;
        self.note.lock().clone_from(&headers.last.note);
        drop(headers);
        self.counters.checkpoints.fetch_add(1, Relaxed);
        self.puncher.drain(&self.index);
        self.remove_dropped_files();
        Ok(())
    }

    fn cut(&self, last: &Header) -> Header {
        let start = Instant::now();
        let _paused = self.epochs.gate.write().unwrap_or_else(PoisonError::into_inner);
        let catalog = self.catalog.lock();
        let header = Header {
            checkpoint: self.epochs.current.fetch_add(1, SeqCst),
            next_file: catalog.next_file,
            files: catalog.records(),
            note: Vec::new(),
            format: self.format,
            ..*last
        };
        self.counters.longest_pause.fetch_max(start.elapsed().as_nanos() as u64, Relaxed);
        header
    }

    fn write_owed_pages(&self) -> Result<()> {
        let owed = |&frame: &u32| {
            let descriptor = self.frames.descriptor(frame);
            let wanted = |id: PageId| self.index.with(id.file, |file| !self.is_discardable(file));
            self.may_write(Dirt::of(descriptor))
                && descriptor.tenant().and_then(wanted) == Some(true)
        };
        let mut frames: Vec<u32> = (1..=self.frames.used()).filter(owed).collect();
        frames.sort_by_cached_key(|&frame| self.frames.descriptor(frame).tenant());
        while !frames.is_empty() {
            for batch in frames.chunks(self.batch_pages()) {
                self.write_back(batch)?;
                if self.epochs.staged.lock().len() >= self.batch_pages() {
                    self.write_staged()?;
                }
            }
            frames.retain(owed);
            if !frames.is_empty() {
                sleep(Duration::from_micros(100));
            }
        }
        while self.write_staged()? {}
        Ok(())
    }

    fn switch(&self, headers: &mut Headers, header: Header) -> Result<()> {
        let writer = &mut *self.writer.lock();
        self.check_not_stopped()?;
        self.sync_pages(writer)?;
        headers.write(header)?;
        writer.journal.restart(&headers.last)?;
        // A change outside an operation can be staged too late for this checkpoint. Its page counts
        // as dirty, and the copy must not be written over a later state.
        let mut late = self.epochs.staged.lock();
        self.epochs.writable.store(self.epochs.current(), SeqCst);
        std::mem::take(&mut *late).into_values().for_each(|copy| self.frames.give_back(copy));
        Ok(())
    }
}

struct Abandon<'a>(Option<&'a Core>);

impl Drop for Abandon<'_> {
    fn drop(&mut self) {
        if let Some(core) = self.0 {
            core.stop(&Error::Invalid("a checkpoint was abandoned".into()));
        }
    }
}
