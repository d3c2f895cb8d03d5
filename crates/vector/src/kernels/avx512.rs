//! Kernels for x86-64 with AVX-512 F and BW.

use super::{Kernels, Operands, Register, avx2, float_kernels, portable};
use calico_pool::View;
use std::arch::x86_64::*;

pub(super) const KERNELS: Kernels =
    Kernels { name: "avx512", code_dot, squared_distance, dot_and_square };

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

float_kernels!(
    "avx512f",
    __m512,
    _mm512_setzero_ps(),
    _mm512_add_ps,
    _mm512_sub_ps,
    _mm512_fmadd_ps,
    _mm512_reduce_add_ps
);
