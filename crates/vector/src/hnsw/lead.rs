//! Taking the walks of several queries in turns, so that one thread keeps many reads in flight.
//!
//! Each walk takes the very steps that it would take alone. It only pauses where it would wait.

use super::beam::Beam;
use super::scratch::{Leg, Scratch};
use super::{Hnsw, Route};
use crate::config::{Search, Walk};
use crate::ruler::{CodeRuler, ExactRuler, Origin, Ruler, SketchRuler};
use calico_pool::{Pages, Result};

/// A walk that pauses asks for the lists of this many of its best candidates.
const LISTS_AHEAD: usize = 2;
/// The requests of this many walks are submitted together.
const WALKS_PER_SUBMISSION: usize = 16;
/// Taking turns slows this many walks down by about the time of one read.
const WALKS_PER_MISS: usize = 8;

/// The part of a query's search that is done already. By default that is nothing.
#[derive(Default)]
pub(crate) struct Lead(pub(super) Done);

#[derive(Default)]
pub(super) enum Done {
    #[default]
    Nothing,
    Descent(u32),
    Walk(Beam),
}

impl Lead {
    /// Whether the walk was made, in turns with others.
    pub fn has_walked(&self) -> bool {
        matches!(self.0, Done::Walk(_))
    }
}

impl From<Route> for Lead {
    fn from(route: Route) -> Self {
        Self(route.end().map_or(Done::Nothing, Done::Descent))
    }
}

impl<P: Pages> Hnsw<'_, P> {
    /// Whether unfiltered searches along `routes` would walk, and probably wait for the disk: their
    /// first lists are absent, or recent searches missed exact vectors. Which of those a search will
    /// want is not known before its walk.
    pub fn would_wait(
        &self,
        routes: impl ExactSizeIterator<Item = Route>,
        search: &Search,
    ) -> bool {
        let walks = routes.len();
        let mut absent =
            routes.filter_map(Route::end).filter(|&slot| !self.layers.is_resident(slot));
        walks > 1
            && !(search.walk == Walk::Edges && self.store.nodes_fit())
            && self.walk_cost(search, self.store.stored() as usize).is_some()
            && (absent.nth(1).is_some()
                || self.store.rows.take_misses(walks.div_ceil(WALKS_PER_MISS) as u32))
    }

    pub fn walk_together(
        &self,
        queries: &[(Route, Origin<'_>)],
        search: &Search,
    ) -> Result<Vec<Lead>> {
        match queries.first().map_or(search.walk, |&(_, origin)| self.coarsest(search.walk, origin))
        {
            Walk::Edges | Walk::Sketches => self.take_turns::<SketchRuler>(queries, search),
            Walk::Codes => self.take_turns::<CodeRuler>(queries, search),
            Walk::Exact => self.take_turns::<ExactRuler>(queries, search),
        }
    }

    fn take_turns<R: Ruler>(
        &self,
        queries: &[(Route, Origin<'_>)],
        search: &Search,
    ) -> Result<Vec<Lead>> {
        let Some(entry) = self.store.entry() else {
            return Ok(queries.iter().map(|_| Lead::default()).collect());
        };
        let leg = Leg { pauses: true, ..Leg::new(0, search.width()) };
        let mut states: Vec<_> =
            queries.iter().map(|&(_, origin)| (R::new(origin), Scratch::default())).collect();
        let mut walkers = Vec::new();
        for ((ruler, scratch), (route, _)) in states.iter_mut().zip(queries) {
            scratch.beam.start_at(route.end().unwrap_or(entry));
            let mut walker = self.walker(&*ruler, entry, scratch);
            // A bitmap for each of them would take too much memory.
            walker.slots = 0;
            walker.begin(leg);
            walkers.push((walker, false));
        }

        let (mut lists, mut rows) = (Vec::new(), Vec::new());
        while !walkers.is_empty() {
            for some in walkers.chunks_mut(WALKS_PER_SUBMISSION) {
                for (walker, ended) in some {
                    *ended = walker.go_on(leg)?;
                    let beam = &walker.scratch.beam;
                    lists.extend(beam.open().take(LISTS_AHEAD));
                    // The first `k` are always reranked.
                    let nearest = beam.candidates.iter().take(if *ended { search.k } else { 0 });
                    rows.extend(nearest.map(|candidate| candidate.slot));
                }
                self.layers.load(lists.drain(..), 0);
                self.store.rows.load(rows.drain(..));
            }
            walkers.retain(|(_, ended)| !ended);
        }
        drop(walkers);
        Ok(states.into_iter().map(|(_, scratch)| Lead(Done::Walk(scratch.beam))).collect())
    }
}
