//! The journal: what the last checkpoint had in each page that has been overwritten since.
//!
//! The file is a head block, then batches. A batch is a block of page ids, then their old images.
//! Each block names its checkpoint, so what is left over from another is ignored.
//!
//! After each sync the head is rewritten with the length that is now durable. It is not itself
//! synced, so it may lag, but it never overstates. A bad batch below that length is damage. One at
//! or above it is a torn tail, whose pages were never overwritten.

use super::header::Header;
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

pub(super) const NAME: &str = "checkpoint.journal";
/// Blocks are sealed like pages of a file that cannot exist, so no page's image can pass for one.
const HEAD: PageId = PageId { file: FileId(0), page: 0 };
const BATCH: PageId = PageId { file: FileId(0), page: 1 };
const IDS_AT: usize = 32;

pub(crate) struct Journal {
    file: Arc<dyn StorageFile>,
    shown: String,
    checkpoint: u64,
    page_size: usize,
    end: u64,
    /// For each file of the checkpoint, its page count then and the pages saved since.
    files: HashMap<FileId, (u64, RoaringBitmap)>,
    buffer: AlignedBuffer,
}

impl Journal {
    pub fn create(storage: &dyn Storage) -> Result<()> {
        let created = storage.open(NAME, Access { create: true, direct: false }).and_then(|file| {
            file.resize(BLOCK as u64)?;
            file.sync()
        });
        created.map_err(|cause| Error::io("create", storage.describe(NAME), cause))
    }

    /// Whether `name` is a journal that holds nothing.
    pub fn is_unused(storage: &dyn Storage, name: &str) -> bool {
        let size = || storage.open(name, Access::default())?.size();
        name == NAME && size().is_ok_and(|size| size <= BLOCK as u64)
    }

    pub fn open(storage: &dyn Storage, header: &Header) -> Result<Self> {
        let shown = storage.describe(NAME);
        let file = storage.open(NAME, Access { create: false, direct: true });
        let mut journal = Self {
            file: file.map_err(|cause| Error::io("open", &shown, cause))?,
            shown,
            checkpoint: 0,
            page_size: header.page_size as usize,
            end: 0,
            files: HashMap::new(),
            buffer: AlignedBuffer::new(BLOCK),
        };
        journal.follow(header);
        Ok(journal)
    }

    fn follow(&mut self, header: &Header) {
        self.checkpoint = header.checkpoint;
        self.end = BLOCK as u64;
        self.files = header
            .files
            .iter()
            .map(|file| (file.id, (file.page_count, RoaringBitmap::new())))
            .collect();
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

    /// Makes the batch just appended durable.
    pub fn commit(&mut self, ids: &[PageId]) -> Result<()> {
        self.file.sync().map_err(self.failed("sync"))?;
        self.end += (BLOCK + ids.len() * self.page_size) as u64;
        for id in ids {
            if let Some((_, saved)) = self.files.get_mut(&id.file) {
                saved.insert(id.page);
            }
        }
        self.write_head()
    }

    fn write_head(&mut self) -> Result<()> {
        self.fill_block(HEAD, [self.checkpoint, self.end]);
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

    /// Empties the journal, which now leads back to `header`.
    pub fn restart(&mut self, header: &Header) -> Result<()> {
        self.follow(header);
        self.file.resize(BLOCK as u64).map_err(self.failed("truncate"))
    }

    /// Empties the journal after a rollback. The checkpoint is the same, so the head must cease to
    /// vouch for the batches before they go.
    pub fn forget_batches(&mut self) -> Result<()> {
        self.end = BLOCK as u64;
        self.write_head()?;
        self.file.sync().map_err(self.failed("sync"))?;
        self.file.resize(BLOCK as u64).map_err(self.failed("truncate"))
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

    /// Reads the next batch, leaving its old images in [`images`](Self::images).
    pub fn next_batch(&mut self, vouched: u64) -> Result<Option<Vec<PageId>>> {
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
                && self.read(BLOCK..len, at + BLOCK as u64)?
                && XxHash3_64::oneshot(self.images(count)) == images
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
