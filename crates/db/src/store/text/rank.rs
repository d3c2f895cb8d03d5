//! Finding the best texts: MaxScore (Turtle and Flood), a window of slots at a time.
//!
//! Once the common words together cannot lift a text among the best, their lists are no longer gone through.
//! They are only asked about the texts that the rare words have found.

use super::block::{Block, Columns};
use super::bm25::Weight;
use super::lists::Head;
use crate::error::Result;
use crate::store::names::Tree;
use calico_btree::Cursor;
use std::cmp::Reverse;
use std::collections::BinaryHeap;

const WINDOW: usize = 4096;
const END: u32 = u32::MAX;

/// A place in one word's postings.
pub(super) struct List<'a> {
    tree: &'a Tree,
    blocks: Option<Cursor>,
    /// The head's block, until it is reached.
    last: Option<&'a [u8]>,
    block: Columns,
    at: usize,
    weight: Weight,
}

impl<'a> List<'a> {
    pub fn new(tree: &'a Tree, key: &[u8], head: Head<'a>, weight: Weight) -> Self {
        Self {
            tree,
            blocks: head.blocks(key),
            last: Some(head.block),
            block: Columns::default(),
            at: 0,
            weight,
        }
    }

    /// Goes on to the first posting from `slot` on, and gives its slot.
    #[inline]
    fn seek(&mut self, slot: u32) -> Result<u32> {
        if self.block.slots.last().is_none_or(|&last| last < slot) && !self.load(slot)? {
            return Ok(END);
        }
        while self.block.slots[self.at] < slot {
            self.at += 1;
        }
        Ok(self.block.slots[self.at])
    }

    fn load(&mut self, slot: u32) -> Result<bool> {
        self.at = 0;
        loop {
            let next =
                self.blocks.as_mut().map(|blocks| blocks.next(self.tree)).transpose()?.flatten();
            let Some(block) =
                next.map(|(_, block)| block).or_else(|| self.last.take()).map(Block::new)
            else {
                self.block.slots.clear();
                return Ok(false);
            };
            if !block.ends_before(slot) {
                block.decode(&mut self.block);
                return Ok(true);
            }
        }
    }

    /// Adds its scores to the window that starts at `start`.
    fn add_to(
        &mut self,
        start: u32,
        scores: &mut [u32; WINDOW],
        met: &mut [u64; WINDOW / 64],
    ) -> Result<()> {
        let (mut next, end) = (start, start + WINDOW as u32);
        while self.seek(next)? < end {
            for posting in self.block.from(self.at).take_while(|posting| posting.slot < end) {
                let at = posting.slot.wrapping_sub(start) as usize % WINDOW;
                scores[at] += self.weight.score(posting.count, posting.length);
                met[at / 64] |= 1 << (at % 64);
                (next, self.at) = (posting.slot + 1, self.at + 1);
            }
        }
        Ok(())
    }
}

/// The scores and slots of the `k` best, in no order. A slot is offered to `admit` only if it would be among the
/// best so far, and after all its postings were read.
pub(super) fn best(
    mut lists: Vec<List<'_>>,
    k: usize,
    mut admit: impl FnMut(u32) -> Result<bool>,
) -> Result<Vec<(u32, u32)>> {
    lists.sort_by_key(|list| list.weight.bound());
    // What the first so many lists can give together.
    let mut bounds = vec![0];
    lists.iter().for_each(|list| bounds.push(bounds[bounds.len() - 1] + list.weight.bound()));
    let (mut scores, mut met) = ([0; WINDOW], [0u64; WINDOW / 64]);
    let (mut best, mut least, mut from) = (BinaryHeap::new(), 0, 0);
    loop {
        let (common, rare) =
            lists.split_at_mut(bounds.partition_point(|&bound| bound <= least) - 1);
        let start = rare
            .iter_mut()
            .try_fold(END, |start, list| list.seek(from).map(|slot| start.min(slot)))?;
        if start > END - WINDOW as u32 {
            return Ok(best.into_iter().map(|(Reverse(score), slot)| (score, slot)).collect());
        }
        rare.iter_mut().try_for_each(|list| list.add_to(start, &mut scores, &mut met))?;
        for (group, bits) in met.iter_mut().enumerate() {
            while *bits != 0 {
                let at = 64 * group + bits.trailing_zeros() as usize;
                *bits &= *bits - 1;
                let (slot, mut score, mut open) =
                    (start + at as u32, std::mem::take(&mut scores[at]), common.len());
                while open > 0 && score + bounds[open] > least {
                    open -= 1;
                    let list = &mut common[open];
                    if list.seek(slot)? == slot {
                        score += list
                            .weight
                            .score(list.block.counts[list.at], list.block.lengths[list.at]);
                    }
                }
                if score > least && admit(slot)? {
                    if best.len() == k {
                        best.pop();
                    }
                    best.push((Reverse(score), slot));
                    least = best
                        .peek()
                        .filter(|_| best.len() == k)
                        .map_or(0, |(Reverse(score), _)| *score);
                }
            }
        }
        from = start + WINDOW as u32;
    }
}
