//! Reaching a page: the hit, the wait for its latch, and the fault that brings it in.
//!
//! 1. A fault gets its frame before it touches the entry, so it never evicts under that latch.
//! 2. It counts the entry in its group before it writes it, so no punch can erase the latch.
//! 3. A page is published only once it is read whole and its checksum holds. Otherwise the entry
//!    goes back to zero.

use crate::entry::{Entry, Word};
use crate::error::{Error, Result};
use crate::frames::OwnedFrame;
use crate::guard::{Exclusive, Shared};
use crate::id::PageId;
use crate::io::{Segment, checksum};
use crate::latch::after_writers;
use crate::optimistic::Optimistic;
use crate::pager::Pager;
use crate::pages::{read_again, read_once};
use crate::translation::FileState;
use crate::view::{View, prefetch_line};
use std::io::ErrorKind;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

/// A resolved prefix: the pool, one of its files, and whether this is a scan.
#[derive(Clone, Copy)]
pub(crate) struct Path<'a> {
    pub pager: &'a Pager,
    pub file: &'a FileState,
    pub scan: bool,
}

impl<'a> Path<'a> {
    pub fn id(self, page: u32) -> PageId {
        PageId { file: self.file.id, page }
    }

    #[inline]
    pub fn try_optimistic(self, page: u32) -> Option<Optimistic<'a>> {
        self.snapshot(self.file.array.entry(page)?)
    }

    /// As `try_optimistic`, for a caller who has prefetched nothing and reads at once.
    #[inline]
    fn try_optimistic_now(self, page: u32) -> Option<Optimistic<'a>> {
        let (entry, home) = self.file.array.entry_and_home(page)?;
        if let Some(frame) = home.and_then(|home| home.frame(page)) {
            prefetch_line(self.pager.cache.frames.address(frame));
        }
        self.snapshot(entry)
    }

    #[inline]
    fn snapshot(self, entry: &'a Entry) -> Option<Optimistic<'a>> {
        let word = entry.load();
        if !word.is_ready() {
            std::hint::cold_path();
            if word.is_evicted() || word.is_exclusive() {
                return None;
            }
            // The only write that a reader makes, once for each turn of the CLOCK hand.
            if !self.scan {
                entry.set_referenced(word, true);
            }
        }
        Some(Optimistic::new(self.pager, entry, word))
    }

    #[inline]
    pub fn optimistic(self, page: u32) -> Result<Optimistic<'a>> {
        match self.try_optimistic_now(page) {
            Some(snapshot) => Ok(snapshot),
            None => self.optimistic_after_waiting(page),
        }
    }

    #[cold]
    #[inline(never)]
    fn optimistic_after_waiting(self, page: u32) -> Result<Optimistic<'a>> {
        loop {
            self.make_readable(page)?;
            if let Some(snapshot) = self.try_optimistic(page) {
                return Ok(snapshot);
            }
        }
    }

    #[inline]
    pub fn read<R>(self, page: u32, read: impl FnMut(View<'_>) -> R) -> Result<R> {
        read_once(self.try_optimistic_now(page), read, move |read| {
            read_again(|| self.optimistic(page), || self.shared(page), read)
        })
    }

    #[inline]
    pub fn shared(self, page: u32) -> Result<Shared<'a>> {
        loop {
            if let Some(entry) = self.file.array.entry(page)
                && let Some(guard) = Shared::try_new(&self.pager.cache, entry, after_writers(entry))
            {
                let word = entry.load();
                if !self.scan && !word.is_referenced() {
                    entry.set_referenced(word, true);
                }
                return Ok(guard);
            }
            self.make_readable(page)?;
        }
    }

    #[inline]
    pub fn exclusive(self, page: u32) -> Result<Exclusive<'a>> {
        loop {
            let guard = match self.latch_resident(page) {
                Some(guard) => Some(guard),
                None => self.fault(page)?,
            };
            if let Some(guard) = guard
                && let Some(guard) = self.pager.admit_writer(guard)?
            {
                return Ok(guard);
            }
        }
    }

    /// Latches the page exclusively, waiting as long as it is resident.
    #[inline]
    pub fn latch_resident(self, page: u32) -> Option<Exclusive<'a>> {
        let entry = self.file.array.entry(page)?;
        loop {
            let word = entry.load();
            if word.is_evicted() {
                return None;
            } else if word.is_latched() {
                self.wait(entry, word);
            } else if let Some(guard) =
                Exclusive::try_new(&self.pager.cache, entry, word, !self.scan)
            {
                return Some(guard);
            }
        }
    }

    /// Removes whatever kept a reader out. It may be back by the time the caller looks again.
    #[cold]
    fn make_readable(self, page: u32) -> Result<()> {
        match self.file.array.entry(page).map(|entry| (entry, entry.load())) {
            Some((entry, word)) if word.is_exclusive() => self.wait(entry, word),
            Some((_, word)) if !word.is_evicted() => {}
            _ => drop(self.fault(page)?),
        }
        Ok(())
    }

    #[cold]
    fn wait(self, entry: &Entry, latched: Word) {
        if latched.is_loading() {
            self.pager.lanes.finish(&self.pager.cache, &self.pager.disk, entry, latched);
        } else {
            self.pager.cache.latches.wait(entry, latched);
        }
    }

    /// Reads the page in, or gives nothing if another thread got there first.
    #[cold]
    fn fault(self, page: u32) -> Result<Option<Exclusive<'a>>> {
        self.check_live()?;
        if u64::from(page) >= self.file.page_count() {
            return Err(Error::NoSuchPage { file: self.describe(page), page });
        }
        let frame = self.pager.eviction().take_frame(self.file.taker())?;
        let Some((entry, mut frame)) = self.install(page, frame, None)? else { return Ok(None) };
        self.pager.cache.counters.faults.fetch_add(1, Relaxed);
        let read = self.read_page(page, &mut frame);
        let guard = Exclusive::arrived(&self.pager.cache, entry, frame, !self.scan);
        match read {
            Ok(()) => Ok(Some(guard)),
            Err(error) => {
                guard.discard(self.file, page);
                Err(error)
            }
        }
    }

    /// Names `frame` or a better one in the page's entry, latched. If the entry is taken, frees the
    /// frame instead. `lane` is the one that is going to read the page, if any.
    pub fn install(
        self,
        page: u32,
        mut frame: OwnedFrame,
        lane: Option<u8>,
    ) -> Result<Option<(&'a Entry, OwnedFrame)>> {
        let Pager { cache, clock, .. } = self.pager;
        // Counted first, so that a drop either sees this page or is seen by it.
        self.file.resident.fetch_add(1, SeqCst);
        let place = self.check_live().and_then(|()| self.file.array.reserve(page, &cache.arena));
        if let Ok((entry, position)) = place {
            if let Some(position) = position.filter(|_| entry.load().is_evicted()) {
                let pages = (self.file.resident.load(Relaxed), self.file.page_count());
                frame = position.home().settle(page, pages, frame, &cache.frames);
            }
            let descriptor = cache.frames.descriptor(frame.number());
            lane.inspect(|&lane| descriptor.lane.store(lane, Relaxed));
            descriptor.set_tenant(self.id(page));
            let word =
                Word::arriving(frame.number(), descriptor.version.load(Relaxed), lane.is_some());
            position.inspect(|position| position.count());
            if entry.try_install(word) {
                clock.admit(&cache.frames, frame.number(), self.id(page), self.scan);
                return Ok(Some((entry, frame)));
            }
            position.inspect(|&position| cache.puncher.uncount(position, self.id(page)));
        }
        self.file.resident.fetch_sub(1, SeqCst);
        cache.frames.give_back(frame);
        place.map(|_| None)
    }

    pub fn check_live(self) -> Result<()> {
        match self.file.dropped() {
            None => Ok(()),
            Some(_) => Err(Error::NoSuchFile(format!("{:?}: it was dropped", self.file.name()))),
        }
    }

    /// Reads and verifies a page. One thread's single read is fastest as a plain system call.
    pub fn read_page(self, page: u32, frame: &mut [u8]) -> Result<()> {
        self.pager.cache.counters.reads.fetch_add(1, Relaxed);
        let reason = match self.pager.disk.read(self.id(page), frame)? {
            Ok(count) if count < frame.len() => "the file ends before the page does",
            Ok(_) if checksum::verify(self.id(page), frame) => return Ok(()),
            Ok(_) if frame.iter().all(|&byte| byte == 0) => "it was never written, or was zeroed",
            Ok(_) => "its checksum does not match",
            Err(cause) if cause.kind() == ErrorKind::NotFound => "the file is missing",
            Err(cause) => {
                return Err(Error::io(
                    "read",
                    format!("page {page} of {}", self.describe(page)),
                    cause,
                ));
            }
        };
        self.check_live()?;
        Err(self.damaged(page, reason))
    }

    /// The file on disk that holds `page`, and the name that its user knows it by.
    pub fn describe(self, page: u32) -> String {
        format!(
            "{} ({:?})",
            self.pager.disk.segments.describe(Segment::of(self.id(page))),
            self.file.name()
        )
    }

    pub fn damaged(self, page: u32, reason: &str) -> Error {
        Error::DamagedPage { file: self.describe(page), page, reason: reason.to_owned() }
    }
}
