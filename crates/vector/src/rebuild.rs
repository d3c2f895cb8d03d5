//! Indexing the rows of another index all at once, while that index goes on being used. Lists can follow
//! an index of any kind. A graph can follow only rows that wait for one.
//!
//! 1. The rows stay where they are, so slots keep their numbers. Until the end, only the old index
//!    changes them, and the new one only reads them.
//! 2. The old index notes every slot that it changes, once it has. Whatever the build read of such a
//!    slot, the slot is later taken out of the new index and looked at again.

use crate::codec::row::{self, State};
use crate::config::{Config, Kind};
use crate::index::{Index, Structure};
use crate::jobs::{JobRunner, Stretch};
use crate::meta::{Meta, Stage};
use crate::part::Part;
use calico_pool::{Error, Pages, Result};
use parking_lot::Mutex;
use roaring::RoaringBitmap;

/// The slots that are looked at again between two chances to stop.
const TOGETHER: usize = 256;

/// The share of a rebuild that comes before its calibration.
const BUILDING: f32 = 0.93;

/// An index in the making.
pub struct Rebuild<'a, P: Pages> {
    old: &'a Index<P>,
    new: Option<Index<P>>,
    parts: Vec<(Part, P)>,
    /// The slots and the rows that there were when the noting began.
    counts: (u32, u32),
    /// Slots that held a graph's removed vectors when last seen. Lists have no use for those.
    ghosts: RoaringBitmap,
    /// Slots that are to join a graph's chains of twins. That changes rows, so it is left to the end.
    twins: RoaringBitmap,
    /// Changed slots that are left to the end too.
    open: RoaringBitmap,
}

impl<P: Pages> Index<P> {
    /// Starts a graph or lists for these rows. `parts` provides this index's own [`Part::ROWS`], and empty pages
    /// for the rest. Of `config`, only what does not concern the rows may differ from this index's.
    /// One rebuild may run at a time.
    pub fn rebuild(
        &self,
        config: Config,
        parts: impl FnMut(Part) -> Result<P>,
    ) -> Result<Rebuild<'_, P>> {
        if config.kind != Kind::Ivf
            && (config.kind == Kind::Flat || self.store.stage != Stage::Unlisted)
        {
            return Err(Error::Invalid(format!(
                "these rows cannot be given a {} index in place",
                config.kind
            )));
        }
        self.successor(config, Stage::of(config.kind), parts)
    }

    /// As [`rebuild`](Self::rebuild), for an index that only stores rows and scans them all. That is
    /// the quickest way to take very many, before rebuilding again.
    pub fn unlist(
        &self,
        config: Config,
        parts: impl FnMut(Part) -> Result<P>,
    ) -> Result<Rebuild<'_, P>> {
        self.successor(config, Stage::Unlisted, parts)
    }

    fn successor(
        &self,
        config: Config,
        stage: Stage,
        mut parts: impl FnMut(Part) -> Result<P>,
    ) -> Result<Rebuild<'_, P>> {
        let mut meta = Meta::new(&config, stage);
        meta.unsplit_rows = self.store.meta().unsplit_rows;
        let mut used = Vec::new();
        let new = Self::with_meta(meta, &config, self.has_room_for_nodes(&config), |part| {
            parts(part).inspect(|pages| used.push((part, pages.clone())))
        })?;
        new.store.set_memory(self.store.memory());
        new.store.expect(self.store.stored())?;
        let counts = self.store.note_changes();
        Ok(Rebuild {
            old: self,
            new: Some(new),
            parts: used,
            counts,
            ghosts: RoaringBitmap::new(),
            twins: RoaringBitmap::new(),
            open: RoaringBitmap::new(),
        })
    }
}

impl<P: Pages> Rebuild<'_, P> {
    /// Does nearly all the work. `scratch` gives empty pages for a name, and then the same again.
    pub fn run(
        &mut self,
        scratch: &mut dyn FnMut(&str) -> Result<P>,
        runner: &mut dyn JobRunner,
    ) -> Result<()> {
        self.build(scratch, &mut Stretch { runner, share: 0.0..BUILDING })?;
        let Some(new) = &self.new else { return Ok(()) };
        if let Structure::Ivf(_) = new.structure {
            new.store.change(|meta| {
                meta.slots = self.counts.0;
                Ok(())
            })?;
        }
        if new.needs_calibration() {
            new.calibrate_without(&(&self.twins | &self.open), BUILDING..1.0, runner)?;
            new.save_calibration()?;
        }
        Ok(())
    }

    fn build(
        &mut self,
        scratch: &mut dyn FnMut(&str) -> Result<P>,
        runner: &mut dyn JobRunner,
    ) -> Result<()> {
        let mut open = match &self.new {
            Some(Index { store, structure: Structure::Ivf(lists), .. }) => {
                lists.build(store, &scratch("build")?, self.counts, runner)?
            }
            Some(Index { store, structure: Structure::Hnsw(graph), .. }) => {
                self.twins = graph.on(store).build(self.counts.0, scratch, runner)?;
                // Rounds go on while they gain on the writers. The end does the rest, without them.
                let mut last = u64::MAX;
                loop {
                    let open = self.old.store.take_changes();
                    if open.is_empty() || open.len() > last / 2 || self.is_cheaper_to_build(&open) {
                        self.open = open;
                        return Ok(());
                    }
                    self.adopt(&open, false, runner)?;
                    last = open.len();
                }
            }
            _ => (0..self.counts.0).collect(),
        };
        // Each round has fewer slots, unless the writers are faster than this is.
        for _ in 0..4 {
            self.revisit(&open, &mut || runner.run(0.99..0.99, 1, &|_| Ok(())))?;
            open = self.old.store.take_changes();
        }
        self.revisit(&open, &mut || runner.run(1.0..1.0, 1, &|_| Ok(())))
    }

    /// Taking a row into a graph costs several times as much as building with it.
    fn is_cheaper_to_build(&self, open: &RoaringBitmap) -> bool {
        open.len() > u64::from(self.old.store.stored() / 3)
    }

    /// Looks at a graph's `slots` again. Rows may be changed only at the `end`.
    fn adopt(
        &mut self,
        slots: &RoaringBitmap,
        end: bool,
        runner: &mut dyn JobRunner,
    ) -> Result<()> {
        let Some(Index { store, structure: Structure::Hnsw(graph), .. }) = &self.new else {
            return Ok(());
        };
        let (graph, left_out) = (graph.on(store), Mutex::new(RoaringBitmap::new()));
        self.twins -= slots;
        graph.disown(slots, self.old.store.meta().slots)?;
        runner.run(0.99..0.99, slots.len() as usize, &|at| match slots.select(at as u32) {
            Some(slot) if !graph.adopt(slot, end)? => {
                left_out.lock().insert(slot);
                Ok(())
            }
            _ => Ok(()),
        })?;
        self.twins |= left_out.into_inner();
        if end { self.twins.iter().try_for_each(|slot| graph.adopt_twin(slot)) } else { Ok(()) }
    }

    /// `pause` is a chance to stop.
    fn revisit(
        &mut self,
        slots: &RoaringBitmap,
        pause: &mut dyn FnMut() -> Result<()>,
    ) -> Result<()> {
        let (Some(new), mut slots) = (&self.new, slots.iter()) else { return Ok(()) };
        loop {
            let some: Vec<_> = slots.by_ref().take(TOGETHER).collect();
            let (store, _loaded) = (&new.store, new.store.rows.load_once(some.iter().copied()));
            for &slot in &some {
                let (state, vector) =
                    store.rows.read(slot, |row| (row::state(row), store.vector_of(row)))?;
                if state == State::Ghost {
                    self.ghosts.insert(slot)
                } else {
                    self.ghosts.remove(slot)
                };
                if let Structure::Ivf(lists) = &new.structure {
                    lists.remove(store, slot)?;
                    if state.is_stored() {
                        lists.insert(store, slot, &vector)?;
                    }
                }
            }
            while pause().and_then(|()| new.tend())? {}
            if some.is_empty() {
                return Ok(());
            }
        }
    }

    /// Takes in the last changes. From now on nothing may change the old index.
    pub fn finish(
        mut self,
        scratch: &mut dyn FnMut(&str) -> Result<P>,
        runner: &mut dyn JobRunner,
    ) -> Result<Successor<P>> {
        let mut open = self.old.store.take_changes() | &self.open;
        match &self.new {
            Some(Index { store, structure: Structure::Hnsw(graph), .. }) => {
                if self.is_cheaper_to_build(&open) {
                    self.twins = graph.on(store).build(self.old.store.slots(), scratch, runner)?;
                    open.clear();
                }
                self.adopt(&open, true, runner)?
            }
            _ => self.revisit(&open, &mut || Ok(()))?,
        }
        let (old, ghosts) = (self.old.store.meta(), std::mem::take(&mut self.ghosts));
        let index =
            self.new.take().ok_or_else(|| Error::Invalid("the rebuild has ended".into()))?;
        index.store.change(|meta| {
            (meta.slots, meta.stored, meta.first_free) = (old.slots, old.stored, old.first_free);
            Ok(())
        })?;
        Ok(Successor { index, parts: std::mem::take(&mut self.parts), ghosts })
    }
}

impl<P: Pages> Drop for Rebuild<'_, P> {
    fn drop(&mut self) {
        self.old.store.forget_changes();
    }
}

/// A finished index that has yet to change the rows, so the old one is still whole.
pub struct Successor<P> {
    /// The new index.
    pub index: Index<P>,
    /// Its pages.
    pub parts: Vec<(Part, P)>,
    /// The slots to [`release`](Index::release) once it has replaced the old one.
    pub ghosts: RoaringBitmap,
}
