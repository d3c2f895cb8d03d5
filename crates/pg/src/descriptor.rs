//! Confirming a hint against a buffer's descriptor: by a pin, or by an optimistic read.
//!
//! The server promises:
//!
//! 1. A tag changes only under the header lock, and only while nobody else pins the buffer.
//! 2. The version advances, with a full barrier, just after the content lock is taken exclusively,
//!    and under the header lock before the tag is cleared or a read starts. It is never reset, so a
//!    reader is misled only by an exact multiple of 2^32 of those during one read.
//! 3. Whoever holds the header lock overwrites the state. All others change it by compare-and-swap.

use crate::sync::{AtomicU32, fence};
use crate::table::Tag;
use core::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};

// The patches assert these values and the layout below at compile time.
pub const ONE_PIN: u32 = 1;
pub const ONE_USE: u32 = 1 << 18;
pub const LOCKED: u32 = 1 << 22;
pub const VALID: u32 = 1 << 24;
pub const EXCLUSIVE: u32 = 1 << 18;
pub const MAX_USES: u32 = 5;

/// PostgreSQL's `BufferDesc`.
#[derive(Default)]
#[repr(C)]
pub struct Descriptor {
    pub file: [AtomicU32; 4],
    pub block: AtomicU32,
    _id: AtomicU32,
    pub state: AtomicU32,
    _waiter: AtomicU32,
    pub version: AtomicU32,
    _io_and_tranche: [AtomicU32; 4],
    pub content_lock: AtomicU32,
    _lock_waiters: [AtomicU32; 2],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub enum Pin {
    Missed,
    Pinned,
    /// The buffer is pinned but holds another page by now. The caller must unpin it.
    Stray,
}

/// The state after one more use, for the clock sweep.
fn used(state: u32, max_uses: u32) -> u32 {
    if state / ONE_USE % 16 < max_uses { state + ONE_USE } else { state }
}

fn is_readable(state: u32) -> bool {
    state & (VALID | LOCKED) == VALID
}

impl Descriptor {
    #[inline]
    fn holds(&self, tag: Tag) -> bool {
        self.block.load(Relaxed) == tag.block
            && self.file.iter().map(|part| part.load(Relaxed)).eq(tag.file)
    }

    /// Pins only a valid page, because whoever has taken a victim counts on holding its only pin.
    #[inline]
    pub fn try_pin(&self, tag: Tag, max_uses: u32) -> Pin {
        let next = |state| is_readable(state).then(|| used(state, max_uses) + ONE_PIN);
        if !self.holds(tag) || self.state.fetch_update(SeqCst, Relaxed, next).is_err() {
            return Pin::Missed;
        }
        // The state can be the same after an eviction and another page's arrival.
        if self.holds(tag) { Pin::Pinned } else { Pin::Stray }
    }

    /// Starts an optimistic read, and gives the version to validate.
    #[inline]
    pub fn begin(&self, tag: Tag) -> Option<u32> {
        let version = self.version.load(Acquire);
        let quiet = self.content_lock.load(Acquire) & EXCLUSIVE == 0
            && is_readable(self.state.load(Acquire));
        (quiet && self.holds(tag)).then_some(version)
    }

    #[inline]
    pub fn validate(&self, version: u32) -> bool {
        fence(Acquire);
        self.version.load(Relaxed) == version
    }

    /// Counts a use without a pin. A hot page is at the limit, and is not written to.
    #[inline]
    pub fn touch(&self) {
        let state = self.state.load(Relaxed);
        if is_readable(state) && used(state, MAX_USES) != state {
            let _ = self.state.compare_exchange(state, state + ONE_USE, Relaxed, Relaxed);
        }
    }
}
