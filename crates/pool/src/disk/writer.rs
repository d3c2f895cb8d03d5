//! Writing pages to their files in sorted, coalesced batches.
//!
//! 1. One batch is written at a time. Whoever holds the writer never waits for a latch.
//! 2. A page of the last checkpoint is overwritten only after its old image is durable in the journal.

use super::journal::Journal;
use crate::epochs::Epochs;
use crate::error::{Error, Result};
use crate::frames::TRAILER;
use crate::id::PageId;
use crate::io::{Buffer, Engine, Ring, Segment, Segments, Transfer, checksum};
use crate::storage::AlignedBuffer;
use crate::sync::Mutex;
use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The size of one batch, which also fits the journal's list of page ids.
pub(crate) const BATCH_BYTES: usize = 1 << 20;
/// With more files than this to sync, one call for all is faster.
const FEW_FILES: usize = 64;

/// The pool's files on disk.
pub(crate) struct Disk {
    pub writer: Mutex<Writer>,
    pub engine: Engine,
    pub segments: Segments,
    pub page_size: usize,
    pub writes: AtomicU64,
    pub write_calls: AtomicU64,
    pub journaled: AtomicU64,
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

impl Disk {
    pub fn new(segments: Segments, journal: Journal, engine: Engine, page_size: usize) -> Self {
        let ring = engine.ring().and_then(|ring| ring.holding(segments.storage.lock()));
        let (writes, write_calls, journaled) = Default::default();
        Self {
            writer: Mutex::new(Writer::new(journal, ring)),
            engine,
            segments,
            page_size,
            writes,
            write_calls,
            journaled,
        }
    }

    pub fn batch_pages(&self) -> usize {
        BATCH_BYTES / self.page_size
    }

    /// Seals the writer's batch, journals what it overwrites, and writes it.
    pub fn write_batch(&self, writer: &mut Writer, epochs: &Epochs) -> Result<()> {
        for (&id, page) in writer.ids.iter().zip(writer.pages.chunks_mut(self.page_size)) {
            checksum::seal(id, page);
        }
        let unsaved: Vec<_> =
            writer.ids.iter().copied().filter(|&id| writer.journal.needs(id)).collect();
        if !unsaved.is_empty() {
            self.read_old_images(&mut writer.ring, &unsaved, writer.journal.images(unsaved.len()))?;
            writer.journal.append(&unsaved)?;
            writer.journal.commit(&unsaved).inspect_err(|error| epochs.stop(error))?;
            self.journaled.fetch_add(unsaved.len() as u64, Relaxed);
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
            let (buffer, rest) = images.split_at_mut(run.len() * self.page_size);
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
            let (bytes, rest) = pages.split_at(run.len() * self.page_size);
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
        self.writes.fetch_add(writer.ids.len() as u64, Relaxed);
        self.write_calls.fetch_add(transfers.len() as u64, Relaxed);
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
