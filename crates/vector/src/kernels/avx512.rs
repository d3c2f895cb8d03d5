//! Kernels for x86-64 with AVX-512 F, BW and VNNI.

use super::{Halves, Kernels, Operands, Register, avx2, float_kernels, portable};
use calico_pool::View;
use std::arch::x86_64::*;

pub(super) const KERNELS: Kernels =
    Kernels { name: "avx512", code_dot, code_dots, sketch_dot, squared_distance, dot_and_square };

// SAFETY: plain numbers.
unsafe impl Register for __m512i {}
// SAFETY: plain numbers.
unsafe impl Register for __m512 {}

#[target_feature(enable = "avx512f,avx512bw")]
fn code_dot(probe: &[i16], code: View<'_>) -> i32 {
    let (mut operands, mut sum) = (Operands::new(probe, code, 1), _mm512_setzero_si512());
    let step = |sum, (a, b)| _mm512_add_epi32(sum, _mm512_madd_epi16(a, _mm512_cvtepi8_epi16(b)));
    while let Some(pairs) = operands.take::<__m512i, __m256i, 4>() {
        sum = pairs.into_iter().fold(sum, step);
    }
    while let Some([pair]) = operands.take::<__m512i, __m256i, 1>() {
        sum = step(sum, pair);
    }
    let (probe, code) = operands.rest();
    _mm512_reduce_add_epi32(sum).wrapping_add(if probe.is_empty() {
        0
    } else {
        avx2::code_dot(probe, code)
    })
}

#[target_feature(enable = "avx512f,avx512bw,avx512vnni")]
fn code_dots(probe: &[i16], codes: &[View<'_>; 4]) -> [i32; 4] {
    let mut operands = codes.map(|code| Operands::new(probe, code, 1));
    let mut sums = [_mm512_setzero_si512(); 4];
    let shortest = operands.iter().fold(usize::MAX, |len, it| len.min(it.probe.len()));
    for _ in 0..shortest / 32 {
        for n in 0..4 {
            if let Some([(own, bytes)]) = operands[n].take::<__m512i, __m256i, 1>() {
                sums[n] = _mm512_dpwssd_epi32(sums[n], own, _mm512_cvtepi8_epi16(bytes));
            }
        }
    }
    let mut lanes = [_mm256_setzero_si256(); 4];
    for n in 0..4 {
        lanes[n] = _mm256_add_epi32(
            _mm512_castsi512_si256(sums[n]),
            _mm512_extracti64x4_epi64::<1>(sums[n]),
        );
        if let Some([(own, bytes)]) = operands[n].take::<__m256i, __m128i, 1>() {
            lanes[n] =
                _mm256_add_epi32(lanes[n], _mm256_madd_epi16(own, _mm256_cvtepi8_epi16(bytes)));
        }
    }
    avx2::sum_each(lanes)
}

#[target_feature(enable = "avx512f,avx512bw,avx512vnni")]
fn sketch_dot(probe: &[i8], levels: View<'_>) -> i32 {
    let mut halves = Halves::new(probe, levels);
    // The high levels stay where they are, so their sums are 16 times too large.
    let [mut lows, mut highs] = [_mm512_setzero_si512(); 2];
    let mut step = |low, high, bytes| {
        let half = |mask: u8| _mm512_and_si512(bytes, _mm512_set1_epi8(mask as i8));
        lows = _mm512_dpbusd_epi32(lows, half(0x0f), low);
        highs = _mm512_dpbusd_epi32(highs, half(0xf0), high);
    };
    while let Some((low, high, bytes)) = halves.take() {
        step(low, high, bytes);
    }
    while let Some((low, high, bytes)) = halves.take::<__m128i, __m128i>() {
        let widen = |quarter| _mm512_zextsi128_si512(quarter);
        step(widen(low), widen(high), widen(bytes));
    }
    _mm512_reduce_add_epi32(_mm512_add_epi32(lows, _mm512_srai_epi32::<4>(highs)))
}

float_kernels!(
    "avx512f",
    __m512,
    _mm512_setzero_ps(),
    _mm512_add_ps,
    _mm512_sub_ps,
    _mm512_fmadd_ps,
    _mm512_reduce_add_ps
);
