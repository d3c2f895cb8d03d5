//! The best-first walk over one layer, and the descent through those above it.
//!
//! The path of a walk never depends on what is resident, so neither do its results.

use super::Hnsw;
use super::beam::{Beam, Candidate};
use super::visited::Visited;
use crate::records::Stream;
use crate::ruler::{CodeRuler, Ruler};
use calico_pool::{Pages, Result};
use roaring::RoaringBitmap;
use std::cell::Cell;

/// Out of memory, the lists of this many of the best candidates are read at once. More would hide
/// more latency, but read more lists that turn out not to be needed.
const READS_IN_FLIGHT: usize = 8;

/// The next candidate is expanded while this many of the last one's neighbours are still to be
/// measured, so that the processor never waits for memory with nothing to do.
const OVERLAP: usize = 8;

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

    /// The distance of the nearest candidate, if the others are hardly further. That is how a
    /// cluster looks from far outside.
    fn distance_if_lost(&self) -> Option<f32> {
        let (first, last) = (self.beam.candidates.first()?, self.beam.candidates.last()?);
        let spread = last.distance - first.distance;
        (self.beam.candidates.len() >= 8 && spread < 0.05 * first.distance.abs())
            .then_some(first.distance)
    }

    /// Whether the error of the codes is large beside the differences that they had to tell apart
    /// among the `nearest`.
    pub fn is_too_coarse(&self, ruler: &CodeRuler, nearest: usize) -> bool {
        let found = &self.beam.candidates[..nearest.min(self.beam.candidates.len())];
        let (Some(middle), Some(last)) = (found.get(found.len() / 4), found.last()) else {
            return false;
        };
        found.len() >= 8 && ruler.noise(middle.measure()) > 0.4 * (last.distance - middle.distance)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Leg<'a> {
    pub level: u32,
    pub width: usize,
    pub filter: Option<&'a RoaringBitmap>,
    /// The walk gives up after measuring this many nodes.
    pub budget: usize,
}

impl Leg<'_> {
    pub fn new(level: u32, width: usize) -> Self {
        Self { level, width, filter: None, budget: usize::MAX }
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
        scratch: &mut Scratch,
    ) -> Result<bool> {
        self.descend(ruler, entry, Leg::new(leg.level, 1), scratch)?;
        if !self.walk(ruler, entry, leg, scratch)? {
            return Ok(false);
        }
        let Some(reached) = scratch.distance_if_lost() else { return Ok(true) };
        let found = std::mem::take(&mut scratch.beam);
        self.descend(ruler, entry, Leg::new(leg.level, WIDE_DESCENT), scratch)?;
        if scratch.beam.candidates.first().is_some_and(|start| start.distance < reached) {
            return self.walk(ruler, entry, leg, scratch);
        }
        scratch.beam = found;
        Ok(true)
    }

    /// Walks from the entry node down to the layer above `to`'s, leaving the way in the beam.
    fn descend<R: Ruler>(
        &self,
        ruler: &R,
        entry: u32,
        to: Leg<'_>,
        scratch: &mut Scratch,
    ) -> Result<()> {
        scratch.beam.reset(to.width);
        let mut layers = (to.level + 1..=self.layers.level_of(entry)).rev();
        if let Some(level) = layers.next() {
            self.walk(ruler, entry, Leg { level, ..to }, scratch)?;
        }
        // What lost on a higher layer would lose again, so it stays visited.
        layers.try_for_each(|level| {
            scratch.beam.reopen();
            scratch.links.clear();
            self.go_on(ruler, Leg { level, ..to }, scratch).map(drop)
        })
    }

    /// Fills the beam with the nearest nodes of a layer, starting from what the beam holds. The
    /// entry node is a start too, in case those were removed meanwhile. False if it gave up.
    fn walk<R: Ruler>(
        &self,
        ruler: &R,
        entry: u32,
        leg: Leg<'_>,
        scratch: &mut Scratch,
    ) -> Result<bool> {
        let Scratch { beam, visited, links } = scratch;
        links.clear();
        links.extend(beam.candidates.iter().map(|candidate| candidate.slot).chain([entry]));
        beam.reset(leg.width);
        visited.reset(self.store.slots());
        visited.keep_new(links);
        self.go_on(ruler, leg, scratch)
    }

    /// Measures the nodes in `scratch.links`, and expands the beam until nothing in it is open.
    fn go_on<R: Ruler>(&self, ruler: &R, leg: Leg<'_>, scratch: &mut Scratch) -> Result<bool> {
        let Scratch { beam, visited, links } = scratch;
        let mut stream = Stream::new(R::records(self.store), (32 * leg.width).min(4096));
        stream.push(links);
        loop {
            if stream.waiting() <= OVERLAP
                && let Some(slot) = beam.expand()
            {
                if stream.total() > leg.budget {
                    return Ok(false);
                }
                self.read_links(slot, leg.level, beam, links)?;
                visited.keep_new(links);
                stream.push(links);
                continue;
            } else if stream.waiting() == 0 {
                return Ok(true);
            }
            let (slot, measure) = stream.pop(|record| ruler.measure(record))?;
            if measure.distance < beam.bound && measure.state.is_node() {
                let counts = measure.state.has_twins()
                    || leg.filter.is_none_or(|filter| filter.contains(slot));
                let (lists, index) = self.layers.locate(slot, leg.level);
                if beam.insert(Candidate::new(slot, measure, counts)) {
                    lists.prefetch(index);
                } else {
                    lists.pages.prefetch_entry(lists.page_of(index));
                }
            }
        }
    }

    fn prefetch_links(&self, slot: u32, level: u32) -> bool {
        let (records, index) = self.layers.locate(slot, level);
        records.prefetch(index)
    }

    /// Reads a node's list, and starts on those of the candidates after it.
    fn read_links(&self, slot: u32, level: u32, beam: &Beam, links: &mut Vec<u32>) -> Result<()> {
        if !(self.prefetch_links(slot, level)
            & beam.open().next().is_none_or(|next| self.prefetch_links(next, level)))
        {
            let window = [slot].into_iter().chain(beam.open()).take(READS_IN_FLIGHT);
            self.layers
                .locate(slot, level)
                .0
                .load(window.map(|slot| self.layers.locate(slot, level).1));
        }
        self.layers.read(slot, level, links)
    }
}
