//! Adding a vector to the graph, or to the chain of an equal one.

use super::walk::{Leg, Scratch};
use super::{Hnsw, Lead};
use crate::row::{Header, NONE, State};
use crate::ruler::{CodeRuler, Measure, Ruler, SketchRuler};
use crate::store::Encoded;
use calico_pool::{Pages, Result};

impl<P: Pages> Hnsw<'_, P> {
    pub fn insert(&self, header: Header, new: &Encoded<'_>) -> Result<u32> {
        let changing = self.graph.changing.read();
        let Some(entry) = self.store.entry() else {
            drop(changing);
            let first = self.graph.changing.write();
            if self.store.entry().is_some() {
                drop(first);
                return self.insert(header, new);
            }
            return self
                .add(header, new, false)
                .and_then(|slot| self.set_entry(slot).map(|()| slot));
        };
        let sketcher = SketchRuler::new(new.origin);
        let slot = Scratch::with(|scratch| match self.sketches_suffice() {
            true => self.place(&sketcher, &sketcher, entry, header, new, scratch),
            false => {
                self.place(&CodeRuler::new(new.origin), &sketcher, entry, header, new, scratch)
            }
        })?;
        drop(changing);
        if self.layers.level_of(slot) > self.layers.level_of(entry) {
            let _alone = self.graph.changing.write();
            let top = self.store.entry().map(|entry| self.layers.level_of(entry));
            if Some(self.layers.level_of(slot)) > top && self.is_staying(slot)? {
                self.set_entry(slot)?;
            }
        }
        Ok(slot)
    }

    /// Finds the vector's surroundings with `ruler` or a finer one, and stores it there.
    fn place<R: Ruler>(
        &self,
        ruler: &R,
        sketcher: &SketchRuler,
        entry: u32,
        header: Header,
        new: &Encoded<'_>,
        scratch: &mut Scratch,
    ) -> Result<u32> {
        self.explore(ruler, entry, 0, scratch)?;
        if self.is_too_coarse_to_link(ruler, scratch) {
            return self.place(&R::Finer::new(new.origin), sketcher, entry, header, new, scratch);
        }
        let (own, step) = (ruler.measure_new(new), sketcher.measure_new(new).step);
        let coarse = scratch.beam.is_too_coarse(
            |measure| sketcher.noise(Measure { step, ..measure }),
            CodeRuler::TOLERANCE,
            2 * self.layers.width(0),
        );
        let add = |header| self.add(header, new, coarse);
        let alike = scratch
            .beam
            .candidates
            .iter()
            .filter(|other| (other.distance, other.step) == (own.distance, own.step));
        for other in alike {
            if let Some(slot) = self.add_twin(other.slot, header, new.origin.vector, add)? {
                return Ok(slot);
            }
        }
        self.connect(ruler, entry, add(header)?, scratch)
    }

    pub(super) fn is_too_coarse_to_link<R: Ruler>(&self, ruler: &R, scratch: &Scratch) -> bool {
        scratch.beam.is_too_coarse(
            |measure| ruler.noise(measure),
            R::TOLERANCE,
            self.layers.width(0),
        )
    }

    /// `coarse` says that sketches were too coarse around this vector.
    fn add(&self, header: Header, new: &Encoded<'_>, coarse: bool) -> Result<u32> {
        self.store.add(header, new, |slot, meta| {
            meta.coarse_share =
                meta.coarse_share - meta.coarse_share / 256 + 256 * u32::from(coarse);
            self.layers.reset(slot)
        })
    }

    pub(super) fn set_entry(&self, slot: u32) -> Result<()> {
        self.store.change(|meta| {
            meta.entry = slot;
            Ok(())
        })
    }

    /// Fills the beam with the candidates for a node's links on one layer.
    pub(super) fn explore<R: Ruler>(
        &self,
        ruler: &R,
        entry: u32,
        level: u32,
        scratch: &mut Scratch,
    ) -> Result<()> {
        let config = &self.store.config;
        self.find(
            ruler,
            entry,
            Leg::new(level, config.ef_construction.max(config.m)),
            Lead::default(),
            scratch,
        )
        .map(drop)
    }

    /// Links a new node on all its layers, from the bottom up. The beam holds the bottom's candidates.
    fn connect<R: Ruler>(
        &self,
        ruler: &R,
        entry: u32,
        slot: u32,
        scratch: &mut Scratch,
    ) -> Result<u32> {
        for level in 0..=self.layers.level_of(slot).min(self.layers.level_of(entry)) {
            let mut leaving = vec![slot];
            loop {
                if level > 0 || leaving.len() > 1 {
                    self.explore(ruler, entry, level, scratch)?;
                }
                let candidates = scratch
                    .beam
                    .candidates
                    .iter()
                    .map(|other| other.slot)
                    .filter(|other| !leaving.contains(other));
                let links = self.select(ruler, candidates.collect(), self.store.config.m)?;
                // A stale link may have led another insert here already.
                self.layers.edit(slot, level, |own| {
                    own.retain(|link| !links.contains(link) && !leaving.contains(link));
                    own.splice(..0, links.iter().copied());
                    own.truncate(self.layers.width(level));
                    Ok(())
                })?;
                links.iter().try_for_each(|&other| self.link(ruler, other, slot, level))?;
                // A removal marks its node before it reads the list. So if the nearest neighbour is
                // not marked now, whoever removes it will find this node and keep it connected.
                match links.first() {
                    Some(&nearest) if self.is_leaving(ruler, nearest)? => leaving.push(nearest),
                    _ => break,
                }
            }
        }
        Ok(slot)
    }

    /// What the walk has just read usually settles this without the row.
    fn is_leaving<R: Ruler>(&self, ruler: &R, slot: u32) -> Result<bool> {
        Ok(R::records(self.store).read(slot, |record| ruler.measure(record).state)? != State::Live
            && !self.is_staying(slot)?)
    }

    /// Puts the vector first in the chain of `head`, if that is a node with the same vector.
    fn add_twin(
        &self,
        head: u32,
        header: Header,
        vector: &[f32],
        add: impl Fn(Header) -> Result<u32>,
    ) -> Result<Option<u32>> {
        let equal = || {
            let (first, other) =
                self.store.rows.read(head, |row| (Header::read(row), self.store.vector_of(row)))?;
            let leaving = first.state == State::Ghost && first.next == NONE;
            Result::Ok(
                Some(first).filter(|first| first.state.is_node() && !leaving && other == vector),
            )
        };
        if equal()?.is_none() {
            return Ok(None);
        }
        let _chains = self.graph.twins.lock();
        let Some(first) = equal()? else { return Ok(None) };
        let slot = add(Header { state: State::Twin, next: first.next, previous: head, ..header })?;
        if first.next != NONE {
            self.store.update_header(first.next, |next| next.previous = slot)?;
        }
        let state = if first.state == State::Ghost { State::Ghost } else { State::Head };
        self.store.update_header(head, |first| (first.next, first.state) = (slot, state))?;
        Ok(Some(slot))
    }
}
