//! Bit kernels for x86-64 with AVX2 and FMA.

use super::{BitKernels, Cut, LENGTH_SHIFT, Piece, Rounded, Scores, VACANT, portable};
use super::{Edges, Outlook, Scaled, TABLE_OFFSET, TABLE_STEP, Way};
use crate::kernels::avx2::{sum_integers, sum_lanes};
use bytemuck::cast;
use calico_pool::View;
use std::arch::x86_64::*;

pub(super) const KERNELS: BitKernels =
    BitKernels { rotate, round_difference, tabulate, score, signed_sum, score_edges, way };

#[target_feature(enable = "avx2")]
fn rotate(vector: &mut [f32], signs: &[f32]) {
    portable::rotate(vector, signs);
}

#[target_feature(enable = "avx2,fma")]
fn round_difference(vector: &[f32], levels: &[i8], step: f32, probe: &mut [i8]) -> Rounded {
    let (zero, step) = (_mm256_setzero_ps(), _mm256_set1_ps(step));
    let differences = |(values, levels): (&[f32; 32], &[i8; 32])| -> [__m256; 4] {
        let (values, levels) = (cast::<_, [__m256; 4]>(*values), cast::<_, [i64; 4]>(*levels));
        let widen =
            |n: usize| _mm256_cvtepi32_ps(_mm256_cvtepi8_epi32(_mm_cvtsi64_si128(levels[n])));
        std::array::from_fn(|n| _mm256_fnmadd_ps(widen(n), step, values[n]))
    };
    let pairs = vector.as_chunks().0.iter().zip(levels.as_chunks().0);
    let (mut squares, mut largest) = ([zero; 4], [zero; 4]);
    for pair in pairs.clone() {
        for (n, difference) in differences(pair).into_iter().enumerate() {
            squares[n] = _mm256_fmadd_ps(difference, difference, squares[n]);
            largest[n] =
                _mm256_max_ps(largest[n], _mm256_andnot_ps(_mm256_set1_ps(-0.0), difference));
        }
    }
    let ([a, b, c, d], [e, f, g, h]) = (largest, squares);
    let largest: [u32; 8] = cast(_mm256_max_ps(_mm256_max_ps(a, b), _mm256_max_ps(c, d)));
    let square = sum_lanes(_mm256_add_ps(_mm256_add_ps(e, f), _mm256_add_ps(g, h)));
    let rounded = portable::rounded(f32::from_bits(largest.into_iter().fold(0, u32::max)), square);
    let inverse = _mm256_set1_ps(rounded.step.recip());
    for (pair, bytes) in pairs.zip(probe.as_chunks_mut::<32>().0) {
        let [a, b, c, d] = differences(pair);
        let round = |difference| _mm256_cvtps_epi32(_mm256_mul_ps(difference, inverse));
        let (first, second) =
            (_mm256_packs_epi32(round(a), round(b)), _mm256_packs_epi32(round(c), round(d)));
        // Packing works within each half of a register, and so leaves the groups of four out of order.
        let order = _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7);
        *bytes = cast(_mm256_permutevar8x32_epi32(_mm256_packs_epi16(first, second), order));
    }
    rounded
}

/// Each half of a register makes one table, from products of two components with their two signs.
#[target_feature(enable = "avx2")]
fn tabulate(probe: &[i8], tables: &mut [u8]) {
    let sign = |entry: usize, bit: usize| [-1, 1][entry >> bit & 1];
    let pick = |first: usize| cast([first, first + 4].map(|at| [[at as u8, at as u8 + 1]; 8]));
    let signs = |entries: usize, bit: usize| {
        cast::<[[[i8; 2]; 8]; 2], _>(
            [std::array::from_fn(|n| [sign(entries + n, bit), sign(entries + n, bit + 1)]); 2],
        )
    };
    // The multiplication wants the components unsigned. This takes their 128 off again.
    let offsets = |entries: usize| {
        let offset = |n: usize| TABLE_OFFSET - 256 * ((entries + n).count_ones() as i16 - 2);
        cast::<[[i16; 8]; 2], _>([std::array::from_fn(offset); 2])
    };
    let (picks, first_signs) = ([pick(0), pick(2)], signs(0, 0));
    let halves = [(signs(0, 2), offsets(0)), (signs(8, 2), offsets(8))];
    for (&eight, two) in probe.as_chunks::<8>().0.iter().zip(tables.as_chunks_mut::<32>().0) {
        let unsigned = _mm256_xor_si256(_mm256_set1_epi64x(cast(eight)), _mm256_set1_epi8(-128));
        let first = _mm256_maddubs_epi16(_mm256_shuffle_epi8(unsigned, picks[0]), first_signs);
        let second = _mm256_shuffle_epi8(unsigned, picks[1]);
        let half = |(signs, offsets)| {
            let sum = _mm256_add_epi16(
                _mm256_add_epi16(first, offsets),
                _mm256_maddubs_epi16(second, signs),
            );
            _mm256_srli_epi16::<{ TABLE_STEP.ilog2() as i32 }>(sum)
        };
        *two = cast(_mm256_packus_epi16(half(halves[0]), half(halves[1])));
    }
}

#[target_feature(enable = "avx2,fma")]
fn score(piece: Piece<'_>, cut: &Cut, scores: &mut Scores) -> u32 {
    finish(piece, look_up(piece), cut, scores)
}

#[target_feature(enable = "avx2,fma")]
fn score_edges(tables: &[u8], block: View<'_>, outlook: &Outlook, edges: &mut Edges) -> u32 {
    let piece = Piece::of_edges(tables, block);
    finish_edges(piece, look_up(piece), outlook, edges)
}

/// For each 16 rows, the sums of their pairs of bytes as 16-bit numbers, and of the odd bytes alone.
/// The halves of each register are yet to be added.
pub(super) type Sums = [[__m256i; 2]; 2];

#[inline]
#[target_feature(enable = "avx2,fma")]
fn look_up(piece: Piece<'_>) -> Sums {
    let (mut sums, nibble) = ([[_mm256_setzero_si256(); 2]; 2], _mm256_set1_epi8(15));
    for [(first_table, first), (second_table, second)] in piece.registers::<__m256i, 2>() {
        let look_up = |table, bits| _mm256_shuffle_epi8(table, _mm256_and_si256(bits, nibble));
        let high = |bits| _mm256_srli_epi16::<4>(bits);
        for ([both, odd], (first, second)) in
            sums.iter_mut().zip([(first, second), (high(first), high(second))])
        {
            // Entries have seven bits, so two fit in a byte.
            let bytes = _mm256_add_epi8(look_up(first_table, first), look_up(second_table, second));
            (*both, *odd) = (
                _mm256_add_epi16(*both, bytes),
                _mm256_add_epi16(*odd, _mm256_srli_epi16::<8>(bytes)),
            );
        }
    }
    sums
}

/// The sum of each row.
#[inline]
#[target_feature(enable = "avx2,fma")]
fn by_row(sums: Sums) -> [__m256; 4] {
    let fold = |sum| _mm_add_epi16(_mm256_castsi256_si128(sum), _mm256_extracti128_si256::<1>(sum));
    let split = |[both, odd]: [__m256i; 2]| {
        [_mm_sub_epi16(fold(both), _mm_slli_epi16::<8>(fold(odd))), fold(odd)]
    };
    let eights: [__m128i; 4] = cast([split(sums[0]), split(sums[1])]);
    std::array::from_fn(|n| _mm256_cvtepi32_ps(_mm256_cvtepu16_epi32(eights[n])))
}

#[inline]
#[target_feature(enable = "avx2,fma")]
pub(super) fn finish_edges(
    piece: Piece<'_>,
    sums: Sums,
    outlook: &Outlook,
    edges: &mut Edges,
) -> u32 {
    let Some([a, b, c, d, e, f, g, h, i, j]) = piece.heads::<__m256i, 10>() else { return 0 };
    let (factors, links, tilts): (_, _, [__m128i; 4]) = ([a, b, c, d], [e, f, g, h], cast([i, j]));
    let (sums, mut near, all) = (by_row(sums), 0, |value| _mm256_set1_ps(value));
    for (n, estimates) in edges.estimates.as_chunks_mut::<8>().0.iter_mut().enumerate() {
        let offset = _mm256_castsi256_ps(_mm256_and_si256(factors[n], _mm256_set1_epi32(!0xffff)));
        let scale = _mm256_castsi256_ps(_mm256_slli_epi32::<16>(factors[n]));
        let dot = _mm256_fmadd_ps(sums[n], all(outlook.slope), all(outlook.shift));
        let tilt = _mm256_castsi256_ps(_mm256_slli_epi32::<16>(_mm256_cvtepu16_epi32(tilts[n])));
        let rest =
            _mm256_fmadd_ps(tilt, all(outlook.lean), _mm256_add_ps(offset, all(outlook.distance)));
        let estimate = _mm256_fmadd_ps(scale, dot, rest);
        let empty = _mm256_castsi256_ps(_mm256_cmpeq_epi32(links[n], _mm256_setzero_si256()));
        let passes =
            _mm256_andnot_ps(empty, _mm256_cmp_ps::<_CMP_LT_OQ>(estimate, all(outlook.bound)));
        near |= (_mm256_movemask_ps(passes) as u32) << (8 * n);
        *estimates = cast(estimate);
    }
    edges.links = cast(links);
    near
}

#[target_feature(enable = "avx2,fma")]
fn way((start, factor): Scaled<'_, f32>, (levels, step): Scaled<'_, i8>, signs: &mut [u8]) -> Way {
    let (mut sums, step, sign_bit) =
        ([[_mm256_setzero_ps(); 4]; 2], _mm256_set1_ps(step), _mm256_set1_ps(-0.0));
    let mut signs = signs.as_chunks_mut::<2>().0.iter_mut();
    for (start, levels) in start.as_chunks::<16>().0.iter().zip(levels.as_chunks::<16>().0) {
        let (start, levels, mut bytes) =
            (cast::<_, [__m256; 2]>(*start), cast::<_, [i64; 2]>(*levels), signs.next());
        for (n, [square, along, magnitude, signed]) in sums.iter_mut().enumerate() {
            let end = _mm256_cvtepi32_ps(_mm256_cvtepi8_epi32(_mm_cvtsi64_si128(levels[n])));
            let way = _mm256_fnmadd_ps(start[n], _mm256_set1_ps(factor), _mm256_mul_ps(end, step));
            (*square, *along) =
                (_mm256_fmadd_ps(way, way, *square), _mm256_fmadd_ps(way, start[n], *along));
            if let Some(bytes) = &mut bytes {
                let sign = _mm256_and_ps(way, sign_bit);
                bytes[n] = !_mm256_movemask_ps(way) as u8;
                *magnitude = _mm256_add_ps(*magnitude, _mm256_xor_ps(way, sign));
                *signed = _mm256_add_ps(*signed, _mm256_xor_ps(start[n], sign));
            }
        }
    }
    let total = |at: usize| sum_lanes(_mm256_add_ps(sums[0][at], sums[1][at]));
    Way { square: total(0), along_start: total(1), magnitude: total(2), signed_start: total(3) }
}

#[inline]
#[target_feature(enable = "avx2,fma")]
pub(super) fn finish(piece: Piece<'_>, sums: Sums, cut: &Cut, scores: &mut Scores) -> u32 {
    let (sums, carried): (_, [__m256; 4]) = (by_row(sums), cast(*piece.carried));
    let sums: [__m256; 4] = std::array::from_fn(|n| _mm256_add_ps(carried[n], sums[n]));
    scores.sums = cast(sums);
    let Some(stored) = piece.lengths::<__m128i, 4>() else { return 0 };
    let mut passing = 0;
    for (n, lengths) in scores.lengths.as_chunks_mut::<8>().0.iter_mut().enumerate() {
        let stored = _mm256_cvtepu16_epi32(stored[n]);
        let bits = _mm256_add_epi32(stored, _mm256_set1_epi32(cut.base as i32));
        let length = _mm256_castsi256_ps(_mm256_slli_epi32::<{ LENGTH_SHIFT as i32 }>(bits));
        let factor =
            _mm256_fmadd_ps(sums[n], _mm256_set1_ps(cut.slope), _mm256_set1_ps(cut.offset));
        let value =
            _mm256_mul_ps(length, _mm256_fmadd_ps(length, _mm256_set1_ps(cut.weight), factor));
        let vacant =
            _mm256_castsi256_ps(_mm256_cmpeq_epi32(stored, _mm256_set1_epi32(VACANT.into())));
        let passes =
            _mm256_andnot_ps(vacant, _mm256_cmp_ps::<_CMP_LE_OQ>(value, _mm256_set1_ps(cut.limit)));
        passing |= (_mm256_movemask_ps(passes) as u32) << (8 * n);
        *lengths = cast(length);
    }
    passing
}

#[target_feature(enable = "avx2")]
fn signed_sum(probe: &[i8], bits: View<'_>) -> i32 {
    let (zero, ones) = (_mm256_setzero_si256(), _mm256_set1_epi8(1));
    let (spread, own_bit) =
        (cast([0u8, 1, 2, 3].map(|byte| [byte; 8])), cast([0x8040_2010_0804_0201u64; 4]));
    let mut sum = zero;
    for (at, &levels) in probe.as_chunks::<32>().0.iter().enumerate() {
        let bytes = _mm256_shuffle_epi8(_mm256_set1_epi32(bits.u32(4 * at) as i32), spread);
        let signs =
            _mm256_or_si256(_mm256_cmpeq_epi8(_mm256_and_si256(bytes, own_bit), zero), ones);
        let pairs = _mm256_maddubs_epi16(ones, _mm256_sign_epi8(cast(levels), signs));
        sum = _mm256_add_epi32(sum, _mm256_madd_epi16(pairs, _mm256_set1_epi16(1)));
    }
    sum_integers(sum)
}
