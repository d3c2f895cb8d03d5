//! Bit kernels for 64-bit ARM.

use super::{BLOCK, BitKernels, Cut, Edges, Outlook, Piece, Scores, portable};
use bytemuck::cast;
use calico_pool::View;
use std::arch::aarch64::*;

pub(super) const KERNELS: BitKernels =
    BitKernels { score, signed_sum, score_edges, ..portable::KERNELS };

#[target_feature(enable = "neon")]
fn score(piece: Piece<'_>, cut: &Cut, scores: &mut Scores) -> u32 {
    portable::finish(piece, look_up(piece), cut, scores)
}

#[target_feature(enable = "neon")]
fn score_edges(tables: &[u8], block: View<'_>, outlook: &Outlook, edges: &mut Edges) -> u32 {
    let piece = Piece::of_edges(tables, block);
    portable::finish_edges(piece, look_up(piece), outlook, edges)
}

#[inline]
#[target_feature(enable = "neon")]
fn look_up(piece: Piece<'_>) -> [u16; BLOCK] {
    // For each 16 rows, the sums of their pairs of bytes as 16-bit numbers, and of the odd bytes alone.
    let mut sums = [[vdupq_n_u16(0); 2]; 2];
    for [a, b, c, d] in piece.registers::<uint8x16_t, 4>() {
        for ((first_table, first), (second_table, second)) in [(a, b), (c, d)] {
            let (low, high) = (|bits| vandq_u8(bits, vdupq_n_u8(15)), |bits| vshrq_n_u8::<4>(bits));
            let halves = [(low(first), low(second)), (high(first), high(second))];
            for ([both, odd], (first, second)) in sums.iter_mut().zip(halves) {
                // Entries have seven bits, so two fit in a byte.
                let bytes =
                    vaddq_u8(vqtbl1q_u8(first_table, first), vqtbl1q_u8(second_table, second));
                let pairs = vreinterpretq_u16_u8(bytes);
                (*both, *odd) = (vaddq_u16(*both, pairs), vsraq_n_u16::<8>(*odd, pairs));
            }
        }
    }
    let split = |[both, odd]: [uint16x8_t; 2]| [vsubq_u16(both, vshlq_n_u16::<8>(odd)), odd];
    cast([split(sums[0]), split(sums[1])])
}

#[target_feature(enable = "neon")]
fn signed_sum(probe: &[i8], bits: View<'_>) -> i32 {
    let (mut sum, own_bit) = (vdupq_n_s32(0), cast([0x8040_2010_0804_0201u64; 2]));
    for (at, &levels) in probe.as_chunks::<16>().0.iter().enumerate() {
        let [first, second] = bits.u16(2 * at).to_le_bytes();
        let (set, levels) =
            (vtstq_u8(vcombine_u8(vdup_n_u8(first), vdup_n_u8(second)), own_bit), cast(levels));
        sum = vpadalq_s16(sum, vpaddlq_s8(vbslq_s8(set, levels, vnegq_s8(levels))));
    }
    vaddvq_s32(sum)
}
