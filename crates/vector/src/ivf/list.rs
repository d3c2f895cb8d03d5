//! One list: a length and the numbers of its extents, which are runs of consecutive entries.

use super::Lists;
use crate::row::NONE;
use crate::store::Store;
use calico_pool::{Pages, Result, View};
use std::ops::Range;

const EXTENT: usize = 64;
const MAX_EXTENTS: usize = 126;
pub(super) const RECORD_SIZE: usize = 4 + 4 * MAX_EXTENTS;
pub(super) const MAX_LEN: usize = EXTENT * MAX_EXTENTS;

#[inline]
pub(super) fn slot_of(entry: View<'_>) -> u32 {
    entry.u32(entry.len().wrapping_sub(4))
}

pub(super) struct List {
    pub len: usize,
    pub extents: Vec<u32>,
}

impl List {
    fn entry(&self, position: usize) -> u32 {
        self.extents[position / EXTENT].saturating_mul(EXTENT as u32) + (position % EXTENT) as u32
    }

    /// The entries in use in each extent.
    pub fn ranges(&self) -> impl Iterator<Item = Range<u32>> {
        (0..self.len)
            .step_by(EXTENT)
            .map(|first| self.entry(first)..self.entry((first + EXTENT).min(self.len) - 1) + 1)
    }
}

impl<P: Pages> Lists<P> {
    pub(super) fn list(&self, number: u32) -> Result<List> {
        self.directory.read(number, |record| {
            let len = (record.u32(0) as usize).min(MAX_LEN);
            List { len, extents: (1..=len.div_ceil(EXTENT)).map(|n| record.u32(4 * n)).collect() }
        })
    }

    fn save(&self, number: u32, list: &List) -> Result<()> {
        self.directory.update(number, |record| {
            record[..4].copy_from_slice(&(list.len as u32).to_le_bytes());
            record[4..][..4 * list.extents.len()]
                .copy_from_slice(bytemuck::cast_slice(&list.extents));
        })
    }

    /// Starts reading a list that is about to be scanned.
    pub(super) fn load_list(&self, number: u32) -> Result<()> {
        let list = self.list(number)?;
        if list.ranges().filter(|range| !self.entries.prefetch(range.start)).count() > 0 {
            self.entries.load(list.ranges().flatten());
        }
        Ok(())
    }

    pub(super) fn add_list(&self, store: &Store<P>, centroid: &[u8]) -> Result<u32> {
        store.change(|meta| {
            meta.lists += 1;
            self.directory.grow(meta.lists)?;
            self.centroids.grow(meta.lists)?;
            self.centroids.update(meta.lists - 1, |record| record.copy_from_slice(centroid))?;
            Ok(meta.lists - 1)
        })
    }

    /// Appends an entry to a list that has room, and gives the new length.
    pub(super) fn append(&self, store: &Store<P>, number: u32, entry: &[u8]) -> Result<usize> {
        let mut list = self.list(number)?;
        if list.len % EXTENT == 0 {
            list.extents.push(self.take_extent(store)?);
        }
        self.entries.update(list.entry(list.len), |record| record.copy_from_slice(entry))?;
        self.owners
            .update(slot_of(entry.into()), |owner| owner.copy_from_slice(&number.to_le_bytes()))?;
        list.len += 1;
        self.save(number, &list).map(|()| list.len)
    }

    /// Removes the entry of `slot` by moving the last into its place.
    pub(super) fn take_out(&self, store: &Store<P>, number: u32, slot: u32) -> Result<()> {
        let (mut list, mut found) = (self.list(number)?, None);
        for range in list.ranges() {
            self.entries.scan(range, slot_of, |index, other| {
                found = found.or((other == slot).then_some(index));
                Ok(())
            })?;
        }
        let index = found.ok_or_else(|| store.damaged(slot, "is missing from its list"))?;
        list.len -= 1;
        let last = self.copy_entry(list.entry(list.len))?;
        self.entries.update(index, |record| record.copy_from_slice(&last))?;
        if list.len % EXTENT == 0 {
            list.extents.pop().map_or(Ok(()), |extent| self.free_extent(store, extent))?;
        }
        self.save(number, &list)
    }

    /// Empties a list, and gives the entries that it had.
    pub(super) fn drain(&self, store: &Store<P>, number: u32) -> Result<Vec<Vec<u8>>> {
        let list = self.list(number)?;
        let entries =
            list.ranges().flatten().map(|index| self.copy_entry(index)).collect::<Result<_>>()?;
        list.extents.iter().rev().try_for_each(|&extent| self.free_extent(store, extent))?;
        self.save(number, &List { len: 0, extents: Vec::new() }).map(|()| entries)
    }

    fn copy_entry(&self, index: u32) -> Result<Vec<u8>> {
        let mut copy = vec![0; self.entries.size()];
        self.entries.read(index, |entry| entry.copy_to(0, &mut copy)).map(|()| copy)
    }

    /// A free extent starts with the number of the next.
    pub(super) fn next_free_extent(&self, extent: u32) -> Result<u32> {
        self.entries.read(extent * EXTENT as u32, |entry| entry.u32(0))
    }

    fn take_extent(&self, store: &Store<P>) -> Result<u32> {
        store.change(|meta| {
            if meta.first_free_extent != NONE {
                let next = self.next_free_extent(meta.first_free_extent)?;
                return Ok(std::mem::replace(&mut meta.first_free_extent, next));
            }
            meta.extents += 1;
            self.entries.grow(meta.extents * EXTENT as u32).map(|()| meta.extents - 1)
        })
    }

    fn free_extent(&self, store: &Store<P>, extent: u32) -> Result<()> {
        store.change(|meta| {
            let next = std::mem::replace(&mut meta.first_free_extent, extent);
            self.entries.update(extent * EXTENT as u32, |entry| {
                entry[..4].copy_from_slice(&next.to_le_bytes())
            })
        })
    }
}
