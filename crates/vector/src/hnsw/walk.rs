//! The best-first walk over one layer, and the descent through those above it.

use super::Hnsw;
use super::beam::{Beam, Candidate};
use super::visited::Visited;
use crate::ruler::{CodeRuler, Ruler};
use calico_pool::{Pages, Result};
use roaring::RoaringBitmap;
use std::cell::Cell;

/// Out of memory, the lists of this many of the best candidates are read at once. More would hide
/// more latency, but read more lists that turn out not to be needed.
const READS_IN_FLIGHT: usize = 8;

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
    /// Walks greedily from the entry node down to the layer above `level`, leaving the way in the beam.
    pub(super) fn descend<R: Ruler>(
        &self,
        ruler: &R,
        entry: u32,
        level: u32,
        scratch: &mut Scratch,
    ) -> Result<()> {
        scratch.beam.reset(1);
        for above in (level + 1..=self.layers.level_of(entry)).rev() {
            self.walk(ruler, entry, Leg::new(above, 1), scratch)?;
        }
        Ok(())
    }

    /// Fills the beam with the nearest nodes of a layer, starting from what the beam holds. The
    /// entry node is a start too, in case those were removed meanwhile. False if it gave up.
    pub(super) fn walk<R: Ruler>(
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
        let mut measured = 0;
        loop {
            visited.keep_new(links);
            measured += links.len();
            R::records(self.store).visit(
                links,
                |record| ruler.measure(record),
                |slot, measure| {
                    if measure.distance < beam.bound && measure.state.is_node() {
                        let counts = measure.state.has_twins()
                            || leg.filter.is_none_or(|filter| filter.contains(slot));
                        if beam.insert(Candidate::new(slot, measure, counts)) {
                            self.prefetch_links(slot, leg.level);
                        }
                    }
                },
            )?;
            let Some((at, slot)) = self.next_to_expand(beam, leg.level) else { return Ok(true) };
            if measured > leg.budget {
                return Ok(false);
            }
            beam.close(at);
            if let Some((_, following)) = beam.open().next() {
                self.prefetch_links(following, leg.level);
            }
            self.layers.read(slot, leg.level, links)?;
        }
    }

    #[inline]
    fn prefetch_links(&self, slot: u32, level: u32) -> bool {
        let (records, index) = self.layers.locate(slot, level);
        records.prefetch(index)
    }

    #[inline]
    fn next_to_expand(&self, beam: &Beam, level: u32) -> Option<(usize, u32)> {
        let best = beam.open().next()?;
        Some(if self.prefetch_links(best.1, level) {
            best
        } else {
            self.while_reading(beam, level).unwrap_or(best)
        })
    }

    /// Starts reads for the best candidates, and picks one that can be expanded in the meantime.
    #[cold]
    fn while_reading(&self, beam: &Beam, level: u32) -> Option<(usize, u32)> {
        let (records, _) = self.layers.locate(0, level);
        let window = beam.open().take(READS_IN_FLIGHT);
        records.load(window.clone().map(|(_, slot)| self.layers.locate(slot, level).1));
        records.pages.poll();
        window.into_iter().find(|&(_, slot)| self.prefetch_links(slot, level))
    }
}
