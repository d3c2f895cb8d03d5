//! Finding the best rows: MaxScore (Turtle and Flood), a window of rows at a time.
//!
//! Once the common words together cannot lift a row among the best, their lists are no longer gone through.
//! They are only asked about the rows that the rare words have found.

use super::block::{BLOCK, Block, Decoded};
use super::lists::{Head, block_for};
use crate::array::Array;
use crate::host::Tree;
use calico_btree::Cursor;
use calico_request::Result;
use roaring::RoaringBitmap;
use std::cmp::Reverse;
use std::collections::BinaryHeap;

const WINDOW: usize = 4096;
const END: u32 = u32::MAX;
/// A list descends the tree again, in place of reading on, to pass over about this many postings: two pages.
const LONG_JUMP: u64 = 6000;

/// Scores one word as `most * count / (count + base + per_word * length)`.
#[derive(Clone, Copy)]
pub(crate) struct Weight {
    pub most: f32,
    pub base: f32,
    pub per_word: f32,
}

impl Weight {
    #[inline]
    pub fn score(self, count: u32, length: u32) -> u32 {
        let (count, length) = (count as i32 as f32, length as i32 as f32);
        (self.most * (count / (count + self.base + self.per_word * length))) as i32 as u32 + 1
    }

    /// No score is higher.
    fn bound(self) -> u32 {
        self.most as u32 + 1
    }
}

/// The rows that may be among the best.
#[derive(Clone, Copy)]
pub(crate) struct Among<'a> {
    pub passes: &'a dyn Fn(u32) -> bool,
    /// All that pass, if they are known. The stretches between them are not read.
    pub rows: Option<&'a RoaringBitmap>,
}

/// A place in one word's postings.
pub(crate) struct List<'a> {
    tree: &'a Tree,
    key: &'a [u8],
    head: Head<'a>,
    blocks: Option<Cursor>,
    /// The head's block, until it is reached.
    last: Option<&'a [u8]>,
    block: Decoded,
    at: usize,
    /// The last row of the block in hand, and one more: it is 0 if there is none.
    end: u32,
    weight: Weight,
}

impl<'a> List<'a> {
    pub fn new(tree: &'a Tree, key: &'a [u8], head: Head<'a>, weight: Weight) -> Self {
        let (blocks, last) = (head.blocks(key, 0), Some(head.block));
        Self { tree, key, head, blocks, last, block: Decoded::default(), at: 0, end: 0, weight }
    }

    /// Goes on to the first posting from `row` on, and gives its row.
    #[inline]
    fn seek(&mut self, row: u32) -> Result<u32> {
        if self.end <= row && !self.load(row)? {
            return Ok(END);
        }
        while self.block.rows[self.at] < row {
            self.at += 1;
        }
        Ok(self.block.rows[self.at])
    }

    fn load(&mut self, row: u32) -> Result<bool> {
        let Head { texts, border, .. } = self.head;
        if row >= border {
            self.blocks = None;
        } else if u64::from(row - self.end) * u64::from(texts) > LONG_JUMP * u64::from(border) {
            self.blocks = self.head.blocks(self.key, block_for(self.tree, self.key, row)?.0);
        }
        self.at = 0;
        loop {
            let next =
                self.blocks.as_mut().map(|blocks| blocks.next(self.tree)).transpose()?.flatten();
            let next = next.map(|(_, block)| block).or_else(|| self.last.take());
            let Some(block) = next.map(Block::new) else { return Ok(false) };
            if !block.ends_before(row) {
                block.decode(&mut self.block);
                self.end = self.block.rows[self.block.len - 1].saturating_add(1);
                return Ok(self.end > row);
            }
        }
    }

    /// Adds its scores to the window that starts at `start`.
    fn add_to(&mut self, window: &mut Window, start: u32, lengths: &Array<4>) -> Result<()> {
        let (mut next, end) = (start, start + WINDOW as u32);
        while self.seek(next)? < end {
            let rows = &self.block.rows[self.at..self.block.len];
            let rows = if self.end <= end {
                rows
            } else {
                &rows[..rows.partition_point(|&row| row < end)]
            };
            let scores = &mut window.block[..rows.len()];
            lengths.gather(rows, scores)?;
            for (score, repeats) in scores.iter_mut().zip(&self.block.repeats[self.at..]) {
                *score = self.weight.score(repeats + 1, score.saturating_sub(1));
            }
            for (row, score) in rows.iter().zip(scores) {
                let at = row.wrapping_sub(start) as usize % WINDOW;
                window.scores[at] += *score;
                window.met[at / 64] |= 1 << (at % 64);
            }
            next = rows[rows.len() - 1] + 1;
            self.at += rows.len();
        }
        Ok(())
    }
}

struct Window {
    scores: [u32; WINDOW],
    /// A bit for each row that has a score.
    met: [u64; WINDOW / 64],
    /// For one block's lengths, which become its scores.
    block: [u32; BLOCK],
}

/// The scores and rows of the `k` best, best first. `lengths` has one more than the length of each row's text.
pub(crate) fn best(
    mut lists: Vec<List<'_>>,
    lengths: &Array<4>,
    k: usize,
    among: Among<'_>,
) -> Result<Vec<(u32, u32)>> {
    lists.sort_by_key(|list| list.weight.bound());
    // What the first so many lists can give together.
    let mut bounds = vec![0];
    lists.iter().for_each(|list| bounds.push(bounds[bounds.len() - 1] + list.weight.bound()));
    let mut window = Window { scores: [0; WINDOW], met: [0; WINDOW / 64], block: [0; BLOCK] };
    let (mut best, mut least, mut from) = (BinaryHeap::new(), 0, 0);
    loop {
        let (common, rare) =
            lists.split_at_mut(bounds.partition_point(|&bound| bound <= least) - 1);
        from = among.rows.map_or(from, |rows| rows.range(from..).next().unwrap_or(END));
        let start = rare
            .iter_mut()
            .try_fold(END, |start, list| list.seek(from).map(|row| start.min(row)))?;
        if start > END - WINDOW as u32 {
            let best = best.into_sorted_vec().into_iter();
            return Ok(best.map(|(Reverse(score), row)| (score, row)).collect());
        }
        rare.iter_mut().try_for_each(|list| list.add_to(&mut window, start, lengths))?;
        for (group, bits) in window.met.iter_mut().enumerate() {
            while *bits != 0 {
                let at = 64 * group + bits.trailing_zeros() as usize;
                *bits &= *bits - 1;
                let (row, mut open) = (start + at as u32, common.len());
                let mut score = std::mem::take(&mut window.scores[at]);
                if score + bounds[open] <= least || !(among.passes)(row) {
                    continue;
                }
                while open > 0 && score + bounds[open] > least {
                    open -= 1;
                    let list = &mut common[open];
                    if list.seek(row)? == row {
                        let length = lengths.get(row)?.saturating_sub(1);
                        score += list.weight.score(list.block.repeats[list.at] + 1, length);
                    }
                }
                if score > least {
                    if best.len() == k {
                        best.pop();
                    }
                    best.push((Reverse(score), row));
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
