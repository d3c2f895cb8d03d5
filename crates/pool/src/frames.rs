//! Frame memory on huge pages, each frame's descriptor, and the frames that hold no page.
//!
//! A frame is in exactly one place: never yet used, spare, held as an [`OwnedFrame`], or
//! named by one entry. A frame that is being filled is both owned and named, under an exclusive
//! latch. The mapping stays for the pool's life, so a stale reader sees wrong bytes but never faults.
#![allow(unsafe_code)]

use crate::error::Result;
use crate::id::PageId;
use crate::memory::{Region, Zeroed};
use crate::sync::{AtomicU8, AtomicU32, AtomicU64, Mutex};
use roaring::RoaringBitmap;
use std::cell::UnsafeCell;
use std::ops::{Deref, DerefMut, Range};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

pub(crate) const MIN_PAGE_SIZE: usize = 4 << 10;
/// The end of each page holds its checksum. Users see the rest, the payload.
pub(crate) const TRAILER: usize = 8;
/// Every larger payload has these bits set too.
const LEAST_PAYLOAD: usize = MIN_PAGE_SIZE - TRAILER;

/// What the pool knows about a frame. Reads of resident pages never touch it.
#[derive(Default)]
pub(crate) struct Descriptor {
    tenant: AtomicU64,
    /// See [`crate::dirt::Dirt`].
    pub dirt: AtomicU64,
    /// The version at which the next tenant starts.
    pub version: AtomicU32,
    /// How many turns of the CLOCK hand the page survives unused.
    pub heat: AtomicU8,
    /// The lane that is reading the page, while its entry says so.
    pub lane: AtomicU8,
    _padding: [AtomicU8; 2],
}

// SAFETY: only atomics, with no gaps between them.
unsafe impl Zeroed for Descriptor {}

impl Descriptor {
    /// The page that the frame holds or last held. Only that page's entry can tell which.
    pub fn tenant(&self) -> Option<PageId> {
        Some(self.tenant.load(Acquire)).filter(|&bits| bits != 0).map(PageId::unpack)
    }

    pub fn set_tenant(&self, id: PageId) {
        self.tenant.store(id.pack(), Release);
    }
}

#[derive(Default)]
#[repr(transparent)]
struct Cell(UnsafeCell<u64>);

// SAFETY: the cell has no methods; its bytes are reached through pointers, under the latch protocol.
unsafe impl Sync for Cell {}
// SAFETY: an integer in an `UnsafeCell`.
unsafe impl Zeroed for Cell {}

pub(crate) struct Frames {
    memory: Region<Cell>,
    descriptors: Region<Descriptor>,
    /// Where frame 0 would be.
    origin: usize,
    page_size: usize,
    payload_size: u16,
    count: u32,
    /// Frames above this number have never been touched, and take no memory.
    used: AtomicU32,
    spare: Mutex<Spare>,
}

const RUNS: usize = 16;
/// The frames of a huge page, if pages have 4 KiB.
const MAX_RUN: u32 = 512;

/// The frames below `used` that hold no page.
#[derive(Default)]
struct Spare {
    free: Vec<u32>,
    /// Unused frames that are set aside for a file, or for several that share a remainder. Keeping a
    /// file's frames together lets few TLB entries and page tables cover one that is small and busy.
    runs: [Range<u32>; RUNS],
    /// Unused frames in the homes of pages that have not come yet.
    vacant: RoaringBitmap,
}

/// Who wants a frame.
#[derive(Clone, Copy, Default)]
pub(crate) struct Taker {
    pub file: u32,
    /// The frames that it has.
    pub resident: u64,
    /// Whether it would rather have an unused frame beside its others than any free one.
    pub choosy: bool,
}

impl Frames {
    /// The memory that one frame costs: its page, descriptor, entry and place on the free list.
    pub const fn cost(page_size: usize) -> usize {
        page_size + size_of::<Descriptor>() + size_of::<u64>() + size_of::<u32>()
    }

    pub fn new(count: u32, page_size: usize, huge: bool) -> Result<Self> {
        let memory = Region::<Cell>::new(count as usize * page_size / size_of::<Cell>(), huge)?;
        Ok(Self {
            origin: memory.start().addr().wrapping_sub(page_size),
            memory: memory.keep_from_children(),
            descriptors: Region::new(count as usize, false)?,
            page_size,
            payload_size: (page_size - TRAILER) as u16,
            count,
            used: AtomicU32::new(0),
            spare: Mutex::default(),
        })
    }

    pub fn count(&self) -> usize {
        self.count as usize
    }

    /// All frames that have ever held a page are among `1..=used`.
    pub fn used(&self) -> u32 {
        self.used.load(Acquire)
    }

    #[cfg(not(shuttle))]
    pub fn is_locked(&self) -> bool {
        self.spare.is_locked()
    }

    pub fn occupied(&self) -> usize {
        let spare = self.spare.lock();
        let in_runs: usize = spare.runs.iter().map(Range::len).sum();
        self.used() as usize - spare.free.len() - in_runs - spare.vacant.len() as usize
    }

    #[inline]
    pub fn page_size(&self) -> usize {
        self.page_size
    }

    #[inline]
    pub fn payload_size(&self) -> usize {
        // This changes no value, and lets the compiler drop the bounds checks of small offsets.
        usize::from(self.payload_size) | LEAST_PAYLOAD
    }

    pub fn addresses(&self) -> Range<usize> {
        let start = self.memory.start().addr();
        start..start + self.count() * self.page_size
    }

    #[inline]
    pub fn descriptor(&self, frame: u32) -> &Descriptor {
        &self.descriptors[frame as usize - 1]
    }

    #[inline]
    pub fn address(&self, frame: u32) -> *mut u8 {
        debug_assert!((1..=self.count).contains(&frame));
        let address = self.origin.wrapping_add(frame as usize * self.page_size);
        self.memory.start().cast::<u8>().with_addr(address)
    }

    /// A frame that holds no page, if there is one.
    pub fn take(&self, taker: Taker) -> Option<OwnedFrame> {
        let Spare { free, runs, vacant } = &mut *self.spare.lock();
        let mut unused = || {
            let (run, used) = (&mut runs[taker.file as usize % RUNS], self.used.load(Relaxed));
            if run.start == run.end && used < self.count {
                let len =
                    ((taker.resident / 8).clamp(1, MAX_RUN.into()) as u32).min(self.count - used);
                *run = used + 1..used + 1 + len;
                self.used.store(used + len, Release);
            }
            run.next()
        };
        let frame = match taker.choosy {
            true => unused().or_else(|| free.pop()),
            false => free.pop().or_else(unused),
        };
        let frame = frame
            .or_else(|| runs.iter_mut().find_map(Range::next))
            .or_else(|| vacant.max().filter(|&last| vacant.remove(last)))?;
        // SAFETY: the frame was free or unused, and has just ceased to be.
        Some(unsafe { self.own(frame) })
    }

    /// Makes `len` unused frames vacant and stores the number of the `first`, unless that is set.
    /// It does nothing while there are as many free frames, whose memory is already touched.
    pub fn set_aside(&self, len: u32, first: &std::sync::atomic::AtomicU32) {
        let possible = || first.load(Relaxed) == 0 && self.count - self.used() >= len;
        if !possible() {
            return;
        }
        let mut spare = self.spare.lock();
        if possible() && spare.free.len() < len as usize {
            let start = self.used.fetch_add(len, Release) + 1;
            spare.vacant.insert_range(start..start + len);
            first.store(start, Relaxed);
        }
    }

    /// Gives the frame `wanted` for `offered` if it is vacant, and otherwise hands `offered` back.
    pub fn trade(&self, offered: OwnedFrame, wanted: u32) -> Result<OwnedFrame, OwnedFrame> {
        let mut spare = self.spare.lock();
        if offered.number == wanted {
            return Ok(offered);
        } else if !spare.vacant.remove(wanted) {
            return Err(offered);
        }
        spare.free.push(offered.number);
        // SAFETY: the frame was vacant, and has just ceased to be.
        Ok(unsafe { self.own(wanted) })
    }

    /// # Safety
    /// The frame must be in none of the places that the module's comment lists.
    pub unsafe fn own(&self, frame: u32) -> OwnedFrame {
        OwnedFrame { number: frame, start: self.address(frame), len: self.page_size() }
    }

    pub fn give_back(&self, frame: OwnedFrame) {
        self.spare.lock().free.push(frame.number);
    }
}

/// The sole right to write a frame, trailer included. It lives only inside the pool, whose frames
/// are the last thing that it drops.
#[must_use]
pub(crate) struct OwnedFrame {
    number: u32,
    start: *mut u8,
    len: usize,
}

// SAFETY: it is the only handle to its bytes, like a `Box<[u8]>`.
unsafe impl Send for OwnedFrame {}

impl OwnedFrame {
    pub fn number(&self) -> u32 {
        self.number
    }
}

impl Deref for OwnedFrame {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the frame is mapped, and nobody else writes it.
        unsafe { std::slice::from_raw_parts(self.start, self.len) }
    }
}

impl DerefMut for OwnedFrame {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: the frame is mapped, and others reach it only through views that will not validate.
        unsafe { std::slice::from_raw_parts_mut(self.start, self.len) }
    }
}

#[cfg(test)]
#[cfg(not(shuttle))]
mod tests {
    use super::*;

    #[test]
    fn files_get_runs_of_frames_and_none_is_lost_to_them() {
        let frames = Frames::new(1000, 4096, false).unwrap();
        let take = |file| frames.take(Taker { file, resident: 800, choosy: false });
        let taken: Vec<_> = (0..6).map(|turn| take(turn % 2).unwrap().number()).collect();
        assert_eq!((taken, frames.occupied()), (vec![1, 101, 2, 102, 3, 103], 6));
        assert_eq!(std::iter::from_fn(|| take(2)).count(), 994);
    }
}
