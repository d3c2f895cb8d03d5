//! Checking a tree's structure.

use crate::descent::{Fences, range_prefix};
use crate::edit::size_of_slot;
use crate::node::{HEAP, HINTS, HINTS_AT, Node, SLOT, SLOTS, head, hint_spacing};
use crate::overflow::Chain;
use crate::{BTree, ROOT};
use calico_pool::{Pages, Result};
use roaring::RoaringBitmap;

impl<P: Pages> BTree<P> {
    /// Checks every node, and that each page is either used once or free. Gives the number of keys.
    /// Nothing may change the tree meanwhile.
    pub fn check(&self) -> Result<u64> {
        let mut used = RoaringBitmap::new();
        let keys = self.check_node(ROOT, None, &Fences::default(), &mut used)?;
        let mut pages = (0..self.pages.page_count()).map(|page| page as u32);
        match pages.find(|&page| !used.contains(page) && !self.pages.is_free(page)) {
            Some(page) => {
                Err(self.pages.damaged(page, "it is leaked: neither in the tree nor free"))
            }
            None => Ok(keys),
        }
    }

    fn claim(&self, page: u32, used: &mut RoaringBitmap) -> Result<()> {
        match used.insert(page)
            && !self.pages.is_free(page)
            && u64::from(page) < self.pages.page_count()
        {
            true => Ok(()),
            false => Err(self.pages.damaged(page, "it is used twice, or used and not allocated")),
        }
    }

    fn check_node(
        &self,
        page: u32,
        level: Option<u8>,
        fences: &Fences,
        used: &mut RoaringBitmap,
    ) -> Result<u64> {
        self.claim(page, used)?;
        let copy = self.passing.shared(page)?.to_vec();
        let node = Node::of(&copy);
        flaw(node, level, fences).map_or(Ok(()), |flaw| Err(self.pages.damaged(page, flaw)))?;
        if node.level() == 0 {
            for stored in
                (0..node.count()).map(|slot| node.stored(slot)).filter(|stored| stored.overflow)
            {
                self.runs(Chain::of(stored), |first, others| {
                    others.iter().chain([&first]).try_for_each(|&page| self.claim(page, used))
                })?;
            }
            return Ok(node.count() as u64);
        }
        let (children, mut keys): (Vec<_>, _) =
            ((0..=node.count()).map(|index| node.child(index)).collect(), 0);
        for (index, &child) in children.iter().enumerate() {
            if index % 32 == 0 {
                self.passing.load(&children[index..children.len().min(index + 64)]);
            }
            let mut fences = fences.clone();
            fences.narrow(node, index);
            keys += self.check_node(child, Some(node.level() - 1), &fences, used)?;
        }
        Ok(keys)
    }
}

fn flaw(node: Node<'_>, level: Option<u8>, fences: &Fences) -> Option<&'static str> {
    let (count, spacing, mut prefix) = (node.count(), hint_spacing(node.count()), Vec::new());
    node.prefix().append_to(&mut prefix);
    let mut records: Vec<_> =
        (0..count).map(|slot| (node.record(slot).0, size_of_slot(node, slot) - SLOT)).collect();
    records.extend([(0, SLOTS + SLOT * count), (node.0.len() - prefix.len(), prefix.len())]);
    records.sort_unstable();
    let used: usize = records.iter().map(|record| record.1).sum();
    let keys: Vec<_> = (0..count).map(|slot| node.key(slot)).collect();
    let inside = |key: &Vec<u8>| {
        *key >= fences.lower && fences.upper.as_ref().is_none_or(|upper| key < upper)
    };
    let flaws = [
        (level.is_some_and(|level| level != node.level()), "it is not a node of the right level"),
        (records.windows(2).any(|pair| pair[0].0 + pair[0].1 > pair[1].0), "its records overlap"),
        (
            used + node.free() != node.0.len() || records[1].0 < node.field(HEAP),
            "it miscounts its free space",
        ),
        (
            !range_prefix(&fences.lower, fences.upper.as_deref()).starts_with(&prefix),
            "its prefix is not that of its range",
        ),
        (keys.windows(2).any(|pair| pair[0] >= pair[1]), "its keys are out of order"),
        (!keys.iter().all(inside), "it has a key outside its range"),
        (
            (0..count).any(|slot| node.head(slot) != head(&keys[slot][prefix.len()..])),
            "a head does not match its key",
        ),
        (
            spacing > 0
                && (0..HINTS)
                    .any(|hint| node.0.u32(HINTS_AT + 4 * hint) != node.head(spacing * (hint + 1))),
            "a hint is wrong",
        ),
    ];
    flaws.into_iter().find(|flaw| flaw.0).map(|flaw| flaw.1)
}
