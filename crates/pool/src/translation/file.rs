//! What the pool knows about one file: its last-level array, and which pages it has.

use super::array::Array;
use super::home::LEAST_PAGES_FOR_HOMES;
use crate::frames::Taker;
use crate::id::FileId;
use crate::sync::{AtomicU64, Mutex};
use roaring::RoaringBitmap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};

/// How hard the pool tries to keep a file's pages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Priority {
    /// Pages stay by how often they are used.
    #[default]
    Normal,
    /// A page that was used stays many times longer than a normal one.
    High,
}

pub(crate) struct FileState {
    pub array: Array,
    pub id: FileId,
    /// The epoch in which the file was dropped, or 0.
    dropped: AtomicU64,
    name: Mutex<String>,
    pub high_priority: AtomicBool,
    /// Its pages that are in the pool or on their way in.
    pub resident: AtomicU64,
    /// Grows only under the lock of `free`, and only once the new page is in the pool.
    pub page_count: AtomicU64,
    pub free: Mutex<RoaringBitmap>,
}

impl FileState {
    pub fn new(id: FileId, name: String, page_count: u64, free: RoaringBitmap) -> Self {
        Self {
            array: Array::new(),
            id,
            dropped: AtomicU64::new(0),
            name: Mutex::new(name),
            high_priority: AtomicBool::new(false),
            resident: AtomicU64::new(0),
            page_count: AtomicU64::new(page_count),
            free: Mutex::new(free),
        }
    }

    pub fn name(&self) -> String {
        self.name.lock().clone()
    }

    pub fn rename(&self, name: &str) {
        name.clone_into(&mut self.name.lock());
    }

    pub fn page_count(&self) -> u64 {
        self.page_count.load(Acquire)
    }

    /// The page count and the free pages, at one moment.
    pub fn allocation(&self) -> (u64, RoaringBitmap) {
        let free = self.free.lock();
        (self.page_count(), free.clone())
    }

    pub fn is_free(&self, page: u32) -> bool {
        self.free.lock().contains(page)
    }

    pub fn priority(&self) -> Priority {
        if self.high_priority.load(Relaxed) { Priority::High } else { Priority::Normal }
    }

    pub fn taker(&self) -> Taker {
        Taker {
            file: self.id.0,
            resident: self.resident.load(Relaxed),
            // A large file trades its frames for homes, and would leave unused ones on the free list.
            choosy: self.priority() == Priority::High && self.page_count() < LEAST_PAGES_FOR_HOMES,
        }
    }

    pub fn dropped(&self) -> Option<u64> {
        Some(self.dropped.load(SeqCst)).filter(|&epoch| epoch != 0)
    }

    pub fn mark_dropped(&self, epoch: u64) {
        self.dropped.store(epoch, SeqCst);
    }
}
