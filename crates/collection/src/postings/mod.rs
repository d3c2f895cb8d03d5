//! Lists of postings in a B+tree, and finding the rows that score best over several of them.

mod block;
mod lists;
mod rank;

pub(crate) use block::Posting;
pub(crate) use lists::{Editor, Head, head_key};
pub(crate) use rank::{Among, List, Weight, best};

use crate::host::Tree;
use block::Block;
use calico_btree::Cursor;
use calico_request::Result;

/// Calls `visit` with every posting. Says whether each list is in order, and is as long as its head says.
pub(crate) fn check(tree: &Tree, mut visit: impl FnMut(Posting)) -> Result<bool> {
    let (mut cursor, mut is_sound) = (Cursor::new(.., false), true);
    // What the current word's head has yet to account for, its border, and the lowest row that may come next.
    let (mut owed, mut border, mut next) = (0, 0, 0);
    while let Some((key, value)) = cursor.next(tree)? {
        let (word, from) = lists::split_key(key);
        let (block, mut rows) = match from {
            _ if word.is_empty() => continue,
            Some(from) => (value, from.max(next)..border),
            None => {
                let head = Head::new(value);
                is_sound &= owed == 0;
                (owed, border) = (i64::from(head.texts), head.border);
                (head.block, border..u32::MAX)
            }
        };
        for posting in Block::new(block).postings() {
            visit(posting);
            is_sound &= rows.contains(&posting.row);
            rows.start = posting.row.saturating_add(1);
            owed -= 1;
        }
        next = from.map_or(0, |_| rows.start);
    }
    Ok(is_sound && owed == 0)
}
