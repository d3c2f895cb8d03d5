//! Kernels for 64-bit ARM.

use super::{Halves, Kernels, Operands, Register, float_kernels, portable};
use calico_pool::View;
use std::arch::aarch64::*;

pub(super) const KERNELS: Kernels =
    Kernels { name: "neon", code_dot, code_dots, sketch_dot, squared_distance, dot_and_square };

// SAFETY: plain numbers.
unsafe impl Register for int8x8_t {}
// SAFETY: plain numbers.
unsafe impl Register for int8x16_t {}
// SAFETY: plain numbers.
unsafe impl Register for uint8x16_t {}
// SAFETY: plain numbers.
unsafe impl Register for int16x8_t {}
// SAFETY: plain numbers.
unsafe impl Register for float32x4_t {}

#[target_feature(enable = "neon")]
fn code_dot(probe: &[i16], code: View<'_>) -> i32 {
    let (mut operands, mut sums) =
        (Operands::new(probe, code, 1), [(vdupq_n_s32(0), vdupq_n_s32(0)); 2]);
    let step = |(low, high), (a, b)| {
        let b = vmovl_s8(b);
        (vmlal_s16(low, vget_low_s16(a), vget_low_s16(b)), vmlal_high_s16(high, a, b))
    };
    while let Some(pairs) = operands.take::<int16x8_t, int8x8_t, 2>() {
        sums = [step(sums[0], pairs[0]), step(sums[1], pairs[1])];
    }
    vaddvq_s32(vaddq_s32(vaddq_s32(sums[0].0, sums[0].1), vaddq_s32(sums[1].0, sums[1].1)))
}

#[target_feature(enable = "neon")]
fn code_dots(probe: &[i16], codes: &[View<'_>; 4]) -> [i32; 4] {
    codes.map(|code| code_dot(probe, code))
}

#[target_feature(enable = "neon")]
fn sketch_dot(probe: &[i8], levels: View<'_>) -> i32 {
    let (mut halves, mut sum) = (Halves::new(probe, levels), vdupq_n_s32(0));
    // Four products of a level and a byte fit in 16 bits.
    let add = |sum, probe, levels| {
        let levels = vreinterpretq_s8_u8(levels);
        vmlal_high_s8(vmlal_s8(sum, vget_low_s8(probe), vget_low_s8(levels)), probe, levels)
    };
    while let Some((low, high, bytes)) = halves.take() {
        let products = add(vdupq_n_s16(0), low, vandq_u8(bytes, vdupq_n_u8(15)));
        sum = vpadalq_s16(sum, add(products, high, vshrq_n_u8::<4>(bytes)));
    }
    vaddvq_s32(sum)
}

#[inline]
#[target_feature(enable = "neon")]
fn multiply_add(a: float32x4_t, b: float32x4_t, sum: float32x4_t) -> float32x4_t {
    vfmaq_f32(sum, a, b)
}

float_kernels!(
    "neon",
    float32x4_t,
    vdupq_n_f32(0.0),
    vaddq_f32,
    vsubq_f32,
    multiply_add,
    vaddvq_f32
);
