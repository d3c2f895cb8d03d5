//! The entries of all lists, by position, with a file for each plane.
//!
//! The signs and lengths lie in [blocks](crate::kernels::bits) of 32 positions, which follow one
//! another across pages with no gaps. Neighbouring lists may share a block. The other planes are
//! read for a few rows only, and have a record for each position.

use super::directory::List;
use super::entry::{self, Layout, REFINEMENTS};
use crate::divisor::Divisor;
use crate::kernels::bits::{
    BLOCK, BitKernels, Cut, LENGTH_SHIFT, MAX_UNITS, Piece, Scores, UNIT, VACANT, place,
};
use crate::part::Part;
use crate::records::{Loaded, Records};
use calico_pool::{Error, Pages, Result, Snapshot};
use std::ops::Range;

pub(super) struct Planes<P> {
    layout: Layout,
    /// A record for each unit.
    pub signs: Records<P>,
    pub refinements: [Records<P>; REFINEMENTS],
    /// The units of a block, and of a page.
    stride: u32,
    per_page: Divisor,
}

/// The blocks that hold `positions`.
#[inline]
pub(super) fn blocks(positions: &Range<u32>) -> Range<u32> {
    let first = positions.start / BLOCK as u32;
    first..if positions.is_empty() { first } else { positions.end.div_ceil(BLOCK as u32) }
}

/// A bit for each row of `block` that is among `positions`.
#[inline]
pub(super) fn rows_within(block: u32, positions: &Range<u32>) -> u32 {
    let below = |end: u32| (1u64 << end.saturating_sub(block * BLOCK as u32).min(BLOCK as u32)) - 1;
    (below(positions.end) & !below(positions.start)) as u32
}

/// The numbers of the bits that are set.
#[inline]
pub(super) fn each_row(mut rows: u32) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let row = (rows != 0).then(|| rows.trailing_zeros() as usize);
        rows &= rows.wrapping_sub(1);
        row
    })
}

/// Whether the entries' lengths are alike enough to be stored in one list. The 16 bits of a length
/// reach 2^32 below the longest.
pub(super) fn are_alike<'e>(entries: impl Iterator<Item = &'e [u8]> + Clone) -> bool {
    let least = entries.clone().map(entry::length).fold(0.0, f32::max) / (1 << 20) as f32;
    entries.map(|entry| if entry::length(entry) >= least { 1 } else { -1 }).sum::<i64>() >= 0
}

impl<P: Pages> Planes<P> {
    pub fn open(layout: Layout, mut parts: impl FnMut(Part) -> Result<P>) -> Result<Self> {
        let signs = Records::new(parts(Part::new("plane1", true))?, UNIT);
        let mut plane = |number: usize, name| {
            Result::Ok(Records::new(
                parts(Part::new(name, false))?,
                layout.refinement(number).len(),
            ))
        };
        Ok(Self {
            layout,
            refinements: [plane(0, "plane2")?, plane(1, "plane3")?, plane(2, "plane4")?],
            stride: (layout.plane * BLOCK / UNIT + 1) as u32,
            per_page: Divisor::new((signs.pages.payload_size() / UNIT) as u32),
            signs,
        })
    }

    #[inline]
    fn units(&self, blocks: Range<u32>) -> Range<u32> {
        blocks.start.saturating_mul(self.stride)..blocks.end.saturating_mul(self.stride)
    }

    pub fn sign_bytes(&self, positions: u32) -> u64 {
        self.signs.bytes_for(self.units(blocks(&(0..positions))).end)
    }

    #[inline]
    pub fn sign_pages(&self, positions: &Range<u32>) -> Range<u32> {
        self.signs.pages_of(self.units(blocks(positions)))
    }

    /// Starts reading every plane of `lists`, for one use.
    pub fn load_once(&self, lists: &[List]) -> Vec<Loaded<'_, P>> {
        let signs = lists.iter().flat_map(|list| self.sign_pages(&list.positions()));
        let rest = self.refinements.iter().map(|plane| {
            Loaded::start(
                &plane.pages,
                lists.iter().flat_map(|list| plane.pages_of(list.positions())),
            )
        });
        [Loaded::start(&self.signs.pages, signs)].into_iter().chain(rest).collect()
    }

    /// Starts moving a block's signs into the processor's cache.
    #[inline]
    pub fn prefetch(&self, block: u32) {
        let ((mut page, mut at), mut left) =
            (self.per_page.divide(block.saturating_mul(self.stride)), self.stride);
        while left > 0 {
            let count = left.min(self.per_page.value - at);
            if let Some(page) = self.signs.pages.try_optimistic(page) {
                page.prefetch(at as usize * UNIT, count as usize * UNIT);
            }
            (page, at, left) = (page + 1, 0, left - count);
        }
    }

    /// Scores a block, and gives a bit for each row that passes the cut.
    #[inline]
    pub fn score(
        &self,
        kernels: &BitKernels,
        block: u32,
        tables: &[u8],
        cut: &Cut,
        scores: &mut Scores,
    ) -> Result<u32> {
        let (mut unit, mut done, mut carried) =
            (block.saturating_mul(self.stride), 0, [0.0; BLOCK]);
        loop {
            let (page, at) = self.per_page.divide(unit);
            let count = (self.stride - done).min(self.per_page.value - at).min(MAX_UNITS as u32);
            let tables = &tables[done as usize * UNIT..];
            let passing = self.signs.pages.read(page, |page| {
                let units = page.slice(at as usize * UNIT, count as usize * UNIT);
                kernels.score(Piece { tables, units, carried: &carried }, cut, scores)
            })?;
            (unit, done) = (unit.saturating_add(count), done + count);
            if done == self.stride {
                return Ok(passing);
            }
            carried = scores.sums;
        }
    }

    /// A list's entries one after another. A row that was removed has NaN as its length.
    pub fn read(&self, list: &List) -> Result<Vec<u8>> {
        let (layout, positions) = (self.layout, list.positions());
        let mut entries = vec![0; positions.len() * layout.size()];
        let stored = self.signs.read_run(self.units(blocks(&positions)))?;
        for (at, entry) in
            (list.start as usize % BLOCK..).zip(entries.chunks_exact_mut(layout.size()))
        {
            let (block, row) = (
                &stored[at / BLOCK * self.stride as usize * UNIT..][..self.stride as usize * UNIT],
                at % BLOCK,
            );
            let ((groups, lengths), (byte, shift)) =
                (block.split_at(block.len() - UNIT), place(row));
            for (bits, two) in entry[layout.signs()].iter_mut().zip(groups.as_chunks::<32>().0) {
                *bits = (two[byte] >> shift & 15) | (two[16 + byte] >> shift) << 4;
            }
            let length = match u16::from_le_bytes([lengths[2 * row], lengths[2 * row + 1]]) {
                VACANT => f32::NAN.to_bits(),
                0 => 0,
                length => list.base.wrapping_add(length.into()) << LENGTH_SHIFT,
            };
            entry[..4].copy_from_slice(&length.to_le_bytes());
        }
        for (number, plane) in self.refinements.iter().enumerate() {
            let records = plane.read_run(positions.clone())?;
            for (entry, record) in
                entries.chunks_exact_mut(layout.size()).zip(records.chunks_exact(plane.size()))
            {
                entry[layout.refinement(number)].copy_from_slice(record);
            }
        }
        Ok(entries)
    }

    /// Stores entries from position `start` on, and gives the base of their lengths. Callers take turns.
    pub fn write(&self, start: u32, entries: &[&[u8]]) -> Result<u32> {
        let (layout, positions) = (self.layout, start..start.saturating_add(entries.len() as u32));
        let units = self.units(blocks(&positions));
        if units.end == u32::MAX || positions.end == u32::MAX {
            return Err(Error::Invalid(format!("the lists are at their limit of {start} vectors")));
        }
        let shortened = |entry: &&[u8]| {
            (entry::length(entry).to_bits() + (1 << (LENGTH_SHIFT - 1))) >> LENGTH_SHIFT
        };
        let base =
            entries.iter().map(shortened).max().unwrap_or(0).saturating_sub(u32::from(VACANT) - 1);

        self.signs.grow(units.end)?;
        let mut stored = self.signs.read_run(units.clone())?;
        for (at, entry) in (start as usize % BLOCK..).zip(entries) {
            let (block, row) = (
                &mut stored[at / BLOCK * self.stride as usize * UNIT..]
                    [..self.stride as usize * UNIT],
                at % BLOCK,
            );
            let ((groups, lengths), (byte, shift)) =
                (block.split_at_mut(block.len() - UNIT), place(row));
            for (bits, two) in entry[layout.signs()].iter().zip(groups.as_chunks_mut::<32>().0) {
                two[byte] = two[byte] & (0xf0 >> shift) | (bits & 15) << shift;
                two[16 + byte] = two[16 + byte] & (0xf0 >> shift) | (bits >> 4) << shift;
            }
            lengths[2 * row..][..2]
                .copy_from_slice(&(shortened(entry).saturating_sub(base) as u16).to_le_bytes());
        }
        self.signs.write_run(units.start, &stored)?;
        for (number, plane) in self.refinements.iter().enumerate() {
            stored.clear();
            entries
                .iter()
                .for_each(|entry| stored.extend_from_slice(&entry[layout.refinement(number)]));
            plane.write_run(start, &stored)?;
        }
        Ok(base)
    }

    fn lengths_unit(&self, position: u32) -> u32 {
        self.units(blocks(&(position..position + 1))).end - 1
    }

    /// Starts reading what [`vacate`](Self::vacate) will change.
    pub fn load_lengths(&self, positions: impl Iterator<Item = u32>) {
        self.signs.load(positions.map(|position| self.lengths_unit(position)));
    }

    /// Marks a row as removed. Searches may be reading its block.
    pub fn vacate(&self, position: u32) -> Result<()> {
        self.signs.update(self.lengths_unit(position), |lengths| {
            lengths[position as usize % BLOCK * 2..][..2].copy_from_slice(&VACANT.to_le_bytes());
        })
    }
}
