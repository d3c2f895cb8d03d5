//! Qdrant's own formulas: for recommending, for fusing and for diversity.

use super::output::Found;
use super::space::{Slot, Vector};
use calicodb::{Id, SparseVector};
use std::collections::{BTreeMap, HashMap};

/// Higher is nearer. Under the Euclidean distance it is minus its square. `None` for sparse vectors that share no index.
pub(super) fn similarity(slot: &Slot, query: &Vector, other: &Vector) -> Option<f32> {
    let pair = |a: &[f32], b: &[f32]| -> f32 {
        a.iter()
            .zip(b)
            .map(|(a, b)| if slot.is_distance() { -(a - b) * (a - b) } else { a * b })
            .sum()
    };
    match (query, other) {
        (Vector::Floats(query), Vector::Floats(other)) => {
            let dim = slot.settings.dim;
            query
                .chunks(dim)
                .map(|one| other.chunks(dim).map(|it| pair(one, it)).reduce(f32::max))
                .sum()
        }
        (Vector::Sparse(query), Vector::Sparse(other)) => {
            let weights = BTreeMap::from_iter(query.iter());
            other
                .iter()
                .filter_map(|(index, it)| Some(it * weights.get(&index)?))
                .reduce(|a, b| a + b)
        }
        _ => None,
    }
}

/// Examples of what is wanted, and of what is not.
pub(super) struct Examples {
    pub positive: Vec<Vector>,
    pub negative: Vec<Vector>,
}

impl Examples {
    /// The positive examples' mean, moved on by its difference from the negative ones'. Multi-vectors are joined instead.
    pub fn average(&self, slot: &Slot) -> calicodb::Result<Vector> {
        let (positive, negative) = (self.positive.len() as f32, self.negative.len() as f32);
        let share = if self.negative.is_empty() { 1.0 } else { 2.0 } / positive;
        let weighted = self.positive.iter().map(|it| (it, share));
        let (mut floats, mut weights) = (Vec::new(), BTreeMap::<u32, f32>::new());
        for (vector, share) in weighted.chain(self.negative.iter().map(|it| (it, -1.0 / negative)))
        {
            match vector {
                Vector::Floats(all) if slot.settings.is_dense() => {
                    floats.resize(all.len(), 0.0);
                    floats.iter_mut().zip(all).for_each(|(sum, it)| *sum += share * it);
                }
                Vector::Floats(all) => floats.extend(all.iter().map(|it| share.signum() * it)),
                Vector::Sparse(vector) => vector
                    .iter()
                    .for_each(|(index, it)| *weights.entry(index).or_default() += share * it),
            }
        }
        if floats.is_empty() {
            SparseVector::new(weights).map(Vector::Sparse)
        } else {
            Ok(Vector::Floats(floats))
        }
    }

    /// By the sums of the similarities, or else by the best one.
    pub fn score(&self, slot: &Slot, vector: &Vector, sums: bool) -> f32 {
        let [positive, negative] = [&self.positive, &self.negative].map(|examples| {
            let each =
                examples.iter().map(|example| similarity(slot, example, vector).unwrap_or(0.0));
            if sums { each.sum() } else { each.fold(f32::NEG_INFINITY, f32::max) }
        });
        let sigmoid = |x: f32| 0.5 * (x / (1.0 + x.abs()) + 1.0);
        match () {
            () if sums => positive - negative,
            () if positive > negative => sigmoid(positive),
            () => -sigmoid(negative),
        }
    }
}

pub(super) enum Fusion {
    /// Reciprocal ranks, with that constant.
    Ranks(f32),
    /// Each source's scores, as shares of the six standard deviations around their mean.
    Distributions,
}

impl Fusion {
    /// Each source comes with its weight. The best is first. As in Qdrant, a distance counts as any other score.
    pub fn fuse(&self, sources: Vec<(Vec<Found>, f32)>) -> Vec<Found> {
        let (mut fused, mut places) = (Vec::<Found>::new(), HashMap::<Id, usize>::new());
        for (source, weight) in sources {
            let raw = |one: &Found| f64::from(one.score);
            let count = source.len() as f64;
            let mean = source.iter().map(raw).sum::<f64>() / count;
            let deviation = (source.iter().map(|it| (raw(it) - mean).powi(2)).sum::<f64>()
                / (count - 1.0))
                .sqrt();
            for (rank, one) in source.into_iter().enumerate() {
                let score = match self {
                    Self::Ranks(k) if weight > 0.0 => {
                        1.0 / ((rank as f32 + 1.0) / weight + k - 1.0)
                    }
                    Self::Ranks(_) => 0.0,
                    Self::Distributions if deviation > 0.0 => {
                        weight * (0.5 + (raw(&one) - mean) / (6.0 * deviation)) as f32
                    }
                    Self::Distributions => weight * 0.5,
                };
                let place = *places.entry(one.row.id.clone()).or_insert(fused.len());
                if place == fused.len() {
                    fused.push(Found { score: 0.0, order_value: None, ..one });
                }
                fused[place].score += score;
            }
        }
        fused.sort_by(|a, b| b.score.total_cmp(&a.score));
        fused
    }
}

/// Maximal marginal relevance: takes so many of the candidates, which have their vectors.
pub(super) fn diverse(
    slot: &Slot,
    query: &Vector,
    candidates: Vec<Found>,
    diversity: f32,
    limit: usize,
) -> Vec<Found> {
    struct Open {
        found: Found,
        vector: Vector,
        relevance: f32,
        /// To the nearest that is taken.
        closeness: Option<f32>,
    }
    let open = |found: Found| {
        let vector = slot.of(&found.row)?;
        Some(Open { relevance: similarity(slot, query, &vector)?, found, vector, closeness: None })
    };
    let (mut open, mut taken) =
        (Vec::from_iter(candidates.into_iter().filter_map(open)), Vec::new());
    let merit = |it: &Open| {
        it.closeness
            .map_or(it.relevance, |near| (1.0 - diversity) * it.relevance - diversity * near)
    };
    while taken.len() < limit
        && let Some(best) =
            (0..open.len()).max_by(|&a, &b| merit(&open[a]).total_cmp(&merit(&open[b])))
    {
        let best = open.swap_remove(best);
        for other in &mut open {
            let near = similarity(slot, &other.vector, &best.vector).unwrap_or(0.0);
            other.closeness = Some(other.closeness.map_or(near, |known| known.max(near)));
        }
        taken.push(best.found);
    }
    taken
}
