//! Where pages lie on disk, and a bounded cache of the open files.
//!
//! A file of the pool is stored in segments of 2^22 pages: 2^32 pages are more than ext4 allows in
//! one file, and a sparse file then costs only the segments that it uses.

use crate::id::{FileId, PageId};
use crate::storage::{Access, Storage, StorageFile};
use parking_lot::RwLock;
use std::collections::HashMap;
use std::io;
use std::sync::Arc;

const SEGMENT_BITS: u32 = 22;
/// Well below the usual limit of 1,024 descriptors a process.
const MAX_OPEN: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Segment {
    pub file: FileId,
    number: u32,
}

impl Segment {
    pub fn of(id: PageId) -> Self {
        Self { file: id.file, number: id.page >> SEGMENT_BITS }
    }

    /// The segments that a file of `page_count` pages may have.
    pub fn all(file: FileId, page_count: u64) -> impl Iterator<Item = Self> {
        (0..page_count.div_ceil(1 << SEGMENT_BITS) as u32).map(move |number| Self { file, number })
    }

    /// How many of a file's `page_count` pages lie in this segment.
    pub fn share_of(self, page_count: u64) -> u64 {
        page_count.saturating_sub(u64::from(self.number) << SEGMENT_BITS).min(1 << SEGMENT_BITS)
    }

    pub fn name(self) -> String {
        format!("{}.{}.pages", self.file.0, self.number)
    }

    pub fn from_name(name: &str) -> Option<Self> {
        let (file, number) = name.strip_suffix(".pages")?.split_once('.')?;
        Some(Self { file: FileId(file.parse().ok()?), number: number.parse().ok()? })
            .filter(|segment| segment.name() == name)
    }
}

pub(crate) struct Segments {
    pub storage: Arc<dyn Storage>,
    page_size: u64,
    open: RwLock<Open>,
}

#[derive(Default)]
struct Open {
    files: HashMap<Segment, Arc<dyn StorageFile>>,
    /// Counts the times that a file was closed to make room.
    closed: u64,
}

impl Segments {
    pub fn new(storage: Arc<dyn Storage>, page_size: usize) -> Self {
        Self { storage, page_size: page_size as u64, open: RwLock::default() }
    }

    pub fn offset(&self, id: PageId) -> u64 {
        u64::from(id.page % (1 << SEGMENT_BITS)) * self.page_size
    }

    pub fn locate(&self, id: PageId) -> io::Result<(Arc<dyn StorageFile>, u64)> {
        Ok((self.open(Segment::of(id), false)?, self.offset(id)))
    }

    pub fn open(&self, segment: Segment, create: bool) -> io::Result<Arc<dyn StorageFile>> {
        if let Some(file) = self.open.read().files.get(&segment) {
            return Ok(file.clone());
        }
        let file = self.storage.open(&segment.name(), Access { create, direct: true })?;
        let mut open = self.open.write();
        if open.files.len() >= MAX_OPEN {
            let mut keep = false;
            open.files.retain(|_, _| {
                keep = !keep;
                keep
            });
            open.closed += 1;
        }
        Ok(open.files.entry(segment).or_insert(file).clone())
    }

    /// While this stays the same, every file that was written is still open.
    pub fn closings(&self) -> u64 {
        self.open.read().closed
    }

    pub fn remove(&self, segment: Segment) -> io::Result<()> {
        self.open.write().files.remove(&segment);
        match self.storage.remove(&segment.name()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            other => other,
        }
    }
}
