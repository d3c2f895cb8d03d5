//! Checking that the lists hold each row once, coded against the right centroid.
//!
//! Lists and rows are each read in their own order, and compared through sums. So nothing is read
//! at random but the centroids.

use super::directory::{Owner, PENDING};
use super::entry;
use super::parts::Lists;
use crate::codec::rotation::scramble;
use crate::codec::row::{self, NONE};
use crate::kernels::squared_length;
use crate::store::Store;
use calico_pool::{Pages, Result};

/// A summary of a list's rows that does not depend on their order.
#[derive(Clone, Copy, Default)]
struct Digest {
    places: u64,
    lengths: f64,
}

impl Digest {
    fn add(&mut self, slot: u32, offset: u16, length: f32) {
        let hash = scramble(u64::from(slot) << 16 | u64::from(offset));
        self.places = self.places.wrapping_add(hash);
        self.lengths += f64::from(length) * (1.0 + (hash % 1024) as f64 / 1024.0);
    }
}

impl<P: Pages> Lists<P> {
    pub fn check(&self, store: &Store<P>) -> Result<()> {
        let (shape, state) = (*self.shape.read(), self.read_state(store)?);
        let (mut grouped, mut members) = (vec![NONE; shape.numbers as usize], Vec::new());
        for group in 0..shape.groups {
            self.router.members(group, &mut members)?;
            for list in members.drain(..) {
                let free = grouped.get_mut(list as usize).filter(|found| **found == NONE);
                *free
                    .ok_or_else(|| self.damaged(&format!("list {list} is in a group wrongly")))? =
                    group;
            }
        }
        if (state.space.end, state.unused_numbers.len() as u32 + shape.lists)
            != (shape.positions, shape.numbers)
        {
            return Err(self.damaged("the counts are wrong"));
        }
        let expected = self.digests_of_rows(store, shape.numbers)?;
        self.directory.for_each_list(shape.numbers, |number, list| {
            let (_loaded, mut found, mut rows) =
                (self.planes.load_once(&[list]), Digest::default(), 0);
            let mut add = |entry: &[u8], offset| {
                found.add(self.layout.slot(entry), offset, entry::length(entry));
                rows += 1;
            };
            let stored = self.planes.read(&list)?;
            let present = (0..PENDING)
                .zip(stored.chunks_exact(self.layout.size()))
                .filter(|(_, entry)| !entry::length(entry).is_nan());
            present.for_each(|(offset, entry)| add(entry, offset));
            let mut appended = true;
            self.directory.for_each_pending(&list, &mut Vec::new(), |at, entry| {
                appended &= at < state.appended;
                add(entry, PENDING);
                Ok(())
            })?;
            let wanted = expected[number as usize];
            // Normalising rounds differently from one kernel to another.
            let close = (found.lengths - wanted.lengths).abs()
                <= 1e-3 * wanted.lengths + 1e-6 * rows as f64;
            match close
                && appended
                && (found.places, rows, list.group)
                    == (wanted.places, list.rows(), grouped[number as usize])
            {
                true if rows == 0 || list.group != NONE => Ok(()),
                _ => Err(self.damaged(&format!("list {number} disagrees with its rows"))),
            }
        })
    }

    /// What each list should hold, by the rows and their owners.
    fn digests_of_rows(&self, store: &Store<P>, lists: u32) -> Result<Vec<Digest>> {
        let mut digests = vec![Digest::default(); lists as usize];
        let read = |row: calico_pool::View<'_>| (row::state(row), store.vector_of(row));
        store.rows.for_scan().scan(0..store.slots(), read, |slot, (state, vector)| {
            match self.directory.owner(slot)? {
                None if !state.is_node() && !state.is_stored() => Ok(()),
                Some(Owner { list, offset }) if state.is_stored() && list < lists => {
                    let residual = entry::residual(
                        &self.rotated(store, &vector),
                        &self.router.centroid(list)?,
                    );
                    digests[list as usize].add(slot, offset, squared_length(&residual).sqrt());
                    Ok(())
                }
                _ => Err(store.damaged(slot, "is wrongly in a list, or in none")),
            }
        })?;
        Ok(digests)
    }
}
