//! Measuring an index's curves, with stored vectors as stand-ins for queries.
//!
//! One pass over the exact vectors finds the true neighbours of all stand-ins. Each is then searched for with more and
//! more effort, as if it were not stored: a walk that met its node would be led straight to its neighbours.

use super::curve::{CLASSES, Calibration, Class, Curve, STEPS};
use super::drift::{RANKS, Spread, remoteness};
use super::tuning::{
    FIRST_MARGINS, GRAPH_STAND_INS, HOPELESS_MISSES, LISTS_STAND_INS, MAX_COPIES, NEAR_COPY,
    NEGLIGIBLE_MISSES, PILOTS, STANDARD_ERRORS, VECTORS_PER_STAND_IN,
};
use crate::codec::rotation::scramble;
use crate::codec::scorer::ExactScorer;
use crate::config::{DEFAULT_RECALL, Kind, MAX_EF, Metric, Search};
use crate::exact::ExactScan;
use crate::filter::Filter;
use crate::index::Index;
use crate::jobs::{JobRunner, WORKING_MEMORY, part_of};
use crate::shortlist::Hit;
use bytemuck::Zeroable;
use calico_pool::{Pages, Result};
use parking_lot::Mutex;
use roaring::RoaringBitmap;
use std::ops::Range;
use std::sync::OnceLock;

/// The neighbours that are found for each stand-in.
const NEIGHBOURS: usize = 100 + MAX_COPIES;
/// The bytes of exact vectors in one job of the pass.
const JOB_BYTES: usize = 2 << 20;

struct StandIn {
    vector: Vec<f32>,
    /// Its own slot and those of its near copies.
    left_out: Vec<u32>,
    /// The distances and the slots of its other neighbours, nearest first.
    neighbours: Vec<(f32, u32)>,
}

/// Passes one slot in so many.
struct Thinned {
    one_in: u32,
    count: usize,
    end: u32,
    slots: OnceLock<RoaringBitmap>,
}

impl Filter for Thinned {
    fn count(&self) -> usize {
        self.count
    }

    fn contains(&self, slot: u32) -> bool {
        (scramble(u64::from(slot) << 20) as u32) <= u32::MAX / self.one_in
    }

    fn slots(&self) -> Result<&RoaringBitmap> {
        Ok(self.slots.get_or_init(|| (0..self.end).filter(|&slot| self.contains(slot)).collect()))
    }
}

/// One stand-in's searches in one class.
struct Trial<'a> {
    stand_in: &'a StandIn,
    /// Its true `k` nearest, when the calibration began.
    nearest: Vec<(f32, u32)>,
    /// The share that it missed at each step that was tried, and did not scan.
    misses: [Option<f32>; STEPS],
    /// The step from which it finds all.
    found_at: Option<usize>,
    /// What a scan missed, since it was removed meanwhile. That does not count.
    removed: Option<f32>,
}

impl Trial<'_> {
    /// The share of the true nearest that is not among the `hits`. Each vector that has come since takes the place of the
    /// furthest, and says nothing itself: it is not known how many such were missed. `None` if they take all places.
    fn missed(&self, hits: &[Hit]) -> Option<f32> {
        let (furthest, _) = *self.nearest.last()?;
        let is_known = |hit: &&Hit| {
            self.nearest
                .iter()
                .any(|&(distance, slot)| slot == hit.slot || distance == hit.distance)
        };
        let (known, new): (Vec<&Hit>, Vec<&Hit>) =
            hits.iter().filter(|hit| hit.distance <= furthest).partition(is_known);
        let left = &self.nearest[..self.nearest.len() - new.len()];
        let (limit, _) = *left.last()?;
        let right = known.iter().filter(|hit| hit.distance <= limit).count();
        Some(1.0 - right as f32 / left.len() as f32)
    }

    fn misses_at(&self, step: usize) -> Option<f32> {
        let misses = if self.found_at.is_some_and(|found| found <= step) {
            Some(0.0)
        } else {
            self.misses[step]
        };
        misses.map(|misses| (misses - self.removed.unwrap_or(0.0)).max(0.0))
    }
}

impl<P: Pages> Index<P> {
    /// Measures what effort a recall takes. Vectors may come and go meanwhile. This changes no page: see
    /// [`save_calibration`](Self::save_calibration).
    pub fn calibrate(&self, runner: &mut dyn JobRunner) -> Result<()> {
        self.calibrate_without(&RoaringBitmap::new(), 0.0..1.0, runner)
    }

    /// The same for an index that has yet to take in the `absent` slots.
    pub(crate) fn calibrate_without(
        &self,
        absent: &RoaringBitmap,
        share: Range<f32>,
        runner: &mut dyn JobRunner,
    ) -> Result<()> {
        let mut calibration = Calibration {
            vectors: self.len() as u32,
            changes: self.store.meta().changes,
            memory_level: self.memory_level(),
            ..Zeroable::zeroed()
        };
        let stand_ins = self.stand_ins(absent, part_of(&share, 0.0..0.6), runner)?;
        let metric = self.config().metric;
        calibration.spreads = RANKS.map(|rank| {
            let of =
                |it: &StandIn| Some(remoteness(metric, &it.vector, it.neighbours.get(rank - 1)?.0));
            Spread::of(&Vec::from_iter(stand_ins.iter().filter_map(of)))
        });
        // A graph goes by its curve for ten hits in place of that for one.
        for (number, class) in
            CLASSES.into_iter().enumerate().skip(usize::from(self.config().kind == Kind::Hnsw))
        {
            let done = 0.6 + 0.4 * number as f32 / CLASSES.len() as f32;
            calibration.curves[number] =
                self.curve(class, &stand_ins, part_of(&share, done..done), runner)?;
        }
        // A graph that fell apart meanwhile was scanned, which says nothing about its walks.
        if self.store.first_unlinked().is_none() {
            self.tuner.calibration.set(calibration);
        }
        Ok(())
    }

    /// Some stored vectors at random, each with its slot.
    fn sample(&self, absent: &RoaringBitmap, threads: usize) -> Result<Vec<(u32, Vec<f32>)>> {
        let fitting = WORKING_MEMORY / (8 * self.config().dim + 16 * NEIGHBOURS * threads);
        let bounds =
            if self.config().kind == Kind::Hnsw { GRAPH_STAND_INS } else { LISTS_STAND_INS };
        let wanted =
            (self.len() / VECTORS_PER_STAND_IN).clamp(*bounds.start(), *bounds.end()).min(fitting);
        let (end, mut sample) = (u64::from(self.slots()), Vec::new());
        // Free slots are drawn too.
        let draws = 2 * wanted as u64 * end / self.len().max(1) as u64;
        let mut slots = (0..draws)
            .map(|draw| (scramble(end << 32 | draw) % end) as u32)
            .filter(|&it| !absent.contains(it));
        loop {
            let some = Vec::from_iter(slots.by_ref().take((wanted - sample.len()).min(16)));
            if some.is_empty() {
                return Ok(sample);
            }
            let _loaded = self.store.rows.load_once(some.iter().copied());
            for slot in some {
                sample.extend(self.get(slot)?.map(|(_, vector)| (slot, vector)));
            }
        }
    }

    fn stand_ins(
        &self,
        absent: &RoaringBitmap,
        share: Range<f32>,
        runner: &mut dyn JobRunner,
    ) -> Result<Vec<StandIn>> {
        let (sample, metric, end) =
            (self.sample(absent, runner.threads())?, self.config().metric, self.slots());
        let queries =
            Vec::from_iter(sample.iter().map(|(_, it)| ExactScorer::from_vector(metric, it)));
        // A job goes on with any scan that is idle, so there is one for each thread.
        let (scans, step) = (Mutex::new(Vec::new()), (JOB_BYTES / self.store.rows.size()) as u32);
        runner.run(share, end.div_ceil(step) as usize, &|job| {
            let idle = scans.lock().pop();
            let mut scan =
                idle.unwrap_or_else(|| ExactScan::new(&self.store, &queries, NEIGHBOURS));
            let slots = job as u32 * step..end.min((job as u32 + 1) * step);
            scan.measure(slots.filter(|&slot| !absent.contains(slot)))?;
            scans.lock().push(scan);
            Ok(())
        })?;
        let (mut scans, mut stand_ins) = (scans.into_inner(), Vec::new());
        for (at, (own, vector)) in sample.into_iter().enumerate() {
            let mut neighbours =
                Vec::from_iter(scans.iter_mut().flat_map(|scan| scan.nearest[at].ranked()));
            neighbours.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
            neighbours.truncate(NEIGHBOURS);
            let near = match metric {
                Metric::InnerProduct => {
                    let itself = neighbours.iter().find(|it| it.1 == own);
                    itself.map_or(1.0..=0.0, |it| it.0..=it.0)
                }
                _ => f32::MIN..=neighbours.last().map_or(0.0, |it| NEAR_COPY * it.0),
            };
            let copies =
                neighbours.iter().filter(|it| near.contains(&it.0) && it.1 != own).map(|it| it.1);
            let mut left_out = Vec::from_iter(copies.chain([own]));
            if left_out.len() > MAX_COPIES {
                left_out.clear();
            }
            neighbours.retain(|(_, slot)| !left_out.contains(slot));
            stand_ins.push(StandIn { vector, left_out, neighbours });
        }
        Ok(stand_ins)
    }

    fn curve(
        &self,
        class: Class,
        stand_ins: &[StandIn],
        share: Range<f32>,
        runner: &mut dyn JobRunner,
    ) -> Result<Curve> {
        let count = self.len() / class.one_in as usize;
        let thinned =
            Thinned { one_in: class.one_in, count, end: self.slots(), slots: OnceLock::new() };
        let filter = (class.one_in > 1).then_some(&thinned as &dyn Filter);
        let mut trials = Vec::new();
        for stand_in in stand_ins.iter().step_by(class.stride) {
            let passing = stand_in.neighbours.iter().filter(|it| thinned.contains(it.1));
            let nearest = Vec::from_iter(passing.take(class.k).copied());
            if nearest.len() == class.k {
                let misses = [None; STEPS];
                let trial = Trial { stand_in, nearest, misses, found_at: None, removed: None };
                trials.push(Mutex::new(trial));
            }
        }
        let mut steps = 0;
        while steps < STEPS {
            let search = Search {
                ef: class.effort(self.config().kind, steps).min(MAX_EF),
                ..Search::new(class.k)
            };
            let mut run = |some: &[Mutex<Trial<'_>>]| {
                runner.run(share.clone(), some.len(), &|at| {
                    self.attempt(&mut some[at].lock(), steps, search, filter)
                })
            };
            let (pilots, others) = trials.split_at(PILOTS.min(trials.len()));
            run(pilots)?;
            if mean_misses(pilots, steps).0 <= HOPELESS_MISSES {
                run(others)?;
            }
            // Another share of the vectors would not be scanned at this effort, so the curve has to go on as it began.
            let (scans, walks) = trials.iter().fold((0, 0), |(scans, walks), trial| {
                let trial = trial.lock();
                (
                    scans + usize::from(trial.removed.is_some()),
                    walks + usize::from(trial.misses[steps].is_some()),
                )
            });
            if scans >= walks {
                break;
            }
            steps += 1;
            if mean_misses(&trials, steps - 1).0 <= NEGLIGIBLE_MISSES {
                break;
            }
        }
        Ok(fit(&trials, steps, class.k))
    }

    fn attempt(
        &self,
        trial: &mut Trial<'_>,
        step: usize,
        search: Search,
        filter: Option<&dyn Filter>,
    ) -> Result<()> {
        if trial.found_at.is_some() || trial.removed.is_some() {
            return Ok(());
        }
        let StandIn { vector, left_out, .. } = trial.stand_in;
        let found = self.find(None, vector, &search, filter, left_out)?;
        let misses = trial.missed(&found.hits);
        if found.scanned {
            trial.removed = Some(misses.unwrap_or(0.0));
        } else {
            trial.misses[step] = misses;
            trial.found_at = (misses == Some(0.0)).then_some(step);
        }
        Ok(())
    }
}

/// The mean of those that were tried at a step, and its standard error.
fn mean_misses(trials: &[Mutex<Trial<'_>>], step: usize) -> (f32, f32) {
    let misses = Vec::from_iter(trials.iter().filter_map(|trial| trial.lock().misses_at(step)));
    let count = misses.len().max(1) as f32;
    let mean = misses.iter().sum::<f32>() / count;
    (mean, misses.iter().map(|it| (it - mean).powi(2)).sum::<f32>().sqrt() / count)
}

/// The curve of trials that went through so many `steps`.
fn fit(trials: &[Mutex<Trial<'_>>], steps: usize, k: usize) -> Curve {
    // What so few trials may have had the luck to miss.
    let unseen = 0.5 / (trials.len() as f32 * (k as f32).sqrt()).max(0.5);
    let mut curve = Curve { misses: [0.0; STEPS], margin: *FIRST_MARGINS.end() };
    for step in 0..STEPS {
        let (mean, error) = mean_misses(trials, step);
        curve.misses[step] = match curve.misses[..step] {
            _ if step < steps => mean + unseen,
            [.., before, last] => last * (last / before).clamp(0.25, 0.5),
            [last] => last / 2.0,
            [] => 1.0,
        };
        if step < steps && mean >= (1.0 - DEFAULT_RECALL) * 0.6 {
            curve.margin = (1.0 + STANDARD_ERRORS * error / mean)
                .clamp(*FIRST_MARGINS.start(), *FIRST_MARGINS.end());
        }
    }
    for step in (1..STEPS).rev() {
        curve.misses[step - 1] = curve.misses[step - 1].max(curve.misses[step]);
    }
    curve
}
