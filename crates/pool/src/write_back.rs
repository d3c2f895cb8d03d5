//! Writing dirty pages in sorted, coalesced batches.
//!
//! 1. One batch is written at a time, from a copy. No latch is held across the I/O, and whoever
//!    holds the writer never waits for a latch.
//! 2. A page becomes clean only once its write has succeeded and if it has not changed since the
//!    copy. A page whose write failed stays dirty.
//! 3. A page of the last checkpoint is overwritten only after its old image is durable in the journal.

use crate::checkpoint::Journal;
use crate::error::{Error, Result};
use crate::file::FileState;
use crate::frames::{Descriptor, TRAILER};
use crate::guard::Shared;
use crate::id::PageId;
use crate::io::{Buffer, Ring, Segment, Transfer, checksum};
use crate::pool::Core;
use crate::storage::AlignedBuffer;
use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

/// The size of one batch, which also fits the journal's list of page ids.
pub(crate) const BATCH_BYTES: usize = 1 << 20;
/// With more files than this to sync, one call for all is faster.
const FEW_FILES: usize = 64;

/// Zero for a clean page. Otherwise the epoch of its changes, shifted left, above a bit that says
/// that the batch being written has them all. It changes only under a latch, except to become clean.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Dirt(u64);

impl Dirt {
    pub fn of(descriptor: &Descriptor) -> Self {
        Self(descriptor.dirt.load(SeqCst))
    }

    pub fn in_epoch(epoch: u64) -> Self {
        Self(epoch << 1)
    }

    pub fn clear(descriptor: &Descriptor) {
        descriptor.dirt.store(0, SeqCst);
    }

    pub fn is_clean(self) -> bool {
        self.0 == 0
    }

    pub fn epoch(self) -> u64 {
        self.0 >> 1
    }

    pub fn replace(self, descriptor: &Descriptor, with: Self) -> bool {
        descriptor.dirt.compare_exchange(self.0, with.0, SeqCst, SeqCst).is_ok()
    }
}

/// The right to change the files on disk.
pub(crate) struct Writer {
    pub journal: Journal,
    pub ring: Option<Ring>,
    /// The pages of the batch, and their ids in the same order, which is ascending.
    pub pages: AlignedBuffer,
    pub ids: Vec<PageId>,
    pub unsynced: BTreeSet<Segment>,
    /// The value of `Segments::closings` at the last sync.
    closings: u64,
}

impl Writer {
    pub fn new(journal: Journal, ring: Option<Ring>) -> Self {
        let pages = AlignedBuffer::default();
        Self { journal, ring, pages, ids: Vec::new(), unsynced: BTreeSet::new(), closings: 0 }
    }

    /// Adds a page to the batch.
    pub fn push(&mut self, id: PageId, payload: &[u8]) {
        let size = payload.len() + TRAILER;
        let at = self.ids.len() * size;
        self.pages.first(at + size)[at..][..payload.len()].copy_from_slice(payload);
        self.ids.push(id);
    }
}

/// Splits ascending ids into runs that are adjacent on disk.
fn runs(ids: &[PageId]) -> impl Iterator<Item = &[PageId]> {
    ids.chunk_by(|&a, &b| Segment::of(a) == Segment::of(b) && a.page + 1 == b.page)
}

impl Core {
    pub fn batch_pages(&self) -> usize {
        BATCH_BYTES / self.frames.page_size()
    }

    /// Notes a change to `frame`, which is latched exclusively.
    #[inline]
    pub fn mark_dirty(&self, frame: u32) {
        let descriptor = self.frames.descriptor(frame);
        let dirt = Dirt::of(descriptor);
        let next =
            Dirt::in_epoch(if dirt.is_clean() { self.epochs.current() } else { dirt.epoch() });
        if next != dirt {
            descriptor.dirt.store(next.0, SeqCst);
        }
    }

    /// Writes those of `frames` that are dirty, may be written, and are not latched exclusively.
    pub fn write_back(&self, frames: &[u32]) -> Result<()> {
        let tenant = |&frame: &u32| Some((self.frames.descriptor(frame).tenant()?, frame));
        let mut pages: Vec<_> = frames.iter().filter_map(tenant).collect();
        pages.sort_unstable();
        pages.dedup();
        for batch in pages.chunks(self.batch_pages()) {
            let writer = &mut *self.writer.lock();
            self.check_not_stopped()?;
            writer.ids.clear();
            let copy = |&(id, frame): &(PageId, u32)| {
                Some((frame, self.index.with(id.file, |file| self.copy(writer, file, id, frame))??))
            };
            let copied: Vec<_> = batch.iter().filter_map(copy).collect();
            self.write_batch(writer)?;
            for (frame, dirt) in copied {
                dirt.replace(self.frames.descriptor(frame), Dirt(0));
            }
        }
        Ok(())
    }

    fn copy(&self, writer: &mut Writer, file: &FileState, id: PageId, frame: u32) -> Option<Dirt> {
        let entry = file.array.entry(id.page).filter(|_| !self.is_discardable(file))?;
        let word = Some(entry.load()).filter(|word| word.frame() == frame)?;
        let guard = Shared::try_new(self, entry, word)?;
        let descriptor = self.frames.descriptor(frame);
        let dirt = Some(Dirt::of(descriptor)).filter(|&dirt| self.may_write(dirt))?;
        writer.push(id, &guard);
        descriptor.dirt.store(dirt.0 | 1, SeqCst);
        Some(Dirt(dirt.0 | 1))
    }

    /// Seals the writer's batch, journals what it overwrites, and writes it.
    pub fn write_batch(&self, writer: &mut Writer) -> Result<()> {
        for (&id, page) in writer.ids.iter().zip(writer.pages.chunks_mut(self.frames.page_size())) {
            checksum::seal(id, page);
        }
        let unsaved: Vec<_> =
            writer.ids.iter().copied().filter(|&id| writer.journal.needs(id)).collect();
        if !unsaved.is_empty() {
            self.read_old_images(&mut writer.ring, &unsaved, writer.journal.images(unsaved.len()))?;
            writer.journal.append(&unsaved)?;
            writer.journal.commit(&unsaved).inspect_err(|error| self.stop(error))?;
            self.counters.journaled.fetch_add(unsaved.len() as u64, Relaxed);
        }
        self.write_in_place(writer)
    }

    fn read_old_images(
        &self,
        ring: &mut Option<Ring>,
        ids: &[PageId],
        mut images: &mut [u8],
    ) -> Result<()> {
        let (mut transfers, mut firsts) = (Vec::new(), Vec::new());
        for run in runs(ids) {
            let (buffer, rest) = images.split_at_mut(run.len() * self.frames.page_size());
            images = rest;
            match self.segments.locate(run[0]) {
                Ok((file, offset)) => {
                    transfers.push(Transfer {
                        file,
                        offset,
                        buffer: Buffer::Read(buffer),
                        done: false,
                    });
                    firsts.push(run[0]);
                }
                // The checkpoint had a hole here.
                Err(error) if error.kind() == ErrorKind::NotFound => buffer.fill(0),
                Err(error) => return Err(self.page_error("read", run[0], error)),
            }
        }
        let outcome = self.engine.run(ring, &mut transfers);
        outcome.map_err(|(index, error)| self.page_error("read", firsts[index], error))
    }

    /// Writes the writer's batch as it is.
    pub fn write_in_place(&self, writer: &mut Writer) -> Result<()> {
        let (mut transfers, mut firsts, mut pages) = (Vec::new(), Vec::new(), &writer.pages[..]);
        for run in runs(&writer.ids) {
            let (bytes, rest) = pages.split_at(run.len() * self.frames.page_size());
            pages = rest;
            let (segment, offset) = (Segment::of(run[0]), self.segments.offset(run[0]));
            let file = self
                .segments
                .open(segment, true)
                .map_err(|error| self.page_error("write", run[0], error))?;
            writer.unsynced.insert(segment);
            transfers.push(Transfer { file, offset, buffer: Buffer::Write(bytes), done: false });
            firsts.push(run[0]);
        }
        let outcome = self.engine.run(&mut writer.ring, &mut transfers);
        outcome.map_err(|(index, error)| self.page_error("write", firsts[index], error))?;
        self.counters.writes.fetch_add(writer.ids.len() as u64, Relaxed);
        self.counters.write_calls.fetch_add(transfers.len() as u64, Relaxed);
        Ok(())
    }

    /// Makes every page written so far durable, along with the names of the files that hold them.
    pub fn sync_pages(&self, writer: &mut Writer) -> Result<()> {
        let storage = &self.segments.storage;
        let failed = |name: &str, cause| Error::io("sync", storage.describe(name), cause);
        let (unsynced, closings) = (std::mem::take(&mut writer.unsynced), self.segments.closings());
        if unsynced.is_empty() {
            return Ok(());
        }
        if unsynced.len() > FEW_FILES
            || std::mem::replace(&mut writer.closings, closings) != closings
        {
            let names: Vec<_> = unsynced.iter().map(|segment| segment.name()).collect();
            storage.sync_many(&names).map_err(|cause| failed("", cause))?;
        } else {
            for segment in unsynced {
                let synced = self.segments.open(segment, false).and_then(|file| file.sync());
                synced.map_err(|cause| failed(&segment.name(), cause))?;
            }
        }
        storage.sync_names().map_err(|cause| failed("", cause))
    }

    fn page_error(&self, action: &'static str, id: PageId, cause: std::io::Error) -> Error {
        let file = self.segments.storage.describe(&Segment::of(id).name());
        Error::io(action, format!("page {} of {file}", id.page), cause)
    }
}
