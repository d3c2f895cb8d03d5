//! Searching the new graph for better links.
//!
//! In some data the centroids say little about where a row's neighbours are: word embeddings, for one,
//! where a crowd of rare words is near to everything. In such data, rows fail to find themselves, which a
//! sample shows. An inner product gives no such test, and has such crowds as a rule.

use super::cells::Cells;
use crate::config::{Metric, Search, Walk};
use crate::crew::{Crew, part_of};
use crate::hnsw::scratch::{Leg, Scratch};
use crate::hnsw::{Hnsw, Lead};
use crate::rotation::scramble;
use crate::ruler::{CodeRuler, ExactRuler, NodeRuler, Origin, Ruler, SketchRuler};
use calico_pool::{Pages, Result};
use roaring::RoaringBitmap;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

const SAMPLES: u64 = 500;
/// All nodes search if more than one in so many of the sample cannot be found.
const ONE_IN: usize = 64;

impl<P: Pages> Hnsw<'_, P> {
    pub(super) fn refine(
        &self,
        nodes: &RoaringBitmap,
        cells: &Cells<P>,
        share: Range<f32>,
        crew: &mut dyn Crew,
    ) -> Result<()> {
        let config = &self.store.config;
        if config.metric != Metric::InnerProduct {
            let (samples, lost) = (SAMPLES.min(nodes.len()) as usize, AtomicUsize::new(0));
            crew.run(part_of(&share, 0.0..0.0), samples, &|at| {
                let slot = nodes.select((scramble(at as u64) % nodes.len()) as u32);
                lost.fetch_add(slot.map_or(Ok(false), |slot| self.is_lost(slot))?.into(), Relaxed);
                Ok(())
            })?;
            if lost.into_inner() * ONE_IN <= samples {
                return Ok(());
            }
        }
        cells.for_each(share, crew, &|members| {
            members
                .iter()
                .try_for_each(|&slot| self.relink(slot, Walk::Edges, config.ef_construction / 2))
        })
    }

    /// Whether a search for a node's own vector, with the default effort, misses it.
    fn is_lost(&self, slot: u32) -> Result<bool> {
        let Some(entry) = self.store.entry() else { return Ok(false) };
        let vector = self.store.rows.read(slot, |row| self.store.vector_of(row))?;
        let (ready, leg) = (self.store.ready(&vector, true), Leg::new(0, Search::new(1).ef));
        Scratch::with(|scratch| {
            self.find(&CodeRuler::new(ready.origin()), entry, leg, Lead::default(), scratch)?;
            Ok(scratch.beam.candidates.iter().all(|candidate| candidate.slot != slot))
        })
    }

    /// Links a node again, as an insert would that keeps `width` candidates.
    pub(super) fn relink(&self, slot: u32, walk: Walk, width: usize) -> Result<()> {
        let vector = self.store.rows.read(slot, |row| self.store.vector_of(row))?;
        let ready = self.store.ready(&vector, true);
        let leg = Leg { hints: &[slot], ..Leg::new(0, width.max(self.layers.width(0))) };
        match self.coarsest(walk, ready.origin()) {
            Walk::Edges => self.relink_with::<NodeRuler>(slot, ready.origin(), leg),
            Walk::Sketches => self.relink_with::<SketchRuler>(slot, ready.origin(), leg),
            Walk::Codes => self.relink_with::<CodeRuler>(slot, ready.origin(), leg),
            Walk::Exact => self.relink_with::<ExactRuler>(slot, ready.origin(), leg),
        }
    }

    fn relink_with<R: Ruler>(&self, slot: u32, origin: Origin<'_>, leg: Leg<'_>) -> Result<()> {
        let (Some(entry), ruler) = (self.store.entry(), R::new(origin)) else { return Ok(()) };
        let linked = Scratch::with(|scratch| {
            self.find(&ruler, entry, leg, Lead::default(), scratch)?;
            if self.is_too_coarse_to_link(&ruler, scratch) {
                return Ok(false);
            }
            self.connect(&ruler, entry, slot, scratch).map(|()| true)
        });
        if linked? { Ok(()) } else { self.relink_with::<R::Finer>(slot, origin, leg) }
    }
}
