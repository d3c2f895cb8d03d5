//! Fusing the candidates of several sources into one ranking.

use super::source::{Candidate, Key};
use std::collections::BTreeMap;

/// One source's candidates, whose costs are scaled to shares from 0 to 1.
pub(super) struct Scaled {
    pub candidates: Vec<Candidate>,
    weight: f32,
    /// The cost whose share is 0.
    floor: f64,
}

impl Scaled {
    /// For candidates that were cut off. The scale starts from their last, since the rows that they lack get 0 and
    /// may have been nearly as good.
    pub fn from_last(candidates: Vec<Candidate>, weight: f32) -> Self {
        let floor = candidates.last().map_or(0.0, |last| last.cost);
        Self { candidates, weight, floor }
    }

    /// For all the rows that have any score.
    pub fn from_zero(candidates: Vec<Candidate>, weight: f32) -> Self {
        Self { candidates, weight, floor: 0.0 }
    }
}

/// A candidate with its place in the ranking.
pub(super) struct Ranked {
    pub key: Key,
    pub score: f32,
    /// The standard deviation of the score, where it rests on estimates.
    pub error: f32,
    /// Its exact distance from the query's one vector, if that is known.
    pub distance: Option<f32>,
}

/// The weighted sum of each row's shares, best first.
pub(super) fn fuse(sources: &[Scaled]) -> Vec<Ranked> {
    let mut sums = BTreeMap::<&Key, (f32, f32)>::new();
    for Scaled { candidates, weight, floor } in sources {
        let span = floor - candidates.iter().map(|one| one.cost).fold(f64::INFINITY, f64::min);
        for one in candidates {
            let (score, error) = sums.entry(&one.key).or_default();
            if span > 0.0 {
                *score += weight * ((floor - one.cost) / span).max(0.0) as f32;
                *error += weight * one.error / span as f32;
            } else {
                *score += weight;
            }
        }
    }
    let ranked = sums.into_iter();
    let ranked = ranked.map(|(key, (score, error))| Ranked {
        key: key.clone(),
        score,
        error,
        distance: None,
    });
    let mut ranked: Vec<_> = ranked.collect();
    ranked.sort_by(|a, b| b.score.total_cmp(&a.score));
    ranked
}
