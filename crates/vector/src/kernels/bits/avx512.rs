//! Bit kernels for x86-64 with AVX-512 F and BW. Only the lookups gain from the wider registers.

use super::{BitKernels, Cut, Edges, Outlook, Piece, Scores, avx2};
use calico_pool::View;
use std::arch::x86_64::*;

pub(super) const KERNELS: BitKernels = BitKernels { score, score_edges, ..avx2::KERNELS };

#[target_feature(enable = "avx512f,avx512bw,avx2,fma")]
fn score(piece: Piece<'_>, cut: &Cut, scores: &mut Scores) -> u32 {
    avx2::finish(piece, look_up(piece), cut, scores)
}

#[target_feature(enable = "avx512f,avx512bw,avx2,fma")]
fn score_edges(tables: &[u8], block: View<'_>, outlook: &Outlook, edges: &mut Edges) -> u32 {
    let piece = Piece::of_edges(tables, block);
    avx2::finish_edges(piece, look_up(piece), outlook, edges)
}

#[inline]
#[target_feature(enable = "avx512f,avx512bw,avx2,fma")]
fn look_up(piece: Piece<'_>) -> avx2::Sums {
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
    [[fold(a), fold(b)], [fold(c), fold(d)]]
}
