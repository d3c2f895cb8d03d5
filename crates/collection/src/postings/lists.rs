//! Each term's postings, in the order of their rows.
//!
//! ```text
//! HEADS | term | 0            rows with the term: u32 | border: u32 | peak: u32 | the block from the border on
//! BLOCKS | term | 0 | row     a block from that row on, up to the next block or the border
//! ```
//!
//! Most terms have only a *head*, and new rows mostly go there. The heads lie together, so adding a text changes few
//! pages however large the index is.
//!
//! A posting only ever moves to a block with a higher key, or out of the head, and it is in its new place before it
//! leaves the old. So a reader that takes the head first, and then the blocks below its border in order, meets every
//! posting that stays, perhaps twice.

use super::block::{BLOCK, Block, Posting, encode};
use crate::host::Tree;
use calico_btree::{Change, Cursor};
use calico_pool::View;
use calico_request::Result;

pub(super) const HEADS: u8 = 1;
pub(super) const BLOCKS: u8 = 2;

pub(crate) fn head_key(term: &[u8]) -> Vec<u8> {
    [&[HEADS], term, &[0]].concat()
}

pub(crate) fn block_key(head: &[u8], from: u32) -> Vec<u8> {
    [&[BLOCKS], &head[1..], &from.to_be_bytes()].concat()
}

/// The row in a block's key.
pub(super) fn start_of(key: &[u8]) -> u32 {
    key.last_chunk().map_or(0, |&row| u32::from_be_bytes(row))
}

#[derive(Clone, Copy)]
pub(crate) struct Head<'a> {
    pub rows: u32,
    pub border: u32,
    /// No posting has a greater count.
    pub peak: u32,
    pub block: &'a [u8],
}

impl<'a> Head<'a> {
    /// No bytes give the head of a term that no row has.
    pub fn new(value: &'a [u8]) -> Self {
        let view = View::from(value);
        let block = value.get(12..).unwrap_or_default();
        Self { rows: view.u32(0), border: view.u32(4), peak: view.u32(8), block }
    }

    /// Where a block will change if so many postings from `row` on are added, or that row's is removed.
    pub fn changed_block(&self, row: u32, added: usize) -> Option<u32> {
        let spills = Block::new(self.block).len() + added > BLOCK;
        (row < self.border || spills).then_some(row.min(self.border))
    }

    /// The blocks below the border, from the one that starts at `from` on.
    pub fn blocks(&self, key: &[u8], from: u32) -> Option<Cursor> {
        let keys = || (block_key(key, from), block_key(key, self.border));
        (from < self.border).then(keys).map(|(start, end)| Cursor::new(&start[..]..&end[..], false))
    }
}

/// The block that a row below the border belongs in, and where that starts.
pub(super) fn block_for(tree: &Tree, key: &[u8], row: u32) -> Result<(u32, Vec<u8>)> {
    let mut cursor = Cursor::new(&block_key(key, 0)[..]..=&block_key(key, row)[..], true);
    let found = cursor.next(tree)?;
    Ok(found.map_or((0, Vec::new()), |(key, block)| (start_of(key), block.to_vec())))
}

fn head_value(rows: u32, border: u32, peak: u32, postings: &[Posting]) -> Vec<u8> {
    let mut value = Vec::with_capacity(36 + 2 * postings.len());
    value.extend([rows, border, peak].map(u32::to_le_bytes).as_flattened());
    encode(postings, &mut value);
    value
}

/// Changes lists. There must be only one at a time.
pub(crate) struct Editor<'a> {
    tree: &'a Tree,
    postings: Vec<Posting>,
}

impl<'a> Editor<'a> {
    pub fn new(tree: &'a Tree) -> Self {
        Self { tree, postings: Vec::new() }
    }

    /// Takes up the postings of `block` and the `new` ones.
    fn merge(&mut self, block: &[u8], new: &[Posting]) {
        self.postings.clear();
        self.postings.extend(Block::new(block).postings());
        let appends = self.postings.last() < new.first();
        self.postings.extend_from_slice(new);
        if !appends {
            self.postings.sort_by_key(|posting| posting.row);
        }
    }

    /// Takes up the postings of `block` but that of `row`, and gives that one's count if it was there.
    fn omit(&mut self, block: &[u8], row: u32) -> Option<u32> {
        self.postings.clear();
        self.postings.extend(Block::new(block).postings());
        let at = self.postings.iter().position(|posting| posting.row == row)?;
        Some(self.postings.remove(at).count)
    }

    /// The postings in hand up to `end` in blocks of `size`, with their keys. The first starts at `from`.
    fn blocks(&self, key: &[u8], from: u32, end: usize, size: usize) -> Vec<(Vec<u8>, Vec<u8>)> {
        let block = |(number, postings): (usize, &[Posting])| {
            let mut block = Vec::new();
            encode(postings, &mut block);
            (block_key(key, if number == 0 { from } else { postings[0].row }), block)
        };
        self.postings[..end].chunks(size).enumerate().map(block).collect()
    }

    /// Writes them all in place of the block that starts at `from`, in as few as will hold them.
    fn rewrite(&self, key: &[u8], from: u32) -> Result<()> {
        let len = self.postings.len();
        let blocks = self.blocks(key, from, len, len.div_ceil(len.div_ceil(BLOCK)));
        // The first takes the place of the one that holds them all.
        Ok(blocks.iter().rev().try_for_each(|(key, block)| self.tree.put(key, block))?)
    }

    /// Adds postings, which are in order, for rows that have none.
    pub fn insert(&mut self, key: &[u8], new: &[Posting]) -> Result<()> {
        let mut crowded = None;
        self.tree.update(key, |value| {
            let head = Head::new(value.unwrap_or_default());
            let below = new.partition_point(|posting| posting.row < head.border);
            self.merge(head.block, &new[below..]);
            let rows = head.rows + new.len() as u32;
            let peak = new.iter().fold(head.peak, |peak, posting| peak.max(posting.count));
            crowded = Some((rows, head.border, peak, below))
                .filter(|_| below > 0 || self.postings.len() > BLOCK);
            if crowded.is_some() {
                Change::Keep
            } else {
                Change::Put(head_value(rows, head.border, peak, &self.postings))
            }
        })?;
        let Some((rows, mut border, peak, below)) = crowded else { return Ok(()) };
        let full = self.postings.len().saturating_sub(1) / BLOCK * BLOCK;
        if full > 0 {
            let blocks = self.blocks(key, border, full, BLOCK);
            blocks.iter().try_for_each(|(key, block)| self.tree.append(key, block))?;
            border = self.postings[full].row;
        }
        self.tree.put(key, &head_value(rows, border, peak, &self.postings[full..]))?;

        let mut rest = &new[..below];
        while let Some(last) = rest.last() {
            let (from, block) = block_for(self.tree, key, last.row)?;
            let (lower, own) = rest.split_at(rest.partition_point(|posting| posting.row < from));
            self.merge(&block, own);
            self.rewrite(key, from)?;
            rest = lower;
        }
        Ok(())
    }

    /// Removes the posting of `row`, and gives its count. That is 0 if there is none.
    pub fn remove(&mut self, key: &[u8], row: u32) -> Result<u32> {
        let value = self.tree.get(key)?.unwrap_or_default();
        let head = Head::new(&value);
        let count = if row < head.border {
            let (from, block) = block_for(self.tree, key, row)?;
            let Some(count) = self.omit(&block, row) else { return Ok(0) };
            match self.postings.len() {
                0 => drop(self.tree.delete(&block_key(key, from))?),
                _ => self.rewrite(key, from)?,
            }
            self.merge(head.block, &[]);
            count
        } else {
            let Some(count) = self.omit(head.block, row) else { return Ok(0) };
            count
        };
        match head.rows {
            ..=1 => drop(self.tree.delete(key)?),
            rows => {
                self.tree.put(key, &head_value(rows - 1, head.border, head.peak, &self.postings))?
            }
        }
        Ok(count)
    }

    /// Removes every posting of `row`, by reading all lists.
    pub fn sweep(&mut self, row: u32) -> Result<()> {
        let mut cursor = Cursor::new(&[HEADS][..].., false);
        while let Some((key, value)) = cursor.next(self.tree)? {
            let (block, term) = match key[0] {
                HEADS => (Head::new(value).block, &key[1..]),
                _ => (value, key.get(1..key.len().saturating_sub(4)).unwrap_or_default()),
            };
            if self.omit(block, row).is_some() {
                self.remove(&[&[HEADS], term].concat(), row)?;
            }
        }
        Ok(())
    }
}
