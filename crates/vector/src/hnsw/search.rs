//! Searching the graph.

use super::scratch::{Leg, Scratch};
use super::{Hnsw, Lead};
use crate::config::{Search, Walk};
use crate::ruler::{CodeRuler, ExactRuler, NodeRuler, Origin, Ruler, SketchRuler};
use crate::shortlist::Shortlist;
use calico_pool::{Pages, Result};

/// A walk costs about as much for each candidate that it keeps as scanning this many codes does.
const COST_OF_A_CANDIDATE: usize = 24;
/// Along edges, only a node that is visited can be a hit. So it is cheaper to measure every neighbour
/// for this many hits, and if a filter passes fewer than one row in so many: of short vectors, and of long ones.
const MANY_HITS: usize = 50;
const NARROW_FILTER: [usize; 2] = [5, 3];
const SHORT_VECTOR: usize = 256;
/// Such a wide walk reaches most nodes by firm links anyway. So if vectors are long, it measures few spare ones.
const FEW_LINKS: usize = 12;
/// A query that needs a wider frontier has neighbours that the estimates of edges hardly tell apart.
const MAX_FRONTIER: usize = 512;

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

    /// Whether a walk to the nearest of the `matches`, if there is one, is fastest along edges.
    pub fn edges_pay(&self, search: &Search, matches: usize) -> bool {
        let narrow = NARROW_FILTER[usize::from(self.store.config.dim > SHORT_VECTOR)];
        self.walk_cost(search, matches).is_none()
            || search.k < MANY_HITS
                && matches * narrow >= self.store.stored() as usize
                && self.frontier(search, matches) <= MAX_FRONTIER
    }

    /// Offers the shortlist what a walk finds. False if scanning the `matches` is the better way.
    pub fn search(
        &self,
        origin: Origin<'_>,
        lead: Lead,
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
        let is_wide = shortlist.filter.is_some() || search.k >= MANY_HITS;
        let leg = Leg {
            filter: shortlist.filter,
            frontier,
            least,
            links: if is_wide && self.store.config.dim > SHORT_VECTOR {
                FEW_LINKS
            } else {
                usize::MAX
            },
            budget,
            ..Leg::new(0, search.width())
        };
        Scratch::with(|scratch| match self.coarsest(search.walk, origin) {
            Walk::Edges => {
                match self.collect::<NodeRuler>(origin, entry, leg, lead, shortlist, scratch) {
                    // The records were given up meanwhile, so a new node had none.
                    Err(_) if self.store.kept_nodes().is_none() => {
                        shortlist.clear();
                        self.collect::<SketchRuler>(
                            origin,
                            entry,
                            leg,
                            Lead::default(),
                            shortlist,
                            scratch,
                        )
                    }
                    outcome => outcome,
                }
            }
            Walk::Sketches => {
                self.collect::<SketchRuler>(origin, entry, leg, lead, shortlist, scratch)
            }
            Walk::Codes => self.collect::<CodeRuler>(origin, entry, leg, lead, shortlist, scratch),
            Walk::Exact => self.collect::<ExactRuler>(origin, entry, leg, lead, shortlist, scratch),
        })
    }

    /// Walks with `R` or a finer ruler, and offers the shortlist the result. False if it gave up.
    fn collect<R: Ruler>(
        &self,
        origin: Origin<'_>,
        entry: u32,
        leg: Leg<'_>,
        lead: Lead,
        shortlist: &mut Shortlist<'_, P>,
        scratch: &mut Scratch,
    ) -> Result<bool> {
        let ruler = R::new(origin);
        if !self.find(&ruler, entry, leg, lead, scratch)? {
            return Ok(false);
        } else if scratch.beam.is_too_coarse(
            |measure| ruler.noise(measure),
            R::TOLERANCE,
            usize::MAX,
        ) {
            return self.collect::<R::Finer>(
                origin,
                entry,
                leg,
                Lead::default(),
                shortlist,
                scratch,
            );
        }
        // A candidate's exact vector is read if it is within this many deviations of being a hit.
        // Whoever asks for a wider walk wants fewer misses here too.
        let deviations = (0.9 + 0.3 * (leg.width as f32 / shortlist.k as f32).log2()).max(1.3);
        for candidate in scratch.beam.candidates.iter().filter(|candidate| candidate.counts) {
            let error = deviations * ruler.noise(candidate.measure());
            match candidate.state.has_twins() {
                true => shortlist.offer_family(candidate.slot, candidate.distance, error)?,
                false => shortlist.offer(candidate.slot, candidate.distance, error)?,
            }
        }
        Ok(true)
    }
}
