//! Reading pages from their files, and writing them there in sorted, coalesced batches.
//!
//! 1. One batch is written at a time. Whoever holds the writer never waits for a latch.
//! 2. A page of the last checkpoint is overwritten only after its old image is durable in the journal.
//! 3. A file that was written through the operating system's cache stays open until it is synced, since
//!    the report of a failed write may be lost otherwise.

use super::held::Held;
use super::journal::Journal;
use super::kept::Kept;
use super::past::Past;
use crate::epochs::Epochs;
use crate::error::{Error, Result};
use crate::frames::TRAILER;
use crate::id::{FileId, PageId};
use crate::io::{
    Buffer, Engine, FIRST_OWN_FILE, Ring, Segment, Segments, Transfer, checksum, read_frame,
};
use crate::storage::{AlignedBuffer, StorageFile};
use crate::sync::Mutex;
use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The size of one batch, which also fits the journal's list of page ids.
pub(crate) const BATCH_BYTES: usize = 1 << 20;
/// The most files that writing needs open at once, and that it keeps open besides.
const FILES_AT_ONCE: usize = 16;

/// The pool's files on disk.
pub(crate) struct Disk {
    pub writer: Mutex<Writer>,
    pub engine: Engine,
    pub segments: Segments,
    pub held: Held,
    /// Only a follower has this.
    pub past: Option<Mutex<Past>>,
    pub page_size: usize,
    pub writes: AtomicU64,
    pub write_calls: AtomicU64,
    pub journaled: AtomicU64,
}

/// The right to change the files on disk.
#[derive(Default)]
pub(crate) struct Writer {
    /// A follower has none.
    pub journal: Option<Journal>,
    pub kept: Kept,
    pub ring: Option<Ring>,
    /// The pages of the batch, and their ids in the same order, which is ascending.
    pub pages: AlignedBuffer,
    pub ids: Vec<PageId>,
    pub unsynced: BTreeMap<Segment, Option<Arc<dyn StorageFile>>>,
}

impl Writer {
    /// Adds a page to the batch.
    pub fn push(&mut self, id: PageId, payload: &[u8]) {
        let size = payload.len() + TRAILER;
        let at = self.ids.len() * size;
        self.pages.first(at + size)[at..][..payload.len()].copy_from_slice(payload);
        self.ids.push(id);
    }

    /// Whether a checkpoint that recovery or a follower may need has the file.
    pub fn holds_file(&self, id: FileId) -> bool {
        self.journal.as_ref().is_some_and(|journal| journal.holds_file(id))
            || self.kept.holds_file(id)
    }
}

/// Splits ascending ids into runs that are adjacent on disk.
fn runs(ids: &[PageId]) -> impl Iterator<Item = &[PageId]> {
    ids.chunk_by(|&a, &b| Segment::of(a) == Segment::of(b) && a.page + 1 == b.page)
}

/// Splits ascending ids into groups that need few files.
fn groups(ids: &[PageId]) -> impl Iterator<Item = &[PageId]> {
    let mut changes = 0;
    ids.chunk_by(move |&a, &b| {
        changes += usize::from(Segment::of(a) != Segment::of(b));
        Segment::of(a) == Segment::of(b) || changes % FILES_AT_ONCE != 0
    })
}

impl Disk {
    pub fn new(segments: Segments, past: Option<Past>, engine: Engine, page_size: usize) -> Self {
        let ring =
            past.is_none().then(|| engine.ring()?.holding(segments.storage.lock())).flatten();
        let (writer, past) =
            (Mutex::new(Writer { ring, ..Writer::default() }), past.map(Mutex::new));
        let (held, writes, write_calls, journaled) = Default::default();
        Self { writer, engine, segments, held, past, page_size, writes, write_calls, journaled }
    }

    pub fn batch_pages(&self) -> usize {
        BATCH_BYTES / self.page_size
    }

    /// Reads a page as it should be, and gives the number of bytes that there were.
    pub fn read(&self, id: PageId, page: &mut [u8]) -> Result<std::io::Result<usize>> {
        if self.held.read(id, page) {
            return Ok(Ok(page.len()));
        }
        let read =
            self.segments.locate(id).and_then(|(file, offset)| read_frame(&*file, page, offset));
        let Some(mut past) =
            self.past.as_ref().filter(|_| id.file < FIRST_OWN_FILE).map(Mutex::lock)
        else {
            return Ok(read);
        };
        past.catch_up()?;
        let (image, superseded) = (past.locate(id)?, past.is_superseded());
        drop(past);
        match image {
            Some((journal, offset)) => Ok(read_frame(&*journal, page, offset)),
            None if superseded
                && read.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotFound) =>
            {
                Err(Error::Outdated)
            }
            None => Ok(read),
        }
    }

    /// Drops from `reads`, which were made straight from the files, those that [`read`](Self::read) might
    /// have found elsewhere.
    pub fn distrust<'r>(&self, reads: impl Iterator<Item = (PageId, &'r mut bool)>) {
        if let Some(mut past) = self.past.as_ref().map(Mutex::lock) {
            let known = past.catch_up().is_ok();
            reads.for_each(|(id, good)| *good &= known && !past.holds(id));
        }
    }

    fn seal(&self, writer: &mut Writer) {
        for (&id, page) in writer.ids.iter().zip(writer.pages.chunks_mut(self.page_size)) {
            checksum::seal(id, page);
        }
    }

    /// Seals the writer's batch, journals what it overwrites, and writes it.
    pub fn write_batch(&self, writer: &mut Writer, epochs: &Epochs) -> Result<()> {
        self.seal(writer);
        if let Some(journal) = &mut writer.journal {
            let unsaved: Vec<_> =
                writer.ids.iter().copied().filter(|&id| journal.needs(id)).collect();
            if !unsaved.is_empty() {
                let mut images = journal.images(unsaved.len());
                for ids in groups(&unsaved) {
                    let own =
                        images.split_off_mut(..ids.len() * self.page_size).unwrap_or_default();
                    self.read_old_images(&mut writer.ring, ids, own)?;
                }
                journal.append(&unsaved)?;
                journal.commit(&unsaved).inspect_err(|error| epochs.stop_unless_passing(error))?;
                self.journaled.fetch_add(unsaved.len() as u64, Relaxed);
            }
        }
        self.write_in_place(writer, epochs)?;
        self.held.remove(&writer.ids);
        Ok(())
    }

    /// Keeps the batch in memory, after writing it has failed. False if too much is kept already.
    pub fn hold_batch(&self, writer: &Writer) -> bool {
        self.held.insert(&writer.ids, &writer.pages, self.page_size)
    }

    /// Writes the pages that are held.
    pub fn write_held(&self, writer: &mut Writer, epochs: &Epochs) -> Result<()> {
        while !self.held.is_empty() {
            writer.ids.clear();
            self.held.for_first(self.batch_pages(), |id, page| {
                writer.push(id, &page[..page.len() - TRAILER])
            });
            self.write_batch(writer, epochs)?;
        }
        Ok(())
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
    pub fn write_in_place(&self, writer: &mut Writer, epochs: &Epochs) -> Result<()> {
        let Writer { ring, pages, ids, unsynced, .. } = writer;
        let (mut pages, cached) = (&pages[..], !self.segments.storage.is_direct());
        for ids in groups(ids) {
            let (mut transfers, mut firsts) = (Vec::new(), Vec::new());
            for run in runs(ids) {
                let bytes = pages.split_off(..run.len() * self.page_size).unwrap_or_default();
                let (segment, offset) = (Segment::of(run[0]), self.segments.offset(run[0]));
                let file = self
                    .segments
                    .open(segment, true)
                    .map_err(|error| self.page_error("write", run[0], error))?;
                if self.past.is_none() {
                    unsynced.insert(segment, cached.then(|| file.clone()));
                }
                transfers.push(Transfer {
                    file,
                    offset,
                    buffer: Buffer::Write(bytes),
                    done: false,
                });
                firsts.push(run[0]);
            }
            let outcome = self.engine.run(ring, &mut transfers);
            outcome.map_err(|(index, error)| self.page_error("write", firsts[index], error))?;
            self.writes.fetch_add(ids.len() as u64, Relaxed);
            self.write_calls.fetch_add(transfers.len() as u64, Relaxed);
            if cached && unsynced.len() > FILES_AT_ONCE {
                self.sync(unsynced).inspect_err(|error| epochs.stop_unless_passing(error))?;
            }
        }
        Ok(())
    }

    /// Makes the files durable. Their names are left to the checkpoint.
    pub fn sync(
        &self,
        unsynced: &mut BTreeMap<Segment, Option<Arc<dyn StorageFile>>>,
    ) -> Result<()> {
        let (storage, mut closed) = (&self.segments.storage, Vec::new());
        let failed = |name: &str, cause| Error::io("sync", storage.describe(name), cause);
        for (segment, file) in &*unsynced {
            match file {
                Some(file) => file.sync().map_err(|cause| failed(&segment.name(), cause))?,
                None if unsynced.len() <= 2 => {
                    let synced = self.segments.open(*segment, false).and_then(|file| file.sync());
                    synced.map_err(|cause| failed(&segment.name(), cause))?;
                }
                None => closed.push(segment.name()),
            }
        }
        storage.sync_many(&closed).map_err(|cause| failed("", cause))?;
        unsynced.clear();
        Ok(())
    }

    fn page_error(&self, action: &'static str, id: PageId, cause: std::io::Error) -> Error {
        Error::io(
            action,
            format!("page {} of {}", id.page, self.segments.describe(Segment::of(id))),
            cause,
        )
    }
}
