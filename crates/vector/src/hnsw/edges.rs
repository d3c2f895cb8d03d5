//! Keeping the codes of a node's edges in step with its list on the bottom layer.
//!
//! The lanes of a node's record change only under the latch of its list, so they always hold the same
//! links. Their codes are made beforehand, unlatched. One that was made from a vector that has since
//! been replaced gives a poor estimate, and nothing worse.

use super::Hnsw;
use super::layers::SPARE;
use crate::code;
use crate::crew::{Crew, part_of};
use crate::node::{NewEdges, Start};
use crate::row::{self, NONE};
use crate::store::Nodes;
use calico_pool::{Pages, Result, View};
use std::ops::Range;

/// The slots of one job.
pub(super) const TOGETHER: u32 = 256;

pub(super) fn stretch(job: usize, slots: u32) -> Range<u32> {
    job as u32 * TOGETHER..slots.min((job as u32 + 1) * TOGETHER)
}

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

    fn replace_edges(&self, slot: u32, gone: &[u32], new: &NewEdges) -> Result<()> {
        self.records.update(slot, |node| self.layout.replace(node, gone, new))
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
        let Some(nodes) = self.store.kept_nodes().filter(|_| level == 0) else {
            return self.layers.edit(slot, level, change);
        };
        let mut before = Vec::new();
        loop {
            self.layers.read_marked(slot, 0, &mut before)?;
            let mut after = Vec::with_capacity(before.len() + 1);
            after.extend_from_slice(&before);
            change(&mut after)?;
            let (mut gone, mut added) = (difference(&before, &after), difference(&after, &before));
            if !added.contains(&fresh) && after.contains(&fresh) {
                gone.push(fresh);
                added.push(fresh);
            }
            if after == before && added.is_empty() {
                return Ok(());
            }
            let edges = nodes.code_edges(slot, &added)?;
            if self
                .layers
                .replace(slot, 0, (&before, &after), || nodes.replace_edges(slot, &gone, &edges))?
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

    /// Gives the nodes of a graph that has none their records. Nothing may change it meanwhile.
    pub fn code_all_edges(&self, share: Range<f32>, crew: &mut dyn Crew) -> Result<()> {
        let (store, slots) = (self.store, self.store.slots());
        let Some(nodes) = store.kept_nodes() else { return Ok(()) };
        let jobs = slots.div_ceil(TOGETHER) as usize;
        nodes.records.grow(slots)?;
        crew.run(part_of(&share, 0.0..0.3), jobs, &|job| {
            let read = |row: View<'_>| (row::state(row), store.vector_of(row));
            store.rows.scan(stretch(job, slots), read, |slot, (state, vector)| {
                let anchor = code::encode(store.ready(&vector, true).origin().rotated, state);
                nodes.anchors.update(slot, |stored| stored.copy_from_slice(&anchor))
            })
        })?;
        crew.run(part_of(&share, 0.3..1.0), jobs, &|job| {
            stretch(job, slots).try_for_each(|slot| self.code_edges(slot))
        })
    }
}
