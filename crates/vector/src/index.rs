//! The index as its users see it.

use crate::config::{BadVector, Config, Kind, Metric, Search, Walk};
use crate::crew::Crew;
use crate::filter::Filter;
use crate::hnsw::{self, Graph, Route};
use crate::ivf::{Finalists, Lists};
use crate::meta::{Meta, Stage};
use crate::node::Layout;
use crate::part::Part;
use crate::renumbering::Renumbering;
use crate::row::{self, Header, State};
use crate::ruler::{CodeRuler, ExactRuler, Origin, Ruler};
use crate::shortlist::{Hit, Shortlist};
use crate::store::{META, Ready, Store};
use calico_pool::{Error, Pages, Result};
use roaring::RoaringBitmap;

#[expect(
    clippy::large_enum_variant,
    reason = "an index has one, and a box would cost each search a step"
)]
pub(crate) enum Structure<P> {
    Hnsw(Graph<P>),
    Ivf(Lists<P>),
    /// A flat index, or rows that wait for a graph or lists.
    Flat,
}

/// The part of a query's search that is done already. By default that is nothing.
pub struct Lead<'a, P: Pages> {
    walk: hnsw::Lead,
    finalists: Option<Finalists<'a, P>>,
}

impl<P: Pages> Default for Lead<'_, P> {
    fn default() -> Self {
        hnsw::Lead::default().into()
    }
}

impl<P: Pages> From<hnsw::Lead> for Lead<'_, P> {
    fn from(walk: hnsw::Lead) -> Self {
        Self { walk, finalists: None }
    }
}

impl<P: Pages> From<Route> for Lead<'_, P> {
    fn from(route: Route) -> Self {
        hnsw::Lead::from(route).into()
    }
}

impl<P: Pages> Lead<'_, P> {
    /// Whether a graph's walk was made, in turns with others.
    pub fn has_walked(&self) -> bool {
        self.walk.has_walked()
    }
}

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

/// A vector index. Any number of threads may insert, remove and search at once.
///
/// Each insert or removal leaves the pages consistent when it succeeds. After one fails for any
/// reason but its arguments, do not make the pages durable.
pub struct Index<P> {
    pub(crate) store: Store<P>,
    pub(crate) structure: Structure<P>,
}

/// A search whose candidates are changed under it is tried this often.
const ATTEMPTS: usize = 8;
/// Lists are of no use in finding the nearest of so few rows.
pub(crate) const FEW_ROWS: usize = 32;

impl<P: Pages> Index<P> {
    /// Creates an index on the empty sets of pages that `parts` provides.
    pub fn create(config: Config, parts: impl FnMut(Part) -> Result<P>) -> Result<Self> {
        config.validate()?;
        Self::with_meta(Meta::new(&config, Stage::of(config.kind)), &config, true, parts)
    }

    /// As [`create`](Self::create), for rows that will be [indexed together](Self::rebuild).
    pub fn create_unlisted(config: Config, parts: impl FnMut(Part) -> Result<P>) -> Result<Self> {
        config.validate()?;
        Self::with_meta(Meta::new(&config, Stage::Unlisted), &config, false, parts)
    }

    /// A graph gets records for its `nodes` only if those are wanted.
    pub(crate) fn with_meta(
        meta: Meta,
        config: &Config,
        nodes: bool,
        mut parts: impl FnMut(Part) -> Result<P>,
    ) -> Result<Self> {
        let pages = parts(META)?;
        drop(pages.create(0)?);
        if nodes { meta.with_nodes(config, pages.payload_size()) } else { meta }.save(&pages)?;
        Self::open(|part| if part == META { Ok(pages.clone()) } else { parts(part) })
    }

    /// Whether a graph of these rows with that `config` would have room for its nodes' records.
    pub(crate) fn has_room_for_nodes(&self, config: &Config) -> bool {
        let payload = self.store.meta_pages.payload_size();
        let layout = Layout::new(config, Layout::signs_for(config, payload), payload);
        layout.is_some_and(|layout| self.store.has_room_for(&layout, self.slots()))
    }

    /// Opens the index whose pages `parts` provides.
    pub fn open(mut parts: impl FnMut(Part) -> Result<P>) -> Result<Self> {
        let store = Store::open(&mut parts)?;
        let structure = match store.config.kind {
            Kind::Hnsw if store.stage == Stage::Coded => {
                Structure::Hnsw(Graph::open(&store.config, parts)?)
            }
            Kind::Ivf if store.stage == Stage::Listed => {
                Structure::Ivf(Lists::open(&store, parts)?)
            }
            _ => Structure::Flat,
        };
        Ok(Self { store, structure })
    }

    /// The settings that the index was created with.
    pub fn config(&self) -> &Config {
        &self.store.config
    }

    /// Tells the index the pool's budget, within which lists plan their searches and their upkeep.
    pub fn set_memory(&self, bytes: usize) {
        self.store.set_memory(bytes as u64);
    }

    /// The budget that the index was told.
    pub fn memory(&self) -> usize {
        self.store.memory() as usize
    }

    /// Whether these are rows that wait for their graph or lists, so that a search scans them all.
    pub fn is_unlisted(&self) -> bool {
        self.store.stage != Stage::of(self.config().kind)
    }

    /// Whether those rows had format 1's lists.
    pub fn has_retired_lists(&self) -> bool {
        self.config().kind == Kind::Ivf && self.store.stage == Stage::Coded
    }

    /// Counts vectors that were added while the index was too large for its budget, and gives how
    /// many there have been. `None` resets the count.
    pub fn count_overgrowth(&self, added: Option<usize>) -> Result<usize> {
        if added.is_none() && self.store.meta().overgrown == 0 {
            return Ok(0);
        }
        self.store.change(|meta| {
            meta.overgrown = added.map_or(0, |added| meta.overgrown.saturating_add(added as u32));
            Ok(meta.overgrown as usize)
        })
    }

    /// The number of vectors.
    pub fn len(&self) -> usize {
        self.store.stored() as usize
    }

    /// Whether there are no vectors.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// One more than the highest slot that was ever used.
    pub fn slots(&self) -> u32 {
        self.store.slots()
    }

    fn count(&self, filter: Option<&dyn Filter>) -> usize {
        filter.map_or(self.len(), |filter| self.len().min(filter.count()))
    }

    /// `search` with the walk that it will take among the slots in `filter`. A batch is [routed](Self::route) by that.
    pub fn suited(&self, mut search: Search, filter: Option<&dyn Filter>) -> Search {
        if let Structure::Hnsw(graph) = &self.structure
            && search.walk == Walk::Edges
            && !graph.on(&self.store).edges_pay(&search, self.count(filter))
        {
            search.walk = Walk::Sketches;
        }
        search
    }

    fn ready<'q>(&self, query: &'q [f32], search: &Search) -> Ready<'q> {
        self.store.ready(query, search.walk == Walk::Edges && self.store.nodes_fit())
    }

    fn accept(&self, vector: &[f32]) -> Result<()> {
        self.config().check_vector(vector).map_err(refused)
    }

    /// Centres the codes on the mean of `sample`, which makes them finer. This has an effect only
    /// before the first insert, which otherwise centres them on its own vector.
    pub fn prime<'v>(&self, sample: impl Iterator<Item = &'v [f32]>) -> Result<()> {
        self.store.prime(sample.filter(|vector| self.accept(vector).is_ok()))
    }

    /// Adds a vector and returns its slot. A search returns each label once, so give every vector
    /// its own, except while one replaces another. Lists then want [tending](Self::tend).
    pub fn insert(&self, label: u64, vector: &[f32]) -> Result<u32> {
        let vector = &*self.config().as_stored(vector).map_err(refused)?;
        self.store.prime([vector].into_iter())?;
        let ready = self.store.ready(vector, true);
        let (header, new) = (Header::new(label, State::Live), self.store.encode(ready.origin()));
        match &self.structure {
            Structure::Hnsw(graph) => graph.on(&self.store).insert(header, &new),
            Structure::Ivf(lists) => {
                let slot = self.store.add(header, &new, |_, _| Ok(()))?;
                lists.insert(&self.store, slot, vector).map(|()| slot)
            }
            Structure::Flat => self.store.add(header, &new, |_, _| Ok(())),
        }
    }

    /// Removes the vector in `slot`, which no other thread may be inserting or removing. The slot
    /// is used again by a later insert.
    pub fn remove(&self, slot: u32) -> Result<()> {
        if slot >= self.slots() || !self.store.header(slot)?.state.is_stored() {
            return Err(Error::Invalid(format!("slot {slot} holds no vector")));
        }
        match &self.structure {
            Structure::Hnsw(graph) => graph.on(&self.store).remove(slot)?,
            Structure::Ivf(lists) => {
                lists.remove(&self.store, slot).and_then(|()| self.store.release(slot))?
            }
            Structure::Flat => self.store.release(slot)?,
        }
        self.store.forget_one()
    }

    /// Takes one short step of the work that inserts and removals have left, and says whether there
    /// was any. Each writer calls it until there is none, at least after every thousand changes. Each step leaves
    /// the pages consistent, as an insert does.
    pub fn tend(&self) -> Result<bool> {
        match &self.structure {
            Structure::Ivf(lists) => lists.tend(&self.store),
            _ => Ok(false),
        }
    }

    /// Frees one of a [`Successor`](crate::Successor)'s ghosts.
    pub fn release(&self, ghost: u32) -> Result<()> {
        self.store.release(ghost)
    }

    /// Starts reading what removing or replacing the vectors in `slots` will change.
    pub fn load_for_removal(&self, slots: &[u32]) -> Result<()> {
        self.store.rows.load(slots.iter().copied());
        match &self.structure {
            Structure::Ivf(lists) => lists.load_for_removal(slots),
            _ => Ok(()),
        }
    }

    /// The label and the vector in `slot`, as they are stored.
    pub fn get(&self, slot: u32) -> Result<Option<(u64, Vec<f32>)>> {
        if slot >= self.slots() {
            return Ok(None);
        }
        let (header, vector) =
            self.store.rows.read(slot, |row| (Header::read(row), self.store.vector_of(row)))?;
        Ok(header.state.is_stored().then_some((header.label, vector)))
    }

    /// Starts reading the vectors in `slots`, which are about to be asked for.
    pub fn load(&self, slots: impl Iterator<Item = u32>) {
        self.store.rows.load(slots);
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
        Ok(self.search_on(Lead::default(), query, search, filter)?.hits)
    }

    /// As [`search`](Self::search), going on from what this index has done for the same query and settings.
    pub fn search_on(
        &self,
        mut lead: Lead<'_, P>,
        query: &[f32],
        search: &Search,
        filter: Option<&dyn Filter>,
    ) -> Result<Found<Hit>> {
        self.accept(query)?;
        search.validate()?;
        let (matches, search) = (self.count(filter), &self.suited(*search, filter));
        if matches == 0 {
            return Ok(Found { hits: Vec::new(), scanned: true });
        }
        let ready = self.ready(query, search);
        let origin = ready.origin();
        let exact = ExactRuler::new(origin);
        let mut shortlist = Shortlist::new(&self.store, &exact, search.k, filter);
        let mut attempts = 0;
        loop {
            let mut scanned = false;
            let indexed = match &self.structure {
                Structure::Hnsw(graph) if !search.scan => graph.on(&self.store).search(
                    origin,
                    std::mem::take(&mut lead.walk),
                    search,
                    matches,
                    &mut shortlist,
                )?,
                Structure::Ivf(lists) if matches > search.k.max(FEW_ROWS) => {
                    let find = |crowd| {
                        lists.search(&self.store, origin.prepared, search, (filter, matches), crowd)
                    };
                    let finalists = lead.finalists.take().map_or_else(|| find(false), Ok)?;
                    scanned = finalists.scanned;
                    shortlist.decide(&finalists.rows, finalists.crowded)? || {
                        let finalists = find(true)?;
                        shortlist.decide(&finalists.rows, finalists.crowded)?
                    }
                }
                _ => false,
            };
            if !indexed {
                shortlist.offer_all(&CodeRuler::new(origin))?;
            }
            let hits = shortlist.finish()?;
            attempts += 1;
            if indexed && shortlist.disturbed && attempts < ATTEMPTS {
                shortlist.clear();
                continue;
            }
            let is_whole =
                if indexed { hits.len() >= search.k.min(matches) } else { !shortlist.disturbed };
            return Ok(match is_whole {
                true => Found { hits, scanned: scanned || !indexed },
                false => Found { hits: shortlist.rescan(&CodeRuler::new(origin))?, scanned: true },
            });
        }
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
        let Structure::Ivf(lists) = &self.structure else { return Ok(None) };
        if matches <= search.k.max(FEW_ROWS) || !lists.reads_exact_vectors(store, search) {
            return Ok(None);
        }
        let prepared = store.ready(query, false).prepared;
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
        let (ruler, rows) = (exact_ruler(self.config().metric, query), &self.store.rows);
        let (_loaded, mut distances) = (rows.load_once(slots.iter().copied()), Vec::new());
        rows.visit(
            slots,
            |row| row::state(row).is_stored().then(|| ruler.distance(row::components(row))),
            |_, distance| distances.push(distance),
        )?;
        Ok(distances)
    }

    /// The first part of a search, by which a batch is sorted.
    pub fn route(&self, query: &[f32], search: &Search) -> Result<Route> {
        self.accept(query)?;
        // Walks along edges gain less from a good order than finding it costs.
        if search.walk == Walk::Edges && self.store.nodes_fit() {
            return Ok(Route::UNKNOWN);
        }
        let ready = self.store.ready(query, false);
        match &self.structure {
            _ if ready.prepared.is_empty() => Ok(Route::UNKNOWN),
            Structure::Hnsw(graph) => graph.on(&self.store).route(ready.origin(), search.walk),
            Structure::Ivf(lists) => lists.route(&self.store, ready.prepared).map(Route::to_list),
            Structure::Flat => Ok(Route::UNKNOWN),
        }
    }

    /// Leads for unfiltered searches, made so that their reads overlap. The pool should have room for
    /// a few times `k` vectors for each.
    pub fn leads(&self, queries: &[(Route, &[f32])], search: &Search) -> Result<Vec<Lead<'_, P>>> {
        let routes = queries.iter().map(|&(route, _)| route);
        let prepare = |&(_, query)| self.accept(query).map(|()| self.store.ready(query, false));
        let graph = match &self.structure {
            Structure::Hnsw(graph) if graph.on(&self.store).would_wait(routes.clone(), search) => {
                graph
            }
            Structure::Ivf(lists) if queries.len() > 1 && self.len() > search.k.max(FEW_ROWS) => {
                let find = |query| {
                    let finalists = lists.search(
                        &self.store,
                        &prepare(query)?.prepared,
                        search,
                        (None, self.len()),
                        false,
                    )?;
                    Ok(Lead { finalists: Some(finalists), ..Lead::default() })
                };
                return queries.iter().map(find).collect();
            }
            _ => return Ok(routes.map(Lead::from).collect()),
        };
        let ready = queries.iter().map(prepare).collect::<Result<Vec<_>>>()?;
        let origins: Vec<_> = routes.zip(ready.iter().map(Ready::origin)).collect();
        Ok(graph
            .on(&self.store)
            .walk_together(&origins, search)?
            .into_iter()
            .map(Lead::from)
            .collect())
    }

    /// Whether this is a graph for which [`renumber`](Self::renumber) would pay: enough was added to it,
    /// or it has room for the codes of its edges and keeps none.
    pub fn is_scattered(&self) -> bool {
        let lacks_nodes =
            self.store.kept_nodes().is_none() && self.has_room_for_nodes(self.config());
        matches!(self.structure, Structure::Hnsw(_))
            && (lacks_nodes || self.store.meta().scattered > self.store.stored() / 8)
    }

    /// A copy of a graph on the empty `parts`, in which neighbours tend to share pages. It finds the
    /// same vectors with fewer reads. `scratch` is empty too, and holds the slots' new numbers.
    /// Nothing may change the index meanwhile.
    pub fn renumber(
        &self,
        parts: impl FnMut(Part) -> Result<P>,
        scratch: P,
        crew: &mut dyn Crew,
    ) -> Result<(Self, Renumbering<P>)> {
        let config = self.config();
        let copy = Self::with_meta(
            Meta::new(config, Stage::Coded),
            config,
            self.has_room_for_nodes(config),
            parts,
        )?;
        let numbers = Renumbering::new(scratch, self.slots())?;
        let (Structure::Hnsw(old), Structure::Hnsw(new)) = (&self.structure, &copy.structure)
        else {
            return Err(Error::Invalid("only a graph can be renumbered".into()));
        };
        old.on(&self.store).order_by_locality(&numbers)?;
        numbers.copy_slots(&self.store, &copy.store)?;
        old.on(&self.store).copy_links(&new.on(&copy.store), &numbers)?;
        new.on(&copy.store).code_all_edges(0.0..1.0, crew)?;
        Ok((copy, numbers))
    }

    /// Checks the whole structure. Nothing may change the index meanwhile.
    pub fn check(&self) -> Result<()> {
        self.store.check()?;
        match &self.structure {
            Structure::Hnsw(graph) => graph.on(&self.store).check(),
            Structure::Ivf(lists) => lists.check(&self.store),
            Structure::Flat => Ok(()),
        }
    }
}

fn exact_ruler(metric: Metric, query: &[f32]) -> ExactRuler {
    ExactRuler::new(Origin { metric, vector: query, prepared: &[], rotated: &[] })
}

/// Measures vectors that are not stored, as their bytes, exactly as a search for `query` would.
pub fn measurer(metric: Metric, query: &[f32]) -> impl Fn(&[u8]) -> f32 + use<> {
    let ruler = exact_ruler(metric, query);
    move |floats| ruler.distance(floats.into())
}

fn refused(problem: BadVector) -> Error {
    Error::Invalid(format!("the vector {problem}"))
}
