//! The slots that a walk has seen, in memory that does not grow with the index.

use rustc_hash::FxHashSet;

/// Up to this many slots have a bit each, 512 KiB in all. Any others go in a hash set.
const BITMAP_SLOTS: u32 = 1 << 22;

#[derive(Default)]
pub(super) struct Visited {
    bits: Vec<u64>,
    set: Vec<u32>,
    beyond: FxHashSet<u32>,
}

impl Visited {
    /// Forgets all but those that are `left_out`.
    pub fn reset(&mut self, slots: u32, left_out: &[u32]) {
        for slot in self.set.drain(..) {
            if let Some(word) = self.bits.get_mut(slot as usize / 64) {
                *word = 0;
            }
        }
        self.beyond.clear();
        self.bits.resize(self.bits.len().max(slots.min(BITMAP_SLOTS).div_ceil(64) as usize), 0);
        for &slot in left_out {
            self.insert(slot);
        }
    }

    #[inline]
    pub fn contains(&self, slot: u32) -> bool {
        self.bits
            .get(slot as usize / 64)
            .map_or_else(|| self.beyond.contains(&slot), |word| word >> (slot % 64) & 1 == 1)
    }

    /// Marks `slot` as seen, and says whether it is new.
    #[inline]
    pub fn insert(&mut self, slot: u32) -> bool {
        self.mark(slot) && {
            self.set.push(slot);
            true
        }
    }

    #[inline(always)]
    fn mark(&mut self, slot: u32) -> bool {
        match self.bits.get_mut(slot as usize / 64) {
            Some(word) => std::mem::replace(word, *word | 1 << (slot % 64)) >> (slot % 64) & 1 == 0,
            None => self.beyond.insert(slot),
        }
    }

    /// Marks `slots` as seen, and keeps only those that are new.
    #[inline]
    pub fn keep_new(&mut self, slots: &mut Vec<u32>) {
        let mut kept = 0;
        // Without a branch on the bit, which would be mispredicted half the time.
        for at in 0..slots.len() {
            let slot = slots[at];
            let new = self.mark(slot);
            slots[kept] = slot;
            kept += usize::from(new);
        }
        slots.truncate(kept);
        self.set.extend_from_slice(slots);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_past_the_bitmap_are_remembered_too() {
        let mut visited = Visited::default();
        for _ in 0..2 {
            visited.reset(u32::MAX, &[]);
            let mut slots = vec![5, 1 << 30, 5, 6, 1 << 30];
            visited.keep_new(&mut slots);
            assert_eq!(slots, [5, 1 << 30, 6]);
        }
    }
}
