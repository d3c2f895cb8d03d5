//! Quick distances for an index that another program keeps, such as pgvector's.

mod sketch;

use crate::codec::rotation::Rotation;
use crate::config::Metric;
use crate::kernels::bits::LANES;
use crate::kernels::{Kernels, squared_length};
use calico_pool::View;
use sketch::SketchScorer;

/// Encloses the distances from one vector as any other program would compute them in `f32`, in
/// whichever order it adds up. They are the squared distance for [`Metric::L2`], and otherwise the
/// negated dot product.
#[derive(Clone, Copy)]
pub struct Gauge<'a> {
    metric: Metric,
    probe: &'a [f32],
    square: f32,
}

impl<'a> Gauge<'a> {
    /// The part of a gauge that takes time to work out.
    pub fn square(metric: Metric, probe: &[f32]) -> f32 {
        if metric == Metric::L2 { 0.0 } else { squared_length(probe) }
    }

    /// `square` is from [`Gauge::square`].
    #[inline]
    pub fn new(metric: Metric, probe: &'a [f32], square: f32) -> Self {
        Self { metric, probe, square }
    }

    /// The least and the most that the distance to `floats` can be. They are NaN on overflow.
    #[inline]
    pub fn range(&self, floats: View<'_>) -> (f32, f32) {
        // A sum of n terms is off by at most n half-epsilons of their magnitudes, and there are two
        // sums: ours and theirs. A term that underflows is off by less than the least normal number.
        let terms = (self.probe.len() + 8) as f32;
        let (share, tiny) = (1.01 * terms * f32::EPSILON, terms * f32::MIN_POSITIVE);
        let (distance, magnitude) = if self.metric == Metric::L2 {
            let distance = Kernels::best().squared_distance(self.probe, floats);
            (distance, distance)
        } else {
            let (dot, square) = Kernels::best().dot_and_square(self.probe, floats);
            (-dot, (self.square + tiny).sqrt() * (square + tiny).sqrt())
        };
        let slack = if magnitude < f32::MAX / 2.0 { share * magnitude + tiny } else { f32::NAN };
        (distance - slack, distance + slack)
    }
}

/// Makes codes of half a byte a component, and estimates the distances of [`Gauge`] from one query
/// to them. For [`Metric::Cosine`], all vectors must have a length of one.
pub struct Estimator {
    centre: Vec<f32>,
    rotation: Rotation,
    scorer: SketchScorer,
    scale: f32,
    shift: f32,
}

impl Estimator {
    /// Codes suit every estimator with the same `centre`, which should be near the vectors' mean.
    pub fn new(metric: Metric, centre: &[f32], query: &[f32]) -> Self {
        let rotation = Rotation::new(centre.len());
        let (scale, shift) = match metric {
            Metric::L2 => (1.0, 0.0),
            Metric::Cosine => (0.5, -1.0),
            Metric::InnerProduct => {
                (1.0, -1.0 - query.iter().zip(centre).map(|(a, b)| a * b).sum::<f32>())
            }
        };
        let (metric, probe) = match metric {
            Metric::InnerProduct => (metric, query.to_vec()),
            _ => (Metric::L2, difference(query, centre)),
        };
        let scorer = SketchScorer::new(metric, &rotation.apply(probe));
        Self { centre: centre.to_vec(), rotation, scorer, scale, shift }
    }

    /// The bytes of a code, which are a multiple of eight.
    pub fn code_size(dim: usize) -> usize {
        sketch::size(dim.next_multiple_of(LANES))
    }

    /// The code of `vector`, unless that lies so far out that its estimates would overflow.
    pub fn encode(&self, vector: &[f32]) -> Option<Vec<u8>> {
        let offset = difference(vector, &self.centre);
        (squared_length(&offset) < 1e36).then(|| sketch::encode(&self.rotation.apply(offset)))
    }

    /// Any bytes give some number.
    #[inline]
    pub fn estimate(&self, code: View<'_>) -> f32 {
        self.scorer.distance(code) * self.scale + self.shift
    }
}

fn difference(vector: &[f32], centre: &[f32]) -> Vec<f32> {
    vector.iter().zip(centre).map(|(value, centre)| value - centre).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn terms(metric: Metric, a: &[f32], b: &[f32]) -> Vec<f32> {
        let term =
            |(a, b): (&f32, &f32)| if metric == Metric::L2 { (a - b) * (a - b) } else { -a * b };
        a.iter().zip(b).map(term).collect()
    }

    #[test]
    fn a_range_holds_the_sum_in_any_order() {
        let mut rng = fastrand::Rng::with_seed(1);
        for (dim, size) in [1, 3, 48, 129, 2000]
            .into_iter()
            .flat_map(|dim| [1e-30, 1e-21, 1.0, 1e15, 1e19, 1e30].map(|size: f32| (dim, size)))
        {
            for metric in [Metric::L2, Metric::InnerProduct].repeat(20) {
                let mut vector = || (0..dim).map(|_| (rng.f32() - 0.4) * size).collect::<Vec<_>>();
                let (a, b) = (vector(), vector());
                let gauge = Gauge::new(metric, &a, Gauge::square(metric, &a));
                let (low, high) = gauge.range(View::from(bytemuck::cast_slice(&b)));
                assert!(size != 1.0 || high - low < 1e-3 * dim as f32);

                let mut terms = terms(metric, &a, &b);
                let forward: f32 = terms.iter().sum();
                terms.sort_by(f32::total_cmp);
                for sum in [forward, terms.iter().sum(), terms.iter().rev().sum()] {
                    assert!(low.is_nan() || (low..=high).contains(&sum), "{dim}, {size}");
                }
            }
        }
    }

    #[test]
    fn estimates_are_close_even_far_from_the_origin() {
        let mut rng = fastrand::Rng::with_seed(2);
        for metric in [Metric::L2, Metric::InnerProduct, Metric::Cosine] {
            let scale =
                if metric == Metric::Cosine { 1.0 / (200.0f32 * 25.08).sqrt() } else { 1.0 };
            let mut vector = || (0..200).map(|_| (rng.f32() + 4.5) * scale).collect::<Vec<_>>();
            let unit = |vector: Vec<f32>| {
                let length = if scale < 1.0 { squared_length(&vector).sqrt() } else { 1.0 };
                vector.iter().map(|value| value / length).collect::<Vec<_>>()
            };
            let query = unit(vector());
            let estimator = Estimator::new(metric, &[5.0 * scale; 200], &query);
            let (mut exact, mut error) = (Vec::new(), 0.0);
            for _ in 0..200 {
                let row = unit(vector());
                let code = estimator.encode(&row).unwrap();
                assert_eq!(code.len(), Estimator::code_size(200));
                let distance: f32 = terms(metric, &query, &row).iter().sum();
                error += (estimator.estimate(code[..].into()) - distance).abs() / 200.0;
                exact.push(distance);
            }
            exact.sort_by(f32::total_cmp);
            assert!(error < (exact[150] - exact[50]) / 8.0, "{metric:?}: {error}");
            assert!(estimator.encode(&[1e30; 200]).is_none());
        }
    }
}
