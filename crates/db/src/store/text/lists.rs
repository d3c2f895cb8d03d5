//! Each word's postings, in the order of their slots.
//!
//! ```text
//! WORDS | word | 0            the head: texts with the word: u32 | border: u32 | the block from the border on
//! WORDS | word | 0 | slot     a block from that slot on, up to the next block or the border
//! ```
//!
//! Most words have only a head, and new slots mostly go there. A posting only ever moves to a block with a higher
//! key, or out of the head, and it is in its new place before it leaves the old. So a reader that takes the head
//! first, and then the blocks below its border in order, meets every posting that stays, perhaps twice.

use super::block::{Columns, Posting, encode};
use crate::error::Result;
use crate::store::names::Tree;
use calico_btree::{Change, Cursor};
use calico_pool::View;

/// No term of a metadata field starts so, since this is no type.
pub(crate) const WORDS: [u8; 2] = [0, 0xff];
const BLOCK: usize = 128;
/// A longer block might not lie in its leaf, and a reader would then get it later than the keys around it.
const MAX_BYTES: usize = 1100;
/// So many postings are never longer.
const WIDE_BLOCK: usize = 90;

pub(super) fn head_key(word: &str) -> Vec<u8> {
    [&WORDS, word.as_bytes(), &[0]].concat()
}

fn block_key(head: &[u8], from: u32) -> Vec<u8> {
    [head, &from.to_be_bytes()].concat()
}

/// A key's word, and its slot unless it is a head.
pub(super) fn split_key(key: &[u8]) -> (&[u8], Option<u32>) {
    let rest = key.get(WORDS.len()..).unwrap_or_default();
    let (word, after) = rest.split_at(memchr::memchr(0, rest).unwrap_or(rest.len()));
    (word, after.last_chunk().map(|&slot| u32::from_be_bytes(slot)))
}

#[derive(Clone, Copy)]
pub(super) struct Head<'a> {
    pub texts: u32,
    pub border: u32,
    pub block: &'a [u8],
}

impl<'a> Head<'a> {
    /// No bytes give the head of a word that no text has.
    pub fn new(value: &'a [u8]) -> Self {
        let view = View::from(value);
        Self { texts: view.u32(0), border: view.u32(4), block: value.get(8..).unwrap_or_default() }
    }

    /// The blocks below the border, if there can be any.
    pub fn blocks(&self, key: &[u8]) -> Option<Cursor> {
        (self.border > 0)
            .then(|| Cursor::new(&block_key(key, 0)[..]..&block_key(key, self.border)[..], false))
    }
}

fn head_value(texts: u32, border: u32, postings: &[Posting]) -> Vec<u8> {
    let mut value = Vec::with_capacity(16 + 6 * postings.len());
    value.extend((u64::from(texts) | u64::from(border) << 32).to_le_bytes());
    encode(postings, &mut value);
    value
}

/// Changes lists. There must be only one at a time.
pub(super) struct Editor<'a> {
    tree: &'a Tree,
    columns: Columns,
    postings: Vec<Posting>,
}

impl<'a> Editor<'a> {
    pub fn new(tree: &'a Tree) -> Self {
        Self { tree, columns: Columns::default(), postings: Vec::new() }
    }

    /// Takes up the postings of `block` and the `new` ones.
    fn merge(&mut self, block: &[u8], new: &[Posting]) {
        self.postings.clear();
        self.postings.extend(self.columns.of(block));
        let appends = self.postings.last() < new.first();
        self.postings.extend_from_slice(new);
        if !appends {
            self.postings.sort_by_key(|posting| posting.slot);
        }
    }

    /// Takes up the postings of `block` but that of `slot`, and gives that one's count if it was there.
    fn omit(&mut self, block: &[u8], slot: u32) -> Option<u32> {
        self.postings.clear();
        self.postings.extend(self.columns.of(block));
        let at = self.postings.iter().position(|posting| posting.slot == slot)?;
        Some(self.postings.remove(at).count)
    }

    /// The block that a slot below the border belongs in, and where that starts.
    fn block_for(&self, key: &[u8], slot: u32) -> Result<(u32, Vec<u8>)> {
        let mut cursor = Cursor::new(&block_key(key, 0)[..]..=&block_key(key, slot)[..], true);
        let found = cursor.next(self.tree)?;
        Ok(found.map_or((0, Vec::new()), |(key, block)| {
            (split_key(key).1.unwrap_or(0), block.to_vec())
        }))
    }

    /// Writes the postings in hand up to `end` in blocks of `size`, of which the first starts at `from`.
    fn write(&self, key: &[u8], from: u32, end: usize, size: usize) -> Result<()> {
        let block = |(number, postings): (usize, &[Posting])| {
            let mut block = Vec::new();
            encode(postings, &mut block);
            (if number == 0 { from } else { postings[0].slot }, block)
        };
        let mut blocks: Vec<_> = self.postings[..end].chunks(size).enumerate().map(block).collect();
        if blocks.iter().any(|(_, block)| block.len() > MAX_BYTES) {
            return self.write(key, from, end, WIDE_BLOCK);
        }
        // The first may take the place of one that holds them all.
        blocks.rotate_left(1);
        Ok(blocks
            .iter()
            .try_for_each(|(from, block)| self.tree.put(&block_key(key, *from), block))?)
    }

    /// Adds postings, which are in order, for slots that have none.
    pub fn insert(&mut self, key: &[u8], new: &[Posting]) -> Result<()> {
        let mut crowded = None;
        self.tree.update(key, |value| {
            let head = Head::new(value.unwrap_or_default());
            let below = new.partition_point(|posting| posting.slot < head.border);
            self.merge(head.block, &new[below..]);
            let texts = head.texts + new.len() as u32;
            crowded = Some((texts, head.border, below))
                .filter(|_| below > 0 || self.postings.len() > BLOCK);
            if crowded.is_some() {
                Change::Keep
            } else {
                Change::Put(head_value(texts, head.border, &self.postings))
            }
        })?;
        let Some((texts, mut border, below)) = crowded else { return Ok(()) };
        let full = self.postings.len().saturating_sub(1) / BLOCK * BLOCK;
        if full > 0 {
            self.write(key, border, full, BLOCK)?;
            border = self.postings[full].slot;
        }
        self.tree.put(key, &head_value(texts, border, &self.postings[full..]))?;

        let mut rest = &new[..below];
        while let Some(last) = rest.last() {
            let (from, block) = self.block_for(key, last.slot)?;
            let (lower, own) = rest.split_at(rest.partition_point(|posting| posting.slot < from));
            self.merge(&block, own);
            // A block may grow by half before it splits, so that one which was full does not at once.
            let len = self.postings.len();
            self.write(key, from, len, len.div_ceil(len.div_ceil(BLOCK + BLOCK / 2)))?;
            rest = lower;
        }
        Ok(())
    }

    /// Removes the posting of `slot`, and gives its count. That is 0 if there is none.
    pub fn remove(&mut self, key: &[u8], slot: u32) -> Result<u32> {
        let value = self.tree.get(key)?.unwrap_or_default();
        let head = Head::new(&value);
        let count = if slot < head.border {
            let (from, block) = self.block_for(key, slot)?;
            let Some(count) = self.omit(&block, slot) else { return Ok(0) };
            match self.postings.len() {
                0 => drop(self.tree.delete(&block_key(key, from))?),
                len => self.write(key, from, len, len)?,
            }
            self.merge(head.block, &[]);
            count
        } else {
            let Some(count) = self.omit(head.block, slot) else { return Ok(0) };
            count
        };
        match head.texts {
            ..=1 => drop(self.tree.delete(key)?),
            texts => self.tree.put(key, &head_value(texts - 1, head.border, &self.postings))?,
        }
        Ok(count)
    }

    /// Removes every posting of `slot`, by reading all lists.
    pub fn sweep(&mut self, slot: u32) -> Result<()> {
        let mut cursor = Cursor::prefix(&WORDS, false);
        while let Some((key, value)) = cursor.next(self.tree)? {
            let (word, from) = split_key(key);
            if !word.is_empty()
                && self.omit(from.map_or(Head::new(value).block, |_| value), slot).is_some()
            {
                self.remove(&key[..WORDS.len() + word.len() + 1], slot)?;
            }
        }
        Ok(())
    }
}
