//! Removing a vector, and mending the graph around its node.
//!
//! Nodes do not know who links to them. Nearly all who do are found by searching for the node's own
//! vector, as in IP-DiskANN (Xu et al.). Each of them gets a link to one of the node's neighbours in
//! its place, and each neighbour gets a new link to itself, so that none is cut off.

use super::Hnsw;
use super::layers::SPARE;
use super::scratch::{Scratch, WalkParams};
use super::select::Gathered;
use crate::codec::Origin;
use crate::codec::row::{NONE, State};
use crate::codec::scorer::{CodeScorer, NodeScorer, Scorer};
use calico_pool::{Pages, Result};

impl<P: Pages> Hnsw<'_, P> {
    pub fn remove(&self, slot: u32) -> Result<()> {
        let Some(node) = self.leave_chain(slot)? else { return Ok(()) };
        let changing = self.graph.changing.read();
        // Nobody makes a ghost without twins the entry, so this cannot become true later.
        if self.store.entry() != Some(node) {
            return self.unlink(node);
        }
        drop(changing);
        let _alone = self.graph.changing.write();
        self.unlink(node)?;
        match self.store.entry() == Some(node) {
            true if self.store.first_unlinked().is_some() => self.unlink_all(),
            true => self.set_entry(self.highest_node()?),
            false => Ok(()),
        }
    }

    /// Takes the vector out of sight. Gives the node, if any, that now stands for no vector.
    fn leave_chain(&self, slot: u32) -> Result<Option<u32>> {
        let (store, _chains) = (self.store, self.graph.twins.lock());
        let header = store.header(slot)?;
        if header.state != State::Twin {
            store.update_header(slot, |header| header.state = State::Ghost)?;
            return Ok((header.next == NONE).then_some(slot));
        }
        if header.next != NONE {
            store.update_header(header.next, |next| next.previous = header.previous)?;
        }
        let mut orphan = None;
        store.update_header(header.previous, |previous| {
            previous.next = header.next;
            match previous.state {
                State::Head if header.next == NONE => previous.state = State::Live,
                State::Ghost if header.next == NONE => orphan = Some(header.previous),
                _ => {}
            }
        })?;
        store.release(slot).map(|()| orphan)
    }

    /// Whether a slot is a node that is not on its way out.
    pub(super) fn is_staying(&self, slot: u32) -> Result<bool> {
        let header = self.store.header(slot)?;
        Ok(header.state.is_node() && (header.state != State::Ghost || header.next != NONE))
    }

    pub(super) fn highest_node(&self) -> Result<u32> {
        let mut best = None;
        for slot in 0..self.store.slots() {
            let level = self.layers.level_of(slot);
            if best.is_none_or(|(top, _)| level > top)
                && self.is_node(slot)?
                && self.is_staying(slot)?
            {
                best = Some((level, slot));
            }
        }
        Ok(best.map_or(NONE, |(_, slot)| slot))
    }

    fn unlink(&self, node: u32) -> Result<()> {
        if !self.is_in_bulk_removal() {
            self.bridge_over(node, &self.store.rows.read(node, |row| self.store.vector_of(row))?)?;
        }
        self.store.release(node)
    }

    /// Makes the graph do without a node that has this vector.
    pub(super) fn bridge_over(&self, node: u32, vector: &[f32]) -> Result<()> {
        let Some(entry) = self.store.entry() else { return Ok(()) };
        let origin = &self.store.origin(vector, self.store.nodes_fit());
        (0..=self.layers.level_of(node).min(self.layers.level_of(entry))).try_for_each(|level| {
            Scratch::with(|scratch| match self.has_edges(origin) {
                true => self.mend::<NodeScorer>(origin, entry, node, level, scratch),
                false => self.mend::<CodeScorer>(origin, entry, node, level, scratch),
            })
        })
    }

    /// Finds the node's surroundings on one layer with `R` or a finer scorer, and bridges it.
    fn mend<R: Scorer>(
        &self,
        origin: &Origin<'_>,
        entry: u32,
        node: u32,
        level: u32,
        scratch: &mut Scratch,
    ) -> Result<()> {
        let scorer = R::new(origin);
        let config = &self.store.config;
        let params = WalkParams::new(level, config.ef_construction.max(config.m));
        self.find(&scorer, entry, WalkParams { hints: &[node], ..params }, scratch)?;
        match self.is_too_coarse_to_link(&scorer, scratch) {
            true => self.mend::<R::Finer>(origin, entry, node, level, scratch),
            false => self.bridge(&scorer, node, level, scratch),
        }
    }

    /// Replaces the links into and out of `node`, whose surroundings are in the beam.
    fn bridge<R: Scorer>(
        &self,
        scorer: &R,
        node: u32,
        level: u32,
        scratch: &Scratch,
    ) -> Result<()> {
        let (mut targets, mut links) = (Vec::new(), Vec::new());
        self.layers.read_marked(node, level, &mut targets)?;
        let firm = targets.partition_point(|link| link & SPARE == 0);
        targets.iter_mut().for_each(|link| *link &= !SPARE);
        let mut around: Vec<_> = scratch.beam.candidates.iter().map(|other| other.slot).collect();
        around.retain(|slot| *slot != node && !targets.contains(slot));
        let count = targets.len();
        around.splice(..0, targets);
        let around = self.gather::<R>(around)?;
        let mut scorer = scorer.clone();

        for (at, &slot) in around.slots.iter().enumerate() {
            scorer.aim(around.record(at));
            if !scorer.measure(around.record(at).into()).state.is_node() {
                continue;
            }
            self.layers.read(slot, level, &mut links)?;
            if links.contains(&node) {
                self.edit((slot, level), NONE, |links| {
                    let Some(at) = links.iter().position(|link| link & !SPARE == node) else {
                        return Ok(());
                    };
                    let is_new =
                        |other| other != slot && links.iter().all(|link| link & !SPARE != other);
                    match nearest(&scorer, &around, count, is_new) {
                        Some(substitute) => links[at] = links[at] & SPARE | substitute,
                        None => drop(links.remove(at)),
                    }
                    Ok(())
                })?;
            }
            if at < firm
                && let Some(source) =
                    nearest(&scorer, &around, around.slots.len(), |other| other != slot)
            {
                self.link(&scorer, source, slot, level)?;
            }
        }
        Ok(())
    }
}

/// The nearest node among the first `count` that is `eligible`.
fn nearest<R: Scorer>(
    scorer: &R,
    among: &Gathered,
    count: usize,
    eligible: impl Fn(u32) -> bool,
) -> Option<u32> {
    let slots = among.slots[..count].iter().enumerate().filter(|&(_, &slot)| eligible(slot));
    let measures = slots.map(|(at, &slot)| (scorer.measure(among.record(at).into()), slot));
    let nodes = measures.filter(|(measure, _)| measure.state.is_node());
    nodes.min_by(|a, b| a.0.distance.total_cmp(&b.0.distance)).map(|(_, slot)| slot)
}
