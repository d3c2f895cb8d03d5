//! A row as a list holds it: the length of its *residual*, which is its difference from the list's
//! centroid, and that residual's direction in four bits a dimension. This follows RaBitQ (Gao and Long).
//!
//! The bits are kept as *planes*: all the signs, then each next bit of every dimension. The first
//! few planes are a coarser code of their own, so one stored index suits any budget.
//!
//! ```text
//! length: f32 | signs | slot: u32, correction: u8, plane | correction, plane | correction, plane
//! ```
//!
//! A correction makes the code up to its plane give exactly the right answer for the row itself.

use crate::codec::code;
use crate::kernels::{round, squared_length};
use calico_pool::View;
use std::ops::Range;

/// The planes after the signs.
pub(super) const REFINEMENTS: usize = 3;
/// What a sign stands for, in units of a component's standard deviation. Each later bit counts half.
pub(super) const SIGN_WEIGHT: f32 = 1.12;
/// The mean magnitude of a normal variable, which corrects the signs alone well enough for all rows.
pub(super) const MEAN_MAGNITUDE: f32 = 0.798;
const LEAST_CORRECTION: f32 = 0.75;
const CORRECTION_STEP: f32 = 1.0 / 256.0;

/// Where the parts of an entry lie.
#[derive(Clone, Copy)]
pub(super) struct Layout {
    /// The bytes of a plane.
    pub plane: usize,
}

impl Layout {
    pub fn size(self) -> usize {
        self.refinement(REFINEMENTS - 1).end
    }

    pub fn signs(self) -> Range<usize> {
        4..4 + self.plane
    }

    /// A further plane with its correction. The first starts with the slot.
    pub fn refinement(self, number: usize) -> Range<usize> {
        let end = self.signs().end + 4 + (number + 1) * (1 + self.plane);
        end - 1 - self.plane - if number == 0 { 4 } else { 0 }..end
    }

    pub fn slot(self, entry: &[u8]) -> u32 {
        View::from(entry).u32(self.refinement(0).start)
    }

    /// The correction and the bits of a refinement.
    #[inline]
    pub fn split(self, refinement: View<'_>) -> (f32, View<'_>) {
        let bits = refinement.len().wrapping_sub(self.plane);
        let correction = f32::from(refinement.u8(bits.wrapping_sub(1)));
        (LEAST_CORRECTION + CORRECTION_STEP * correction, refinement.slice(bits, self.plane))
    }

    /// `centroid` is a [code](crate::codec::code).
    pub fn encode(self, slot: u32, rotated: &[f32], centroid: &[u8]) -> Vec<u8> {
        let mut residual = residual(rotated, centroid);
        let (length, dim) = (squared_length(&residual).sqrt(), residual.len() as f32);
        let scale = if length > 0.0 { dim.sqrt() / length } else { 0.0 };
        residual.iter_mut().for_each(|value| *value *= scale);
        let level = |value: &f32| round(value * (4.0 / SIGN_WEIGHT) + 7.5).clamp(0, 15) as u8;
        let levels: Vec<_> = residual.iter().map(level).collect();

        let mut entry = Vec::with_capacity(self.size());
        entry.extend(length.to_le_bytes());
        let (mut dot, mut weight) = (0.0, SIGN_WEIGHT);
        for plane in 0..=REFINEMENTS {
            let bit = REFINEMENTS - plane;
            (dot, weight) = (dot + weight * signed_sum(&residual, &levels, bit), weight / 2.0);
            if plane == 1 {
                entry.extend(slot.to_le_bytes());
            }
            if plane > 0 {
                entry.push(((dim / dot - LEAST_CORRECTION) / CORRECTION_STEP + 0.5) as u8);
            }
            // The multiplication gathers one bit of each of eight bytes.
            let gather = |&eight: &[u8; 8]| {
                let bits = u64::from_le_bytes(eight) >> bit & 0x0101_0101_0101_0101;
                (bits.wrapping_mul(0x0102_0408_1020_4080) >> 56) as u8
            };
            entry.extend(levels.as_chunks().0.iter().map(gather));
        }
        entry
    }
}

pub(super) fn residual(rotated: &[f32], centroid: &[u8]) -> Vec<f32> {
    let (step, levels) = (code::step(centroid.into()), &centroid[code::HEADER..]);
    rotated
        .iter()
        .zip(levels)
        .map(|(value, &level)| value - step * f32::from(level as i8))
        .collect()
}

pub(super) fn length(entry: &[u8]) -> f32 {
    f32::from_bits(View::from(entry).u32(0))
}

/// The sum of `values`, each negated unless its level has `bit`.
fn signed_sum(values: &[f32], levels: &[u8], bit: usize) -> f32 {
    let mut sums = [0.0; 16];
    for (values, levels) in values.as_chunks::<16>().0.iter().zip(levels.as_chunks::<16>().0) {
        for at in 0..16 {
            sums[at] +=
                f32::from_bits(values[at].to_bits() ^ (!u32::from(levels[at]) >> bit << 31));
        }
    }
    sums.iter().sum()
}
