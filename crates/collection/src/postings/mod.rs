//! Lists of postings in a B+tree, and finding the rows that score best over several of them.

mod block;
mod list;
mod lists;
mod rank;

pub(crate) use block::Posting;
pub(crate) use list::{Heads, List};
pub(crate) use lists::{Editor, Head, block_key, head_key};
pub(crate) use rank::{Among, Weigh, best, scores};

use crate::host::Tree;
use block::Block;
use calico_btree::Cursor;
use calico_request::Result;

/// Calls `visit` with every term and posting. Says whether each list is in order, and is as long as its head says.
pub(crate) fn check(tree: &Tree, mut visit: impl FnMut(&[u8], Posting)) -> Result<bool> {
    let (mut heads, mut is_sound, mut blocks) = (Cursor::prefix(&[lists::HEADS], false), true, 0);
    while let Some((key, value)) = heads.next(tree)? {
        // What the head has yet to account for, and the lowest row that may come next.
        let head = Head::new(value);
        let (mut owed, mut next) = (i64::from(head.rows), 0);
        let mut take = |block: &[u8], rows: std::ops::Range<u32>| {
            for posting in Block::new(block).postings() {
                visit(key.get(1..key.len() - 1).unwrap_or_default(), posting);
                is_sound &= rows.contains(&posting.row) && posting.row >= next;
                is_sound &= posting.count <= head.peak;
                next = posting.row.saturating_add(1);
                owed -= 1;
            }
        };
        if let Some(mut cursor) = head.blocks(key, 0) {
            while let Some((key, block)) = cursor.next(tree)? {
                take(block, lists::start_of(key)..head.border);
                blocks += 1;
            }
        }
        take(head.block, head.border..u32::MAX);
        is_sound &= owed == 0;
    }
    let mut cursor = Cursor::prefix(&[lists::BLOCKS], false);
    while cursor.next(tree)?.is_some() {
        blocks -= 1;
    }
    Ok(is_sound && blocks == 0)
}
