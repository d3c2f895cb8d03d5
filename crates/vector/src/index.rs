//! The index as its users see it.

use crate::codec::node::Layout;
use crate::codec::row::{Header, State};
use crate::config::{BadVector, Config, Kind};
use crate::graph::{BulkRemoval, Graph};
use crate::lists::Lists;
use crate::meta::{Meta, Stage};
use crate::part::Part;
use crate::recall::Tuner;
use crate::store::{META, Store};
use calico_pool::{Error, Pages, Result};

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

/// A vector index. Any number of threads may insert, remove and search at once.
///
/// Each insert or removal leaves the pages consistent when it succeeds. After one fails for any
/// reason but its arguments, do not make the pages durable.
pub struct Index<P> {
    pub(crate) store: Store<P>,
    pub(crate) structure: Structure<P>,
    pub(crate) tuner: Tuner,
}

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
        Ok(Self { tuner: Tuner::open(&store.meta_pages)?, store, structure })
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

    pub(crate) fn accept(&self, vector: &[f32]) -> Result<()> {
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
        let (header, new) = (Header::new(label, State::Live), self.store.encode(vector));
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
        if !self.holds(slot)? {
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

    /// Whether removing so many vectors is quicker as a [`BulkRemoval`].
    pub fn suits_bulk_removal(&self, count: usize) -> bool {
        matches!(&self.structure, Structure::Hnsw(graph) if graph.on(&self.store).suits_bulk_removal(count))
    }

    /// Readies a graph for losing most of its vectors. It leaves the pages consistent, as a removal does.
    pub fn begin_bulk_removal(&self) -> Result<Option<BulkRemoval<'_>>> {
        let Structure::Hnsw(graph) = &self.structure else { return Ok(None) };
        graph.on(&self.store).begin_bulk_removal().map(Some)
    }

    /// Whether `slot` holds a vector.
    pub fn holds(&self, slot: u32) -> Result<bool> {
        Ok(slot < self.slots() && self.store.header(slot)?.state.is_stored())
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

    /// The same for linking a graph again after a bulk removal. That is left to whoever made the removal.
    pub fn relink(&self) -> Result<bool> {
        let Structure::Hnsw(graph) = &self.structure else { return Ok(false) };
        graph.on(&self.store).relink_some()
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

    /// Whether this is a graph that has room for the codes of its edges, and keeps none.
    pub fn lacks_edges(&self) -> bool {
        matches!(self.structure, Structure::Hnsw(_))
            && self.store.kept_nodes().is_none()
            && self.has_room_for_nodes(self.config())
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

fn refused(problem: BadVector) -> Error {
    Error::Invalid(format!("the vector {problem}"))
}
