//! A file of pages: its handle, and allocating and freeing within it.

use crate::error::{Error, Result};
use crate::fault::Path;
use crate::frames::Taker;
use crate::guard::{Exclusive, Optimistic, Shared};
use crate::id::FileId;
use crate::pages::Pages;
use crate::pool::Core;
use crate::scan::Scan;
use crate::sync::{AtomicU64, Mutex};
use crate::translation::{Array, LEAST_PAGES_FOR_HOMES};
use crate::view::{View, prefetch_line};
use roaring::RoaringBitmap;
use std::ops::{Bound, RangeBounds};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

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
    high_priority: AtomicBool,
    /// Its pages that are in the pool or on their way in.
    pub resident: AtomicU64,
    /// Grows only under the lock of `free`, and only once the new page is in the pool.
    page_count: AtomicU64,
    free: Mutex<RoaringBitmap>,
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

/// A file of a [`Pool`](crate::Pool). Its pages are reached through [`Pages`].
///
/// The handle carries the path to its translation array, so it never consults the upper-level
/// index. It is cheap to clone, and keeps the pool open.
#[derive(Clone)]
pub struct File {
    core: Arc<Core>,
    state: Arc<FileState>,
    scan: bool,
}

impl File {
    pub(crate) fn new(core: Arc<Core>, state: Arc<FileState>) -> Self {
        Self { core, state, scan: false }
    }

    #[inline]
    pub(crate) fn path(&self) -> Path<'_> {
        Path { core: &self.core, file: &self.state, scan: self.scan }
    }

    /// The prefix of this file's page ids.
    pub fn id(&self) -> FileId {
        self.state.id
    }

    /// The name that the file was given. It is never part of a path on disk.
    pub fn name(&self) -> String {
        self.state.name()
    }

    /// Sets how hard the pool tries to keep this file's pages, until the pool closes.
    pub fn set_priority(&self, priority: Priority) {
        self.state.high_priority.store(priority == Priority::High, Relaxed);
    }

    /// How many pages are waiting to be allocated again.
    pub fn free_page_count(&self) -> u64 {
        self.state.free.lock().len()
    }

    /// Reads from disk every page that the file had at the last checkpoint, resident or not, and
    /// verifies its checksum. A hole in a sparse file counts as damage.
    pub fn verify(&self) -> Result<()> {
        self.core.verify(&self.state)
    }

    /// Visits `pages` in order, reading ahead, without pushing other pages out of the pool.
    pub fn scan(&self, pages: impl RangeBounds<u32>) -> Scan<'_> {
        let start = match pages.start_bound() {
            Bound::Included(&page) => u64::from(page),
            Bound::Excluded(&page) => u64::from(page) + 1,
            Bound::Unbounded => 0,
        };
        let end = match pages.end_bound() {
            Bound::Included(&page) => u64::from(page) + 1,
            Bound::Excluded(&page) => u64::from(page),
            Bound::Unbounded => u64::MAX,
        };
        Scan::new(self.path(), start..end.min(self.page_count()))
    }

    /// Takes the page that `choose` picks, given the free pages and the page count, and zeroes it.
    /// Gives nothing if it is latched: its holder may be waiting for a latch that our caller holds.
    fn try_fresh(
        &self,
        choose: impl FnOnce(&RoaringBitmap, u64) -> Option<u32>,
    ) -> Result<Option<(u32, Exclusive<'_>)>> {
        let (path, state) = (self.path(), &*self.state);
        path.check_live()?;
        let frame = self.core.take_frame(state.taker())?;
        let mut free = state.free.lock();
        let count = state.page_count();
        let Some(page) = choose(&free, count) else {
            self.core.frames.give_back(frame);
            return Err(Error::Invalid(format!(
                "file {:?} is at its limit of 2^32 pages",
                self.name()
            )));
        };
        let guard = match path.install(page, frame, None)? {
            Some((entry, frame)) => Some(Exclusive::arrived(&self.core, entry, frame, !self.scan)),
            None => {
                match state.array.entry(page).and_then(|entry| {
                    Exclusive::try_new(&self.core, entry, entry.load(), !self.scan)
                }) {
                    Some(resident) => self.core.admit_writer(resident)?,
                    None => None,
                }
            }
        };
        let Some(mut guard) = guard else { return Ok(None) };
        free.remove(page);
        state.page_count.store(count.max(u64::from(page) + 1), Release);
        drop(free);
        guard.fill(0);
        Ok(Some((page, guard)))
    }
}

impl std::fmt::Debug for File {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("File").field("name", &self.name()).finish_non_exhaustive()
    }
}

impl Pages for File {
    type Optimistic<'a> = Optimistic<'a>;
    type Shared<'a> = Shared<'a>;
    type Exclusive<'a> = Exclusive<'a>;

    #[inline]
    fn payload_size(&self) -> usize {
        self.core.frames.payload_size()
    }

    fn page_count(&self) -> u64 {
        self.state.page_count()
    }

    #[inline]
    fn optimistic(&self, page: u32) -> Result<Optimistic<'_>> {
        self.path().optimistic(page)
    }

    #[inline]
    fn try_optimistic(&self, page: u32) -> Option<Optimistic<'_>> {
        self.path().try_optimistic(page)
    }

    #[inline]
    fn shared(&self, page: u32) -> Result<Shared<'_>> {
        self.path().shared(page)
    }

    #[inline]
    fn exclusive(&self, page: u32) -> Result<Exclusive<'_>> {
        self.path().exclusive(page)
    }

    #[inline]
    fn read<R>(&self, page: u32, read: impl FnMut(View<'_>) -> R) -> Result<R> {
        self.path().read(page, read)
    }

    fn allocate(&self) -> Result<(u32, Exclusive<'_>)> {
        let unlatched = |&page: &u32| {
            self.state.array.entry(page).is_none_or(|entry| !entry.load().is_latched())
        };
        loop {
            if let Some(fresh) =
                self.try_fresh(|free, count| free.iter().find(unlatched).or(count.try_into().ok()))?
            {
                return Ok(fresh);
            }
        }
    }

    fn create(&self, page: u32) -> Result<Exclusive<'_>> {
        loop {
            match self.try_fresh(|_, _| Some(page))? {
                Some((_, guard)) => return Ok(guard),
                None => drop(self.path().latch_resident(page)),
            }
        }
    }

    fn free(&self, page: u32) -> Result<()> {
        if u64::from(page) >= self.page_count() {
            Err(Error::NoSuchPage { file: self.path().describe(page), page })
        } else if self.state.free.lock().insert(page) {
            Ok(())
        } else {
            Err(Error::Invalid(format!("page {page} of {:?} is already free", self.name())))
        }
    }

    fn is_free(&self, page: u32) -> bool {
        self.state.is_free(page)
    }

    #[inline]
    fn prefetch_entry(&self, page: u32) {
        if let Some(entry) = self.state.array.entry(page) {
            prefetch_line(entry);
        }
    }

    fn load(&self, pages: &[u32]) {
        self.path().load(pages.iter().copied());
    }

    fn retire(&self, pages: &[u32]) {
        self.core.retire(&self.state, pages);
    }

    fn for_scan(&self) -> Self {
        Self { scan: true, ..self.clone() }
    }

    #[cold]
    fn damaged(&self, page: u32, reason: &str) -> Error {
        self.path().damaged(page, reason)
    }
}
