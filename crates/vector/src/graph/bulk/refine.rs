//! Searching the new graph for better links.
//!
//! In some data the centroids say little about where a row's neighbours are: word embeddings, for one,
//! where a crowd of rare words is near to everything. In such data, rows fail to find themselves, which a
//! sample shows. An inner product gives no such test, and has such crowds as a rule.

use super::cells::Cells;
use crate::codec::Form;
use crate::codec::rotation::scramble;
use crate::codec::scorer::{CodeScorer, Scorer};
use crate::config::{Metric, Search};
use crate::graph::Hnsw;
use crate::graph::scratch::{Scratch, WalkParams};
use crate::graph::tuning::{ONE_IN, SAMPLES, TIE_DEVIATIONS};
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
            members.iter().try_for_each(|&slot| {
                self.relink(slot, Form::Node, config.ef_construction / 2, &[slot])
            })
        })
    }

    /// Whether a search for a node's own vector, with the default effort, finds nothing that codes cannot tell from it.
    fn is_lost(&self, slot: u32) -> Result<bool> {
        let Some(entry) = self.store.entry() else { return Ok(false) };
        let vector = self.store.rows.read(slot, |row| self.store.vector_of(row))?;
        let (origin, params) =
            (self.store.origin(&vector, false), WalkParams::new(0, Search::new(1).ef));
        let scorer = CodeScorer::new(&origin);
        let own = self.store.codes.read(slot, |code| scorer.measure(code))?;
        let limit = own.distance + TIE_DEVIATIONS * scorer.noise(own);
        Scratch::with(|scratch| {
            self.find(&scorer, entry, params, scratch)?;
            Ok(scratch.beam.candidates.first().is_none_or(|nearest| nearest.distance > limit))
        })
    }
}
