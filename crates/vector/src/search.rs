//! Searching an index of any kind.

use crate::codec::scorer::{CodeScorer, ExactScorer, Scorer};
use crate::codec::{Origin, row};
use crate::config::{Metric, Search, Walk};
use crate::exact::ExactScan;
use crate::filter::Filter;
use crate::index::{Index, Structure};
use crate::lists::Lists;
use crate::shortlist::{Hit, Prefetched, Shortlist};
use calico_pool::{Pages, Result};
use roaring::RoaringBitmap;

/// A search whose candidates are changed under it is tried this often.
const ATTEMPTS: usize = 8;
/// Lists are of no use in finding the nearest of so few rows.
const FEW_ROWS: usize = 32;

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

impl Estimate {
    fn of(found: &crate::lists::Candidate) -> Self {
        let (distance, deviation) = (found.estimate.distance, found.estimate.deviation);
        Self { slot: found.slot, distance, deviation }
    }
}

impl<P: Pages> Index<P> {
    pub(crate) fn count(&self, filter: Option<&dyn Filter>) -> usize {
        filter.map_or(self.len(), |filter| self.len().min(filter.count()))
    }

    /// The lists, if they are of use in a search among so many rows.
    pub(crate) fn lists_for(&self, search: &Search, matches: usize) -> Option<&Lists<P>> {
        // Without a filter, a scan would read the free slots too.
        let scanned = if matches < self.len() { matches } else { self.slots() as usize };
        match &self.structure {
            Structure::Ivf(lists) if scanned > search.k.max(FEW_ROWS) && !search.is_exact() => {
                Some(lists)
            }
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
        prefetched: Option<Prefetched<'_, P>>,
        query: &[f32],
        search: &Search,
        filter: Option<&dyn Filter>,
    ) -> Result<Found<Hit>> {
        self.accept(query)?;
        search.validate()?;
        match search.recall {
            Some(_) => self.find_tuned(prefetched, query, search, filter),
            None => self.find(prefetched, query, search, filter, &[]),
        }
    }

    /// Searches with a fixed effort, as if the slots that are `left_out` held nothing.
    pub(crate) fn find(
        &self,
        prefetched: Option<Prefetched<'_, P>>,
        query: &[f32],
        search: &Search,
        filter: Option<&dyn Filter>,
        left_out: &[u32],
    ) -> Result<Found<Hit>> {
        let (store, matches) = (&self.store, self.count(filter));
        if matches == 0 {
            return Ok(Found { hits: Vec::new(), scanned: true });
        }
        let origin = &store.origin(query, search.walk == Walk::Edges && store.nodes_fit());
        let exact = ExactScorer::new(origin);
        let mut shortlist = Shortlist::new(store, &exact, search, filter);
        shortlist.left_out = left_out;
        match self.find_indexed(prefetched, origin, search, matches, &mut shortlist)? {
            Some(found) => Ok(found),
            None => Ok(Found { hits: shortlist.scan(&CodeScorer::new(origin))?, scanned: true }),
        }
    }

    /// `None` if it takes a scan.
    fn find_indexed(
        &self,
        mut prefetched: Option<Prefetched<'_, P>>,
        origin: &Origin<'_>,
        search: &Search,
        matches: usize,
        shortlist: &mut Shortlist<'_, P>,
    ) -> Result<Option<Found<Hit>>> {
        let (store, among) = (&self.store, (shortlist.filter, matches));
        // Lists cannot leave a row out before its exact vector is read.
        let in_the_way = shortlist.left_out.iter().filter(|&&slot| shortlist.passes(slot)).count();
        let from_lists = |crowd| {
            let search = &Search { k: search.k + in_the_way, ..*search };
            let lists = self.lists_for(search, matches);
            lists
                .map(|lists| lists.search(store, &origin.prepared, search, among, crowd))
                .transpose()
        };
        for _ in 0..ATTEMPTS {
            shortlist.clear();
            let candidates =
                prefetched.take().map_or_else(|| from_lists(false), |it| Ok(Some(it)))?;
            let is_decided = match (&candidates, &self.structure) {
                (Some(candidates), _) => {
                    shortlist.decide(candidates)?
                        || from_lists(true)?.map_or(Ok(false), |it| shortlist.decide(&it))?
                }
                (None, Structure::Hnsw(graph)) if !search.scan && !search.is_exact() => {
                    graph.on(store).search(origin, search, matches, shortlist)?
                }
                _ => false,
            };
            if !is_decided {
                break;
            }
            let hits = shortlist.finish()?;
            if !shortlist.disturbed {
                let scanned = candidates.is_some_and(|it| it.scanned);
                return Ok((hits.len() >= search.k.min(matches)).then_some(Found { hits, scanned }));
            }
        }
        Ok(None)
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
        let search = &self.tuned(*search, matches);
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
        let mut hits = Vec::from_iter(candidates.iter().map(Estimate::of));
        hits.sort_unstable_by(|a, b| a.distance.total_cmp(&b.distance));
        hits.truncate(search.k);
        Ok(Some(Found { hits, scanned }))
    }

    /// About the distances of the vectors in `slots`, or of some of them, in no order. There are none where
    /// [`distances`](Self::distances) would cost no more.
    pub fn estimates(&self, query: &[f32], slots: &RoaringBitmap) -> Result<Vec<Estimate>> {
        let (store, count) = (&self.store, slots.len() as usize);
        let search = &Search { scan: true, ..Search::new(count) };
        match &self.structure {
            Structure::Ivf(lists) if count > 0 && lists.reads_exact_vectors(store, search) => {
                let (prepared, among) =
                    (store.origin(query, false).prepared, (Some(slots as _), count));
                let (candidates, _) = lists.candidates(store, &prepared, search, among, &mut 0)?;
                Ok(candidates.iter().map(Estimate::of).collect())
            }
            _ => Ok(Vec::new()),
        }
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

    /// Does together what several searches gain from sharing. Exact ones share a pass over the vectors. Unfiltered ones
    /// in lists start to read their exact vectors, so the pool should have room for a few times `k` for each.
    pub fn prefetch(
        &self,
        queries: &[&[f32]],
        search: &Search,
        filter: Option<&dyn Filter>,
    ) -> Result<Vec<Option<Prefetched<'_, P>>>> {
        queries.iter().try_for_each(|query| self.accept(query))?;
        let (store, search) = (&self.store, &self.tuned(*search, self.len()));
        if search.is_exact() && queries.len() > 1 {
            return self.scan_together(queries, search.k, filter);
        }
        let lists =
            self.lists_for(search, self.len()).filter(|_| filter.is_none() && !self.is_empty());
        let begin = |lists: &Lists<P>, query| {
            lists.search(
                store,
                &store.origin(query, false).prepared,
                search,
                (None, self.len()),
                false,
            )
        };
        queries.iter().map(|query| lists.map(|lists| begin(lists, query)).transpose()).collect()
    }

    fn scan_together(
        &self,
        queries: &[&[f32]],
        k: usize,
        filter: Option<&dyn Filter>,
    ) -> Result<Vec<Option<Prefetched<'_, P>>>> {
        let scorers = Vec::from_iter(
            queries.iter().map(|it| ExactScorer::from_vector(self.config().metric, it)),
        );
        let mut scan = ExactScan::new(&self.store, &scorers, k);
        match filter {
            Some(filter) => scan.measure(filter.slots()?.range(..self.slots()))?,
            None => scan.measure(0..self.slots())?,
        }
        let prefetched = scan.nearest.iter_mut().map(|nearest| {
            let rows = nearest.ranked().map(|(distance, slot)| (slot, distance)).collect();
            Some(Prefetched { rows, crowded: false, scanned: true, _loaded: None })
        });
        Ok(prefetched.collect())
    }
}

/// Measures vectors that are not stored, as their bytes, exactly as a search for `query` would.
pub fn measurer(metric: Metric, query: &[f32]) -> impl Fn(&[u8]) -> f32 + use<> {
    let scorer = ExactScorer::from_vector(metric, query);
    move |floats| scorer.distance(floats.into())
}
