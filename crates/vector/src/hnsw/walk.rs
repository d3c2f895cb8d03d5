//! The best-first walk over one layer, and the descent through those above it.
//!
//! The path of a walk never depends on what is resident, so neither do its results. The budget only
//! decides whether it goes along [edges](super::edges).

use super::Hnsw;
use super::beam::{Beam, Candidate};
use super::hop::Hopper;
use super::layers::{Layers, SPARE};
use super::lead::{Done, Lead};
use super::scratch::{Leg, Scratch};
use crate::config::Metric;
use crate::records::{GROUP, Stream};
use crate::ruler::{Measure, Ruler};
use crate::store::Nodes;
use calico_pool::{Pages, Result};

/// Out of memory, the lists of this many of the best candidates are read at once. More would hide
/// more latency, but read more lists that turn out not to be needed.
const READS_IN_FLIGHT: usize = 4;

/// The next candidate is expanded while this many of the last one's neighbours are still to be
/// measured, so that the processor never waits for memory with nothing to do.
const OVERLAP: usize = 12;

/// A hop costs as much as measuring this many nodes.
const HOP_COST: usize = 6;

/// The descents that are tried after a greedy one: how many candidates each keeps, and the gap (see
/// `distance_if_lost`) that calls for it.
const WIDE_DESCENTS: [(usize, f32); 2] = [(32, 4.0), (128, 8.0)];
/// The walk then starts from this many of them.
const STARTS: usize = 8;
/// Candidates are about as far as the nearest up to this factor.
const ABOUT_AS_FAR: f32 = 1.3;

impl<P: Pages> Hnsw<'_, P> {
    /// Fills the beam with the nearest nodes of a layer, coming from the top. False if it gave up.
    ///
    /// Between clusters that lie far apart, a greedy descent has no slope to follow, and may end in
    /// the wrong one. If it looks so, a wide descent tries for a better start.
    pub(super) fn find<R: Ruler>(
        &self,
        ruler: &R,
        entry: u32,
        leg: Leg<'_>,
        lead: Lead,
        scratch: &mut Scratch,
    ) -> Result<bool> {
        let mut walker = self.walker(ruler, entry, scratch);
        let walked = lead.has_walked();
        match lead.0 {
            Done::Nothing => walker.descend(Leg::new(leg.level, 1), |_| {})?,
            Done::Descent(slot) => walker.scratch.beam.start_at(slot),
            Done::Walk(beam) => walker.scratch.beam = beam,
        }
        if !walked && !walker.walk(leg)? {
            return Ok(false);
        }
        for (width, gap) in WIDE_DESCENTS {
            let Some(reached) = self.distance_if_lost(ruler, gap, &walker.scratch.beam)? else {
                break;
            };
            let found = std::mem::take(&mut walker.scratch.beam);
            walker.descend(Leg::new(leg.level, width), |_| {})?;
            if walker.scratch.beam.candidates.first().is_some_and(|start| start.distance < reached)
            {
                walker.scratch.beam.candidates.truncate(STARTS);
                if !walker.walk(leg)? {
                    return Ok(false);
                }
            } else {
                walker.scratch.beam = found;
            }
        }
        Ok(true)
    }

    /// The distance of the nearest candidate, if the best ones are all about as far, and `gap` times
    /// nearer to one another. That is how a cluster looks from outside.
    fn distance_if_lost<R: Ruler>(&self, ruler: &R, gap: f32, beam: &Beam) -> Result<Option<f32>> {
        let Some([first, .., last]) = beam.candidates.first_chunk::<STARTS>() else {
            return Ok(None);
        };
        if self.store.config.metric == Metric::InnerProduct {
            // Inner products do not say how near two rows are, but they are all alike in such a cluster.
            let spread = beam.candidates[beam.candidates.len() - 1].distance - first.distance;
            return Ok((gap * spread < 0.2 * first.distance.abs()).then_some(first.distance));
        } else if last.distance > ABOUT_AS_FAR * first.distance {
            return Ok(None);
        }
        let best = &beam.candidates[..beam.candidates.len().min(2 * STARTS)];
        // The nearest may be a stray from elsewhere, so the second gets its turn too.
        for at in 0..2 {
            let (from_one, mut close) = (self.aimed(ruler, best[at].slot)?, 0);
            for other in &best[at + 1..] {
                let distance = R::records(self.store)
                    .read(other.slot, |record| from_one.measure(record).distance)?;
                close += usize::from(gap * distance < first.distance);
            }
            // One may be a near copy.
            if close >= 2 {
                return Ok(Some(first.distance));
            }
        }
        Ok(None)
    }

    #[inline]
    pub(super) fn walker<'a, R: Ruler>(
        &'a self,
        ruler: &'a R,
        entry: u32,
        scratch: &'a mut Scratch,
    ) -> Walker<'a, P, R> {
        let stream = Stream::new(R::records(self.store));
        Walker {
            layers: self.layers,
            nodes: self.store.nodes.as_ref(),
            slots: self.store.slots(),
            ruler,
            entry,
            stream,
            scratch,
            paused: false,
        }
    }
}

pub(super) struct Walker<'a, P: Pages, R> {
    layers: &'a Layers<P>,
    nodes: Option<&'a Nodes<P>>,
    /// How many slots get a bit in the visited set.
    pub slots: u32,
    ruler: &'a R,
    entry: u32,
    /// The nodes that have been seen and are yet to be measured.
    stream: Stream<'a, P>,
    pub scratch: &'a mut Scratch,
    paused: bool,
}

impl<P: Pages, R: Ruler> Walker<'_, P, R> {
    /// Walks from the entry node down to the layer above `to`'s, leaving the way in the beam.
    pub fn descend(&mut self, to: Leg<'_>, mut pass: impl FnMut(u32)) -> Result<()> {
        self.scratch.beam.reset(to.width);
        let top = self.layers.level_of(self.entry);
        // Hops cover the last stretch faster than a greedy walk on the first layer does.
        let skipped = u32::from(R::HOPS && to.width == 1 && to.level == 0);
        if R::HOPS && to.width == 1 {
            self.scratch.beam.start_at(self.entry);
        }
        for level in (to.level + 1 + skipped..=top).rev() {
            if level == top {
                self.walk(Leg { level, ..to })?;
            } else {
                // What lost on a higher layer would lose again, so it stays visited.
                self.scratch.beam.reopen();
                self.go_on(Leg { level, ..to })?;
            }
            self.scratch.beam.candidates.first().inspect(|nearest| pass(nearest.slot));
        }
        Ok(())
    }

    /// Fills the beam with the nearest nodes of a layer, starting from what the beam holds. The
    /// entry node is a start too, in case those were removed meanwhile. False if it gave up.
    fn walk(&mut self, leg: Leg<'_>) -> Result<bool> {
        if let Some(nodes) = self.nodes.filter(|_| R::HOPS && leg.level == 0) {
            return self.hop(nodes, leg);
        }
        self.begin(leg);
        self.go_on(leg)
    }

    /// The same along the edges of `nodes`. If too few of the nodes that it visits count, it starts
    /// again with a wider frontier.
    fn hop(&mut self, nodes: &Nodes<P>, leg: Leg<'_>) -> Result<bool> {
        let Scratch { beam, visited, links: starts, trail, tables } = self.scratch;
        starts.clear();
        starts.extend(
            beam.candidates.iter().map(|start| start.slot).chain(leg.hints.iter().copied()),
        );
        let edge_ruler = self.ruler.edge_ruler(nodes.layout.signs, tables);
        let mut hopper = Hopper { nodes, ruler: self.ruler, edge_ruler, visited, trail };
        let (mut width, mut budget) = (leg.frontier, leg.budget / HOP_COST);
        loop {
            hopper.visited.reset(self.slots);
            if !hopper.walk(starts, width, budget)? {
                return Ok(false);
            }
            hopper.trail.collect(beam, leg.width, |slot, measure| leg.counts(slot, measure.state));
            let (found, hops) = (beam.candidates.len(), hopper.trail.hops());
            if leg.filter.is_some() && found < leg.width.min(hops / 8) {
                // The rows that pass lie elsewhere, and only a beam finds its way among those that fail.
                self.begin(leg);
                return self.go_on(leg);
            } else if found >= leg.least
                || width >= 8 * hops.max(leg.width) && starts.contains(&self.entry)
            {
                return Ok(true);
            }
            starts.push(self.entry);
            (width, budget) =
                (width * (2 * leg.least / found.max(1)).min(8), budget.saturating_sub(hops));
        }
    }

    pub fn begin(&mut self, leg: Leg<'_>) {
        let Scratch { beam, visited, links, .. } = self.scratch;
        links.clear();
        links.extend(beam.candidates.iter().map(|candidate| candidate.slot).chain([self.entry]));
        links.extend(leg.hints);
        beam.reset(leg.width);
        visited.reset(self.slots);
        visited.keep_new(links);
        self.stream.push(links);
    }

    /// Measures what is waiting, and expands the beam until nothing in it is open. False if it
    /// gave up or paused.
    pub fn go_on(&mut self, leg: Leg<'_>) -> Result<bool> {
        let (mut seen, mut near) = (0, [(0, Measure::default()); GROUP]);
        let overlap = if leg.width == 1 { 0 } else { OVERLAP };
        loop {
            if leg.pauses && self.stream.waiting() <= overlap && self.pause(leg.level) {
                return Ok(false);
            } else if self.stream.waiting() <= overlap
                && let Some(slot) = self.scratch.beam.expand()
            {
                if seen > leg.budget {
                    return Ok(false);
                }
                seen += self.expand(slot, leg)?;
                continue;
            } else if self.stream.waiting() == 0 {
                return Ok(true);
            }
            // Those that come near enough are set aside without a branch, which would often be mispredicted.
            let (ruler, bound, mut count) = (self.ruler, self.scratch.beam.bound, 0);
            self.stream.pop(
                |one| ruler.measure(one),
                |group| ruler.measure_group(group),
                |slot, measure| {
                    near[count % GROUP] = (slot, measure);
                    count += usize::from(measure.distance < bound);
                },
            )?;
            near[..count].iter().for_each(|&(slot, measure)| self.consider(slot, measure, leg));
        }
    }

    /// Whether to stop because the next list is not at hand. It stops only once for each.
    #[cold]
    fn pause(&mut self, level: u32) -> bool {
        let next = self.scratch.beam.open().next();
        self.paused = !self.paused && next.is_some_and(|slot| !self.layers.prefetch(slot, level));
        self.paused
    }

    /// Takes a node into the beam if it belongs there, and starts on its list: on the list itself
    /// if the node is next, and otherwise on its translation.
    #[inline]
    fn consider(&mut self, slot: u32, measure: Measure, leg: Leg<'_>) {
        let beam = &mut self.scratch.beam;
        if measure.distance < beam.bound && measure.state.is_node() {
            if beam.insert(Candidate::new(slot, measure, leg.counts(slot, measure.state))) {
                self.layers.prefetch(slot, leg.level);
            } else {
                self.layers.prefetch_entry(slot, leg.level);
            }
        }
    }

    /// Asks for a node's unseen neighbours and gives their number. It also starts on the lists of
    /// the candidates after it.
    #[inline]
    fn expand(
        &mut self,
        slot: u32,
        Leg { level, pauses, links: enough, .. }: Leg<'_>,
    ) -> Result<usize> {
        let (Scratch { beam, visited, links, .. }, layers) = (&mut *self.scratch, self.layers);
        let next_at_hand = beam.open().take(2).all(|next| layers.prefetch(next, level));
        if !(pauses || next_at_hand && layers.prefetch(slot, level)) {
            layers.load([slot].into_iter().chain(beam.open()).take(READS_IN_FLIGHT), level);
        }
        layers.read_marked(slot, level, links)?;
        if enough < links.len() {
            links.truncate(enough.max(links.iter().filter(|&link| link & SPARE == 0).count()));
        }
        links.iter_mut().for_each(|link| *link &= !SPARE);
        visited.keep_new(links);
        self.stream.push(links);
        Ok(links.len())
    }
}
