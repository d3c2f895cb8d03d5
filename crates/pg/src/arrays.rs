//! The last-level arrays, and punching holes in them.
//!
//! An entry is a buffer's id plus one, or zero. A group is the entries in one OS page.
//!
//! 1. An entry is counted in its group before it is written, and until after it is zero again. So a
//!    group that counts nothing holds only zeros, and punching it loses nothing.
//! 2. Nothing is counted in a group while it is being punched.
//! 3. Shared memory has no zero page, and even a read allocates. So a lookup asks the group first.
//! 4. One process sweeps. It punches the groups that have stayed empty since its last sweep.

use crate::sync::{AtomicBool, AtomicU32, AtomicU64};
use core::ops::Range;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

const PUNCHING: u32 = 1 << 31;
const IDLE: u32 = 1 << 30;
const BACKED: u32 = 1 << 29;
const COUNT: u32 = BACKED - 1;

/// The groups that share one flag in `emptied`.
pub const REGION: usize = 1024;

#[derive(Clone, Copy)]
pub struct Geometry {
    pub slots: usize,
    /// The logarithms of the entries in an array, and in a group.
    pub array_shift: u32,
    pub group_shift: u32,
    /// About the most groups that may have memory.
    pub budget: u64,
}

impl Geometry {
    pub fn groups(self) -> usize {
        self.slots << (self.array_shift - self.group_shift)
    }
}

#[derive(Default)]
#[repr(C)]
pub struct Totals {
    pub backed: AtomicU64,
    pub punched: AtomicU64,
}

pub struct Arrays<'a> {
    pub geometry: Geometry,
    pub totals: &'a Totals,
    /// For each region, whether the next sweep has something to do there.
    pub emptied: &'a [AtomicBool],
    pub groups: &'a [AtomicU32],
    pub entries: &'a [AtomicU32],
}

impl Arrays<'_> {
    /// The group and the entry of a block. The first groups of all arrays lie together, so that
    /// small relations share page tables.
    #[inline]
    fn place(&self, slot: usize, block: u32) -> (usize, usize) {
        let Geometry { slots, array_shift, group_shift, .. } = self.geometry;
        let later_groups = (1 << (array_shift - group_shift)) - 1;
        let group = match (block as usize >> group_shift) & later_groups {
            0 => slot,
            later => slots + slot * later_groups + later - 1,
        };
        (group, group << group_shift | block as usize & ((1 << group_shift) - 1))
    }

    /// The block's entry, unless its whole group is empty.
    #[inline]
    pub fn entry(&self, slot: usize, block: u32) -> Option<&AtomicU32> {
        let (group, entry) = self.place(slot, block);
        (self.groups[group].load(Relaxed) & COUNT > 0).then(|| &self.entries[entry])
    }

    /// Sets an entry that is zero. False if its group is being punched or over the budget.
    pub fn set(&self, slot: usize, block: u32, buffer: u32) -> bool {
        let (group, entry) = self.place(slot, block);
        let affordable =
            |word| word & BACKED != 0 || self.totals.backed.load(Relaxed) < self.geometry.budget;
        let next = |word| {
            (word & PUNCHING == 0 && affordable(word)).then_some(((word & COUNT) + 1) | BACKED)
        };
        let Ok(before) = self.groups[group].fetch_update(AcqRel, Acquire, next) else {
            return false;
        };
        if before & BACKED == 0 {
            self.totals.backed.fetch_add(1, Relaxed);
        }
        self.entries[entry].store(buffer + 1, Release);
        true
    }

    /// Zeroes an entry that is set.
    pub fn clear(&self, slot: usize, block: u32) {
        let (group, entry) = self.place(slot, block);
        self.entries[entry].store(0, Relaxed);
        if self.groups[group].fetch_sub(1, Release) & COUNT == 1 {
            self.emptied[group / REGION].swap(true, Release);
        }
    }

    /// Has `punch` give back runs of entries. Returns whether the next sweep has more to give.
    pub fn sweep(&self, mut punch: impl FnMut(&[AtomicU32]) -> bool) -> bool {
        let mut more = false;
        for (region, emptied) in self.emptied.iter().enumerate() {
            if emptied.load(Relaxed) && emptied.swap(false, Acquire) {
                let groups = region * REGION..self.groups.len().min((region + 1) * REGION);
                if self.sweep_region(groups, &mut punch) {
                    emptied.swap(true, Release);
                    more = true;
                }
            }
        }
        more
    }

    fn sweep_region(
        &self,
        groups: Range<usize>,
        punch: &mut impl FnMut(&[AtomicU32]) -> bool,
    ) -> bool {
        let age = |word| match word {
            BACKED => Some(BACKED | IDLE),
            _ => (word == BACKED | IDLE).then_some(BACKED | PUNCHING),
        };
        let (mut more, mut run) = (false, groups.start);
        for group in groups.clone() {
            let before = self.groups[group].fetch_update(AcqRel, Acquire, age);
            more |= before == Ok(BACKED);
            if before != Ok(BACKED | IDLE) {
                self.punch_run(run..group, punch);
                run = group + 1;
            }
        }
        self.punch_run(run..groups.end, punch);
        more
    }

    fn punch_run(&self, run: Range<usize>, punch: &mut impl FnMut(&[AtomicU32]) -> bool) {
        let shift = self.geometry.group_shift;
        let punched = !run.is_empty() && punch(&self.entries[run.start << shift..run.end << shift]);
        if punched {
            self.totals.backed.fetch_sub(run.len() as u64, Relaxed);
            self.totals.punched.fetch_add(run.len() as u64, Relaxed);
        }
        for group in &self.groups[run] {
            group.store(if punched { 0 } else { BACKED }, Release);
        }
    }
}
