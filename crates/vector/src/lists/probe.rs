//! Estimating the distance from one vector to the rows of one list, and the error of that.
//!
//! With the query q, the centroid c and a row's residual r, the squared distance is
//! |q - c|² + |r|² - 2⟨q - c, r⟩. Only the last term is estimated, from the *probe*, which is q - c
//! in signed bytes. Each list gets its own, so errors shrink with the lists wherever those lie.

use super::entry::{MEAN_MAGNITUDE, REFINEMENTS, SIGN_WEIGHT};
use crate::codec::code;
use crate::config::Metric;
use crate::kernels::bits::{BitKernels, Cut, sum_to_dot};

/// For one to four planes: the standard deviation of an estimated cosine, times the root of the dimension.
const NOISE: [f32; 1 + REFINEMENTS] = [0.755, 0.375, 0.21, 0.135];
/// The error that the 16 bits of a stored length leave in its square.
const LENGTH_NOISE: f32 = 2e-4;

/// A distance as `bias + length * (weight * length - gain * dot)`, where `dot` is the product of the
/// probe with a residual's direction, scaled to components of variance one.
#[derive(Clone, Copy)]
pub(super) struct Aim {
    bias: f32,
    weight: f32,
    gain: f32,
    /// What `gain * dot` would be at most, over the root of the dimension.
    spread: f32,
    /// From a sum of table entries to the product of the probe with the signs.
    to_dot: (f32, f32),
}

/// An estimated distance and its standard deviation.
#[derive(Clone, Copy, Default)]
pub(crate) struct Estimate {
    pub distance: f32,
    pub deviation: f32,
}

impl Estimate {
    #[inline]
    pub fn plus(self, deviations: f32) -> f32 {
        self.distance + deviations * self.deviation
    }
}

impl Aim {
    /// Fills `probe` for the list of `centroid`. Under the inner product the probe is the query
    /// itself, and the centroid counts only through [`biased`](Self::biased).
    #[inline]
    pub fn new(
        kernels: &BitKernels,
        metric: Metric,
        rotated: &[f32],
        centroid: &[u8],
        probe: &mut [i8],
    ) -> Self {
        let (weight, factor, step) = match metric {
            Metric::L2 => (1.0, 2.0, code::step(centroid.into())),
            // Between unit vectors, one minus the cosine is half the squared distance.
            Metric::Cosine => (0.5, 1.0, code::step(centroid.into())),
            Metric::InnerProduct => (0.0, 1.0, 0.0),
        };
        let levels = bytemuck::cast_slice(&centroid[code::HEADER..]);
        let rounded = kernels.round_difference(rotated, levels, step, probe);
        let factor = factor / (probe.len() as f32).sqrt();
        Self {
            bias: weight * rounded.square,
            weight,
            gain: factor * rounded.step,
            spread: factor * rounded.square.sqrt(),
            to_dot: sum_to_dot(probe.len() / 4),
        }
    }

    pub fn biased(self, bias: f32) -> Self {
        Self { bias, ..self }
    }

    /// Estimates how much further a row is than from its own centroid.
    pub fn beyond_centroid(self) -> Self {
        Self { weight: 0.0, ..self }
    }

    /// Passes the rows whose signs put them within `deviations` of `bound`.
    #[inline]
    pub fn cut(&self, base: u32, deviations: f32, bound: f32) -> Cut {
        let gain = self.gain / MEAN_MAGNITUDE;
        Cut {
            base,
            weight: self.weight * (1.0 - deviations * LENGTH_NOISE),
            slope: -gain * self.to_dot.0,
            offset: -gain * self.to_dot.1 - deviations * self.spread * NOISE[0],
            limit: bound - self.bias,
        }
    }

    /// The product of the probe with a row's signs, from the sum of its table entries.
    #[inline]
    pub fn signs_dot(&self, sum: f32) -> f32 {
        sum * self.to_dot.0 + self.to_dot.1
    }

    #[inline]
    pub fn by_signs(&self, length: f32, dot: f32) -> Estimate {
        self.estimate(length, dot * MEAN_MAGNITUDE.recip(), NOISE[0])
    }

    /// `dot` is the sum over the planes up to that `refinement`, each [weighted](weight_of).
    #[inline]
    pub fn refined(&self, length: f32, dot: f32, refinement: usize, correction: f32) -> Estimate {
        self.estimate(length, dot * SIGN_WEIGHT * correction, NOISE[1 + refinement])
    }

    #[inline]
    fn estimate(&self, length: f32, dot: f32, noise: f32) -> Estimate {
        Estimate {
            distance: self.bias + length * (self.weight * length - self.gain * dot),
            deviation: length * (self.spread * noise + LENGTH_NOISE * self.weight * length),
        }
    }
}

/// What a refinement's bits count beside the signs.
#[inline]
pub(super) fn weight_of(refinement: usize) -> f32 {
    [0.5, 0.25, 0.125][refinement]
}

#[cfg(test)]
mod tests {
    use super::super::entry::{self, Layout};
    use super::*;
    use crate::codec::rotation::Rotation;
    use crate::codec::row::State;

    #[test]
    fn each_plane_has_the_error_that_it_claims() {
        let (mut rng, kernels, dim) = (fastrand::Rng::with_seed(1), BitKernels::best(), 384);
        let (rotation, layout) = (Rotation::new(dim), Layout { plane: dim / 8 });
        let mut vector =
            || rotation.apply((0..dim).map(|at| 5.0 + rng.f32() / (1 + at % 9) as f32).collect());
        let centroid = code::encode(&vector(), State::Live);
        let mut errors = [const { Vec::new() }; 1 + REFINEMENTS];
        for _ in 0..1000 {
            let (query, row, mut probe) = (vector(), vector(), vec![0; dim]);
            let (aim, entry) = (
                Aim::new(&kernels, Metric::L2, &query, &centroid, &mut probe),
                layout.encode(7, &row, &centroid),
            );
            let exact: f32 = query.iter().zip(&row).map(|(a, b)| (a - b) * (a - b)).sum();
            let mut note = |planes: usize, found: Estimate| {
                errors[planes].push((found.distance - exact) / found.deviation)
            };
            let mut dot = kernels.signed_sum(&probe, entry[layout.signs()].into()) as f32;
            note(0, aim.by_signs(entry::length(&entry), dot));
            for number in 0..REFINEMENTS {
                let (correction, bits) = layout.split(entry[layout.refinement(number)].into());
                dot += weight_of(number) * kernels.signed_sum(&probe, bits) as f32;
                note(1 + number, aim.refined(entry::length(&entry), dot, number, correction));
            }
            assert_eq!((layout.slot(&entry), entry.len()), (7, layout.size()));
        }
        for errors in errors {
            let deviation = (errors.iter().map(|error| error * error).sum::<f32>() / 1000.0).sqrt();
            assert!((0.7..1.1).contains(&deviation), "{deviation}");
        }
    }
}
