//! Merging an underfull node with a sibling, and lowering the root.

use crate::BTree;
use crate::descent::{Family, Visit};
use crate::edit::Editor;
use crate::node::{Node, OVERHEAD, RETIRED, SLOTS, Stored, common_prefix};
use calico_pool::{Pages, Result, Snapshot};

/// A merge that loses a race this often is left to a later delete.
const ATTEMPTS: usize = 4;

pub(crate) fn is_underfull(node: Node<'_>) -> bool {
    node.free() >= (node.0.len() - SLOTS) * 2 / 3
}

enum Outcome {
    Merged,
    Unfit,
    Raced,
}

impl<P: Pages> BTree<P> {
    /// Merges the leaf of `key`, then its parent if that has become underfull, and so on.
    pub(crate) fn merge_upwards(&self, key: &[u8]) -> Result<()> {
        let (mut level, mut races) = (0, 0);
        while races < ATTEMPTS {
            let Family { parent, visit, .. } = self.family(key, level)?;
            let Some((parent, index)) = parent else { return self.lower_root() };
            if !is_underfull(visit.node()) {
                break;
            }
            // An only child has no sibling until its parent has merged.
            let count = parent.node().count();
            let mut outcome = if count == 0 { Outcome::Merged } else { Outcome::Unfit };
            for left in
                [index.checked_sub(1), Some(index).filter(|_| index < count)].into_iter().flatten()
            {
                if matches!(outcome, Outcome::Unfit) {
                    outcome = self.merge_pair(parent, left)?;
                }
            }
            match outcome {
                Outcome::Merged => level += 1,
                Outcome::Raced => races += 1,
                Outcome::Unfit => break,
            }
        }
        Ok(())
    }

    /// Moves child `index + 1` of `parent` into child `index`.
    fn merge_pair<'a>(&'a self, parent: Visit<'a, P>, index: usize) -> Result<Outcome> {
        let pair = self.step(&self.pages, &parent, index)?.zip(self.step(
            &self.pages,
            &parent,
            index + 1,
        )?);
        let Some((left, right)) = pair else { return Ok(Outcome::Raced) };
        let (boundary, mut prefix, mut other) = (parent.node().key(index), Vec::new(), Vec::new());
        left.node().prefix().append_to(&mut prefix);
        right.node().prefix().append_to(&mut other);
        prefix.truncate(common_prefix(&prefix, &other));
        if !fit_together([left.node(), right.node()], &boundary, prefix.len()) {
            return Ok(Outcome::Unfit);
        }

        let Some(mut above) = parent.snapshot.upgrade()? else { return Ok(Outcome::Raced) };
        let Some(mut into) = left.snapshot.upgrade()? else { return Ok(Outcome::Raced) };
        let Some(mut from) = right.snapshot.upgrade()? else { return Ok(Outcome::Raced) };
        let copy = into.to_vec();
        let (first, second) = (Node::of(&copy), Node::of(&from));
        let mut merged =
            Editor::init(&mut into, first.level(), &prefix, second.child(second.count()));
        merged.push_all(first, 0..first.count());
        if first.level() > 0 {
            merged.push(&boundary, Stored::inline(&first.child(first.count()).to_le_bytes()));
        }
        merged.push_all(second, 0..second.count());
        let mut above = Editor(&mut above);
        above.set_child(index + 1, left.page);
        above.remove(index);
        self.retire(right.page, &mut from).map(|()| Outcome::Merged)
    }

    /// While the root has one child, pulls that child into it.
    fn lower_root(&self) -> Result<()> {
        loop {
            let root = self.root()?;
            if root.node().level() == 0 || root.node().count() > 0 {
                return Ok(());
            }
            let Some(child) = self.step(&self.pages, &root, 0)? else { continue };
            let Some(mut into) = root.snapshot.upgrade()? else { continue };
            let Some(mut from) = child.snapshot.upgrade()? else { continue };
            into.copy_from_slice(&from);
            self.retire(child.page, &mut from)?;
        }
    }

    /// Writing to the node is what fails the reads and upgrades of those who are still in it.
    fn retire(&self, page: u32, node: &mut [u8]) -> Result<()> {
        node[0] = RETIRED;
        self.pages.free(page)
    }
}

/// Whether two siblings fit in one node, with some room left so that it does not split at once.
fn fit_together(nodes: [Node<'_>; 2], boundary: &[u8], prefix: usize) -> bool {
    let capacity = nodes[0].0.len() - SLOTS;
    let entries = |node: &Node<'_>| {
        let own_prefix = node.prefix().len();
        capacity.saturating_sub(node.free() + own_prefix)
            + node.count() * own_prefix.saturating_sub(prefix)
    };
    let pulled_down =
        if nodes[0].level() > 0 { OVERHEAD + boundary.len().saturating_sub(prefix) + 4 } else { 0 };
    let limit =
        if nodes.iter().any(|node| node.count() == 0) { capacity } else { capacity * 7 / 8 };
    prefix + nodes.iter().map(entries).sum::<usize>() + pulled_down <= limit
}
