//! Where pages lie on disk, and a bounded cache of the open files.
//!
//! A file of the pool is stored in segments of 2^22 pages: 2^32 pages are more than ext4 allows in
//! one file, and a sparse file then costs only the segments that it uses.

use crate::id::{FileId, PageId};
use crate::storage::{Access, Storage, StorageFile, Temporary};
use parking_lot::RwLock;
use std::collections::HashMap;
use std::io;
use std::sync::Arc;

const SEGMENT_BITS: u32 = 22;
/// A follower's own files have the ids from here on.
pub(crate) const FIRST_OWN_FILE: FileId = FileId(0xf000_0000);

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
    /// Where a follower's own files lie.
    own: Option<Temporary>,
    page_size: u64,
    most_open: usize,
    open: RwLock<HashMap<Segment, Arc<dyn StorageFile>>>,
}

impl Segments {
    pub fn new(storage: Arc<dyn Storage>, page_size: usize, follower: bool) -> Self {
        Self {
            storage,
            own: follower.then(|| Temporary::new().buffered()),
            page_size: page_size as u64,
            // Opening a file again costs little beside reading a page of it.
            most_open: (calico_os::descriptor_limit() / 16).clamp(16, 64) as usize,
            open: RwLock::default(),
        }
    }

    #[cfg(not(shuttle))]
    pub fn is_locked(&self) -> bool {
        self.open.is_locked()
    }

    pub fn storage_of(&self, file: FileId) -> &dyn Storage {
        match &self.own {
            Some(own) if file >= FIRST_OWN_FILE => own,
            _ => &*self.storage,
        }
    }

    pub fn describe(&self, segment: Segment) -> String {
        self.storage_of(segment.file).describe(&segment.name())
    }

    pub fn offset(&self, id: PageId) -> u64 {
        offset(id, self.page_size)
    }

    pub fn locate(&self, id: PageId) -> io::Result<(Arc<dyn StorageFile>, u64)> {
        Ok((self.open(Segment::of(id), false)?, self.offset(id)))
    }

    pub fn open(&self, segment: Segment, create: bool) -> io::Result<Arc<dyn StorageFile>> {
        if let Some(file) = self.open.read().get(&segment) {
            return Ok(file.clone());
        }
        let file =
            self.storage_of(segment.file).open(&segment.name(), Access { create, direct: true })?;
        let mut open = self.open.write();
        if open.len() >= self.most_open {
            let mut keep = false;
            open.retain(|_, _| {
                keep = !keep;
                keep
            });
        }
        Ok(open.entry(segment).or_insert(file).clone())
    }

    pub fn close(&self, file: FileId) {
        self.open.write().retain(|segment, _| segment.file != file);
    }

    pub fn remove(&self, segment: Segment) -> io::Result<()> {
        self.open.write().remove(&segment);
        match self.storage_of(segment.file).remove(&segment.name()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            other => other,
        }
    }
}

/// Where a page lies in its segment.
pub(crate) fn offset(id: PageId, page_size: u64) -> u64 {
    u64::from(id.page % (1 << SEGMENT_BITS)) * page_size
}
