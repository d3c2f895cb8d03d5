//! Kernels for x86-64 with AVX2 and FMA.

use super::{Kernels, Operands, Register, float_kernels, portable};
use calico_pool::View;
use std::arch::x86_64::*;

pub(super) const KERNELS: Kernels =
    Kernels { name: "avx2", code_dot, squared_distance, dot_and_square };

// SAFETY: plain numbers.
unsafe impl Register for __m128i {}
// SAFETY: plain numbers.
unsafe impl Register for __m256i {}
// SAFETY: plain numbers.
unsafe impl Register for __m256 {}

#[inline]
#[target_feature(enable = "avx2")]
pub(super) fn code_dot(probe: &[i16], code: View<'_>) -> i32 {
    let (mut operands, mut sum) = (Operands::new(probe, code, 1), _mm256_setzero_si256());
    let step = |sum, (a, b)| _mm256_add_epi32(sum, _mm256_madd_epi16(a, _mm256_cvtepi8_epi16(b)));
    while let Some(pairs) = operands.take::<__m256i, __m128i, 4>() {
        sum = pairs.into_iter().fold(sum, step);
    }
    while let Some([pair]) = operands.take::<__m256i, __m128i, 1>() {
        sum = step(sum, pair);
    }
    let four = _mm_add_epi32(_mm256_castsi256_si128(sum), _mm256_extracti128_si256::<1>(sum));
    let two = _mm_add_epi32(four, _mm_unpackhi_epi64(four, four));
    _mm_cvtsi128_si32(_mm_add_epi32(two, _mm_shuffle_epi32::<1>(two)))
}

#[inline]
#[target_feature(enable = "avx2")]
fn sum_lanes(lanes: __m256) -> f32 {
    let four = _mm_add_ps(_mm256_castps256_ps128(lanes), _mm256_extractf128_ps::<1>(lanes));
    let two = _mm_add_ps(four, _mm_movehl_ps(four, four));
    _mm_cvtss_f32(_mm_add_ss(two, _mm_movehdup_ps(two)))
}

float_kernels!(
    "avx2,fma",
    __m256,
    _mm256_setzero_ps(),
    _mm256_add_ps,
    _mm256_sub_ps,
    _mm256_fmadd_ps,
    sum_lanes
);
