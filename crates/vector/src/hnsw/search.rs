//! Searching the graph.

use super::Hnsw;
use super::walk::{Leg, Scratch};
use crate::config::{Search, Walk};
use crate::ruler::CodeRuler;
use crate::shortlist::Shortlist;
use calico_pool::{Pages, Result};

/// A candidate's exact vector is read if it is within this many deviations of being a hit.
const DEVIATIONS: f32 = 2.0;
/// A walk costs about as much for each candidate that it keeps as scanning this many codes does.
const COST_OF_A_CANDIDATE: usize = 24;

impl<P: Pages> Hnsw<'_, P> {
    /// Offers the shortlist what a walk finds. False if scanning the `matches` is the better way.
    pub fn search(
        &self,
        rough: &CodeRuler,
        search: &Search,
        matches: usize,
        shortlist: &mut Shortlist<'_, P>,
    ) -> Result<bool> {
        let width = search.ef.max(search.k);
        // To keep `width` that pass, the walk keeps those that fail in proportion.
        let expected = width * COST_OF_A_CANDIDATE * self.store.stored() as usize / matches;
        let Some(entry) = self.store.entry().filter(|_| expected < matches) else {
            return Ok(false);
        };
        let budget =
            if shortlist.filter.is_some() { matches.min(8 * expected) } else { usize::MAX };
        let leg = Leg { level: 0, width, filter: shortlist.filter, budget };
        Scratch::with(|scratch| {
            let mut exact = search.walk == Walk::Exact;
            if !exact {
                if !self.find(rough, entry, leg, scratch)? {
                    return Ok(false);
                }
                exact = scratch.is_too_coarse(rough, usize::MAX);
            }
            if exact && !self.find(shortlist.exact, entry, leg, scratch)? {
                return Ok(false);
            }
            for candidate in scratch.beam.candidates.iter().filter(|candidate| candidate.counts) {
                let error = DEVIATIONS * rough.noise(candidate.measure());
                match candidate.state.has_twins() {
                    true => shortlist.offer_family(candidate.slot, candidate.distance, error)?,
                    false => shortlist.offer(candidate.slot, candidate.distance, error)?,
                }
            }
            Ok(true)
        })
    }
}
