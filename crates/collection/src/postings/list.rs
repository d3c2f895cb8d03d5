//! Reading one term's postings.

use super::block::{Block, Decoded};
use super::lists::{Head, block_for};
use crate::host::Tree;
use calico_btree::Cursor;
use calico_request::Result;

pub(super) const END: u32 = u32::MAX;
/// A list descends the tree again, in place of reading on, to pass over about this many postings: two pages.
const LONG_JUMP: u64 = 6000;

/// What the index held for some terms when it was asked: the key and the value of each one's head.
#[derive(Default)]
pub(crate) struct Heads(Vec<(Vec<u8>, Vec<u8>)>);

impl Heads {
    pub fn read(tree: &Tree, keys: Vec<Vec<u8>>) -> Result<Self> {
        let mut values = vec![Vec::new(); keys.len()];
        tree.get_many(&keys, |at, value| values[at] = value.to_vec())?;
        Ok(Self(keys.into_iter().zip(values).collect()))
    }

    /// Takes the last value off.
    pub fn pop(&mut self) -> Option<Vec<u8>> {
        self.0.pop().map(|(_, value)| value)
    }

    /// The rows that have a term.
    pub fn rows(&self, term: usize) -> u32 {
        Head::new(&self.0[term].1).rows
    }

    /// The list of a term, unless no row has it.
    pub fn list<'a>(&'a self, tree: &'a Tree, term: usize) -> Option<List<'a>> {
        let (key, head) = self.0.get(term).filter(|(_, head)| !head.is_empty())?;
        let head = Head::new(head);
        let (blocks, last) = (head.blocks(key, 0), Some(head.block));
        Some(List { tree, key, head, blocks, last, block: Decoded::default(), at: 0, end: 0 })
    }
}

/// A place in one term's postings.
pub(crate) struct List<'a> {
    tree: &'a Tree,
    key: &'a [u8],
    pub(super) head: Head<'a>,
    blocks: Option<Cursor>,
    /// The head's block, until it is reached.
    last: Option<&'a [u8]>,
    block: Decoded,
    at: usize,
    /// The last row of the block in hand, and one more: it is 0 if there is none.
    end: u32,
}

impl List<'_> {
    /// Goes on to the first posting from `row` on, and gives its row.
    #[inline]
    pub fn seek(&mut self, row: u32) -> Result<u32> {
        if self.end <= row && !self.load(row)? {
            return Ok(END);
        }
        while self.at + 8 < self.block.len && self.block.rows[self.at + 8] < row {
            self.at += 8;
        }
        while self.block.rows[self.at] < row {
            self.at += 1;
        }
        Ok(self.block.rows[self.at])
    }

    /// The count of the posting that was sought, less one.
    #[inline]
    pub(super) fn repeats(&self) -> u32 {
        self.block.repeats[self.at]
    }

    fn load(&mut self, row: u32) -> Result<bool> {
        let Head { rows, border, .. } = self.head;
        if row >= border {
            self.blocks = None;
        } else if u64::from(row - self.end) * u64::from(rows) > LONG_JUMP * u64::from(border) {
            self.blocks = self.head.blocks(self.key, block_for(self.tree, self.key, row)?.0);
        }
        self.at = 0;
        loop {
            let next =
                self.blocks.as_mut().map(|blocks| blocks.next(self.tree)).transpose()?.flatten();
            let next = next.map(|(_, block)| block).or_else(|| self.last.take());
            let Some(block) = next.map(Block::new) else {
                self.end = 0;
                return Ok(false);
            };
            if !block.ends_before(row) {
                block.decode(&mut self.block);
                self.end = self.block.rows[self.block.len - 1].saturating_add(1);
                return Ok(self.end > row);
            }
        }
    }

    /// Calls `visit` with the rows in a range and with their counts less one, up to a block at a time.
    #[inline]
    pub fn for_each(
        &mut self,
        std::ops::Range { start: mut next, end }: std::ops::Range<u32>,
        mut visit: impl FnMut(&[u32], &[u32]) -> Result<()>,
    ) -> Result<()> {
        while self.seek(next)? < end {
            let rows = &self.block.rows[self.at..self.block.len];
            let len =
                if self.end <= end { rows.len() } else { rows.partition_point(|&row| row < end) };
            visit(&rows[..len], &self.block.repeats[self.at..][..len])?;
            next = rows[len - 1] + 1;
            self.at += len;
        }
        Ok(())
    }
}
