//! Searching the graph.

use super::Hnsw;
use super::scratch::{Scratch, WalkParams};
use super::tuning::{
    COST_OF_A_CANDIDATE, FEW_HITS, FRONTIER_PER_EF, FRONTIER_POWER, GLEANED_PER_EF,
    GLEANED_PER_HIT, GLEANED_POWER, HOP_COST, LEAST_FRONTIER, LEAST_RERANK_DEVIATIONS,
    RERANK_DEVIATIONS,
};
use crate::codec::Origin;
use crate::codec::scorer::{CodeScorer, ExactScorer, NodeScorer, Scorer};
use crate::config::{Search, Walk};
use crate::shortlist::Shortlist;
use calico_pool::{Pages, Result};

impl<P: Pages> Hnsw<'_, P> {
    /// What a walk is expected to cost, in codes scanned, if that is less than scanning the `matches`.
    pub fn walk_cost(&self, search: &Search, matches: usize) -> Option<usize> {
        let cost = match search.walk == Walk::Edges && self.store.nodes_fit() {
            true => {
                let (frontier, gleaned) = self.widths(search, matches);
                frontier * HOP_COST + gleaned
            }
            // To keep enough that pass, a beam keeps those that fail in proportion.
            false => {
                search.width() * COST_OF_A_CANDIDATE * self.store.stored() as usize / matches.max(1)
            }
        };
        Some(cost).filter(|&cost| {
            cost < self.store.scan_cost(matches) && self.store.first_unlinked().is_none()
        })
    }

    /// A frontier and a gleaning that find about as many of the nearest of the `matches` as a beam of `ef` does.
    fn widths(&self, search: &Search, matches: usize) -> (usize, usize) {
        let thinning = (self.store.stored() as f32 / matches.max(1) as f32).max(1.0);
        let (effort, k) = (search.ef.max(search.k / 2) as f32, search.k as f32);
        let frontier = (FRONTIER_PER_EF * effort).max(LEAST_FRONTIER);
        if k * thinning <= FEW_HITS {
            return ((frontier * thinning) as usize, 0);
        }
        let gleaned =
            (GLEANED_PER_EF * effort + GLEANED_PER_HIT * k) * thinning.powf(GLEANED_POWER);
        ((frontier * thinning.powf(FRONTIER_POWER)) as usize, gleaned as usize)
    }

    /// Offers the shortlist what a walk finds. False if scanning the `matches` is the better way.
    pub fn search(
        &self,
        origin: &Origin<'_>,
        search: &Search,
        matches: usize,
        shortlist: &mut Shortlist<'_, P>,
    ) -> Result<bool> {
        let Some((entry, expected)) = self.store.entry().zip(self.walk_cost(search, matches))
        else {
            return Ok(false);
        };
        let budget =
            if shortlist.filter.is_some() { matches.min(8 * expected) } else { usize::MAX };
        let (frontier, gleaned) = self.widths(search, matches);
        let params = WalkParams {
            filter: shortlist.filter,
            left_out: shortlist.left_out,
            frontier,
            gleaned,
            least: search.k.max(search.width() / 4),
            budget,
            ..WalkParams::new(0, search.width())
        };
        Scratch::with(|scratch| {
            if search.walk == Walk::Exact {
                return self.collect::<ExactScorer>(origin, entry, params, shortlist, scratch);
            } else if self.has_edges(origin) {
                match self.collect::<NodeScorer>(origin, entry, params, shortlist, scratch) {
                    // The records were given up meanwhile, so a new node had none.
                    Err(_) if self.store.kept_nodes().is_none() => shortlist.clear(),
                    outcome => return outcome,
                }
            }
            self.collect::<CodeScorer>(origin, entry, params, shortlist, scratch)
        })
    }

    /// Walks with `R` or a finer scorer, and offers the shortlist the result. False if it gave up.
    fn collect<R: Scorer>(
        &self,
        origin: &Origin<'_>,
        entry: u32,
        params: WalkParams<'_>,
        shortlist: &mut Shortlist<'_, P>,
        scratch: &mut Scratch,
    ) -> Result<bool> {
        let scorer = R::new(origin);
        if !self.find(&scorer, entry, params, scratch)? {
            return Ok(false);
        } else if self.store.first_unlinked().is_some() {
            // The graph has fallen apart under the walk.
            return Ok(false);
        } else if scratch.beam.is_too_coarse(
            |measure| scorer.noise(measure),
            R::TOLERANCE,
            usize::MAX,
        ) {
            return self.collect::<R::Finer>(origin, entry, params, shortlist, scratch);
        }
        let (least, per_doubling) = RERANK_DEVIATIONS;
        let doublings = (params.width as f32 / shortlist.k as f32).log2();
        let deviations = (least + per_doubling * doublings).max(LEAST_RERANK_DEVIATIONS);
        for candidate in scratch.beam.candidates.iter().filter(|candidate| candidate.counts) {
            let error = deviations * scorer.noise(candidate.measure());
            match candidate.state.has_twins() {
                true => shortlist.offer_family(candidate.slot, candidate.distance, error)?,
                false => shortlist.offer(candidate.slot, candidate.distance, error)?,
            }
        }
        Ok(true)
    }
}
