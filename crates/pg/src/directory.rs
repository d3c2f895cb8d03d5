//! The upper-level index: from a prefix to the slot that owns its last-level array.
//!
//! A prefix can lie in any slot of one bucket. Finding it takes no lock.
//!
//! 1. A slot counts its entries, and gets another prefix only while that count is zero. So whoever
//!    knows that an entry exists, by holding its partition lock, is sure to find its slot.
//! 2. A slot's generation advances before and after its prefix changes. A path is believed only if
//!    the generation is still the same afterwards, so nothing is ever invalidated.
//! 3. Prefixes change under the bucket's lock, so no two slots have the same one.
//! 4. An array that counts no entries holds only zeros, and is handed on as it is.

use crate::sync::{AtomicBool, AtomicU32, AtomicU64, fence};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

/// The most slots in a bucket.
pub const WAYS: usize = 16;

const GENERATION: u64 = 1 << 20;
const ENTRIES: u64 = GENERATION - 1;

/// Tablespace, database, relation, fork, and the high bits of the block number.
#[derive(Clone, Copy, PartialEq, Eq, Default)]
pub struct Prefix(pub [u32; 5]);

impl Prefix {
    #[inline]
    pub fn hash(self) -> u32 {
        let mix = |sum: u32, part| sum.wrapping_add(part).wrapping_mul(0x9e37_79b1).rotate_left(15);
        self.0.into_iter().fold(0, mix).wrapping_mul(0x9e37_79b1)
    }
}

#[derive(Clone, Copy, Default)]
pub struct Path {
    pub slot: usize,
    generation: u64,
}

#[derive(Default)]
#[repr(C)]
pub struct Slot {
    /// The generation, which is zero until first use and odd during a change, and the entries.
    word: AtomicU64,
    prefix: [AtomicU32; 5],
    /// The lock of the bucket that this slot is the first of.
    locked: AtomicBool,
}

pub struct Directory<'a> {
    pub slots: &'a [Slot],
}

impl Directory<'_> {
    /// The first ways of all buckets lie together, since they are the most used and their arrays
    /// can then share page tables.
    fn bucket(&self, prefix: Prefix) -> impl Iterator<Item = usize> + use<> {
        let buckets = self.slots.len().div_ceil(WAYS);
        let first = (u64::from(prefix.hash()) * buckets as u64) >> 32;
        (first as usize..self.slots.len()).step_by(buckets)
    }

    pub fn find(&self, prefix: Prefix) -> Option<Path> {
        let path = |slot: usize| Path {
            slot,
            generation: self.slots[slot].word.load(Acquire) / GENERATION,
        };
        self.bucket(prefix).map(path).take_while(|path| path.generation > 0).find(|&path| {
            let stored = self.slots[path.slot].prefix.iter().map(|part| part.load(Relaxed));
            path.generation.is_multiple_of(2) && stored.eq(prefix.0) && self.is_current(path)
        })
    }

    /// Whether everything read through `path` so far belonged to its prefix.
    #[inline]
    pub fn is_current(&self, path: Path) -> bool {
        fence(Acquire);
        self.slots[path.slot].word.load(Relaxed) / GENERATION == path.generation
    }

    /// Counts one more entry for `prefix`. Gives nothing if its bucket is full or being changed.
    pub fn enter(&self, prefix: Prefix) -> Option<usize> {
        self.join(prefix).or_else(|| {
            let lock = &self.slots[self.bucket(prefix).next()?].locked;
            lock.compare_exchange(false, true, Acquire, Relaxed).ok()?;
            let slot = self.join(prefix).or_else(|| self.claim(prefix));
            lock.store(false, Release);
            slot
        })
    }

    fn join(&self, prefix: Prefix) -> Option<usize> {
        let Path { slot, generation } = self.find(prefix)?;
        let next = |word| (word / GENERATION == generation).then_some(word + 1);
        self.slots[slot].word.fetch_update(AcqRel, Acquire, next).ok().map(|_| slot)
    }

    fn claim(&self, prefix: Prefix) -> Option<usize> {
        let next = |word| (word & ENTRIES == 0).then_some(word + GENERATION);
        let slot = self
            .bucket(prefix)
            .find(|&slot| self.slots[slot].word.fetch_update(AcqRel, Acquire, next).is_ok())?;
        fence(Release);
        for (stored, part) in self.slots[slot].prefix.iter().zip(prefix.0) {
            stored.store(part, Relaxed);
        }
        self.slots[slot].word.fetch_add(GENERATION + 1, Release);
        Some(slot)
    }

    /// Undoes [`enter`](Self::enter) once the entry is zero again.
    pub fn leave(&self, slot: usize) {
        self.slots[slot].word.fetch_sub(1, Release);
    }

    /// The number of entries in each slot.
    pub fn entries(&self) -> impl Iterator<Item = u64> {
        self.slots.iter().map(|slot| slot.word.load(Relaxed) & ENTRIES)
    }
}
