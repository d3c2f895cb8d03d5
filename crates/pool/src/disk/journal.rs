//! The journal: what the last checkpoint had in each page that has been overwritten since.
//!
//! The file is a head block, then batches. A batch is a block of page ids, then their old images.
//! Each block names its checkpoint, so what is left over from another is ignored.
//!
//! After each sync the head is rewritten with the length that is now durable. It is not itself
//! synced, so it may lag, but it never overstates. A bad batch below that length is damage. One at
//! or above it is a torn tail, whose pages were never overwritten.
//!
//! Each checkpoint has a journal of its own, which only grows, so that followers can read it. One more
//! byte at its end *closes* it: later images are in the next checkpoint's.

use super::header::{Header, OLD_JOURNAL, journal_name};
use crate::error::{Error, Result};
use crate::frames::TRAILER;
use crate::id::{FileId, PageId};
use crate::io::checksum;
use crate::storage::{ALIGNMENT as BLOCK, Access, AlignedBuffer, Storage, StorageFile};
use crate::view::View;
use roaring::RoaringBitmap;
use std::collections::HashMap;
use std::sync::Arc;
use twox_hash::XxHash3_64;

/// Blocks are sealed like pages of a file that cannot exist, so no page's image can pass for one.
const HEAD: PageId = PageId { file: FileId(0), page: 0 };
const BATCH: PageId = PageId { file: FileId(0), page: 1 };
const IDS_AT: usize = 32;

pub(crate) struct Journal {
    pub(super) file: Arc<dyn StorageFile>,
    shown: String,
    pub(super) checkpoint: u64,
    page_size: usize,
    pub(super) end: u64,
    /// For each file of the checkpoint, its page count then and the pages saved since.
    files: HashMap<FileId, (u64, RoaringBitmap)>,
    buffer: AlignedBuffer,
}

impl Journal {
    /// Makes an empty journal for `header`, and makes its name durable.
    pub fn create(storage: &dyn Storage, header: &Header) -> Result<Self> {
        let name = header.journal_name();
        let failed = |action, cause| Error::io(action, storage.describe(&name), cause);
        let file = storage.open(&name, Access { create: true, direct: false });
        let file = file
            .and_then(|file| file.resize(BLOCK as u64).map(|()| file))
            .map_err(|cause| failed("create", cause))?;
        file.sync().and_then(|()| storage.sync_names()).map_err(|cause| failed("sync", cause))?;
        Self::open(storage, header)
    }

    /// Whether `name` is a first journal that holds nothing.
    pub fn is_unused(storage: &dyn Storage, name: &str) -> bool {
        let size = || storage.open(name, Access::default())?.size();
        (name == OLD_JOURNAL || name == journal_name(0))
            && size().is_ok_and(|size| size <= BLOCK as u64)
    }

    pub fn open(storage: &dyn Storage, header: &Header) -> Result<Self> {
        let files =
            header.files.iter().map(|file| (file.id, (file.page_count, RoaringBitmap::new())));
        let journal = Self::named(
            storage,
            &header.journal_name(),
            header.checkpoint,
            header.page_size as usize,
        )?;
        Ok(Self { files: files.collect(), ..journal })
    }

    /// For reading only.
    pub(super) fn named(
        storage: &dyn Storage,
        name: &str,
        checkpoint: u64,
        page_size: usize,
    ) -> Result<Self> {
        let shown = storage.describe(name);
        let file = storage.open(name, Access { create: false, direct: true });
        let file = file.map_err(|cause| Error::io("open", &shown, cause))?;
        Ok(Self {
            file,
            shown,
            checkpoint,
            page_size,
            end: BLOCK as u64,
            files: HashMap::new(),
            buffer: AlignedBuffer::new(BLOCK),
        })
    }

    pub(super) fn size(&self) -> Result<u64> {
        self.file.size().map_err(self.failed("read"))
    }

    pub(super) fn is_closed(size: u64) -> bool {
        size % BLOCK as u64 == 1
    }

    /// This needs no sync, since no follower outlives the machine.
    pub(super) fn close(file: &dyn StorageFile) -> std::io::Result<()> {
        file.resize(file.size()? / BLOCK as u64 * BLOCK as u64 + 1)
    }

    fn failed(&self, action: &'static str) -> impl Fn(std::io::Error) -> Error {
        move |cause| Error::io(action, &self.shown, cause)
    }

    pub fn holds_file(&self, id: FileId) -> bool {
        self.files.contains_key(&id)
    }

    /// Whether the page must be saved before it is overwritten.
    pub fn needs(&self, id: PageId) -> bool {
        self.files
            .get(&id.file)
            .is_some_and(|(count, saved)| u64::from(id.page) < *count && !saved.contains(id.page))
    }

    /// Where to put the old images for the next [`append`](Self::append).
    pub fn images(&mut self, count: usize) -> &mut [u8] {
        &mut self.buffer.first(BLOCK + count * self.page_size)[BLOCK..]
    }

    /// Writes a batch. If this fails, the next one takes its place.
    pub fn append(&mut self, ids: &[PageId]) -> Result<()> {
        let images = XxHash3_64::oneshot(self.images(ids.len()));
        let fields = [self.checkpoint, self.end, ids.len() as u64, images];
        self.fill_block(BATCH, fields.into_iter().chain(ids.iter().map(|id| id.pack())));
        let batch = &self.buffer[..BLOCK + ids.len() * self.page_size];
        self.file.write_at(batch, self.end).map_err(self.failed("write"))
    }

    /// Makes the batch just appended durable. If this fails, the next one takes its place.
    pub fn commit(&mut self, ids: &[PageId]) -> Result<()> {
        self.file.sync().map_err(self.failed("sync"))?;
        let end = self.end + (BLOCK + ids.len() * self.page_size) as u64;
        self.write_head(end)?;
        self.end = end;
        self.note_saved(ids);
        Ok(())
    }

    pub fn note_saved(&mut self, ids: &[PageId]) {
        for id in ids {
            if let Some((_, saved)) = self.files.get_mut(&id.file) {
                saved.insert(id.page);
            }
        }
    }

    fn write_head(&mut self, end: u64) -> Result<()> {
        self.fill_block(HEAD, [self.checkpoint, end]);
        self.file.write_at(&self.buffer[..BLOCK], 0).map_err(self.failed("write"))
    }

    fn fill_block(&mut self, kind: PageId, fields: impl IntoIterator<Item = u64>) {
        let block = &mut self.buffer[..BLOCK];
        block.fill(0);
        for (field, place) in fields.into_iter().zip(block.chunks_mut(8)) {
            place.copy_from_slice(&field.to_le_bytes());
        }
        checksum::seal(kind, block);
    }

    /// Writes the batch that was just read again. After a failed sync it may be only in the kernel's cache.
    pub fn rewrite(&mut self, count: usize) -> Result<()> {
        let batch = &self.buffer[..BLOCK + count * self.page_size];
        self.file.write_at(batch, self.end - batch.len() as u64).map_err(self.failed("write"))
    }

    /// Cuts off a torn tail, and makes all batches durable, so that more can follow them.
    pub fn resume(&mut self, vouched: u64) -> Result<()> {
        if self.size()? > self.end.min(vouched.max(BLOCK as u64)) {
            self.file.resize(self.end).map_err(self.failed("truncate"))?;
            self.file.sync().map_err(self.failed("sync"))?;
        }
        if self.end > vouched.max(BLOCK as u64) { self.write_head(self.end) } else { Ok(()) }
    }

    fn read(&mut self, into: std::ops::Range<usize>, offset: u64) -> Result<bool> {
        let len = into.len();
        let read = self.file.read_at(&mut self.buffer.first(into.end)[into], offset);
        Ok(read.map_err(self.failed("read"))? == len)
    }

    /// The length that is known to have been durable.
    pub fn vouched_length(&mut self) -> Result<u64> {
        if !self.read(0..BLOCK, 0)? {
            return Err(self.damaged("it is shorter than its head".into()));
        }
        let head = View::from(&self.buffer[..BLOCK]);
        match head.u64(0) {
            _ if !checksum::verify(HEAD, &self.buffer[..BLOCK]) => Ok(0),
            checkpoint if checkpoint > self.checkpoint => {
                Err(self.damaged("it is newer than the checkpoint".into()))
            }
            checkpoint => Ok(if checkpoint == self.checkpoint { head.u64(8) } else { 0 }),
        }
    }

    /// Reads the next batch, leaving its old images in [`images`](Self::images). A batch that the head
    /// vouches for is read only as far as its ids, unless it is wanted `whole`.
    pub fn next_batch(&mut self, vouched: u64, whole: bool) -> Result<Option<Vec<PageId>>> {
        let at = self.end;
        if self.read(0..BLOCK, at)? && checksum::verify(BATCH, &self.buffer[..BLOCK]) {
            let block = View::from(&self.buffer[..BLOCK]);
            let count = (block.u64(16) as usize).min((BLOCK - TRAILER - IDS_AT) / 8);
            let ids: Vec<_> =
                (0..count).map(|n| PageId::unpack(block.u64(IDS_AT + 8 * n))).collect();
            let (ours, images) =
                ((block.u64(0), block.u64(8)) == (self.checkpoint, at), block.u64(24));
            let len = BLOCK + count * self.page_size;
            if ours
                && (at < vouched && !whole
                    || self.read(BLOCK..len, at + BLOCK as u64)?
                        && XxHash3_64::oneshot(self.images(count)) == images)
            {
                self.end += len as u64;
                return Ok(Some(ids));
            }
        }
        if at < vouched {
            return Err(self.damaged(format!("the batch at byte {at} is not what was synced")));
        }
        Ok(None)
    }

    fn damaged(&self, reason: String) -> Error {
        Error::DamagedFile { file: self.shown.clone(), reason }
    }
}
