//! MaxSim (Khattab and Zaharia): each of a query's vectors is measured against the nearest of a row's.

use crate::config::Metric;

/// A tile of so many of the query's vectors and of the row's fills twelve of AVX2's registers.
const LANES: usize = 16;
const ROWS: usize = 6;

/// Measures multi-vectors against one query.
pub struct MaxSim {
    metric: Metric,
    dim: usize,
    /// For each [`LANES`] of the query's vectors, each component of them all.
    panels: Vec<[f32; LANES]>,
    /// The squared length of each of the query's vectors.
    squares: Vec<f32>,
}

impl MaxSim {
    /// The query's vectors of `dim` components lie one after another.
    pub fn new(metric: Metric, dim: usize, query: &[f32]) -> Self {
        let squares = Vec::from_iter(query.chunks_exact(dim).map(super::squared_length));
        let mut panels = vec![[0.0; LANES]; squares.len().div_ceil(LANES) * dim];
        for (at, (vector, square)) in query.chunks_exact(dim).zip(&squares).enumerate() {
            let factor = if metric == Metric::Cosine { square.sqrt().recip() } else { 1.0 };
            for (lanes, value) in panels[at / LANES * dim..].iter_mut().zip(vector) {
                lanes[at % LANES] = value * factor;
            }
        }
        Self { metric, dim, panels, squares }
    }

    /// Lower is better. Under L2 it is the sum of the least squared distances, and otherwise that of the greatest
    /// cosines or inner products, negated. `stored` has the floats of the row's vectors.
    pub fn cost(&self, stored: &[u8]) -> f64 {
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx2") && is_x86_feature_detected!("fma") {
            // SAFETY: the processor has just been found to have both.
            return unsafe { self.cost_with_avx2(stored) };
        }
        self.cost_with::<{ cfg!(target_arch = "aarch64") }>(stored)
    }

    #[cfg(target_arch = "x86_64")]
    #[target_feature(enable = "avx2,fma")]
    fn cost_with_avx2(&self, stored: &[u8]) -> f64 {
        self.cost_with::<true>(stored)
    }

    /// What turns a stored vector's inner products into measures of which more is better: a factor and a term.
    #[inline(always)]
    fn adjustment(&self, vector: &[[u8; 4]]) -> (f32, f32) {
        // Any probe gives the square.
        let square = || {
            super::Kernels::best()
                .dot_and_square(
                    &self.panels.as_flattened()[..self.dim],
                    vector.as_flattened().into(),
                )
                .1
        };
        match self.metric {
            Metric::InnerProduct => (1.0, 0.0),
            Metric::Cosine => (square().sqrt().recip(), 0.0),
            Metric::L2 => (2.0, -square()),
        }
    }

    #[inline(always)]
    fn cost_with<const FUSED: bool>(&self, stored: &[u8]) -> f64 {
        let (dim, components) = (self.dim, stored.as_chunks::<4>().0);
        let mut best = vec![[f32::MIN; LANES]; self.panels.len() / dim];
        for some in components[..components.len() / dim * dim].chunks(ROWS * dim) {
            // A last tile that is not full has its last vector again.
            let last = some.len() / dim - 1;
            let vectors: [_; ROWS] = std::array::from_fn(|at| &some[at.min(last) * dim..][..dim]);
            let adjustments = vectors.map(|vector| self.adjustment(vector));
            for (panel, best) in self.panels.chunks_exact(dim).zip(&mut best) {
                for (sums, (factor, term)) in tile::<FUSED>(panel, vectors).iter().zip(adjustments)
                {
                    for (best, sum) in best.iter_mut().zip(sums) {
                        let measure = sum * factor + term;
                        *best = if measure > *best { measure } else { *best };
                    }
                }
            }
        }
        let cost = |(best, square): (&f32, &f32)| match self.metric {
            Metric::L2 => f64::from(square - best).max(0.0),
            _ => -f64::from(*best),
        };
        best.as_flattened().iter().zip(&self.squares).map(cost).sum()
    }
}

#[inline(always)]
fn tile<const FUSED: bool>(
    panel: &[[f32; LANES]],
    vectors: [&[[u8; 4]]; ROWS],
) -> [[f32; LANES]; ROWS] {
    let (mut sums, vectors) = ([[0.0; LANES]; ROWS], vectors.map(|it| &it[..panel.len()]));
    for (component, lanes) in panel.iter().enumerate() {
        for row in 0..ROWS {
            let value = f32::from_le_bytes(vectors[row][component]);
            for lane in 0..LANES {
                let sum = &mut sums[row][lane];
                *sum = if FUSED {
                    lanes[lane].mul_add(value, *sum)
                } else {
                    lanes[lane] * value + *sum
                };
            }
        }
    }
    sums
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_measuring_each_pair() {
        let mut rng = fastrand::Rng::with_seed(1);
        for (dim, asked, stored) in [(1, 1, 1), (5, 17, 7), (128, 32, 100), (33, 3, 12)] {
            let mut matrix = |rows| Vec::from_iter((0..rows * dim).map(|_| rng.f32() - 0.5));
            let (query, row) = (matrix(asked), matrix(stored));
            let bytes: &[u8] = bytemuck::cast_slice(&row);
            for metric in [Metric::L2, Metric::Cosine, Metric::InnerProduct] {
                let least = |vector| {
                    let distances = bytes.chunks(4 * dim).map(crate::measurer(metric, vector));
                    distances.fold(f32::MAX, f32::min) - f32::from(metric != Metric::L2)
                };
                let expected = f64::from(query.chunks(dim).map(least).sum::<f32>());
                let scorer = MaxSim::new(metric, dim, &query);
                for found in [scorer.cost(bytes), scorer.cost_with::<false>(bytes)] {
                    assert!((found - expected).abs() < 1e-3, "{metric}: {found}, {expected}");
                }
            }
        }
    }
}
