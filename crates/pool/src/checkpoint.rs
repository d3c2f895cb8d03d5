//! Checkpoints: making the state between two operations durable while work goes on.
//!
//! A checkpoint starts with the *cut*, which ends an epoch, *n*: the only moment for which writers pause.
//!
//! 1. From the cut until the checkpoint is durable, only changes of epoch *n* reach the disk.
//! 2. Whoever wants to change a page that still has such changes first *stages* a copy of it in a
//!    spare frame, or writes it. So the disk receives exactly the state at the cut.
//! 3. The header is switched only after all of that is synced, and the journal, which leads back to
//!    the last checkpoint, is given up only after both copies of the header are.
//! 4. After a failed sync nothing more is written: the kernel may have dropped what it held.
//! 5. A checkpoint that finds no room is given up. What it wrote is journaled like any evicted page.

use crate::cache::Cache;
use crate::catalog::Catalog;
use crate::dirt::Dirt;
use crate::disk::{Header, Headers, Journal, VERSION, Writer};
use crate::epochs::Epochs;
use crate::error::{Error, Result};
use crate::id::{FileId, PageId};
use crate::pager::Pager;
use crate::sync::{Mutex, sleep};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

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
        let Pager { cache, disk, .. } = self.pager;
        cache.epochs.check_process()?;
        if disk.past.is_some() {
            return Err(Error::Invalid("a follower takes no checkpoints".into()));
        }
        let mut headers = self.last.headers.lock();
        cache.epochs.check_not_stopped()?;
        // Also if `note` panics: nobody else would end the checkpoint.
        let mut abandon = Abandon(Some(&cache.epochs));
        let header = self.cut(&headers.last);
        let stop = |error: &Error| cache.epochs.stop_unless_passing(error);
        // A note that fails leaves no doubt about the disk, so it costs only this checkpoint.
        let note =
            self.write_owed_pages().inspect_err(stop).and_then(|()| note(&headers.last.note));
        let writer = &mut disk.writer.lock();
        let written = note.and_then(|note| {
            self.switch(writer, &mut headers, Header { note, ..header }).inspect_err(stop)
        });
        self.pager.write_back().end_checkpoint(writer);
        abandon.0 = None;
        written?;
        self.last.note.lock().clone_from(&headers.last.note);
        cache.counters.checkpoints.fetch_add(1, Relaxed);
        Ok(())
    }

    fn cut(&self, last: &Header) -> Header {
        let Cache { epochs, counters, .. } = &self.pager.cache;
        let (_closed, start) = epochs.gate.close();
        let catalog = self.catalog.lock();
        *epochs.spoiled.lock() = None;
        epochs.current.fetch_add(1, SeqCst);
        let header = Header {
            version: VERSION,
            checkpoint: last.checkpoint + 1,
            next_file: catalog.next_file,
            files: catalog.records(),
            note: Vec::new(),
            format: self.last.format,
            ..*last
        };
        counters.longest_pause.fetch_max(start.elapsed().as_nanos() as u64, Relaxed);
        header
    }

    fn check_unspoiled(&self) -> Result<()> {
        self.pager.cache.epochs.spoiled.lock().clone().map_or(Ok(()), Err)
    }

    /// Writes the dirty pages of `files`, which nobody is changing.
    pub fn write_files(&self, files: &[FileId]) -> Result<()> {
        let Pager { cache, disk, .. } = self.pager;
        cache.epochs.check_process()?;
        let _no_checkpoint = self.last.headers.lock();
        self.pager.write_back().write(&self.owed_frames(|file| files.contains(&file)), false)?;
        cache
            .epochs
            .check_not_stopped()
            .and_then(|()| disk.write_held(&mut disk.writer.lock(), &cache.epochs))
    }

    /// Whether a frame has changes that may be written now, and that a checkpoint will need.
    fn is_owed(&self, frame: u32, wanted: impl Fn(FileId) -> bool) -> bool {
        let Cache { frames, index, epochs, .. } = &self.pager.cache;
        let descriptor = frames.descriptor(frame);
        let is_needed = |id: PageId| {
            wanted(id.file)
                && index.with(id.file, |file| !epochs.is_discardable(file)) == Some(true)
        };
        epochs.may_write(Dirt::of(descriptor)) && descriptor.tenant().is_some_and(is_needed)
    }

    /// In the order of their pages.
    fn owed_frames(&self, wanted: impl Fn(FileId) -> bool) -> Vec<u32> {
        let frames = &self.pager.cache.frames;
        let mut owed: Vec<_> =
            (1..=frames.used()).filter(|&frame| self.is_owed(frame, &wanted)).collect();
        owed.sort_by_cached_key(|&frame| frames.descriptor(frame).tenant());
        owed
    }

    fn write_owed_pages(&self) -> Result<()> {
        let (epochs, write_back) = (&self.pager.cache.epochs, self.pager.write_back());
        let (mut left, batch_pages) = (self.owed_frames(|_| true), self.pager.disk.batch_pages());
        while !left.is_empty() {
            for batch in left.chunks(batch_pages) {
                self.check_unspoiled()?;
                write_back.write(batch, false)?;
                if epochs.staged.lock().len() >= batch_pages {
                    write_back.write_staged()?;
                }
            }
            left.retain(|&frame| self.is_owed(frame, |_| true));
            if !left.is_empty() {
                sleep(Duration::from_micros(100));
            }
        }
        while write_back.write_staged()? {}
        Ok(())
    }

    fn switch(&self, writer: &mut Writer, headers: &mut Headers, header: Header) -> Result<()> {
        let (disk, epochs) = (&self.pager.disk, &self.pager.cache.epochs);
        self.check_unspoiled().and(epochs.check_not_stopped())?;
        disk.write_held(writer, epochs)?;
        disk.sync(&mut writer.unsynced)?;
        // This also syncs the names of the pages' files.
        let journal = Journal::create(&*disk.segments.storage, &header)?;
        let (prepared, old) = (headers.prepare(header)?, headers.last.clone());
        let switched =
            headers.write(prepared).and_then(|()| match writer.journal.replace(journal) {
                Some(journal) => {
                    writer.kept.push(&*disk.segments.storage, &journal, &old, &headers.last)
                }
                None => Ok(()),
            });
        switched.inspect_err(|error| epochs.stop(error))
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
