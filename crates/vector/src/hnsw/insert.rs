//! Adding a vector to the graph, or to the chain of an equal one.

use super::Hnsw;
use super::walk::{Leg, Scratch};
use crate::row::{self, Header, NONE, State};
use crate::ruler::{CodeRuler, ExactRuler, Ruler};
use calico_pool::{Pages, Result, View};

impl<P: Pages> Hnsw<'_, P> {
    pub fn insert(
        &self,
        header: Header,
        vector: &[f32],
        prepared: &[f32],
        code: &[u8],
    ) -> Result<u32> {
        let (metric, changing) = (self.store.config.metric, self.graph.changing.read());
        let rough = CodeRuler::new(metric, prepared);
        let add = |header| self.store.add(header, vector, code, |slot| self.layers.reset(slot));
        let Some(entry) = self.store.entry() else {
            drop(changing);
            let first = self.graph.changing.write();
            if self.store.entry().is_some() {
                drop(first);
                return self.insert(header, vector, prepared, code);
            }
            return add(header).and_then(|slot| self.set_entry(slot).map(|()| slot));
        };
        let slot = Scratch::with(|scratch| {
            self.explore(&rough, entry, 0, scratch)?;
            let own = rough.measure(View::from(code));
            let alike = scratch
                .beam
                .candidates
                .iter()
                .filter(|other| (other.distance, other.step) == (own.distance, own.step));
            for other in alike {
                if let Some(slot) = self.add_twin(other.slot, header, vector, add)? {
                    return Ok(slot);
                }
            }
            if !scratch.is_too_coarse(&rough, self.layers.width(0)) {
                return self.connect(&rough, entry, add(header)?, scratch);
            }
            let exact = ExactRuler::new(metric, vector);
            self.explore(&exact, entry, 0, scratch)?;
            match scratch
                .beam
                .candidates
                .first()
                .map(|nearest| self.add_twin(nearest.slot, header, vector, add))
            {
                Some(Ok(Some(slot))) => Ok(slot),
                Some(Err(error)) => Err(error),
                _ => self.connect(&exact, entry, add(header)?, scratch),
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
        self.find(ruler, entry, Leg::new(level, config.ef_construction.max(config.m)), scratch)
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
                    Some(&nearest) if self.is_leaving(nearest)? => leaving.push(nearest),
                    _ => break,
                }
            }
        }
        Ok(slot)
    }

    /// The code, which the walk has just read, usually settles this without the row.
    fn is_leaving(&self, slot: u32) -> Result<bool> {
        Ok(self.store.codes.read(slot, crate::code::state)? != State::Live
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
                self.store.rows.read(head, |row| (Header::read(row), row::to_vector(row)))?;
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
