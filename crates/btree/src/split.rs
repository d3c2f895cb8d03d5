//! Splitting a node. If its parent has no room for the separator, the parent is split first.

use crate::BTree;
use crate::descent::{Family, range_prefix};
use crate::edit::{Editor, size_in, size_of_slot};
use crate::node::{LAST_INSERT, Node, RUN, Stored, separator};
use crate::write::has_room;
use calico_pool::{Pages, Result, Snapshot};

/// After this many inserts that each followed the last, more of the same are expected.
const SEQUENTIAL: u8 = 2;

/// What the caller knows of the keys to come.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Arrival {
    Unknown,
    Ascending,
}

impl<P: Pages> BTree<P> {
    /// Makes room, or progress towards room, for a value of `len` bytes under `key`.
    pub(crate) fn split_leaf(&self, key: &[u8], len: usize, arrival: Arrival) -> Result<()> {
        self.split(key, 0, len, arrival)
    }

    fn split(&self, key: &[u8], level: u8, len: usize, arrival: Arrival) -> Result<()> {
        let Family { parent, visit, fences } = self.family(key, level)?;
        let mut copy = Vec::new();
        visit.snapshot.view().append_to(&mut copy);
        let old = Node::of(&copy);
        if !visit.snapshot.validate()
            || old.level() != level
            || has_room(old, key, len, old.search(key))
        {
            return Ok(());
        }
        let (cut, boundary) = choose_cut(old, key, arrival);
        if parent
            .is_some_and(|(parent, _)| size_in(parent.node(), &boundary, 4) > parent.node().free())
        {
            return self.split(&boundary, level + 1, 4, Arrival::Unknown);
        }

        // An inner node's separator moves up, and its child becomes the left half's last.
        let inner = level > 0;
        let fill_left = |bytes: &mut [u8]| {
            let (prefix, last) = (
                range_prefix(&fences.lower, Some(&boundary)),
                if inner { old.child(cut) } else { 0 },
            );
            Editor::init(bytes, level, prefix, last).push_all(old, 0..cut);
        };
        let fill_right = |bytes: &mut [u8]| {
            let prefix = range_prefix(&boundary, fences.upper.as_deref());
            Editor::init(bytes, level, prefix, old.child(old.count()))
                .push_all(old, cut + usize::from(inner)..old.count());
        };

        // The pages come first: getting one may wait for the disk, which no latch should.
        let (right_page, mut right) = self.pages.allocate()?;
        let linked = (|| {
            let Some((parent, index)) = parent else {
                let Some(mut root) = visit.snapshot.upgrade()? else { return Ok(false) };
                let (left_page, mut left) = self.pages.allocate()?;
                fill_left(&mut left);
                fill_right(&mut right);
                Editor::init(&mut root, level + 1, &[], right_page)
                    .push(&boundary, Stored::inline(&left_page.to_le_bytes()));
                return Ok(true);
            };
            let Some(mut above) = parent.snapshot.upgrade()? else { return Ok(false) };
            let Some(mut left) = visit.snapshot.upgrade()? else { return Ok(false) };
            fill_left(&mut left);
            fill_right(&mut right);
            let mut above = Editor(&mut above);
            above.set_child(index, right_page);
            above.insert(index, &boundary, Stored::inline(&visit.page.to_le_bytes()));
            Ok(true)
        })();
        drop(right);
        match linked {
            Ok(true) => Ok(()),
            other => self.pages.free(right_page).and(other.map(drop)),
        }
    }
}

/// The number of entries that stay left, and the boundary between the halves.
///
/// Keys that arrive in ascending order never return to the left half, so the cut then goes where
/// they are arriving and leaves that half full. Otherwise it goes in the middle.
fn choose_cut(node: Node<'_>, key: &[u8], arrival: Arrival) -> (usize, Vec<u8>) {
    let ((slot, found), count) = (node.search(key), node.count());
    let ascending = !found
        && node.0.u8(RUN) >= SEQUENTIAL
        && node.0.u8(LAST_INSERT).wrapping_add(1) == slot as u8;
    let half = (0..count).map(|slot| size_of_slot(node, slot)).sum::<usize>() / 2;
    let fill = |bytes: &mut usize, slot| {
        *bytes += size_of_slot(node, slot);
        Some(*bytes)
    };
    let middle =
        (0..count).scan(0, fill).take_while(|&bytes| bytes <= half).count().clamp(1, count - 1);
    let is_told = arrival == Arrival::Ascending && !found && slot > 0;
    match (node.level(), is_told || ascending && slot >= middle) {
        (0, true) if slot == count => (count, separator(&node.key(count - 1), key).to_vec()),
        (0, true) => (slot, separator(key, &node.key(slot)).to_vec()),
        (0, false) => (middle, separator(&node.key(middle - 1), &node.key(middle)).to_vec()),
        (_, true) => (slot.min(count - 1), node.key(slot.min(count - 1))),
        (_, false) => (middle, node.key(middle)),
    }
}
