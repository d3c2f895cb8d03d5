//! Adding a vector to the graph, or to the chain of an equal one.

use super::Hnsw;
use super::layers::SPARE;
use super::scratch::{Scratch, WalkParams};
use super::tuning::INSERT_BREADTH;
use crate::codec::Encoded;
use crate::codec::row::{Header, NONE, State};
use crate::codec::scorer::{CodeScorer, NodeScorer, Scorer};
use calico_pool::{Pages, Result};

/// A vector on its way into the graph.
pub(super) struct Arrival<'a> {
    pub new: &'a Encoded<'a>,
    /// Stores it with this header, and gives its slot.
    pub store: &'a dyn Fn(Header) -> Result<u32>,
    pub header: Header,
    /// Whether it may join a chain of twins. If it should and may not, it is left out.
    pub may_chain: bool,
}

impl<P: Pages> Hnsw<'_, P> {
    pub fn insert(&self, header: Header, new: &Encoded<'_>) -> Result<u32> {
        let cramped = std::cell::Cell::new(false);
        let store = |header| {
            self.store.add(header, new, |slot, meta| {
                cramped.set(self.store.count_cramped(meta));
                self.layers.grow(slot + 1).and_then(|()| self.clear(slot))
            })
        };
        let slot = self.welcome(&Arrival { new, store: &store, header, may_chain: true })?;
        if cramped.get() {
            // An insert or a removal that is running may still read the record of any new node.
            let _alone = self.graph.changing.write();
            self.store.change(|meta| {
                meta.keeps_nodes = 0;
                Ok(())
            })?;
        }
        Ok(slot)
    }

    /// Gives the slot, or [`NONE`] for a twin that was left out.
    pub(super) fn welcome(&self, arrival: &Arrival<'_>) -> Result<u32> {
        let changing = self.graph.changing.read();
        let Some(entry) = self.store.entry() else {
            drop(changing);
            let first = self.graph.changing.write();
            if self.store.entry().is_some() {
                drop(first);
                return self.welcome(arrival);
            }
            return (arrival.store)(arrival.header)
                .and_then(|slot| self.set_entry(slot).map(|()| slot));
        };
        let slot = Scratch::with(|scratch| match self.has_edges(&arrival.new.origin) {
            true => self.place::<NodeScorer>(entry, arrival, scratch),
            false => self.place::<CodeScorer>(entry, arrival, scratch),
        })?;
        drop(changing);
        if slot != NONE && self.layers.level_of(slot) > self.layers.level_of(entry) {
            let _alone = self.graph.changing.write();
            let top = self.store.entry().map(|entry| self.layers.level_of(entry));
            if Some(self.layers.level_of(slot)) > top && self.is_staying(slot)? {
                self.set_entry(slot)?;
            }
        }
        Ok(slot)
    }

    /// Finds the vector's surroundings with `R` or a finer scorer, and stores it there.
    fn place<R: Scorer>(
        &self,
        entry: u32,
        arrival: &Arrival<'_>,
        scratch: &mut Scratch,
    ) -> Result<u32> {
        let (new, scorer) = (arrival.new, &R::new(&arrival.new.origin));
        self.explore(scorer, entry, 0, scratch)?;
        if self.is_too_coarse_to_link(scorer, scratch) {
            return self.place::<R::Finer>(entry, arrival, scratch);
        }
        let (own, add) = (scorer.measure_new(new), arrival.store);
        let alike = scratch
            .beam
            .candidates
            .iter()
            .filter(|other| (other.distance, other.step) == (own.distance, own.step));
        for other in alike {
            if !arrival.may_chain && self.head_for(other.slot, new.origin.vector)?.is_some() {
                return Ok(NONE);
            } else if arrival.may_chain
                && let Some(slot) =
                    self.add_twin(other.slot, arrival.header, new.origin.vector, add)?
            {
                return Ok(slot);
            }
        }
        let slot = add(arrival.header)?;
        self.connect(scorer, entry, slot, scratch)?;
        self.graph.recent.note(slot);
        Ok(slot)
    }

    pub(super) fn is_too_coarse_to_link<R: Scorer>(&self, scorer: &R, scratch: &Scratch) -> bool {
        scratch.beam.is_too_coarse(
            |measure| scorer.noise(measure),
            R::TOLERANCE,
            self.layers.width(0),
        )
    }

    pub(super) fn set_entry(&self, slot: u32) -> Result<()> {
        self.store.change(|meta| {
            meta.entry = slot;
            Ok(())
        })
    }

    /// Fills the beam with the candidates for a node's links on one layer.
    pub(super) fn explore<R: Scorer>(
        &self,
        scorer: &R,
        entry: u32,
        level: u32,
        scratch: &mut Scratch,
    ) -> Result<()> {
        let mut hints = self.graph.recent.slots();
        hints.retain(|&slot| self.layers.level_of(slot) >= level);
        let width = self.store.config.ef_construction * if level == 0 { INSERT_BREADTH } else { 1 };
        let params = WalkParams::new(level, width.max(self.store.config.m));
        self.find(scorer, entry, WalkParams { hints: &hints, ..params }, scratch).map(drop)
    }

    /// Links a node on all its layers, from the bottom up. The beam holds the bottom's candidates.
    pub(super) fn connect<R: Scorer>(
        &self,
        scorer: &R,
        entry: u32,
        slot: u32,
        scratch: &mut Scratch,
    ) -> Result<()> {
        for level in 0..=self.layers.level_of(slot).min(self.layers.level_of(entry)) {
            let mut leaving = vec![slot];
            loop {
                if level > 0 || leaving.len() > 1 {
                    self.explore(scorer, entry, level, scratch)?;
                }
                let candidates = scratch
                    .beam
                    .candidates
                    .iter()
                    .map(|other| other.slot)
                    .filter(|other| !leaving.contains(other));
                let links =
                    self.select(scorer, candidates.collect(), level, self.firm_links(level))?;
                let firm = &links[..links.partition_point(|link| link & SPARE == 0)];
                // A stale link may have led another insert here already.
                self.edit((slot, level), NONE, |own| {
                    let earlier = std::mem::replace(own, links.clone());
                    let mut earlier = earlier
                        .into_iter()
                        .filter(|link| link & SPARE == 0 && !leaving.contains(link));
                    earlier.try_for_each(|link| self.admit(scorer, (slot, level), own, link))
                })?;
                for &other in firm {
                    self.layers.prefetch(other, level);
                }
                firm.iter().try_for_each(|&other| self.link(scorer, other, slot, level))?;
                // A removal marks its node before it reads the list. So if the nearest neighbour is
                // not marked now, whoever removes it will find this node and keep it connected.
                match firm.first() {
                    Some(&nearest) if self.is_leaving(scorer, nearest)? => leaving.push(nearest),
                    _ => break,
                }
            }
        }
        Ok(())
    }

    /// What the walk has just read usually settles this without the row.
    fn is_leaving<R: Scorer>(&self, scorer: &R, slot: u32) -> Result<bool> {
        Ok(self.store.records(R::FORM).read(slot, |record| scorer.measure(record).state)?
            != State::Live
            && !self.is_staying(slot)?)
    }

    /// The header of `slot`, if that is a node with the same vector.
    fn head_for(&self, slot: u32, vector: &[f32]) -> Result<Option<Header>> {
        let (first, other) =
            self.store.rows.read(slot, |row| (Header::read(row), self.store.vector_of(row)))?;
        let leaving = first.state == State::Ghost && first.next == NONE;
        // During a build, a row may be stored and not yet be a node.
        let linked = self.is_node(slot)?;
        Ok(Some(first)
            .filter(|first| first.state.is_node() && linked && !leaving && other == vector))
    }

    /// Puts the vector first in the chain of `head`, if that is a node with the same vector.
    pub(super) fn add_twin(
        &self,
        head: u32,
        header: Header,
        vector: &[f32],
        add: impl Fn(Header) -> Result<u32>,
    ) -> Result<Option<u32>> {
        if self.head_for(head, vector)?.is_none() {
            return Ok(None);
        }
        let _chains = self.graph.twins.lock();
        let Some(first) = self.head_for(head, vector)? else { return Ok(None) };
        let slot = add(Header { state: State::Twin, next: first.next, previous: head, ..header })?;
        if first.next != NONE {
            self.store.update_header(first.next, |next| next.previous = slot)?;
        }
        let state = if first.state == State::Ghost { State::Ghost } else { State::Head };
        self.store.update_header(head, |first| (first.next, first.state) = (slot, state))?;
        Ok(Some(slot))
    }
}
