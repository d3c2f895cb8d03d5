//! Noticing queries that are unlike the stored vectors, such as questions put to passages. They take more effort than
//! the stand-ins did, and give themselves away at no cost: their nearest hits are further off.

use super::tuning::{DRIFT_ALARM, DRIFT_SLACK, MOST_DEVIATIONS};
use crate::config::Metric;
use crate::kernels::squared_length;
use bytemuck::{Pod, Zeroable};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

/// The neighbours whose distances a calibration keeps.
pub(super) const RANKS: [usize; 3] = [1, 10, 100];

/// A distance, without what a query's own length adds to an inner product.
pub(super) fn remoteness(metric: Metric, query: &[f32], distance: f32) -> f32 {
    match metric {
        Metric::InnerProduct => {
            (distance - 1.0) / squared_length(query).sqrt().max(f32::MIN_POSITIVE)
        }
        _ => distance.max(0.0).sqrt(),
    }
}

/// Of the stand-ins' [`remoteness`] from their neighbours of one rank.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Spread {
    mean: f32,
    deviation: f32,
}

impl Spread {
    pub fn of(values: &[f32]) -> Self {
        let count = values.len().max(1) as f32;
        let mean = values.iter().sum::<f32>() / count;
        Self {
            mean,
            deviation: values.iter().map(|it| (it - mean).powi(2) / count).sum::<f32>().sqrt(),
        }
    }
}

/// A cumulative sum (Page's CUSUM) of how much further off the queries are than the stand-ins.
#[derive(Default)]
pub(super) struct Drift {
    /// The bits of a float. It mostly rests at one of its bounds, and is then not written.
    sum: AtomicU32,
    is_foreign: AtomicBool,
}

impl Drift {
    pub fn is_foreign(&self) -> bool {
        self.is_foreign.load(Relaxed)
    }

    /// Notes a query's `remoteness` from what is about its neighbour of that `rank`.
    pub fn note(&self, spreads: &[Spread; RANKS.len()], rank: f32, remoteness: f32) {
        let place = rank.log10().clamp(0.0, 2.0);
        let at = usize::from(place >= 1.0);
        let between = |of: fn(Spread) -> f32| {
            of(spreads[at]) + (place - at as f32) * (of(spreads[at + 1]) - of(spreads[at]))
        };
        let deviations = (remoteness - between(|it| it.mean))
            / between(|it| it.deviation).max(f32::MIN_POSITIVE);
        let old = f32::from_bits(self.sum.load(Relaxed));
        let sum = (old + deviations.clamp(-MOST_DEVIATIONS, MOST_DEVIATIONS) - DRIFT_SLACK)
            .clamp(0.0, DRIFT_ALARM);
        if sum != old && !sum.is_nan() {
            self.sum.store(sum.to_bits(), Relaxed);
            if sum == 0.0 || sum == DRIFT_ALARM {
                self.is_foreign.store(sum > 0.0, Relaxed);
            }
        }
    }
}
