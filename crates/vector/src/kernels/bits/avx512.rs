//! Bit kernels for x86-64 with AVX-512 F and BW. Only the lookups gain from the wider registers.

use super::{BitKernels, Cut, Piece, Scores, avx2};
use std::arch::x86_64::*;

pub(super) const KERNELS: BitKernels = BitKernels { score, ..avx2::KERNELS };

#[target_feature(enable = "avx512f,avx512bw,avx2,fma")]
fn score(piece: Piece<'_>, cut: &Cut, scores: &mut Scores) -> u32 {
    let mut sums = [[_mm512_setzero_si512(); 2]; 2];
    for [(tables, bits)] in piece.registers::<__m512i, 1>() {
        for ([both, odd], bits) in sums.iter_mut().zip([bits, _mm512_srli_epi16::<4>(bits)]) {
            let bytes = _mm512_shuffle_epi8(tables, _mm512_and_si512(bits, _mm512_set1_epi8(15)));
            (*both, *odd) = (
                _mm512_add_epi16(*both, bytes),
                _mm512_add_epi16(*odd, _mm512_srli_epi16::<8>(bytes)),
            );
        }
    }
    let fold =
        |sum| _mm256_add_epi16(_mm512_castsi512_si256(sum), _mm512_extracti64x4_epi64::<1>(sum));
    let [[a, b], [c, d]] = sums;
    avx2::finish(piece, [[fold(a), fold(b)], [fold(c), fold(d)]], cut, scores)
}
