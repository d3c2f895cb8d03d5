//! The translation entry: frame, version and latch in one word.
//!
//! ```text
//!  63          36 35          8     7          6           5       4       0
//! +--------------+-------------+---------+------------+-----------+---------+
//! |   version    |    frame    | waiters | referenced | exclusive | sharers |
//! +--------------+-------------+---------+------------+-----------+---------+
//! ```
//!
//! 1. Zero means evicted. Frames are numbered from 1, so any other word names a frame.
//! 2. A frame's bytes change only under the exclusive bit, and the version has advanced by the
//!    time the bit clears.
//! 3. The version belongs to the frame: each tenant starts above the last. A reader is therefore
//!    misled only if its frame changes an exact multiple of 2^28 times during one read.
//! 4. Exclusive with one sharer means that an asynchronous read is filling the frame.

use crate::sync::{AtomicU64, fence};
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

const SHARERS: u64 = 0x1f;
const EXCLUSIVE: u64 = 1 << 5;
const REFERENCED: u64 = 1 << 6;
const WAITERS: u64 = 1 << 7;
const LOADING: u64 = EXCLUSIVE | 1;
const FRAME_SHIFT: u32 = 8;
const VERSION_SHIFT: u32 = 36;

pub(crate) const MAX_FRAMES: u32 = (1 << (VERSION_SHIFT - FRAME_SHIFT)) - 1;
pub(crate) const MAX_SHARERS: u64 = SHARERS;

/// The value of an entry at one moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Word(u64);

impl Word {
    /// The word of a page that is arriving in `frame`, latched by whoever brings it.
    pub fn arriving(frame: u32, version: u32, asynchronous: bool) -> Self {
        let latch = if asynchronous { LOADING } else { EXCLUSIVE };
        Self(u64::from(version) << VERSION_SHIFT | u64::from(frame) << FRAME_SHIFT | latch)
    }

    #[inline]
    pub fn frame(self) -> u32 {
        (self.0 >> FRAME_SHIFT) as u32 & MAX_FRAMES
    }

    pub fn version(self) -> u32 {
        (self.0 >> VERSION_SHIFT) as u32
    }

    #[inline]
    pub fn sharers(self) -> u64 {
        self.0 & SHARERS
    }

    #[inline]
    pub fn is_evicted(self) -> bool {
        self.0 == 0
    }

    #[inline]
    pub fn is_exclusive(self) -> bool {
        self.0 & EXCLUSIVE != 0
    }

    #[inline]
    pub fn is_latched(self) -> bool {
        self.0 & (EXCLUSIVE | SHARERS) != 0
    }

    pub fn is_loading(self) -> bool {
        self.0 & (EXCLUSIVE | SHARERS) == LOADING
    }

    pub fn is_referenced(self) -> bool {
        self.0 & REFERENCED != 0
    }

    /// Resident, readable and already marked as used: the one test on the fast path.
    #[inline]
    pub fn is_ready(self) -> bool {
        self.0 & (EXCLUSIVE | REFERENCED) == REFERENCED
    }

    #[inline]
    pub fn has_waiters(self) -> bool {
        self.0 & WAITERS != 0
    }

    /// Whether frame, version and exclusive bit all agree.
    #[inline]
    pub fn same_content(self, other: Self) -> bool {
        (self.0 ^ other.0) & !(SHARERS | REFERENCED | WAITERS) == 0
    }
}

/// One slot of a last-level array.
#[derive(Default)]
#[repr(transparent)]
pub(crate) struct Entry(AtomicU64);

impl Entry {
    #[inline]
    pub fn load(&self) -> Word {
        Word(self.0.load(Acquire))
    }

    /// Whether everything read from the frame since `seen` was loaded belongs to that version.
    #[inline]
    pub fn validate(&self, seen: Word) -> bool {
        // Pairs with the fence in `take`: whoever read one byte of a writer's sees its latch.
        fence(Acquire);
        Word(self.0.load(Relaxed)).same_content(seen)
    }

    /// Moves an evicted entry to `arriving`. The caller has counted it in its group.
    pub fn try_install(&self, arriving: Word) -> bool {
        self.take(0, arriving.0)
    }

    #[inline]
    pub fn try_exclusive(&self, unlatched: Word) -> bool {
        self.take(unlatched.0, unlatched.0 | EXCLUSIVE)
    }

    #[inline]
    fn take(&self, from: u64, to: u64) -> bool {
        let taken = self.0.compare_exchange(from, to, AcqRel, Relaxed).is_ok();
        // An acquiring exchange alone lets later stores to the frame show before the latch does.
        fence(Release);
        taken
    }

    /// Adds a sharer to `seen`, which is resident, not exclusive and below [`MAX_SHARERS`].
    #[inline]
    pub fn try_share(&self, seen: Word) -> bool {
        self.0.compare_exchange(seen.0, seen.0 + 1, Acquire, Relaxed).is_ok()
    }

    /// Returns whether waiters must be woken.
    #[inline]
    pub fn release_shared(&self) -> bool {
        let mut word = self.0.load(Relaxed);
        loop {
            let last = word & SHARERS == 1;
            let next = if last { (word - 1) & !WAITERS } else { word - 1 };
            match self.0.compare_exchange_weak(word, next, Release, Relaxed) {
                Ok(_) => return last && Word(word).has_waiters(),
                Err(now) => word = now,
            }
        }
    }

    /// Releases the latch taken at `held`. Returns whether waiters must be woken.
    #[inline]
    pub fn release_exclusive(&self, held: Word, changed: bool, used: bool) -> bool {
        let word = held.0 & !(EXCLUSIVE | SHARERS | WAITERS);
        let word = word.wrapping_add(u64::from(changed) << VERSION_SHIFT);
        Word(self.0.swap(word | if used { REFERENCED } else { 0 }, Release)).has_waiters()
    }

    /// Zeroes an exclusively latched entry. Returns whether waiters must be woken.
    pub fn release_evicted(&self) -> bool {
        Word(self.0.swap(0, Release)).has_waiters()
    }

    /// Sets or clears the referenced bit of `seen`. Losing a race loses only a hint.
    pub fn set_referenced(&self, seen: Word, referenced: bool) {
        let word = if referenced { seen.0 | REFERENCED } else { seen.0 & !REFERENCED };
        let _ = self.0.compare_exchange(seen.0, word, Relaxed, Relaxed);
    }

    /// Asks the holder of the latch in `seen` for a wake-up. False if the entry has moved on.
    pub fn try_flag_waiter(&self, seen: Word) -> bool {
        self.0.compare_exchange(seen.0, seen.0 | WAITERS, Relaxed, Relaxed).is_ok()
    }
}
