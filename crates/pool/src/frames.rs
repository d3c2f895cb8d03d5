//! Frame memory on huge pages, each frame's descriptor, and the frames that hold no page.
//!
//! A frame is in exactly one place: never yet used, on the free list, held as an [`OwnedFrame`], or
//! named by one entry. A frame that is being filled is both owned and named, under an exclusive
//! latch. The mapping stays for the pool's life, so a stale reader sees wrong bytes but never faults.
#![allow(unsafe_code)]

use crate::error::Result;
use crate::id::PageId;
use crate::memory::{Region, Zeroed};
use crate::sync::{AtomicU8, AtomicU32, AtomicU64, Mutex};
use std::cell::UnsafeCell;
use std::ops::{Deref, DerefMut, Range};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// The end of each page holds its checksum. Users see the rest, the payload.
pub(crate) const TRAILER: usize = 8;

/// What the pool knows about a frame. Reads of resident pages never touch it.
#[derive(Default)]
pub(crate) struct Descriptor {
    tenant: AtomicU64,
    /// See [`crate::write_back::Dirt`].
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
    page_shift: u32,
    count: u32,
    /// Frames above this number have never been touched, and take no memory.
    used: AtomicU32,
    free: Mutex<Vec<u32>>,
}

impl Frames {
    /// The memory that one frame costs: its page, descriptor, entry and place on the free list.
    pub const fn cost(page_size: usize) -> usize {
        page_size + size_of::<Descriptor>() + size_of::<u64>() + size_of::<u32>()
    }

    pub fn new(count: u32, page_size: usize, huge: bool) -> Result<Self> {
        Ok(Self {
            memory: Region::new(count as usize * page_size / size_of::<Cell>(), huge)?,
            descriptors: Region::new(count as usize, false)?,
            page_shift: page_size.trailing_zeros(),
            count,
            used: AtomicU32::new(0),
            free: Mutex::default(),
        })
    }

    pub fn count(&self) -> usize {
        self.count as usize
    }

    /// The frames that have ever held a page are `1..=used`.
    pub fn used(&self) -> u32 {
        self.used.load(Acquire)
    }

    pub fn occupied(&self) -> usize {
        let free = self.free.lock();
        self.used() as usize - free.len()
    }

    #[inline]
    pub fn page_size(&self) -> usize {
        1 << self.page_shift
    }

    #[inline]
    pub fn payload_size(&self) -> usize {
        self.page_size() - TRAILER
    }

    pub fn addresses(&self) -> Range<usize> {
        let start = self.memory.start().addr();
        start..start + (self.count() << self.page_shift)
    }

    #[inline]
    pub fn descriptor(&self, frame: u32) -> &Descriptor {
        &self.descriptors[frame as usize - 1]
    }

    #[inline]
    pub fn address(&self, frame: u32) -> *mut u8 {
        debug_assert!((1..=self.count).contains(&frame));
        self.memory.start().cast::<u8>().wrapping_add((frame as usize - 1) << self.page_shift)
    }

    /// A frame that holds no page, if there is one.
    pub fn take(&self) -> Option<OwnedFrame> {
        let mut free = self.free.lock();
        let frame = free.pop().or_else(|| {
            (self.used.load(Relaxed) < self.count).then(|| self.used.fetch_add(1, Release) + 1)
        })?;
        // SAFETY: the frame was free or unused, and has just ceased to be.
        Some(unsafe { self.own(frame) })
    }

    /// # Safety
    /// The frame must be in none of the places that the module's comment lists.
    pub unsafe fn own(&self, frame: u32) -> OwnedFrame {
        OwnedFrame { number: frame, start: self.address(frame), len: self.page_size() }
    }

    pub fn give_back(&self, frame: OwnedFrame) {
        self.free.lock().push(frame.number);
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
