//! Searching the new graph for better links.
//!
//! In some data the centroids say little about where a row's neighbours are: word embeddings, for one,
//! where a crowd of rare words is near to everything. In such data, rows fail to find themselves, which a
//! sample shows. An inner product gives no such test, and has such crowds as a rule.

use super::cells::Cells;
use crate::codec::Form;
use crate::codec::Origin;
use crate::codec::rotation::scramble;
use crate::codec::scorer::{CodeScorer, ExactScorer, NodeScorer, Scorer};
use crate::config::{Metric, Search};
use crate::graph::Hnsw;
use crate::graph::scratch::{Scratch, WalkParams};
use crate::graph::tuning::{ONE_IN, SAMPLES};
use crate::jobs::{JobRunner, part_of};
use calico_pool::{Pages, Result};
use roaring::RoaringBitmap;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

impl<P: Pages> Hnsw<'_, P> {
    pub(super) fn refine(
        &self,
        nodes: &RoaringBitmap,
        cells: &Cells<P>,
        share: Range<f32>,
        runner: &mut dyn JobRunner,
    ) -> Result<()> {
        let config = &self.store.config;
        if config.metric != Metric::InnerProduct {
            let (samples, lost) = (SAMPLES.min(nodes.len()) as usize, AtomicUsize::new(0));
            runner.run(part_of(&share, 0.0..0.0), samples, &|at| {
                let slot = nodes.select((scramble(at as u64) % nodes.len()) as u32);
                lost.fetch_add(slot.map_or(Ok(false), |slot| self.is_lost(slot))?.into(), Relaxed);
                Ok(())
            })?;
            if lost.into_inner() * ONE_IN <= samples {
                return Ok(());
            }
        }
        cells.for_each(share, runner, &|members| {
            members
                .iter()
                .try_for_each(|&slot| self.relink(slot, Form::Node, config.ef_construction / 2))
        })
    }

    /// Whether a search for a node's own vector, with the default effort, misses it.
    fn is_lost(&self, slot: u32) -> Result<bool> {
        let Some(entry) = self.store.entry() else { return Ok(false) };
        let vector = self.store.rows.read(slot, |row| self.store.vector_of(row))?;
        let (origin, params) =
            (self.store.origin(&vector, false), WalkParams::new(0, Search::new(1).ef));
        Scratch::with(|scratch| {
            self.find(&CodeScorer::new(&origin), entry, params, scratch)?;
            Ok(scratch.beam.candidates.iter().all(|candidate| candidate.slot != slot))
        })
    }

    /// Links a node again, as an insert would that keeps `width` candidates.
    pub(super) fn relink(&self, slot: u32, form: Form, width: usize) -> Result<()> {
        let vector = self.store.rows.read(slot, |row| self.store.vector_of(row))?;
        let origin = &self.store.origin(&vector, true);
        let params =
            WalkParams { hints: &[slot], ..WalkParams::new(0, width.max(self.layers.width(0))) };
        match form {
            Form::Exact => self.relink_with::<ExactScorer>(slot, origin, params),
            Form::Node if self.has_edges(origin) => {
                self.relink_with::<NodeScorer>(slot, origin, params)
            }
            _ => self.relink_with::<CodeScorer>(slot, origin, params),
        }
    }

    fn relink_with<R: Scorer>(
        &self,
        slot: u32,
        origin: &Origin<'_>,
        params: WalkParams<'_>,
    ) -> Result<()> {
        let (Some(entry), scorer) = (self.store.entry(), R::new(origin)) else { return Ok(()) };
        let linked = Scratch::with(|scratch| {
            self.find(&scorer, entry, params, scratch)?;
            if self.is_too_coarse_to_link(&scorer, scratch) {
                return Ok(false);
            }
            self.connect(&scorer, entry, slot, scratch).map(|()| true)
        });
        if linked? { Ok(()) } else { self.relink_with::<R::Finer>(slot, origin, params) }
    }
}
