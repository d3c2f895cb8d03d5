//! A file of pages: its handle, and allocating and freeing within it.

use crate::error::{Error, Result};
use crate::fault::Path;
use crate::guard::{Exclusive, Shared};
use crate::id::FileId;
use crate::optimistic::Optimistic;
use crate::pages::Pages;
use crate::parts::Parts;
use crate::scan::Scan;
use crate::translation::{FileState, Priority};
use crate::view::{View, prefetch_line};
use roaring::RoaringBitmap;
use std::ops::{Bound, RangeBounds};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};

/// A file of a [`Pool`](crate::Pool). Its pages are reached through [`Pages`].
///
/// The handle carries the path to its translation array, so it never consults the upper-level
/// index. It is cheap to clone, and keeps the pool open.
#[derive(Clone)]
pub struct File {
    parts: Arc<Parts>,
    state: Arc<FileState>,
    scan: bool,
}

impl File {
    pub(crate) fn new(parts: Arc<Parts>, state: Arc<FileState>) -> Self {
        Self { parts, state, scan: false }
    }

    #[inline]
    pub(crate) fn path(&self) -> Path<'_> {
        Path { pager: &self.parts.pager, file: &self.state, scan: self.scan }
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

    /// How many of its pages are in memory.
    pub fn resident_page_count(&self) -> u64 {
        self.state.resident.load(Relaxed)
    }

    /// How many pages are waiting to be allocated again.
    pub fn free_page_count(&self) -> u64 {
        self.state.free.lock().len()
    }

    /// Reads from disk every page that the file had at the last checkpoint, resident or not, and
    /// verifies its checksum. A hole in a sparse file counts as damage.
    pub fn verify(&self) -> Result<()> {
        self.parts.verify(&self.state)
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
        let frame = self.parts.pager.eviction().take_frame(state.taker())?;
        let mut free = state.free.lock();
        let count = state.page_count();
        let Some(page) = choose(&free, count) else {
            self.parts.pager.cache.frames.give_back(frame);
            return Err(Error::Invalid(format!(
                "file {:?} is at its limit of 2^32 pages",
                self.name()
            )));
        };
        let guard = match path.install(page, frame, None)? {
            Some((entry, frame)) => {
                Some(Exclusive::arrived(&self.parts.pager.cache, entry, frame, !self.scan))
            }
            None => {
                match state.array.entry(page).and_then(|entry| {
                    Exclusive::try_new(&self.parts.pager.cache, entry, entry.load(), !self.scan)
                }) {
                    Some(resident) => self.parts.pager.admit_writer(resident)?,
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
        self.parts.pager.cache.frames.payload_size()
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
        self.parts.pager.eviction().retire(&self.state, pages);
    }

    fn for_scan(&self) -> Self {
        Self { scan: true, ..self.clone() }
    }

    #[cold]
    fn damaged(&self, page: u32, reason: &str) -> Error {
        self.path().damaged(page, reason)
    }
}
