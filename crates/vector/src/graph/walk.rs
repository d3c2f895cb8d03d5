//! The best-first walk over one layer, and the descent through those above it.
//!
//! The path of a walk never depends on what is resident, so neither do its results. The budget only
//! decides whether it goes along [edges](super::edges).

use super::Hnsw;
use super::beam::{Beam, Candidate};
use super::hop::Hopper;
use super::layers::Layers;
use super::scratch::{Scratch, WalkParams};
use super::tuning::{
    ABOUT_AS_FAR, CROWD_GAP, CROWD_WIDTH, HOP_COST, OVERLAP, READS_IN_FLIGHT, STARTS, WIDE_DESCENTS,
};
use crate::codec::Form;
use crate::codec::scorer::{Measure, Scorer};
use crate::config::Metric;
use crate::records::{GROUP, Stream};
use crate::store::Nodes;
use calico_pool::{Pages, Result};

impl<P: Pages> Hnsw<'_, P> {
    /// Fills the beam with the nearest nodes of a layer, coming from the top. False if it gave up.
    ///
    /// Between clusters that lie far apart, a greedy descent has no slope to follow, and may end in
    /// the wrong one. If it looks so, a wide descent tries for a better start. A crowd of near
    /// copies fills a narrow walk, so one that ends outside such a crowd goes on more widely.
    pub(super) fn find<R: Scorer>(
        &self,
        scorer: &R,
        entry: u32,
        params: WalkParams<'_>,
        scratch: &mut Scratch,
    ) -> Result<bool> {
        let (store, stream) = (self.store, Stream::new(self.store.records(R::FORM)));
        let nodes = store.nodes.as_ref().filter(|_| R::FORM == Form::Node);
        let mut walker = Walker {
            layers: self.layers,
            nodes,
            slots: store.slots(),
            scorer,
            entry,
            stream,
            scratch,
        };
        walker.descend(params, 1)?;
        if !walker.walk(params)? {
            return Ok(false);
        }
        for (width, gap) in WIDE_DESCENTS {
            let Some(reached) = self.distance_if_lost(scorer, gap, &walker.scratch.beam)? else {
                return Ok(true);
            };
            let found = std::mem::take(&mut walker.scratch.beam);
            walker.descend(params, width)?;
            if walker.scratch.beam.candidates.first().is_some_and(|start| start.distance < reached)
            {
                walker.scratch.beam.candidates.truncate(STARTS);
                if !walker.walk(params)? {
                    return Ok(false);
                }
            } else {
                walker.scratch.beam = found;
            }
        }
        if params.width < CROWD_WIDTH
            && self.store.config.metric != Metric::InnerProduct
            && self.distance_if_lost(scorer, CROWD_GAP, &walker.scratch.beam)?.is_some()
        {
            return walker.walk(WalkParams {
                width: CROWD_WIDTH,
                frontier: 2 * CROWD_WIDTH,
                ..params
            });
        }
        Ok(true)
    }

    /// The distance of the nearest candidate, if the best ones are all about as far, and `gap` times
    /// nearer to one another. That is how a cluster looks from outside.
    fn distance_if_lost<R: Scorer>(
        &self,
        scorer: &R,
        gap: f32,
        beam: &Beam,
    ) -> Result<Option<f32>> {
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
            let (from_one, mut close) = (self.aimed(scorer, best[at].slot)?, 0);
            for other in &best[at + 1..] {
                let distance = self
                    .store
                    .records(R::FORM)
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
}

struct Walker<'a, P: Pages, R> {
    layers: &'a Layers<P>,
    nodes: Option<&'a Nodes<P>>,
    /// How many slots get a bit in the visited set.
    slots: u32,
    scorer: &'a R,
    entry: u32,
    /// The nodes that have been seen and are yet to be measured.
    stream: Stream<'a, P>,
    scratch: &'a mut Scratch,
}

impl<P: Pages, R: Scorer> Walker<'_, P, R> {
    /// Walks from the entry node down to the layer above the `walk`'s, and leaves so many candidates in the beam.
    fn descend(&mut self, walk: WalkParams<'_>, width: usize) -> Result<()> {
        let to = WalkParams { left_out: walk.left_out, ..WalkParams::new(walk.level, width) };
        self.scratch.beam.reset(to.width);
        let top = self.layers.level_of(self.entry);
        // Hops cover the last stretch faster than a greedy walk on the first layer does.
        let skipped = u32::from(self.nodes.is_some() && to.width == 1 && to.level == 0);
        if self.nodes.is_some() && to.width == 1 {
            self.scratch.beam.start_at(self.entry);
        }
        for level in (to.level + 1 + skipped..=top).rev() {
            if level == top {
                self.walk(WalkParams { level, ..to })?;
            } else {
                // What lost on a higher layer would lose again, so it stays visited.
                self.scratch.beam.reopen();
                self.go_on(WalkParams { level, ..to })?;
            }
        }
        Ok(())
    }

    /// Fills the beam with the nearest nodes of a layer, starting from what the beam holds. The
    /// entry node is a start too, in case those were removed meanwhile. False if it gave up.
    fn walk(&mut self, params: WalkParams<'_>) -> Result<bool> {
        if let Some(nodes) = self.nodes.filter(|_| params.level == 0) {
            return self.hop(nodes, params);
        }
        self.begin(params);
        self.go_on(params)
    }

    /// The same along the edges of `nodes`. If too few of the nodes that it visits count, it starts
    /// again with a wider frontier.
    fn hop(&mut self, nodes: &Nodes<P>, params: WalkParams<'_>) -> Result<bool> {
        let Scratch { beam, visited, links: starts, trail, tables } = self.scratch;
        starts.clear();
        starts.extend(
            beam.candidates.iter().map(|start| start.slot).chain(params.hints.iter().copied()),
        );
        let edge_scorer = self.scorer.edge_scorer(nodes.layout.signs, tables);
        let mut hopper = Hopper { nodes, scorer: self.scorer, edge_scorer, visited, trail };
        let (mut factor, mut budget) = (1, params.budget / HOP_COST);
        loop {
            hopper.visited.reset(self.slots, params.left_out);
            if !hopper.walk(starts, factor * params.frontier, budget)? {
                return Ok(false);
            }
            let hops = hopper.trail.hops();
            // Among twins, a node that fails the filter may stand for a row that passes.
            let filter = params.filter.filter(|_| !hopper.trail.has_met_twins());
            hopper.glean(factor * params.gleaned, filter)?;
            hopper.trail.keep(|slot, measure| params.counts(slot, measure.state));
            hopper.trail.collect(beam, params.width);
            let found = beam.candidates.len();
            if found >= params.least
                || factor * params.frontier >= 8 * hops && starts.contains(&self.entry)
            {
                return Ok(true);
            } else if params.filter.is_some() && (factor > 1 || 4 * found < params.least) {
                // The rows that pass lie elsewhere, and only a beam finds its way among those that fail.
                self.begin(params);
                return self.go_on(params);
            }
            starts.push(self.entry);
            factor *= (2 * params.least / found.max(1)).min(8);
            budget = budget.saturating_sub(hops);
        }
    }

    fn begin(&mut self, params: WalkParams<'_>) {
        let Scratch { beam, visited, links, .. } = self.scratch;
        links.clear();
        links.extend(beam.candidates.iter().map(|candidate| candidate.slot).chain([self.entry]));
        links.extend(params.hints);
        beam.reset(params.width);
        visited.reset(self.slots, params.left_out);
        visited.keep_new(links);
        self.stream.push(links);
    }

    /// Measures what is waiting, and expands the beam until nothing in it is open. False if it
    /// gave up.
    fn go_on(&mut self, params: WalkParams<'_>) -> Result<bool> {
        let (mut seen, mut near) = (0, [(0, Measure::default()); GROUP]);
        let overlap = if params.width == 1 { 0 } else { OVERLAP };
        loop {
            if self.stream.waiting() <= overlap
                && let Some(slot) = self.scratch.beam.expand()
            {
                if seen > params.budget {
                    return Ok(false);
                }
                seen += self.expand(slot, params.level)?;
                continue;
            } else if self.stream.waiting() == 0 {
                return Ok(true);
            }
            // Those that come near enough are set aside without a branch, which would often be mispredicted.
            let (scorer, bound, mut count) = (self.scorer, self.scratch.beam.bound, 0);
            self.stream.pop(
                |one| scorer.measure(one),
                |group| scorer.measure_group(group),
                |slot, measure| {
                    near[count % GROUP] = (slot, measure);
                    count += usize::from(measure.distance < bound);
                },
            )?;
            near[..count].iter().for_each(|&(slot, measure)| self.consider(slot, measure, params));
        }
    }

    /// Takes a node into the beam if it belongs there, and starts on its list: on the list itself
    /// if the node is next, and otherwise on its translation.
    #[inline]
    fn consider(&mut self, slot: u32, measure: Measure, params: WalkParams<'_>) {
        let beam = &mut self.scratch.beam;
        if measure.distance < beam.bound && measure.state.is_node() {
            if beam.insert(Candidate::new(slot, measure, params.counts(slot, measure.state))) {
                self.layers.prefetch(slot, params.level);
            } else {
                self.layers.prefetch_entry(slot, params.level);
            }
        }
    }

    /// Asks for a node's unseen neighbours and gives their number. It also starts on the lists of
    /// the candidates after it.
    #[inline]
    fn expand(&mut self, slot: u32, level: u32) -> Result<usize> {
        let (Scratch { beam, visited, links, .. }, layers) = (&mut *self.scratch, self.layers);
        let next_at_hand = beam.open().take(2).all(|next| layers.prefetch(next, level));
        if !(next_at_hand && layers.prefetch(slot, level)) {
            layers.load([slot].into_iter().chain(beam.open()).take(READS_IN_FLIGHT), level);
        }
        layers.read(slot, level, links)?;
        visited.keep_new(links);
        self.stream.push(links);
        Ok(links.len())
    }
}
