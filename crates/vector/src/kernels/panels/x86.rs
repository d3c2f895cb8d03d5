//! Panel kernels for x86-64.

use super::{Distances, PROBES, Probe, WIDTH, ZERO, parts, quads};
use bytemuck::cast;
use std::arch::x86_64::*;

#[target_feature(enable = "avx2,fma")]
pub(super) fn avx2(probes: &[Probe<'_>; PROBES], panels: &[u8], out: &mut [Distances]) {
    for ((floats, levels), out) in parts(probes, panels).zip(out) {
        let mut sums = [[_mm256_setzero_si256(); 2]; PROBES];
        for (theirs, own) in quads(probes, levels) {
            let theirs: [__m256i; 2] = cast(*theirs);
            for n in 0..PROBES {
                let own = _mm256_set1_epi32(cast(own[n]));
                // Two products of seven bits and a signed byte do not saturate.
                sums[n][0] = _mm256_add_epi16(sums[n][0], _mm256_maddubs_epi16(theirs[0], own));
                sums[n][1] = _mm256_add_epi16(sums[n][1], _mm256_maddubs_epi16(theirs[1], own));
            }
        }
        for n in 0..PROBES {
            let widen = |half: usize| _mm256_madd_epi16(sums[n][half], _mm256_set1_epi16(1));
            out[n] = finish(&probes[n], floats, [widen(0), widen(1)]);
        }
    }
}

#[target_feature(enable = "avx512f,avx512bw,avx512vnni,avx2,fma")]
pub(super) fn avx512(probes: &[Probe<'_>; PROBES], panels: &[u8], out: &mut [Distances]) {
    for ((floats, levels), out) in parts(probes, panels).zip(out) {
        let mut sums = [_mm512_setzero_si512(); PROBES];
        for (theirs, own) in quads(probes, levels) {
            // SAFETY: these are 64 bytes.
            let theirs = unsafe { _mm512_loadu_si512(theirs.as_ptr().cast()) };
            for n in 0..PROBES {
                sums[n] = _mm512_dpbusd_epi32(sums[n], theirs, _mm512_set1_epi32(cast(own[n])));
            }
        }
        for n in 0..PROBES {
            out[n] = finish(
                &probes[n],
                floats,
                [_mm512_castsi512_si256(sums[n]), _mm512_extracti64x4_epi64::<1>(sums[n])],
            );
        }
    }
}

/// Only the low 16 bits of the `sums` need be right.
#[inline]
#[target_feature(enable = "avx2,fma")]
fn finish(probe: &Probe<'_>, floats: [[f32; WIDTH]; 2], sums: [__m256i; 2]) -> [f32; WIDTH] {
    let ([steps, squares], all) =
        (cast::<_, [[__m256; 2]; 2]>(floats), |value| _mm256_set1_ps(value));
    let half = |n: usize| {
        let dot =
            _mm256_slli_epi32::<16>(_mm256_sub_epi32(sums[n], _mm256_set1_epi32(ZERO * probe.sum)));
        let product = _mm256_mul_ps(_mm256_cvtepi32_ps(_mm256_srai_epi32::<16>(dot)), steps[n]);
        let distance = _mm256_fnmadd_ps(
            product,
            all(probe.scale),
            _mm256_fmadd_ps(squares[n], all(probe.weight), all(probe.bias)),
        );
        _mm256_blendv_ps(
            distance,
            squares[n],
            _mm256_cmp_ps::<_CMP_EQ_OQ>(squares[n], all(f32::INFINITY)),
        )
    };
    cast([half(0), half(1)])
}
