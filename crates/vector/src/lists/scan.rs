//! Scanning lists for one query, and narrowing their rows down plane by plane.
//!
//! Every row in the running has an estimate with a known error. It drops out once it is unlikely to
//! be nearer than the `k`th, as far as that is known.

use super::directory::List;
use super::entry::{self, REFINEMENTS};
use super::least::Least;
use super::parts::Lists;
use super::plan::Plan;
use super::planes::{blocks, each_row, rows_within};
use super::probe::{Aim, Estimate, weight_of};
use super::tuning::{
    CAUTION, ODDS_PER_DEVIATION, REFUSED_SAMPLE, SIGN_CAUTION, SIGNS_AHEAD, SLACK,
};
use crate::codec::scorer::{CodeScorer, Scorer};
use crate::config::Metric;
use crate::filter::Filter;
use crate::kernels::bits::{BLOCK, BitKernels, Scores};
use crate::records::{Loaded, Stream, load};
use calico_pool::{Pages, Result, View};
use std::ops::Range;

/// Beyond so many near rows that fail a filter, a search does not count them.
const MAX_REFUSED: usize = 1 << 17;

#[derive(Clone, Copy, Default)]
pub(crate) struct Candidate {
    pub estimate: Estimate,
    /// Known from the first refinement on.
    pub slot: u32,
    position: u32,
    length: f32,
    /// The product of the probe with the planes so far.
    dot: f32,
    /// Its list's place among those that are being scanned together.
    aim: u32,
}

impl Candidate {
    /// By how many deviations it is beyond `bound`.
    #[inline]
    fn doubt(&self, bound: f32) -> f32 {
        (self.estimate.distance - bound) / self.estimate.deviation.max(f32::MIN_POSITIVE)
    }
}

/// Some of a block's rows, in the list that has this place among those being scanned.
#[derive(Clone, Copy)]
pub(super) struct Stretch {
    pub list: u32,
    pub block: u32,
    pub rows: u32,
}

pub(super) struct Scan<'a, P> {
    lists: &'a Lists<P>,
    kernels: BitKernels,
    metric: Metric,
    rotated: &'a [f32],
    scorer: &'a CodeScorer,
    filter: Option<&'a dyn Filter>,
    pub plan: Plan,
    /// The numbers of the pending rows to look at.
    pub appended: Range<u32>,
    /// The aim and the probe of each list in hand.
    aims: Vec<Aim>,
    probes: Vec<i8>,
    /// Rows of those lists, and the rows that have had all their planes.
    running: Vec<Candidate>,
    pub finalists: Vec<Candidate>,
    /// About how far the `k`th is.
    least: Least,
    /// The distances of a sample of the near rows that failed the filter.
    refused: Vec<f32>,
}

impl<'a, P: Pages> Scan<'a, P> {
    pub fn new(
        lists: &'a Lists<P>,
        metric: Metric,
        (rotated, scorer): (&'a [f32], &'a CodeScorer),
        filter: Option<&'a dyn Filter>,
        plan: Plan,
    ) -> Self {
        Self {
            lists,
            kernels: BitKernels::best(),
            metric,
            rotated,
            scorer,
            filter,
            plan,
            appended: 0..u32::MAX,
            aims: Vec::new(),
            probes: Vec::new(),
            running: Vec::with_capacity(512),
            finalists: Vec::with_capacity(128),
            least: Least::new(plan.k),
            refused: Vec::new(),
        }
    }

    /// The most lists to scan together, so that their probes stay small.
    pub fn most_lists(&self) -> usize {
        ((1 << 19) / self.rotated.len()).min(512)
    }

    /// Scans all the rows of some lists.
    pub fn whole_lists(&mut self, numbers: &[u32]) -> Result<()> {
        let lists = self.read_lists(numbers)?;
        let mut stretches =
            Vec::with_capacity(lists.iter().map(|list| list.len as usize / BLOCK + 2).sum());
        for (list, positions) in (0..).zip(lists.iter().map(List::positions)) {
            stretches.extend(blocks(&positions).map(|block| Stretch {
                list,
                block,
                rows: rows_within(block, &positions),
            }));
        }
        let planes = &self.lists.planes;
        load(
            &planes.signs.pages,
            lists.iter().flat_map(|list| planes.sign_pages(&list.positions())),
        );
        self.stretches(numbers, &lists, &stretches, self.filter.is_none())
    }

    /// Scans the rows that were appended to some lists since they were scanned, up to number `end`.
    pub fn latecomers(&mut self, numbers: &[u32], end: u32) -> Result<()> {
        self.appended = self.appended.end..end;
        for some in numbers.chunks(self.most_lists()) {
            let grown =
                |(_, list): &(u32, List)| list.pending > 0 && list.latest >= self.appended.start;
            let (numbers, lists): (Vec<_>, Vec<_>) =
                some.iter().copied().zip(self.read_lists(some)?).filter(grown).unzip();
            self.stretches(&numbers, &lists, &[], true)?;
        }
        Ok(())
    }

    pub fn read_lists(&self, numbers: &[u32]) -> Result<Vec<List>> {
        numbers.iter().map(|&number| self.lists.directory.list(number)).collect()
    }

    /// Scans these rows of some lists, and their pending rows. Where the rows are known to `pass`
    /// the filter, their signs alone can tighten the bound.
    pub fn stretches(
        &mut self,
        numbers: &[u32],
        lists: &[List],
        stretches: &[Stretch],
        pass: bool,
    ) -> Result<()> {
        let (planes, dim) = (&self.lists.planes, self.rotated.len());
        let ahead = (SIGNS_AHEAD / (4 * dim)).max(1);
        stretches.iter().take(ahead).for_each(|stretch| planes.prefetch(stretch.block));
        self.take_aim(numbers)?;

        let (mut tables, mut scores) = (vec![0; 4 * dim], Scores::default());
        let (Plan { sign_deviations: deviations, most, .. }, mut at) = (self.plan, 0);
        for own in stretches.chunk_by(|a, b| a.list == b.list) {
            let list = own[0].list as usize;
            let (aim, base) = (self.aims[list], lists[list].base);
            if at == 0 || self.metric != Metric::InnerProduct {
                self.kernels.tabulate(self.probe(list), &mut tables);
            }
            let mut cut = aim.cut(base, deviations, self.least.kth);
            for stretch in own {
                stretches.get(at + ahead).inspect(|later| planes.prefetch(later.block));
                at += 1;
                let passing =
                    planes.score(&self.kernels, stretch.block, &tables, &cut, &mut scores)?
                        & stretch.rows;
                if passing == 0 {
                    continue;
                }
                for row in each_row(passing) {
                    let (length, dot) = (scores.lengths[row], aim.signs_dot(scores.sums[row]));
                    let (estimate, position) =
                        (aim.by_signs(length, dot), stretch.block * BLOCK as u32 + row as u32);
                    self.running.push(Candidate {
                        estimate,
                        slot: 0,
                        position,
                        length,
                        dot,
                        aim: stretch.list,
                    });
                    if pass {
                        self.least.offer(estimate.plus(SIGN_CAUTION));
                    }
                }
                cut = aim.cut(base, deviations, self.least.kth);
            }
            if pass && self.running.len() > 32 * most {
                narrow(&mut self.running, deviations, self.least.kth, 16 * most);
            }
        }
        narrow(
            &mut self.running,
            deviations,
            self.least.kth,
            if pass { 16 * most } else { usize::MAX },
        );
        if pass && !self.plan.refines_freely {
            self.keep_promising_pages();
        }
        (0..REFINEMENTS).try_for_each(|number| self.refine(number, pass))?;
        self.finalists.append(&mut self.running);
        self.find_bound();
        self.pending_rows(lists)?;
        narrow(&mut self.finalists, self.plan.deviations + SLACK, self.least.kth, most);
        Ok(())
    }

    /// The rows to read exactly: all that are likely to be hits, and the next most likely as long
    /// as they are few.
    pub fn finish(mut self) -> Vec<Candidate> {
        let Plan { deviations, few, .. } = self.plan;
        let doubt = |found: &Candidate| found.doubt(self.least.kth);
        let likely = self
            .finalists
            .iter()
            .filter(|found| found.estimate.plus(-deviations) <= self.least.kth)
            .count()
            .max(few);
        if likely < self.finalists.len() {
            self.finalists.select_nth_unstable_by(likely, |a, b| doubt(a).total_cmp(&doubt(b)));
            self.finalists.truncate(likely);
        }
        self.finalists
    }

    fn probe(&self, list: usize) -> &[i8] {
        let dim = self.rotated.len();
        &self.probes[if self.metric == Metric::InnerProduct { 0 } else { list * dim }..][..dim]
    }

    fn take_aim(&mut self, numbers: &[u32]) -> Result<()> {
        let (centroids, dim) = (&self.lists.router.centroids, self.rotated.len());
        let mut centroid = vec![0; centroids.size()];
        self.aims.clear();
        if self.metric == Metric::InnerProduct {
            self.probes.resize(dim, 0);
            let aim =
                Aim::new(&self.kernels, self.metric, self.rotated, &centroid, &mut self.probes);
            let distance = |centroid: View<'_>| self.scorer.measure(centroid).distance;
            return centroids
                .visit(numbers, distance, |_, distance| self.aims.push(aim.biased(distance)));
        }
        self.probes.resize(numbers.len() * dim, 0);
        for (&number, probe) in numbers.iter().zip(self.probes.chunks_exact_mut(dim)) {
            centroids.read(number, |record| record.copy_to(0, &mut centroid))?;
            self.aims.push(Aim::new(&self.kernels, self.metric, self.rotated, &centroid, probe));
        }
        Ok(())
    }

    /// Where the first refinement is on disk, what costs is the page and not the row. So this keeps
    /// the pages whose rows together are likely enough to hold a hit.
    fn keep_promising_pages(&mut self) {
        let (plane, bound, least) =
            (&self.lists.planes.refinements[0], self.least.kth, self.plan.page_deviations);
        let odds = |found: &Candidate| (ODDS_PER_DEVIATION * (least - found.doubt(bound))).exp();
        let pages =
            self.running.chunk_by(|a, b| plane.page_of(a.position) == plane.page_of(b.position));
        self.running = pages
            .filter(|rows| rows.iter().map(odds).sum::<f32>() >= 1.0)
            .flatten()
            .copied()
            .collect();
    }

    /// Adds a plane to each row in the running, if the plan has it for that row. The first has the slots, so it
    /// drops the rows that fail the filter, unless all are known to `pass`.
    fn refine(&mut self, number: usize, pass: bool) -> Result<()> {
        let (plane, reach) = (&self.lists.planes.refinements[number], self.plan.reach[number]);
        if reach < u32::MAX {
            self.finalists.extend(self.running.extract_if(.., |found| found.position >= reach));
        }
        if self.running.is_empty() {
            return Ok(());
        }
        let mut positions: Vec<_> =
            self.running.iter().map(|candidate| candidate.position).collect();
        let _loaded: Option<Loaded<'_, P>> =
            (!self.plan.refines_freely).then(|| plane.load_once(positions.iter().copied()));
        let mut passing = Vec::new();
        if let Some(filter) = self.filter.filter(|_| number == 0 && !pass) {
            passing = self.sift(filter, &mut positions)?;
        }
        let (mut stream, mut kept) = (Stream::new(plane), 0);
        stream.push(&positions);
        for at in 0..positions.len() {
            let mut candidate = self.running[at];
            let probe = self.probe(candidate.aim as usize);
            let (slot, correction, dot) = stream.pop_one(|record| {
                let (correction, bits) = self.lists.layout.split(record);
                (record.u32(0), correction, self.kernels.signed_sum(probe, bits))
            })?;
            candidate.dot += weight_of(number) * dot as f32;
            candidate.estimate = self.aims[candidate.aim as usize].refined(
                candidate.length,
                candidate.dot,
                number,
                correction,
            );
            if passing.get(at) == Some(&false) {
                self.note_refused(slot, candidate.estimate);
                continue;
            } else if number == 0 {
                candidate.slot = slot;
            }
            (self.running[kept], kept) = (candidate, kept + 1);
        }
        self.running.truncate(kept);
        self.find_bound();
        narrow(
            &mut self.running,
            self.plan.deviations + SLACK / 2.0,
            self.least.kth,
            16 * self.plan.most,
        );
        Ok(())
    }

    /// Leaves in the running, and in their `positions`, the rows that pass and a sample of the others. Says of each
    /// whether it passes.
    fn sift(&mut self, filter: &dyn Filter, positions: &mut Vec<u32>) -> Result<Vec<bool>> {
        let mut slots = Vec::with_capacity(positions.len());
        self.lists.planes.refinements[0].visit(
            positions,
            |record| record.u32(0),
            |_, slot| slots.push(slot),
        )?;
        let (mut passing, mut kept) = (filter.contains_each(&slots), 0);
        for (at, slot) in slots.into_iter().enumerate() {
            (self.running[kept], positions[kept], passing[kept]) =
                (self.running[at], positions[at], passing[at]);
            kept += usize::from(passing[at] | is_sampled(slot));
        }
        positions.truncate(kept);
        passing.truncate(kept);
        Ok(passing)
    }

    #[inline]
    fn note_refused(&mut self, slot: u32, estimate: Estimate) {
        let is_near = estimate.distance <= self.least.kth;
        if is_near && is_sampled(slot) && self.refused.len() < MAX_REFUSED {
            self.refused.push(estimate.distance);
        }
    }

    /// The share of rows that pass the filter, among those that are as near as the hits so far.
    pub fn share_passing(&mut self) -> f32 {
        self.refused.retain(|&distance| distance <= self.least.kth);
        self.plan.k as f32 / (self.plan.k + REFUSED_SAMPLE as usize * self.refused.len()) as f32
    }

    /// Pending rows have all their planes at hand.
    fn pending_rows(&mut self, lists: &[List]) -> Result<()> {
        let (directory, layout, mut record) =
            (&self.lists.directory, self.lists.layout, Vec::new());
        let waiting = || lists.iter().enumerate().filter(|(_, list)| list.pending > 0);
        if waiting().filter(|(_, list)| !directory.pending.prefetch(list.latest)).count() > 0 {
            directory.pending.load(waiting().map(|(_, list)| list.latest));
        }
        for (at, list) in waiting() {
            directory.for_each_pending(list, &mut record, |appended, entry| {
                if !self.appended.contains(&appended) {
                    return Ok(());
                }
                let (aim, probe, length) = (self.aims[at], self.probe(at), entry::length(entry));
                let mut dot = self.kernels.signed_sum(probe, entry[layout.signs()].into()) as f32;
                let mut estimate = aim.by_signs(length, dot);
                for number in 0..REFINEMENTS {
                    if estimate.plus(-self.plan.deviations - SLACK) > self.least.kth {
                        return Ok(());
                    }
                    let (correction, bits) = layout.split(entry[layout.refinement(number)].into());
                    dot += weight_of(number) * self.kernels.signed_sum(probe, bits) as f32;
                    estimate = aim.refined(length, dot, number, correction);
                }
                let slot = layout.slot(entry);
                if self.filter.is_none_or(|filter| filter.contains(slot)) {
                    self.least.offer(estimate.plus(CAUTION));
                    self.finalists.push(Candidate { estimate, slot, ..Candidate::default() });
                } else {
                    self.note_refused(slot, estimate);
                }
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Finds the `k`th again, now that there are better estimates.
    fn find_bound(&mut self) {
        self.least.clear();
        self.finalists
            .iter()
            .chain(&self.running)
            .for_each(|found| self.least.offer(found.estimate.plus(CAUTION)));
    }
}

/// By a hash, since a filter may well pass every eighth slot.
#[inline]
fn is_sampled(slot: u32) -> bool {
    slot.wrapping_mul(0x9e37_79b1) < u32::MAX / REFUSED_SAMPLE
}

/// Drops the candidates that are over so many `deviations` beyond `bound`, and all but the `most` nearest.
fn narrow(candidates: &mut Vec<Candidate>, deviations: f32, bound: f32, most: usize) {
    // Without a branch, since no predictor knows which stay.
    let mut kept = 0;
    for at in 0..candidates.len() {
        let candidate = candidates[at];
        candidates[kept] = candidate;
        kept += usize::from(candidate.estimate.plus(-deviations) <= bound);
    }
    if kept > most {
        candidates[..kept].select_nth_unstable_by(most, |a, b| {
            a.estimate.distance.total_cmp(&b.estimate.distance)
        });
    }
    candidates.truncate(kept.min(most));
}
