//! The fixed rotation under which every vector looks like noise, so that one way of rounding suits all.
//!
//! Sign flips and Hadamard transforms take O(d log d) steps, and nothing is trained. The signs are
//! part of the format.

use crate::kernels::bits::{BitKernels, LANES};

const ROUNDS: usize = 3;

pub(crate) struct Rotation {
    signs: Vec<f32>,
}

/// SplitMix64's output function.
pub(crate) fn scramble(number: u64) -> u64 {
    let bits = number.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let bits = (bits ^ bits >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let bits = (bits ^ bits >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ bits >> 31
}

impl Rotation {
    pub fn new(dim: usize) -> Self {
        let sign = |at| if scramble(at) >> 63 == 0 { 1.0 } else { -1.0 };
        Self { signs: (0..(ROUNDS * dim.next_multiple_of(LANES)) as u64).map(sign).collect() }
    }

    /// The dimension of a rotated vector.
    pub fn dim(&self) -> usize {
        self.signs.len() / ROUNDS
    }

    pub fn apply(&self, mut vector: Vec<f32>) -> Vec<f32> {
        vector.resize(self.dim(), 0.0);
        BitKernels::best().rotate(&mut vector, &self.signs);
        vector
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_single_component_is_spread_over_all() {
        for dim in [3, 128, 200, 768, 1000, 1056] {
            let rotation = Rotation::new(dim);
            for at in [0, dim / 2, dim - 1] {
                let rotated = rotation.apply((0..dim).map(|n| f32::from(n == at)).collect());
                let mean = rotated.iter().map(|value| value.abs()).sum::<f32>()
                    / (rotated.len() as f32).sqrt();
                // It is 0.8 for normal noise.
                assert!((0.68..0.92).contains(&mean), "{dim}, {at}: {mean}");
            }
        }
    }
}
