//! Kernels for x86-64 with AVX2 and FMA.

use super::{Halves, Kernels, Operands, Register, Unaligned, float_kernels, portable};
use calico_pool::View;
use std::arch::x86_64::*;

pub(super) const KERNELS: Kernels =
    Kernels { name: "avx2", code_dot, code_dots, sketch_dot, squared_distance, dot_and_square };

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
    sum_integers(sum)
}

#[target_feature(enable = "avx2")]
fn code_dots(probe: &[i16], codes: &[View<'_>; 4]) -> [i32; 4] {
    let len = codes.iter().fold(probe.len(), |len, code| len.min(code.len()));
    let mut sums = [_mm256_setzero_si256(); 4];
    for (at, &own) in probe[..len].as_chunks::<16>().0.iter().enumerate() {
        for n in 0..4 {
            // SAFETY: each code has `len` bytes, and these are among them.
            let bytes =
                unsafe { codes[n].as_ptr().cast::<Unaligned<__m128i>>().add(at).read_volatile().0 };
            let products = _mm256_madd_epi16(bytemuck::cast(own), _mm256_cvtepi8_epi16(bytes));
            sums[n] = _mm256_add_epi32(sums[n], products);
        }
    }
    sum_each(sums)
}

#[target_feature(enable = "avx2")]
fn sketch_dot(probe: &[i8], levels: View<'_>) -> i32 {
    let (mut halves, mut sum) = (Halves::new(probe, levels), _mm256_setzero_si256());
    // Four products of a level and a byte fit in 16 bits.
    let step = |sum, low, high, bytes| {
        let level = |bytes| _mm256_and_si256(bytes, _mm256_set1_epi8(15));
        let low = _mm256_maddubs_epi16(level(bytes), low);
        let high = _mm256_maddubs_epi16(level(_mm256_srli_epi16::<4>(bytes)), high);
        _mm256_add_epi32(sum, _mm256_madd_epi16(_mm256_add_epi16(low, high), _mm256_set1_epi16(1)))
    };
    while let Some((low, high, bytes)) = halves.take() {
        sum = step(sum, low, high, bytes);
    }
    if let Some((low, high, bytes)) = halves.take() {
        let widen = |half| _mm256_zextsi128_si256(half);
        sum = step(sum, widen(low), widen(high), widen(bytes));
    }
    sum_integers(sum)
}

#[inline]
#[target_feature(enable = "avx2")]
pub(super) fn sum_each([a, b, c, d]: [__m256i; 4]) -> [i32; 4] {
    let sums = _mm256_hadd_epi32(_mm256_hadd_epi32(a, b), _mm256_hadd_epi32(c, d));
    bytemuck::cast(_mm_add_epi32(_mm256_castsi256_si128(sums), _mm256_extracti128_si256::<1>(sums)))
}

#[inline]
#[target_feature(enable = "avx2")]
pub(super) fn sum_integers(sum: __m256i) -> i32 {
    let four = _mm_add_epi32(_mm256_castsi256_si128(sum), _mm256_extracti128_si256::<1>(sum));
    let two = _mm_add_epi32(four, _mm_unpackhi_epi64(four, four));
    _mm_cvtsi128_si32(_mm_add_epi32(two, _mm_shuffle_epi32::<1>(two)))
}

#[inline]
#[target_feature(enable = "avx2")]
pub(super) fn sum_lanes(lanes: __m256) -> f32 {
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
