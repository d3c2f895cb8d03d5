//! Cutting a layer's nodes into *cells* of similar ones, by k-means from the top down.
//!
//! All that grows with the nodes is on scratch pages, but for eight bytes a cell.

use super::panel::{self, Probes};
use crate::codec::code::Mean;
use crate::codec::rotation::scramble;
use crate::codec::scorer::CodeScorer;
use crate::config::Metric;
use crate::graph::Hnsw;
use crate::graph::tuning::{CELL, MAX_PARTS, ROUNDS, SAMPLES_PER_PART};
use crate::jobs::{JobRunner, part_of};
use crate::kernels::panels::WIDTH;
use crate::kmeans::{self, Code};
use crate::records::Records;
use calico_pool::{Pages, Result, View};
use parking_lot::Mutex;
use std::ops::Range;

/// The most bytes of codes that a thread clusters or sorts at once.
const BYTES_AT_ONCE: usize = 1 << 20;

/// The scratch pages of the cells. Each layer uses them again.
pub(super) struct Cells<P> {
    /// Slots, each with the number of its part. The nodes move to and fro between the two as they are cut.
    order: [Records<P>; 2],
    pub panels: Records<P>,
    /// A code for each cell.
    pub centroids: Records<P>,
    /// Each cell's panels.
    pub runs: Mutex<Vec<Range<u32>>>,
}

/// Nodes that are yet to be cut: a stretch of one of the two orders.
struct Lot {
    side: usize,
    range: Range<u32>,
}

impl<P: Pages> Cells<P> {
    pub fn new(code_size: usize, scratch: &mut dyn FnMut(&str) -> Result<P>) -> Result<Self> {
        Ok(Self {
            order: [Records::new(scratch("order")?, 8), Records::new(scratch("other order")?, 8)],
            panels: Records::new(scratch("panels")?, panel::size(code_size)),
            centroids: Records::new(scratch("centroids")?, code_size),
            runs: Mutex::default(),
        })
    }

    fn read(&self, side: usize, range: Range<u32>) -> Result<Vec<[u32; 2]>> {
        Ok(self.order[side]
            .read_run(range)?
            .as_chunks::<8>()
            .0
            .iter()
            .map(|&pair| bytemuck::cast(pair))
            .collect())
    }

    /// The slots of the cell that has this run of panels.
    pub fn members(&self, run: &Range<u32>) -> Result<Vec<u32>> {
        let tags =
            |panel: View<'_>| bytemuck::cast::<_, [u32; WIDTH]>(panel.array::<{ 4 * WIDTH }>(0));
        let mut slots = run
            .clone()
            .map(|panel| self.panels.read(panel, tags))
            .collect::<Result<Vec<_>>>()?
            .concat();
        slots.retain(|&slot| slot != crate::codec::row::NONE);
        Ok(slots)
    }

    /// Calls `visit` with the slots of each cell.
    pub fn for_each(
        &self,
        share: Range<f32>,
        runner: &mut dyn JobRunner,
        visit: &(dyn Fn(&[u32]) -> Result<()> + Sync),
    ) -> Result<()> {
        let runs = self.runs.lock().clone();
        runner.run(share, runs.len(), &|cell| visit(&self.members(&runs[cell])?))
    }

    /// Makes the cells of `nodes`, in place of any others.
    pub fn cut(
        &self,
        graph: &Hnsw<'_, P>,
        mut nodes: impl Iterator<Item = u32>,
        share: Range<f32>,
        runner: &mut dyn JobRunner,
    ) -> Result<()> {
        self.runs.lock().clear();
        let mut count = 0;
        loop {
            let some: Vec<_> = nodes.by_ref().take(4096).map(|slot| [slot, 0]).collect();
            if some.is_empty() {
                break;
            }
            self.order[0].write_run(count, bytemuck::cast_slice(&some))?;
            count += some.len() as u32;
        }
        self.order[1].grow(count)?;
        let cutter = Cutter { cells: self, graph, code_size: self.centroids.size() };
        // The first cuts are made by all threads together, and then each takes a lot of its own.
        let (mut large, mut small) = (vec![Lot { side: 0, range: 0..count }], Vec::new());
        let first = part_of(&share, 0.4..0.4);
        while let Some(lot) = large.pop() {
            match lot.range.len() > (count as usize / 8).clamp(4096, 1 << 16) {
                true => large.extend(
                    cutter.split(lot, &mut |count, job| runner.run(first.clone(), count, job))?,
                ),
                false => small.push(lot),
            }
        }
        runner.run(part_of(&share, 0.4..1.0), small.len(), &|at| {
            let (mut lots, mut cells) =
                (vec![Lot { side: small[at].side, range: small[at].range.clone() }], Vec::new());
            while let Some(lot) = lots.pop() {
                match lot.range.len() > 2 * CELL {
                    true => lots
                        .extend(cutter.split(lot, &mut |count, job| (0..count).try_for_each(job))?),
                    false => cells.extend(Some(lot).filter(|lot| !lot.range.is_empty())),
                }
            }
            cutter.store(&cells)
        })
    }
}

type Jobs<'a> = &'a mut dyn FnMut(usize, &(dyn Fn(usize) -> Result<()> + Sync)) -> Result<()>;

struct Cutter<'a, P> {
    cells: &'a Cells<P>,
    graph: &'a Hnsw<'a, P>,
    code_size: usize,
}

impl<P: Pages> Cutter<'_, P> {
    /// The nearest centroid of each of `codes`.
    fn assign(&self, codes: &Probes, centroids: &[Code]) -> Vec<usize> {
        let panels = panel::pack(self.code_size, centroids.iter().map(|code| (0, &code[..])));
        let mut parts = Vec::new();
        codes.measure(codes.all(), &panels, |_, measured| {
            parts.push(measured.nearest().1.min(centroids.len() - 1))
        });
        parts
    }

    fn centroids(&self, lot: &Lot) -> Result<Vec<Code>> {
        let count = lot.range.len();
        let most = (BYTES_AT_ONCE / SAMPLES_PER_PART / self.code_size).clamp(4, MAX_PARTS);
        // Cuts of about equal width all the way down.
        let (cells, mut depth) = (count.div_ceil(CELL) as f32, 1.0);
        while cells.powf(1.0 / depth) > most as f32 {
            depth += 1.0;
        }
        let parts = (cells.powf(1.0 / depth).round() as usize).max(2);
        let samples = count.min(SAMPLES_PER_PART * parts);
        let slot = |at: usize| {
            let stretch = at * count / samples..(at + 1) * count / samples;
            let position = stretch.start + scramble(at as u64) as usize % stretch.len();
            self.cells.order[lot.side].read(lot.range.start + position as u32, |pair| pair.u32(0))
        };
        let sample =
            self.graph.gather::<CodeScorer>((0..samples).map(slot).collect::<Result<_>>()?)?;
        let probes = Probes::new(Metric::L2, sample.records());
        let assign = |centroids: &[Code]| Ok(self.assign(&probes, centroids));
        kmeans::cluster(&Vec::from_iter(sample.records()), parts, ROUNDS, assign)
    }

    fn split(&self, lot: Lot, jobs: Jobs<'_>) -> Result<Vec<Lot>> {
        let (cells, centroids) = (self.cells, self.centroids(&lot)?);
        let at_once = (BYTES_AT_ONCE / self.code_size).min(1024);
        let piece = |number: usize| {
            let start = lot.range.start + (number * at_once) as u32;
            start..lot.range.end.min(start + at_once as u32)
        };
        let (pieces, counts) =
            (lot.range.len().div_ceil(at_once), Mutex::new(vec![0; centroids.len()]));
        jobs(pieces, &|number| {
            let mut pairs = cells.read(lot.side, piece(number))?;
            let codes =
                self.graph.gather::<CodeScorer>(pairs.iter().map(|pair| pair[0]).collect())?;
            let parts = self.assign(&Probes::new(Metric::L2, codes.records()), &centroids);
            pairs.iter_mut().zip(parts).for_each(|(pair, part)| pair[1] = part as u32);
            cells.order[lot.side].write_run(piece(number).start, bytemuck::cast_slice(&pairs))?;
            let mut counts = counts.lock();
            pairs.iter().for_each(|pair| counts[pair[1] as usize] += 1);
            Ok(())
        })?;
        let counts: Vec<u32> = counts.into_inner();
        // Codes that cannot be told apart, or a few that lie far out, would be cut for ever.
        if counts
            .iter()
            .any(|&count| count as usize > lot.range.len() - lot.range.len().div_ceil(64))
        {
            let (Range { start, end }, side) = (lot.range, lot.side);
            let middle = start + (end - start) / 2;
            return Ok(vec![Lot { side, range: start..middle }, Lot { side, range: middle..end }]);
        }
        let (side, mut end) = (1 - lot.side, lot.range.start);
        let mut parts: Vec<_> = counts
            .iter()
            .map(|count| {
                end += count;
                Lot { side, range: end - count..end - count }
            })
            .collect();
        for number in 0..pieces {
            let mut pairs = cells.read(lot.side, piece(number))?;
            pairs.sort_by_key(|pair| pair[1]);
            for same in pairs.chunk_by(|a, b| a[1] == b[1]) {
                let range = &mut parts[same[0][1] as usize].range;
                cells.order[side].write_run(range.end, bytemuck::cast_slice(same))?;
                range.end += same.len() as u32;
            }
        }
        Ok(parts)
    }

    /// Makes cells with consecutive numbers, so that those near in space are near in time.
    fn store(&self, lots: &[Lot]) -> Result<()> {
        let cells = self.cells;
        let (first, runs) = {
            let mut runs = cells.runs.lock();
            let (first, mut end) = (runs.len(), runs.last().map_or(0, |run| run.end));
            for lot in lots {
                let start = end;
                end += lot.range.len().div_ceil(WIDTH) as u32;
                runs.push(start..end);
            }
            cells.panels.grow(end).and_then(|()| cells.centroids.grow(runs.len() as u32))?;
            (first as u32, runs[first..].to_vec())
        };
        for ((number, run), lot) in (first..).zip(runs).zip(lots) {
            let slots =
                cells.read(lot.side, lot.range.clone())?.iter().map(|pair| pair[0]).collect();
            let codes = self.graph.gather::<CodeScorer>(slots)?;
            let tagged =
                || codes.slots.iter().enumerate().map(|(at, &slot)| (slot, codes.record(at)));
            cells.panels.write_run(run.start, &panel::pack(self.code_size, tagged()))?;
            cells
                .centroids
                .write_run(number, &Mean::of(self.code_size, tagged().map(|(_, code)| code)))?;
        }
        Ok(())
    }
}
