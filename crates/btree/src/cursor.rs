//! Scans in either direction.
//!
//! A cursor copies one leaf at a time, notes where that leaf's range ends, and descends again for
//! the next. It holds nothing in the tree, so splits and merges cannot disturb it.

use crate::BTree;
use crate::node::Node;
use calico_pool::{Pages, Result, Snapshot};
use std::ops::{Bound, Range, RangeBounds};

/// A scan that gets past this many leaves no longer counts as using them.
const SHORT: usize = 4;
const READ_AHEAD: usize = 64;

/// A position in a range of keys.
///
/// It yields keys in order, each at most once, and every key that is there throughout the scan. A
/// key that is changed meanwhile appears with a value that it had at some time during the scan.
#[derive(Debug, Default)]
pub struct Cursor {
    /// What is yet to be copied: from `start`, up to but without `end`.
    start: Vec<u8>,
    end: Option<Vec<u8>>,
    reverse: bool,
    exhausted: bool,
    leaf: Vec<u8>,
    slots: Range<usize>,
    leaves: usize,
    /// How many of the coming leaves have been asked for.
    requested: usize,
    fence: Vec<u8>,
    key: Vec<u8>,
    long_value: Vec<u8>,
}

impl Cursor {
    /// A cursor over `keys`, from the last to the first if `reverse` is set.
    pub fn new<'k>(keys: impl RangeBounds<&'k [u8]>, reverse: bool) -> Self {
        let successor = |key: &[u8]| [key, &[0]].concat();
        let start = match keys.start_bound() {
            Bound::Included(key) => key.to_vec(),
            Bound::Excluded(key) => successor(key),
            Bound::Unbounded => Vec::new(),
        };
        let end = match keys.end_bound() {
            Bound::Included(key) => Some(successor(key)),
            Bound::Excluded(key) => Some(key.to_vec()),
            Bound::Unbounded => None,
        };
        Self {
            exhausted: end.as_ref().is_some_and(|end| *end <= start),
            start,
            end,
            reverse,
            ..Self::default()
        }
    }

    /// A cursor over the keys that start with `prefix`.
    pub fn prefix(prefix: &[u8], reverse: bool) -> Self {
        let last = prefix.iter().rposition(|&byte| byte < u8::MAX);
        let end = last.map(|last| [&prefix[..last], &[prefix[last] + 1]].concat());
        Self { start: prefix.to_vec(), end, reverse, ..Self::default() }
    }

    /// Whether the cursor is known to have nothing more to yield.
    pub fn is_finished(&self) -> bool {
        self.exhausted && self.slots.is_empty()
    }

    /// Skips all that is left.
    pub fn finish(&mut self) {
        (self.exhausted, self.slots) = (true, 0..0);
    }

    /// The next key and value in `tree`. After an error the cursor is where it was.
    #[inline]
    pub fn next<P: Pages>(&mut self, tree: &BTree<P>) -> Result<Option<(&[u8], &[u8])>> {
        while let Some(slot) = self.advance(tree)? {
            if !Node::of(&self.leaf).stored(slot).overflow {
                return Ok(self.next_copied());
            }
            // The copy's overflow pages may have been freed by now.
            self.read_key(slot);
            let found = tree.get_into(&self.key, &mut self.long_value)?;
            self.skip();
            if found {
                return Ok(Some((&self.key, &self.long_value)));
            }
        }
        Ok(None)
    }

    /// Copies leaves until it has an entry, and gives that one's slot.
    #[inline]
    pub fn advance<P: Pages>(&mut self, tree: &BTree<P>) -> Result<Option<usize>> {
        while self.slots.is_empty() && !self.exhausted {
            self.copy_leaf(tree)?;
        }
        Ok(self.slot())
    }

    /// Whether the next entry is in the leaf that it has copied, value and all.
    #[inline]
    pub fn has_copied(&self) -> bool {
        self.slot().is_some_and(|slot| !Node::of(&self.leaf).stored(slot).overflow)
    }

    /// That entry, which the cursor must [have](Self::has_copied).
    #[inline]
    pub fn next_copied(&mut self) -> Option<(&[u8], &[u8])> {
        let slot = self.slot()?;
        self.read_key(slot);
        self.skip();
        let leaf = Node::of(&self.leaf);
        let (at, suffix) = leaf.record(slot);
        let value = at + 2 + suffix..at + 2 + suffix + leaf.stored(slot).bytes.len();
        Some((&self.key, self.leaf.get(value).unwrap_or_default()))
    }

    /// The key that it gave last, until it advances.
    pub fn last_key(&self) -> &[u8] {
        &self.key
    }

    #[inline]
    fn slot(&self) -> Option<usize> {
        if self.reverse { self.slots.clone().next_back() } else { self.slots.clone().next() }
    }

    #[inline]
    fn skip(&mut self) {
        if self.reverse { self.slots.end -= 1 } else { self.slots.start += 1 }
    }

    #[inline]
    fn read_key(&mut self, slot: usize) {
        let leaf = Node::of(&self.leaf);
        self.key.truncate(leaf.prefix().len());
        leaf.suffix(slot).append_to(&mut self.key);
    }

    /// Copies the leaf at the near end of what is left. False if the descent must start again.
    fn copy_leaf<P: Pages>(&mut self, tree: &BTree<P>) -> Result<bool> {
        let (mut visit, mut parent, mut fenced) = (tree.root()?, None, false);
        let leaves = if self.leaves < SHORT { &tree.pages } else { &tree.passing };
        while visit.node().level() > 0 {
            let node = visit.node();
            let index = match (self.reverse, &self.end) {
                (false, _) => node.route(&self.start),
                (true, Some(end)) => keys_below(node, end),
                (true, None) => node.count(),
            };
            if let Some(slot) = if self.reverse {
                index.checked_sub(1)
            } else {
                Some(index).filter(|&slot| slot < node.count())
            } {
                node.copy_key(slot, &mut self.fence);
                fenced = true;
            }
            if node.level() == 1 {
                self.read_ahead(leaves, node, index, || visit.snapshot.validate());
            }
            let Some(child) =
                tree.step(if node.level() == 1 { leaves } else { &tree.pages }, &visit, index)?
            else {
                return Ok(false);
            };
            parent = Some(std::mem::replace(&mut visit, child).snapshot);
        }
        self.leaf.clear();
        visit.snapshot.view().append_to(&mut self.leaf);
        if !visit.snapshot.validate() {
            // A leaf may never be still for as long as a copy takes. Its range is, if its parent is.
            let guard = leaves.shared(visit.page)?;
            if Node::of(&guard).level() > 0 || parent.is_some_and(|parent| !parent.validate()) {
                return Ok(false);
            }
            self.leaf.copy_from_slice(&guard);
        }

        let leaf = Node::of(&self.leaf);
        let end = self.end.as_ref().map_or(leaf.count(), |end| keys_below(leaf, end));
        self.slots = keys_below(leaf, &self.start)..end;
        self.key.clear();
        leaf.prefix().append_to(&mut self.key);
        self.leaves += 1;
        match (fenced, self.reverse) {
            (true, false) => std::mem::swap(&mut self.start, &mut self.fence),
            (true, true) => std::mem::swap(self.end.get_or_insert_default(), &mut self.fence),
            (false, _) => {}
        }
        self.exhausted = !fenced || self.end.as_ref().is_some_and(|end| *end <= self.start);
        Ok(true)
    }

    /// Asks for the leaves after child `index` of `parent`: more of them, the longer the scan has run.
    fn read_ahead<P: Pages>(
        &mut self,
        pages: &P,
        parent: Node<'_>,
        index: usize,
        valid: impl Fn() -> bool,
    ) {
        self.requested = self.requested.saturating_sub(1);
        if self.leaves == 0 {
            return;
        }
        let remaining = match (self.reverse, &self.end) {
            (true, _) => index.saturating_sub(keys_below(parent, &self.start)),
            (false, Some(end)) => keys_below(parent, end).saturating_sub(index),
            (false, None) => parent.count().saturating_sub(index),
        };
        let child =
            |step: usize| parent.child(if self.reverse { index - step } else { index + step });
        let window = remaining.min(2 * self.leaves).min(READ_AHEAD);
        if self.requested <= window / 2 && self.requested < window {
            let ahead = (self.requested..=window)
                .map(child)
                .filter(|&page| pages.try_optimistic(page).is_none());
            let absent: Vec<_> = ahead.collect();
            if !absent.is_empty() && valid() {
                pages.load(&absent);
            }
            self.requested = window;
        }
        if let Some(next) = (remaining > 0 && self.leaves >= SHORT)
            .then(|| pages.try_optimistic(child(1)))
            .flatten()
        {
            next.view().prefetch();
        }
    }
}

/// How many of the node's keys are below `key`, which need not lie in the node's range.
fn keys_below(node: Node<'_>, key: &[u8]) -> usize {
    let prefix = node.prefix();
    match (0..prefix.len())
        .map(|at| key.get(at).copied().cmp(&Some(prefix.u8(at))))
        .find(|order| order.is_ne())
    {
        Some(std::cmp::Ordering::Less) => 0,
        Some(_) => node.count(),
        None => node.search(key).0,
    }
}
