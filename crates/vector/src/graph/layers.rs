//! Link lists, and which layers a slot is on.
//!
//! A list is slot numbers plus one, padded with zeros: `2m` on the bottom layer and `m` above. Its
//! [spare](super::select) links come last, and have their top bit set.
//!
//! Of each `m` consecutive slots, one that is picked by a hash is on layer 1. Of each `m` such
//! groups one is picked for layer 2, and so on. This gives the usual geometric levels, shrugs off
//! data that arrives in a regular pattern, and lets arithmetic find the upper lists too: they are
//! stored in the order of the first slot that they could belong to.

use crate::divisor::Divisor;
use crate::records::Records;
use calico_pool::{Pages, Result, View};

/// Marks a spare link.
pub(super) const SPARE: u32 = 1 << 31;

pub(super) struct Layers<P> {
    m: Divisor,
    /// The highest level, on which 2^31 slots have about one node.
    top: u32,
    bottom: Records<P>,
    upper: Records<P>,
}

impl<P: Pages> Layers<P> {
    pub fn new(m: usize, bottom: P, upper: P) -> Self {
        let (bottom, upper) = (Records::new(bottom, 8 * m), Records::new(upper, 4 * m));
        Self { m: Divisor::new(m as u32), top: (1u32 << 31).ilog(m as u32), bottom, upper }
    }

    pub fn width(&self, level: u32) -> usize {
        self.m.value as usize * if level == 0 { 2 } else { 1 }
    }

    pub fn level_of(&self, slot: u32) -> u32 {
        let (mut position, mut level) = (slot, 0);
        while level < self.top {
            let (group, member) = self.m.divide(position);
            let mut hash = (u64::from(group) << 8 | u64::from(level))
                .wrapping_add(1)
                .wrapping_mul(0x9e37_79b9_7f4a_7c15);
            hash = (hash ^ hash >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9);
            if self.m.divide((hash >> 32) as u32).1 != member {
                break;
            }
            (position, level) = (group, level + 1);
        }
        level
    }

    /// The number of upper lists whose group of slots starts below `slot`.
    fn upper_lists_before(&self, slot: u32) -> u32 {
        let divide = |groups: &mut u32, _| {
            *groups = self.m.divide(*groups + self.m.value - 1).0;
            Some(*groups)
        };
        (0..self.top).scan(slot, divide).sum()
    }

    #[inline]
    pub fn locate(&self, slot: u32, level: u32) -> (&Records<P>, u32) {
        if level == 0 {
            return (&self.bottom, slot);
        }
        (&self.upper, self.upper_lists_before(slot - slot % self.m.value.pow(level)) + level - 1)
    }

    /// Starts moving a list into the processor's cache. False if it must come from disk.
    #[inline]
    pub fn prefetch(&self, slot: u32, level: u32) -> bool {
        let (records, index) = self.locate(slot, level);
        records.prefetch(index)
    }

    #[inline]
    pub fn prefetch_entry(&self, slot: u32, level: u32) {
        let (records, index) = self.locate(slot, level);
        records.prefetch_entry(index);
    }

    /// Starts reading the lists that are not resident.
    pub fn load(&self, slots: impl Iterator<Item = u32>, level: u32) {
        self.locate(0, level).0.load(slots.map(|slot| self.locate(slot, level).1));
    }

    /// Adds pages until there are lists for `slots`. Callers take turns.
    pub fn grow(&self, slots: u32) -> Result<()> {
        self.bottom.grow(slots)?;
        self.upper.grow(self.upper_lists_before(slots))
    }

    /// Replaces the content of `out` with the slots of a list.
    #[inline]
    pub fn read(&self, slot: u32, level: u32, out: &mut Vec<u32>) -> Result<()> {
        self.read_marked(slot, level, out).map(|()| out.iter_mut().for_each(|link| *link &= !SPARE))
    }

    /// The same, with the marks of the spare links.
    #[inline]
    pub fn read_marked(&self, slot: u32, level: u32, out: &mut Vec<u32>) -> Result<()> {
        let (records, index) = self.locate(slot, level);
        out.resize(self.width(level), 0);
        records.read(index, |list| list.copy_to(0, bytemuck::cast_slice_mut(out)))?;
        let mut count = 0;
        for link in out.iter_mut() {
            (count, *link) = (count + u32::from(*link != 0), link.wrapping_sub(1));
        }
        out.truncate(count as usize);
        Ok(())
    }

    pub fn write(&self, slot: u32, level: u32, links: &[u32]) -> Result<()> {
        let (records, index) = self.locate(slot, level);
        records.update(index, |list| encode(links, list))
    }

    /// Changes a list if it is still as `before`, once `first` has run under its latch.
    pub fn replace(
        &self,
        slot: u32,
        level: u32,
        (before, after): (&[u32], &[u32]),
        first: impl FnOnce() -> Result<()>,
    ) -> Result<bool> {
        let (records, index) = self.locate(slot, level);
        records.update(index, |list| {
            let stored = list.as_chunks().0.iter().map(|&link| u32::from_le_bytes(link));
            let differs = stored
                .zip(before)
                .fold(0, |differs, (stored, link)| differs | stored ^ link.wrapping_add(1));
            if differs | View::from(&*list).u32(4 * before.len()) != 0 {
                return Ok(false);
            }
            first().map(|()| encode(after, list)).map(|()| true)
        })?
    }
}

fn encode(links: &[u32], list: &mut [u8]) {
    list.fill(0);
    for (place, link) in list.chunks_exact_mut(4).zip(links) {
        place.copy_from_slice(&link.wrapping_add(1).to_le_bytes());
    }
}
