//! Searching the graph.

use super::Hnsw;
use super::scratch::{Scratch, WalkParams};
use super::tuning::COST_OF_A_CANDIDATE;
use crate::codec::Origin;
use crate::codec::scorer::{CodeScorer, ExactScorer, NodeScorer, Scorer};
use crate::config::{Search, Walk};
use crate::shortlist::Shortlist;
use calico_pool::{Pages, Result};

impl<P: Pages> Hnsw<'_, P> {
    /// What a walk is expected to cost, in codes scanned, if that is less than the `matches`.
    pub fn walk_cost(&self, search: &Search, matches: usize) -> Option<usize> {
        // To keep enough that pass, the walk keeps those that fail in proportion.
        let all = search.width() * COST_OF_A_CANDIDATE * self.store.stored() as usize;
        all.checked_div(matches).filter(|&expected| expected < matches)
    }

    /// A frontier that finds about as many of the nearest of the `matches` as a beam of `ef` does.
    fn frontier(&self, search: &Search, matches: usize) -> usize {
        let unfiltered = (2 * search.ef.max(7) - 4).max((3 * search.k).saturating_sub(20));
        unfiltered * matches.max(self.store.stored() as usize) / matches.max(1)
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
        let (frontier, least) = (self.frontier(search, matches), search.k.max(search.width() / 4));
        let filter = shortlist.filter;
        let params =
            WalkParams { filter, frontier, least, budget, ..WalkParams::new(0, search.width()) };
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
        } else if scratch.beam.is_too_coarse(
            |measure| scorer.noise(measure),
            R::TOLERANCE,
            usize::MAX,
        ) {
            return self.collect::<R::Finer>(origin, entry, params, shortlist, scratch);
        }
        // A candidate's exact vector is read if it is within this many deviations of being a hit.
        // Whoever asks for a wider walk wants fewer misses here too.
        let deviations = (0.9 + 0.3 * (params.width as f32 / shortlist.k as f32).log2()).max(1.3);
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
