//! What is known of each list and of each slot, and the rows that wait to join their lists.
//!
//! A new row is *pending*: its entry is appended to one file that all lists share, and chained to
//! its list. So an insert writes no page at random, and lists are rewritten only now and then.

use super::entry::Layout;
use crate::codec::row::NONE;
use crate::part::Part;
use crate::records::Records;
use bytemuck::{Pod, Zeroable};
use calico_pool::{Pages, Result};
use std::ops::Range;

/// The offset of a row that is pending, and one more than the highest of any other.
pub(super) const PENDING: u16 = u16::MAX;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct List {
    /// Its rows have consecutive positions in the planes.
    pub start: u32,
    pub len: u32,
    /// Of those, the ones that were removed.
    pub vacant: u32,
    /// What its rows' stored lengths are relative to.
    pub base: u32,
    /// Its latest pending row, and how many there are.
    pub latest: u32,
    pub pending: u32,
    /// The rows that came or went since its centroid was set.
    pub turnover: u32,
    /// `NONE` if the number is unused.
    pub group: u32,
}

impl List {
    pub const UNUSED: Self = Self {
        start: 0,
        len: 0,
        vacant: 0,
        base: 0,
        latest: NONE,
        pending: 0,
        turnover: 0,
        group: NONE,
    };

    pub fn positions(&self) -> Range<u32> {
        self.start..self.start.saturating_add(self.len)
    }

    pub fn rows(&self) -> usize {
        (self.len.saturating_sub(self.vacant) + self.pending) as usize
    }
}

/// Where a slot's entry is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Owner {
    pub list: u32,
    /// From the list's start, or [`PENDING`].
    pub offset: u16,
}

impl Owner {
    pub const SIZE: usize = 6;

    /// Zeros stand for none.
    pub fn encode(owner: Option<Self>) -> [u8; Self::SIZE] {
        let bits =
            owner.map_or(0, |owner| u64::from(owner.offset) << 32 | u64::from(owner.list + 1));
        std::array::from_fn(|at| bits.to_le_bytes()[at])
    }

    #[inline]
    pub fn decode(record: calico_pool::View<'_>) -> Option<Self> {
        Some(Self { list: record.u32(0).checked_sub(1)?, offset: record.u16(4) })
    }
}

pub(super) struct Directory<P> {
    pub lists: Records<P>,
    pub owners: Records<P>,
    /// The number of the one before in the same list, and an entry.
    pub pending: Records<P>,
}

impl<P: Pages> Directory<P> {
    pub fn open(layout: Layout, mut parts: impl FnMut(Part) -> Result<P>) -> Result<Self> {
        Ok(Self {
            lists: Records::new(parts(Part::new("lists", true))?, size_of::<List>()),
            owners: Records::new(parts(Part::new("owners", false))?, Owner::SIZE),
            pending: Records::new(parts(Part::new("pending", true))?, 4 + layout.size()),
        })
    }

    #[inline]
    pub fn list(&self, number: u32) -> Result<List> {
        self.lists.read(number, |record| bytemuck::cast([0, 8, 16, 24].map(|at| record.u64(at))))
    }

    pub fn set_list(&self, number: u32, list: &List) -> Result<()> {
        self.lists.write_run(number, bytemuck::bytes_of(list))
    }

    /// Calls `visit` with each of the first `count` lists.
    pub fn for_each_list(
        &self,
        count: u32,
        mut visit: impl FnMut(u32, List) -> Result<()>,
    ) -> Result<()> {
        self.lists.load(0..count);
        (0..count).try_for_each(|number| visit(number, self.list(number)?))
    }

    pub fn owner(&self, slot: u32) -> Result<Option<Owner>> {
        if u64::from(self.owners.page_of(slot)) >= self.owners.pages.page_count() {
            return Ok(None);
        }
        self.owners.read(slot, Owner::decode)
    }

    pub fn set_owner(&self, slot: u32, owner: Option<Owner>) -> Result<()> {
        self.owners.write_run(slot, &Owner::encode(owner))
    }

    /// Calls `visit` with the number and the entry of each of a list's pending rows, the latest first.
    pub fn for_each_pending(
        &self,
        list: &List,
        record: &mut Vec<u8>,
        mut visit: impl FnMut(u32, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut number = list.latest;
        record.resize(self.pending.size(), 0);
        // A removal may be shortening the chain.
        for _ in 0..list.pending {
            if number == NONE {
                break;
            }
            let before = self.pending.read(number, |stored| {
                stored.copy_to(0, record);
                stored.u32(0)
            })?;
            visit(std::mem::replace(&mut number, before), &record[4..])?;
        }
        Ok(())
    }
}
