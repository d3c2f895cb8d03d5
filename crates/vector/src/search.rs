//! Searching an index of any kind.

use crate::codec::row;
use crate::codec::scorer::{CodeScorer, ExactScorer, Scorer};
use crate::config::{Metric, Search, Walk};
use crate::filter::Filter;
use crate::index::{Index, Structure};
use crate::lists::{Finalists, Lists};
use crate::shortlist::{Hit, Shortlist};
use calico_pool::{Pages, Result};
use roaring::RoaringBitmap;

/// A search whose candidates are changed under it is tried this often.
const ATTEMPTS: usize = 8;
/// Lists are of no use in finding the nearest of so few rows.
pub(crate) const FEW_ROWS: usize = 32;

/// A search of lists that only waits for its exact vectors.
pub struct Prefetched<'a, P: Pages>(Finalists<'a, P>);

/// What a search found, and how.
#[derive(Clone, Debug)]
pub struct Found<T> {
    /// Nearest first.
    pub hits: Vec<T>,
    /// Whether it went through all the vectors that pass the filter.
    pub scanned: bool,
}

/// A vector whose distance is known from its code alone.
#[derive(Clone, Copy, Debug)]
pub struct Estimate {
    /// Its slot.
    pub slot: u32,
    /// About its distance.
    pub distance: f32,
    /// The standard deviation of that.
    pub deviation: f32,
}

impl<P: Pages> Index<P> {
    fn count(&self, filter: Option<&dyn Filter>) -> usize {
        filter.map_or(self.len(), |filter| self.len().min(filter.count()))
    }

    /// The lists, if they are of use in a search among so many rows.
    pub(crate) fn lists_for(&self, search: &Search, matches: usize) -> Option<&Lists<P>> {
        match &self.structure {
            Structure::Ivf(lists) if matches > search.k.max(FEW_ROWS) => Some(lists),
            _ => None,
        }
    }

    /// The nearest vectors to `query` among the slots in `filter`, nearest first. There are `k` of
    /// them, or all if there are fewer.
    ///
    /// If an exact scan of the slots that pass is cheaper than using the index, that is done instead.
    pub fn search(
        &self,
        query: &[f32],
        search: &Search,
        filter: Option<&RoaringBitmap>,
    ) -> Result<Vec<Hit>> {
        let filter = filter.map(|slots| slots as &dyn Filter);
        Ok(self.search_on(None, query, search, filter)?.hits)
    }

    /// As [`search`](Self::search), going on from what was prefetched for the same query and settings.
    pub fn search_on(
        &self,
        mut prefetched: Option<Prefetched<'_, P>>,
        query: &[f32],
        search: &Search,
        filter: Option<&dyn Filter>,
    ) -> Result<Found<Hit>> {
        self.accept(query)?;
        search.validate()?;
        let (store, matches) = (&self.store, self.count(filter));
        if matches == 0 {
            return Ok(Found { hits: Vec::new(), scanned: true });
        }
        let origin = &store.origin(query, search.walk == Walk::Edges && store.nodes_fit());
        let exact = ExactScorer::new(origin);
        let mut shortlist = Shortlist::new(store, &exact, search.k, filter);
        for _ in 0..ATTEMPTS {
            shortlist.clear();
            let scanned = if let Some(lists) = self.lists_for(search, matches) {
                let find =
                    |crowd| lists.search(store, &origin.prepared, search, (filter, matches), crowd);
                let finalists = prefetched.take().map_or_else(|| find(false), |it| Ok(it.0))?;
                if !shortlist.decide(&finalists.rows, finalists.crowded)? {
                    let finalists = find(true)?;
                    if !shortlist.decide(&finalists.rows, finalists.crowded)? {
                        break;
                    }
                }
                finalists.scanned
            } else if let Structure::Hnsw(graph) = &self.structure
                && !search.scan
                && graph.on(store).search(origin, search, matches, &mut shortlist)?
            {
                false
            } else {
                break;
            };
            let hits = shortlist.finish()?;
            if shortlist.disturbed {
                continue;
            } else if hits.len() < search.k.min(matches) {
                break;
            }
            return Ok(Found { hits, scanned });
        }
        Ok(Found { hits: shortlist.scan(&CodeScorer::new(origin))?, scanned: true })
    }

    /// About the `k` nearest, without reading an exact vector. It is `None` where [`search_on`](Self::search_on)
    /// would cost no more, or must decide.
    pub fn estimate(
        &self,
        query: &[f32],
        search: &Search,
        filter: Option<&dyn Filter>,
    ) -> Result<Option<Found<Estimate>>> {
        self.accept(query)?;
        let (store, matches, mut most) = (&self.store, self.count(filter), 0);
        let lists = self.lists_for(search, matches);
        let Some(lists) = lists.filter(|it| it.reads_exact_vectors(store, search)) else {
            return Ok(None);
        };
        let prepared = store.origin(query, false).prepared;
        let (candidates, scanned) =
            lists.candidates(store, &prepared, search, (filter, matches), &mut most)?;
        if !(search.k..most).contains(&candidates.len()) {
            return Ok(None);
        }
        let mut hits = Vec::from_iter(candidates.iter().map(|found| Estimate {
            slot: found.slot,
            distance: found.estimate.distance,
            deviation: found.estimate.deviation,
        }));
        hits.sort_unstable_by(|a, b| a.distance.total_cmp(&b.distance));
        hits.truncate(search.k);
        Ok(Some(Found { hits, scanned }))
    }

    /// The exact distance of the vector in each of `slots`, unless that is free. They are read in one round.
    pub fn distances(&self, query: &[f32], slots: &[u32]) -> Result<Vec<Option<f32>>> {
        let (scorer, rows) =
            (ExactScorer::from_vector(self.config().metric, query), &self.store.rows);
        let (_loaded, mut distances) = (rows.load_once(slots.iter().copied()), Vec::new());
        rows.visit(
            slots,
            |row| row::state(row).is_stored().then(|| scorer.distance(row::components(row))),
            |_, distance| distances.push(distance),
        )?;
        Ok(distances)
    }

    /// A key by which to sort a batch, so that queries which scan the same lists follow one another.
    pub fn locality(&self, query: &[f32]) -> Result<[u32; 2]> {
        self.accept(query)?;
        match (&self.structure, self.store.prepare(query)) {
            (Structure::Ivf(lists), Some(prepared)) => lists.route(&self.store, prepared),
            _ => Ok([0; 2]),
        }
    }

    /// Does an unfiltered search of lists up to its exact vectors, and starts reading those. So the reads of several
    /// queries overlap. The pool should have room for a few times `k` vectors for each.
    pub fn prefetch(&self, query: &[f32], search: &Search) -> Result<Option<Prefetched<'_, P>>> {
        self.accept(query)?;
        let Some(lists) = self.lists_for(search, self.len()) else { return Ok(None) };
        let prepared = self.store.origin(query, false).prepared;
        let finalists = lists.search(&self.store, &prepared, search, (None, self.len()), false)?;
        Ok(Some(Prefetched(finalists)))
    }
}

/// Measures vectors that are not stored, as their bytes, exactly as a search for `query` would.
pub fn measurer(metric: Metric, query: &[f32]) -> impl Fn(&[u8]) -> f32 + use<> {
    let scorer = ExactScorer::from_vector(metric, query);
    move |floats| scorer.distance(floats.into())
}
