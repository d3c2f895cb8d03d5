//! Laying the directory and the arrays out in the mapping that all processes share.
#![allow(unsafe_code)]

use crate::arrays::{Arrays, Geometry, REGION, Totals};
use crate::directory::{Directory, Slot};
use crate::path_cache::PathCache;
use crate::sync::{AtomicBool, AtomicU32};
use crate::table::Table;

/// An array covers 2^17 blocks, which is one of PostgreSQL's 1 GiB segments.
const ARRAY_SHIFT: u32 = 17;

#[derive(Clone, Copy)]
#[repr(C)]
pub struct Config {
    pub slots: usize,
    /// A power of two, up to the 512 KiB of one array.
    pub os_page: usize,
    /// The most bytes of entries.
    pub budget: usize,
}

impl Config {
    fn geometry(self) -> Geometry {
        let group_shift = (self.os_page / size_of::<AtomicU32>()).ilog2();
        Geometry {
            slots: self.slots,
            array_shift: ARRAY_SHIFT,
            group_shift,
            budget: (self.budget / self.os_page) as u64,
        }
    }

    /// Where the totals, slots, flags, groups and entries start, and where they end.
    fn layout(self) -> [usize; 6] {
        let (groups, mut end) = (self.geometry().groups(), 0);
        let sizes = [
            size_of::<Totals>(),
            self.slots * size_of::<Slot>(),
            groups.div_ceil(REGION) * size_of::<AtomicBool>(),
            groups * size_of::<AtomicU32>(),
            groups * self.os_page,
            0,
        ];
        sizes.map(|size| {
            let start = end;
            end += size.next_multiple_of(self.os_page);
            start
        })
    }

    pub fn size(self) -> usize {
        self.layout()[5]
    }

    /// # Safety
    /// `arena` is [`size`](Self::size) bytes from the start of an OS page. They began as zeros, stay
    /// mapped while the table is used, and are changed only through such tables or by punching.
    pub unsafe fn table(self, arena: *const u8) -> Table<'static> {
        use core::slice::from_raw_parts;
        let [totals, slots, emptied, groups, entries, _] =
            self.layout().map(|at| arena.wrapping_add(at));
        let (geometry, count) = (self.geometry(), self.geometry().groups());
        // SAFETY: `layout` gives each part aligned room of its own, and all are atomics that may be zero.
        unsafe {
            Table {
                directory: Directory { slots: from_raw_parts(slots.cast(), self.slots) },
                arrays: Arrays {
                    geometry,
                    totals: &*totals.cast(),
                    emptied: from_raw_parts(emptied.cast(), count.div_ceil(REGION)),
                    groups: from_raw_parts(groups.cast(), count),
                    entries: from_raw_parts(entries.cast(), count << geometry.group_shift),
                },
                paths: PathCache::default(),
            }
        }
    }
}
