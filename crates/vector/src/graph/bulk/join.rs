//! Finding the links of one layer without searching it.
//!
//! Each node is measured against all the nodes of the cells whose centroids are nearest to it. Its
//! candidates are the nearest of those, the nearest of each cell, which lie in many directions, and
//! its links on the layer above, which reach far. Then every firm link gets one back.

use super::cells::Cells;
use super::panel::{self, Probes};
use crate::codec::row::NONE;
use crate::codec::scorer::{CodeScorer, ExactScorer, Measure, Scorer};
use crate::graph::Hnsw;
use crate::graph::beam::is_too_coarse;
use crate::graph::edges::UNCODED;
use crate::graph::layers::SPARE;

use crate::graph::tuning::{CELL, CROWDED_CELLS, TIE_DEVIATIONS, VISITS};
use crate::jobs::{JobRunner, part_of};
use crate::nearest::Nearest;
use crate::records::{Records, load};
use calico_pool::{Pages, Result};
use parking_lot::Mutex;
use roaring::RoaringBitmap;
use rustc_hash::FxHashMap;
use std::ops::Range;

/// The cells that are measured against all centroids together.
const CELLS_TOGETHER: usize = 64;

/// About the bytes of the codes that are linked together.
const BYTES_TOGETHER: usize = 256 << 10;

/// The nodes that are to be measured against a cell, and how near it is to any of their own.
struct Visit {
    rank: usize,
    visitors: Vec<usize>,
}

pub(super) struct Join<'a, P> {
    pub graph: &'a Hnsw<'a, P>,
    pub cells: &'a Cells<P>,
    /// For each cell, the numbers of those around it.
    pub around: &'a Records<P>,
    pub level: u32,
    /// The nodes whose neighbours the codes cannot tell apart.
    pub unsure: &'a Mutex<RoaringBitmap>,
}

impl<P: Pages> Join<'_, P> {
    pub fn run(&self, share: Range<f32>, runner: &mut dyn JobRunner) -> Result<()> {
        let runs = &self.cells.runs.lock().clone()[..];
        self.around.grow(runs.len() as u32)?;
        runner.run(part_of(&share, 0.0..0.02), runs.len().div_ceil(CELLS_TOGETHER), &|job| {
            self.survey(
                (job * CELLS_TOGETHER) as u32..runs.len().min((job + 1) * CELLS_TOGETHER) as u32,
                runs.len() as u32,
            )
        })?;
        // Cells with consecutive numbers visit much the same others, which are then read only once.
        let together = (BYTES_TOGETHER / self.cells.centroids.size() / CELL).clamp(1, 8);
        runner.run(part_of(&share, 0.02..0.85), runs.len().div_ceil(together), &|job| {
            self.link((job * together) as u32..runs.len().min((job + 1) * together) as u32, runs)
        })?;
        self.cells.for_each(part_of(&share, 0.85..1.0), runner, &|members| self.link_back(members))
    }

    fn probes<'c>(&self, codes: impl Iterator<Item = &'c [u8]>) -> Probes {
        Probes::new(self.graph.store.config.metric, codes)
    }

    /// Finds the cells around each of `some`.
    fn survey(&self, some: Range<u32>, cells: u32) -> Result<()> {
        let (centroids, size) = (&self.cells.centroids, self.cells.centroids.size());
        let own = centroids.read_run(some.clone())?;
        let (probes, mut nearest) =
            (self.probes(own.chunks(size)), vec![Nearest::new(self.around.size() / 4); some.len()]);
        for first in (0..cells).step_by(CELLS_TOGETHER) {
            let others = centroids.read_run(first..cells.min(first + CELLS_TOGETHER as u32))?;
            let panels = panel::pack(size, (first..).zip(others.chunks(size)));
            probes
                .measure(probes.all(), &panels, |at, measured| measured.offer_to(&mut nearest[at]));
        }
        for (cell, nearest) in some.zip(&mut nearest) {
            // Where cells cannot be told apart, a cell might not be among its own nearest.
            let others = nearest.ranked().map(|(_, other)| other).filter(|&other| other != cell);
            let mut around: Vec<_> = [cell].into_iter().chain(others).collect();
            around.resize(self.around.size() / 4, NONE);
            self.around.write_run(cell, bytemuck::cast_slice(&around))?;
        }
        Ok(())
    }

    /// Notes which of the cells around `cell` each of its `members` among the probes is to visit.
    fn plan(
        &self,
        cell: u32,
        (probes, members): (&Probes, Range<usize>),
        visits: &mut FxHashMap<u32, Visit>,
    ) -> Result<()> {
        let (centroids, size) = (&self.cells.centroids, self.cells.centroids.size());
        let numbers = self.around.read_run(cell..cell + 1)?;
        let numbers = numbers.as_chunks().0.iter().map(|&bytes| u32::from_le_bytes(bytes));
        let around: Vec<_> = numbers.take_while(|&other| other != NONE).collect();
        let (mut codes, mut visitors) =
            (vec![0; (around.len() - 1) * size], vec![Vec::new(); around.len()]);
        for (&other, code) in around[1..].iter().zip(codes.chunks_mut(size)) {
            centroids.read(other, |record| record.copy_to(0, code))?;
        }
        visitors[0].extend(members.clone());
        let wanted = VISITS * self.graph.store.config.ef_construction / 100;
        probes.measure(
            members,
            &panel::pack(size, (1..).zip(codes.chunks(size))),
            |at, measured| {
                let mut nearest = Nearest::new(wanted.max(4));
                measured.offer_to(&mut nearest);
                nearest.tags().for_each(|rank| visitors[rank as usize].push(at));
            },
        );
        for (rank, (other, visitors)) in around
            .into_iter()
            .zip(visitors)
            .enumerate()
            .filter(|(_, (_, visitors))| !visitors.is_empty())
        {
            let visit = visits.entry(other).or_insert(Visit { rank, visitors: Vec::new() });
            visit.rank = visit.rank.min(rank);
            visit.visitors.extend(visitors);
        }
        Ok(())
    }

    /// Gives each node of some cells its own links.
    fn link(&self, cells: Range<u32>, runs: &[Range<u32>]) -> Result<()> {
        let (graph, panels, mut buffer) = (self.graph, &self.cells.panels, Vec::new());
        let own = cells
            .clone()
            .map(|cell| self.cells.members(&runs[cell as usize]))
            .collect::<Result<Vec<_>>>()?;
        let members = graph.gather::<CodeScorer>(own.concat())?;
        let (probes, mut visits, mut first) =
            (self.probes(members.records()), FxHashMap::default(), 0);
        for (cell, own) in cells.zip(&own) {
            self.plan(cell, (&probes, first..first + own.len()), &mut visits)?;
            first += own.len();
        }
        // The nearest cells go first, so that the others meet a tight bound.
        let mut visits: Vec<_> = visits.into_iter().collect();
        visits.sort_unstable_by_key(|(cell, visit)| (visit.rank, *cell));
        let width = graph.layers.width(self.level);
        let mut found: Vec<_> =
            probes.all().map(|_| (Nearest::new(2 * width + 1), Vec::with_capacity(128))).collect();
        for some in visits.chunks(16) {
            load(
                &panels.pages,
                some.iter().flat_map(|(other, _)| panels.pages_of(runs[*other as usize].clone())),
            );
            for (other, Visit { visitors, .. }) in some {
                probes.measure(
                    visitors.iter().copied(),
                    panels.copy_run(runs[*other as usize].clone(), &mut buffer)?,
                    |at, measured| {
                        let ((nearest, candidates), (least, position)) =
                            (&mut found[at], measured.nearest());
                        candidates.push((measured.tag(position), least, *other));
                        if least < nearest.bound() {
                            measured.offer_to(nearest);
                        }
                    },
                );
            }
        }
        let mut above = Vec::new();
        let mut coder = CodeScorer::blank(graph.store.config.metric, graph.store.config.dim);
        let mut exact =
            ExactScorer::from_vector(graph.store.config.metric, &vec![0.0; graph.store.config.dim]);
        for (at, (&slot, (mut nearest, by_cell))) in members.slots.iter().zip(found).enumerate() {
            let ranked: Vec<_> = nearest.ranked().filter(|&(_, other)| other != slot).collect();
            let mut candidates = Vec::from_iter(by_cell.iter().map(|&(other, ..)| other));
            candidates.extend(ranked.iter().map(|&(_, other)| other));
            for level in self.level + 1..=graph.layers.level_of(slot) {
                graph.layers.read(slot, level, &mut above)?;
                candidates.extend(&above);
            }

            coder.aim(members.record(at));
            let (step, distance) =
                (1.4 * panel::step_for(members.record(at)), |at: usize| ranked[at].0);
            let noise =
                |at| coder.noise(Measure { distance: distance(at), step, ..Measure::default() });
            let mut crowd = Vec::new();
            if is_too_coarse(ranked.len(), distance, noise, CodeScorer::TOLERANCE) {
                let limit = distance(ranked.len() - 1) + TIE_DEVIATIONS * noise(ranked.len() - 1);
                crowd.extend(by_cell.iter().filter(|it| it.1 <= limit).map(|it| it.2));
            }
            if crowd.len() > CROWDED_CELLS {
                self.unsure.lock().insert(slot);
                crowd.clear();
            }
            for &cell in &crowd {
                candidates.extend(self.cells.members(&runs[cell as usize])?);
            }
            candidates.sort_unstable();
            candidates.dedup();
            candidates.retain(|&other| other != slot && other != NONE);
            let firm = graph.firm_links(self.level);
            let links = if crowd.is_empty() {
                graph.select(&coder, candidates, self.level, firm)?
            } else {
                exact = graph.aimed(&exact, slot)?;
                graph.select(&exact, candidates, self.level, firm)?
            };
            graph.layers.write(slot, self.level, &links)?;
        }
        Ok(())
    }

    fn link_back(&self, members: &[u32]) -> Result<()> {
        let (graph, level, mut links, mut pairs) = (self.graph, self.level, Vec::new(), Vec::new());
        graph.layers.load(members.iter().copied(), level);
        for &slot in members {
            graph.layers.read_marked(slot, level, &mut links)?;
            pairs.extend(links.iter().filter(|&link| link & SPARE == 0).map(|&link| (link, slot)));
        }
        pairs.sort_unstable();
        let coder = CodeScorer::blank(graph.store.config.metric, graph.store.config.dim);
        let by_target: Vec<_> = pairs.chunk_by(|a, b| a.0 == b.0).collect();
        for some in by_target.chunks(32) {
            if some.iter().filter(|pairs| !graph.layers.prefetch(pairs[0].0, level)).count() > 0 {
                graph.layers.load(some.iter().map(|pairs| pairs[0].0), level);
            }
            for pairs in some {
                graph.edit((pairs[0].0, level), UNCODED, |links| {
                    pairs
                        .iter()
                        .try_for_each(|&(from, to)| graph.admit(&coder, (from, level), links, to))
                })?;
            }
        }
        Ok(())
    }
}
