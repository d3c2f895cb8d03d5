//! The best-first walk over one layer, and the descent through those above it.
//!
//! The path of a walk never depends on what is resident, so neither do its results.

use super::Hnsw;
use super::beam::{Beam, Candidate};
use super::layers::Layers;
use super::lead::{Done, Lead};
use super::visited::Visited;
use crate::records::{GROUP, Stream};
use crate::ruler::{Measure, Ruler};
use calico_pool::{Pages, Result};
use roaring::RoaringBitmap;
use std::cell::Cell;

/// Out of memory, the lists of this many of the best candidates are read at once. More would hide
/// more latency, but read more lists that turn out not to be needed.
const READS_IN_FLIGHT: usize = 4;

/// The next candidate is expanded while this many of the last one's neighbours are still to be
/// measured, so that the processor never waits for memory with nothing to do.
const OVERLAP: usize = 12;

/// The candidates that a descent keeps after a greedy one has failed.
const WIDE_DESCENT: usize = 32;

/// What a walk works in, kept from one to the next by each thread.
#[derive(Default)]
pub(super) struct Scratch {
    pub beam: Beam,
    visited: Visited,
    links: Vec<u32>,
}

impl Scratch {
    pub fn with<T>(work: impl FnOnce(&mut Self) -> T) -> T {
        thread_local! {
            static SCRATCH: Cell<Option<Box<Scratch>>> = const { Cell::new(None) };
        }
        let mut scratch = SCRATCH.try_with(Cell::take).ok().flatten().unwrap_or_default();
        let result = work(&mut scratch);
        let _ = SCRATCH.try_with(|slot| slot.set(Some(scratch)));
        result
    }
}

#[derive(Clone, Copy)]
pub(super) struct Leg<'a> {
    pub level: u32,
    pub width: usize,
    pub filter: Option<&'a RoaringBitmap>,
    /// The walk gives up after measuring this many nodes.
    pub budget: usize,
    /// Whether the walk pauses where it would wait for a list to be read.
    pub pauses: bool,
}

impl Leg<'_> {
    pub fn new(level: u32, width: usize) -> Self {
        Self { level, width, filter: None, budget: usize::MAX, pauses: false }
    }
}

impl<P: Pages> Hnsw<'_, P> {
    /// Fills the beam with the nearest nodes of a layer, coming from the top. False if it gave up.
    ///
    /// Between clusters that lie far apart, a greedy descent has no slope to follow, and may end in
    /// the wrong one. If it looks so, a wide descent tries for a better start.
    pub(super) fn find<R: Ruler>(
        &self,
        ruler: &R,
        entry: u32,
        leg: Leg<'_>,
        lead: Lead,
        scratch: &mut Scratch,
    ) -> Result<bool> {
        let mut walker = self.walker(ruler, entry, scratch);
        let walked = lead.has_walked();
        match lead.0 {
            Done::Nothing => walker.descend(Leg::new(leg.level, 1), |_| {})?,
            Done::Descent(slot) => walker.scratch.beam.start_at(slot),
            Done::Walk(beam) => walker.scratch.beam = beam,
        }
        if !walked && !walker.walk(leg)? {
            return Ok(false);
        }
        let Some(reached) = walker.scratch.beam.distance_if_lost() else { return Ok(true) };
        let found = std::mem::take(&mut walker.scratch.beam);
        walker.descend(Leg::new(leg.level, WIDE_DESCENT), |_| {})?;
        if walker.scratch.beam.candidates.first().is_some_and(|start| start.distance < reached) {
            return walker.walk(leg);
        }
        walker.scratch.beam = found;
        Ok(true)
    }

    #[inline]
    pub(super) fn walker<'a, R: Ruler>(
        &'a self,
        ruler: &'a R,
        entry: u32,
        scratch: &'a mut Scratch,
    ) -> Walker<'a, P, R> {
        let stream = Stream::new(R::records(self.store));
        Walker {
            layers: self.layers,
            slots: self.store.slots(),
            ruler,
            entry,
            stream,
            scratch,
            paused: false,
        }
    }
}

pub(super) struct Walker<'a, P: Pages, R> {
    layers: &'a Layers<P>,
    /// How many slots get a bit in the visited set.
    pub slots: u32,
    ruler: &'a R,
    entry: u32,
    /// The nodes that have been seen and are yet to be measured.
    stream: Stream<'a, P>,
    pub scratch: &'a mut Scratch,
    paused: bool,
}

impl<P: Pages, R: Ruler> Walker<'_, P, R> {
    /// Walks from the entry node down to the layer above `to`'s, leaving the way in the beam.
    pub fn descend(&mut self, to: Leg<'_>, mut pass: impl FnMut(u32)) -> Result<()> {
        self.scratch.beam.reset(to.width);
        let top = self.layers.level_of(self.entry);
        for level in (to.level + 1..=top).rev() {
            if level == top {
                self.walk(Leg { level, ..to })?;
            } else {
                // What lost on a higher layer would lose again, so it stays visited.
                self.scratch.beam.reopen();
                self.go_on(Leg { level, ..to })?;
            }
            self.scratch.beam.candidates.first().inspect(|nearest| pass(nearest.slot));
        }
        Ok(())
    }

    /// Fills the beam with the nearest nodes of a layer, starting from what the beam holds. The
    /// entry node is a start too, in case those were removed meanwhile. False if it gave up.
    fn walk(&mut self, leg: Leg<'_>) -> Result<bool> {
        self.begin(leg);
        self.go_on(leg)
    }

    pub fn begin(&mut self, leg: Leg<'_>) {
        let Scratch { beam, visited, links } = self.scratch;
        links.clear();
        links.extend(beam.candidates.iter().map(|candidate| candidate.slot).chain([self.entry]));
        beam.reset(leg.width);
        visited.reset(self.slots);
        visited.keep_new(links);
        self.stream.push(links);
    }

    /// Measures what is waiting, and expands the beam until nothing in it is open. False if it
    /// gave up or paused.
    pub fn go_on(&mut self, leg: Leg<'_>) -> Result<bool> {
        let (mut seen, mut near) = (0, [(0, Measure::default()); GROUP]);
        let overlap = if leg.width == 1 { 0 } else { OVERLAP };
        loop {
            if leg.pauses && self.stream.waiting() <= overlap && self.pause(leg.level) {
                return Ok(false);
            } else if self.stream.waiting() <= overlap
                && let Some(slot) = self.scratch.beam.expand()
            {
                if seen > leg.budget {
                    return Ok(false);
                }
                seen += self.expand(slot, leg)?;
                continue;
            } else if self.stream.waiting() == 0 {
                return Ok(true);
            }
            // Those that come near enough are set aside without a branch, which would often be mispredicted.
            let (ruler, bound, mut count) = (self.ruler, self.scratch.beam.bound, 0);
            self.stream.pop(
                |one| ruler.measure(one),
                |group| ruler.measure_group(group),
                |slot, measure| {
                    near[count % GROUP] = (slot, measure);
                    count += usize::from(measure.distance < bound);
                },
            )?;
            near[..count].iter().for_each(|&(slot, measure)| self.consider(slot, measure, leg));
        }
    }

    /// Whether to stop because the next list is not at hand. It stops only once for each.
    #[cold]
    fn pause(&mut self, level: u32) -> bool {
        let next = self.scratch.beam.open().next();
        self.paused = !self.paused && next.is_some_and(|slot| !self.layers.prefetch(slot, level));
        self.paused
    }

    /// Takes a node into the beam if it belongs there, and starts on its list: on the list itself
    /// if the node is next, and otherwise on its translation.
    #[inline]
    fn consider(&mut self, slot: u32, measure: Measure, leg: Leg<'_>) {
        let beam = &mut self.scratch.beam;
        if measure.distance < beam.bound && measure.state.is_node() {
            let counts =
                measure.state.has_twins() || leg.filter.is_none_or(|filter| filter.contains(slot));
            if beam.insert(Candidate::new(slot, measure, counts)) {
                self.layers.prefetch(slot, leg.level);
            } else {
                self.layers.prefetch_entry(slot, leg.level);
            }
        }
    }

    /// Asks for a node's unseen neighbours and gives their number. It also starts on the lists of
    /// the candidates after it.
    #[inline]
    fn expand(&mut self, slot: u32, Leg { level, pauses, .. }: Leg<'_>) -> Result<usize> {
        let (Scratch { beam, visited, links }, layers) = (&mut *self.scratch, self.layers);
        let next_at_hand = beam.open().take(2).all(|next| layers.prefetch(next, level));
        if !(pauses || next_at_hand && layers.prefetch(slot, level)) {
            layers.load([slot].into_iter().chain(beam.open()).take(READS_IN_FLIGHT), level);
        }
        layers.read(slot, level, links)?;
        visited.keep_new(links);
        self.stream.push(links);
        Ok(links.len())
    }
}
