//! Sketches: half a byte for each component.
//!
//! ```text
//! 0 step: f32, with the zero level in its low 4 bits | 4 square: f32 | 8 levels ...
//! ```
//!
//! A component stands for `step * (level - zero level)`. The low halves of the bytes hold the first half of the
//! components, and the high halves the rest. `square` is the squared length of that, less the squared length of its
//! error, which takes the bias out of a Euclidean distance.

use crate::codec::code::{self, HEADER};
use crate::config::Metric;
use crate::kernels::{CODE_LANES, Kernels, round, squared_length};
use calico_pool::View;

/// The highest level, and the mask of the zero level.
const TOP: u32 = 15;

/// The bytes that hold the levels.
fn width(dim: usize) -> usize {
    dim.div_ceil(2).next_multiple_of(CODE_LANES)
}

pub(super) fn size(dim: usize) -> usize {
    HEADER + width(dim)
}

/// The levels always reach zero and hold it exactly.
pub(super) fn encode(vector: &[f32]) -> Vec<u8> {
    // Positive floats order like their bits taken as signed, and negative ones unsigned.
    let high = vector.iter().fold(0, |high, value| high.max(value.to_bits() as i32));
    let low = f32::from_bits(vector.iter().fold(1 << 31, |low, value| value.to_bits().max(low)));
    let step = ((f32::from_bits(high as u32) - low) / TOP as f32).max(f32::MIN_POSITIVE);
    let step = f32::from_bits((step.to_bits() + TOP) & !TOP);
    let (inverse, width) = (step.recip(), width(vector.len()));
    let zero = round(-low * inverse);

    let (mut levels, mut errors) = (vec![zero as u8; 2 * width], vector.to_vec());
    let mut square = 0;
    for (level, error) in levels.iter_mut().zip(&mut errors) {
        let steps = round(*error * inverse).min(TOP as i32 - zero);
        *level = (steps + zero) as u8;
        square += steps * steps;
        *error -= steps as f32 * step;
    }
    let square = square as f32 * step * step - squared_length(&errors);
    let header = [step.to_bits() | zero as u32, square.to_bits()];
    let bytes = levels.iter().zip(&levels[width..]).map(|(low, high)| low | high << 4);
    bytemuck::bytes_of(&header).iter().copied().chain(bytes).collect()
}

/// Measures sketches. The probe has a byte for each component, which is still far finer than a sketch.
pub(super) struct SketchScorer {
    kernels: Kernels,
    probe: Vec<i8>,
    /// Of the probe's levels.
    sum: i32,
    /// See [`Metric::terms`].
    terms: (f32, f32, f32),
}

impl SketchScorer {
    pub fn new(metric: Metric, vector: &[f32]) -> Self {
        let step = code::step_for(vector, 127.0);
        let mut probe = Vec::from_iter(vector.iter().map(|value| round(value / step) as i8));
        probe.resize(2 * width(vector.len()), 0);
        let levels = || probe.iter().map(|&level| i32::from(level));
        let square = levels().map(|level| level * level).sum::<i32>() as f32 * step * step;
        Self {
            kernels: Kernels::best(),
            sum: levels().sum(),
            terms: metric.terms(step, square),
            probe,
        }
    }

    #[inline]
    pub fn distance(&self, sketch: View<'_>) -> f32 {
        let (step, zero) = (f32::from_bits(sketch.u32(0) & !TOP), (sketch.u32(0) & TOP) as i32);
        let levels = sketch.slice(HEADER, sketch.len().wrapping_sub(HEADER));
        let dot = self.kernels.sketch_dot(&self.probe, levels).wrapping_sub(zero * self.sum);
        let (bias, weight, scale) = self.terms;
        bias + weight * code::square(sketch) - scale * step * dot as f32
    }
}
