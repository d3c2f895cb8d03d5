//! Keeping the codes of a node's edges in step with its list on the bottom layer.
//!
//! The lanes of a node's record change only under the latch of its list, so they always hold the same
//! links. Their codes are made beforehand, unlatched. One that was made from a vector that has since
//! been replaced gives a poor estimate, and nothing worse.

use super::Hnsw;
use super::layers::SPARE;
use crate::codec::node::{NewEdges, Start};
use crate::codec::row::NONE;
use crate::store::Nodes;
use calico_pool::{Pages, Result};

/// In place of a fresh link: the edges are left as they are, since a build [codes them all](Hnsw::code_edges) later.
pub(super) const UNCODED: u32 = NONE - 1;

/// The slots of `links` that are not among `others`, which mostly has the same ones in the same order.
fn difference(links: &[u32], others: &[u32]) -> Vec<u32> {
    let (mut next, mut missing) = (0, Vec::new());
    for link in links.iter().map(|link| link & !SPARE) {
        if others.get(next).is_some_and(|other| other & !SPARE == link) {
            next += 1;
        } else if let Some(at) = others.iter().position(|other| other & !SPARE == link) {
            next = at + 1;
        } else {
            missing.push(link);
        }
    }
    missing
}

impl<P: Pages> Nodes<P> {
    fn code_edges(&self, slot: u32, links: &[u32]) -> Result<NewEdges> {
        let (anchors, mut anchor) = (&self.anchors, vec![0; self.anchors.size()]);
        let mut edges = NewEdges::default();
        if links.iter().filter(|&&link| !anchors.prefetch(link)).count() > 1 {
            anchors.load(links.iter().copied());
        }
        anchors.read(slot, |stored| stored.copy_to(0, &mut anchor))?;
        let from = Start::new(&anchor);
        for &link in links {
            anchors.read(link, |stored| stored.copy_to(0, &mut anchor))?;
            self.layout.code(&from, link, &anchor, &mut edges);
        }
        Ok(edges)
    }
}

impl<P: Pages> Hnsw<'_, P> {
    /// Applies `change` to a list, again and again until no other thread has changed it meanwhile. The
    /// result must fit the layer's width. An edge to `fresh` is coded even if it has a lane, which may
    /// be from an earlier vector in that slot.
    pub(super) fn edit(
        &self,
        (slot, level): (u32, u32),
        fresh: u32,
        mut change: impl FnMut(&mut Vec<u32>) -> Result<()>,
    ) -> Result<()> {
        let nodes = self.store.kept_nodes().filter(|_| level == 0 && fresh != UNCODED);
        let mut before = Vec::new();
        loop {
            self.layers.read_marked(slot, level, &mut before)?;
            let mut after = Vec::with_capacity(before.len() + 1);
            after.extend_from_slice(&before);
            change(&mut after)?;
            let mut lanes = None;
            if let Some(nodes) = nodes {
                let (mut gone, mut added) =
                    (difference(&before, &after), difference(&after, &before));
                if !added.contains(&fresh) && after.contains(&fresh) {
                    gone.push(fresh);
                    added.push(fresh);
                }
                if gone.len() + added.len() > 0 {
                    lanes = Some((nodes, gone, nodes.code_edges(slot, &added)?));
                }
            }
            let write_lanes = || match &lanes {
                Some((nodes, gone, new)) => {
                    nodes.records.update(slot, |node| nodes.layout.replace(node, gone, new))
                }
                None => Ok(()),
            };
            if after == before && lanes.is_none()
                || self.layers.replace(slot, level, (&before, &after), write_lanes)?
            {
                return Ok(());
            }
        }
    }

    /// Empties the lists of a slot.
    pub(super) fn clear(&self, slot: u32) -> Result<()> {
        (0..=self.layers.level_of(slot)).try_for_each(|level| {
            self.edit((slot, level), NONE, |links| {
                links.clear();
                Ok(())
            })
        })
    }

    /// Codes all the edges of a node whose list was written directly. Nothing may change it meanwhile.
    pub(super) fn code_edges(&self, slot: u32) -> Result<()> {
        let (Some(nodes), mut links) = (self.store.kept_nodes(), Vec::new()) else { return Ok(()) };
        self.layers.read(slot, 0, &mut links)?;
        let edges = nodes.code_edges(slot, &links)?;
        nodes.records.update(slot, |node| nodes.layout.fill(node, &edges))
    }
}
