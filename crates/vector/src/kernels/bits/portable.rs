//! Bit kernels for any processor. They are plain loops that the compiler vectorises, so the other
//! instruction sets compile some of them again as their own.

use super::{BLOCK, BitKernels, Cut, LENGTH_SHIFT, Piece, Rounded, Scores, UNIT, VACANT, place};
use super::{Edges, Outlook, Scaled, TABLE_OFFSET, TABLE_STEP, Way};
use crate::kernels::round;
use calico_pool::View;

pub(super) const KERNELS: BitKernels =
    BitKernels { rotate, round_difference, tabulate, score, signed_sum, score_edges, way };

/// Each round flips signs, and makes a Hadamard transform of as many components as a power of two
/// allows: the first and the last in turn. Where those are not all, it also mixes the two halves.
#[inline(always)]
pub(super) fn rotate(vector: &mut [f32], signs: &[f32]) {
    let (dim, window) = (vector.len(), 1 << vector.len().max(1).ilog2());
    for (round, signs) in signs.chunks_exact(dim.max(1)).enumerate() {
        vector.iter_mut().zip(signs).for_each(|(value, sign)| *value *= sign);
        hadamard(&mut vector[round % 2 * (dim - window)..][..window]);
        if window < dim {
            let (first, second) = vector.split_at_mut(dim / 2);
            butterflies(first, second);
            vector.iter_mut().for_each(|value| *value *= std::f32::consts::FRAC_1_SQRT_2);
        }
    }
}

#[inline(always)]
fn hadamard(vector: &mut [f32]) {
    let scale = (vector.len() as f32).sqrt().recip();
    for eight in vector.as_chunks_mut::<8>().0 {
        let stage = |values: [f32; 8], stride: usize| -> [f32; 8] {
            std::array::from_fn(|at| {
                values[at ^ stride] + values[at] * [1.0, -1.0][at / stride % 2]
            })
        };
        *eight = stage(stage(stage(eight.map(|value| value * scale), 1), 2), 4);
    }
    // Two stages at a time, which halves the loads and stores.
    let (eights, mut stride) = (vector.as_chunks_mut::<8>().0, 1);
    while 4 * stride <= eights.len() {
        for all in eights.chunks_exact_mut(4 * stride) {
            let (low, high) = all.split_at_mut(2 * stride);
            let ((a, b), (c, d)) = (low.split_at_mut(stride), high.split_at_mut(stride));
            for (((a, b), c), d) in a.iter_mut().zip(b).zip(c).zip(d) {
                let ((e, f), (g, h)) = (butterfly(*a, *b), butterfly(*c, *d));
                (*a, *c) = butterfly(e, g);
                (*b, *d) = butterfly(f, h);
            }
        }
        stride *= 4;
    }
    if stride < eights.len() {
        let (first, second) = vector.split_at_mut(8 * stride);
        butterflies(first, second);
    }
}

#[inline(always)]
fn butterfly(a: [f32; 8], b: [f32; 8]) -> ([f32; 8], [f32; 8]) {
    (std::array::from_fn(|at| a[at] + b[at]), std::array::from_fn(|at| a[at] - b[at]))
}

#[inline(always)]
fn butterflies(first: &mut [f32], second: &mut [f32]) {
    for (a, b) in first.as_chunks_mut::<8>().0.iter_mut().zip(second.as_chunks_mut::<8>().0) {
        (*a, *b) = butterfly(*a, *b);
    }
}

#[inline(always)]
pub(super) fn round_difference(
    vector: &[f32],
    levels: &[i8],
    step: f32,
    probe: &mut [i8],
) -> Rounded {
    let (mut squares, mut largest) = ([0.0; 8], [0; 8]);
    for (values, levels) in vector.as_chunks::<8>().0.iter().zip(levels.as_chunks::<8>().0) {
        for at in 0..8 {
            let difference = values[at] - step * f32::from(levels[at]);
            squares[at] += difference * difference;
            // Magnitudes order like their bits.
            largest[at] = largest[at].max(difference.abs().to_bits());
        }
    }
    let rounded =
        rounded(f32::from_bits(largest.into_iter().fold(0, u32::max)), squares.iter().sum());
    let inverse = rounded.step.recip();
    for ((byte, value), &level) in probe.iter_mut().zip(vector).zip(levels) {
        *byte = round((value - step * f32::from(level)) * inverse) as i8;
    }
    rounded
}

#[inline(always)]
pub(super) fn rounded(largest: f32, square: f32) -> Rounded {
    Rounded { step: (largest / 127.0).max(f32::MIN_POSITIVE), square }
}

#[inline(always)]
pub(super) fn tabulate(probe: &[i8], tables: &mut [u8]) {
    for (four, table) in probe.as_chunks::<4>().0.iter().zip(tables.as_chunks_mut::<16>().0) {
        *table = std::array::from_fn(|signs| {
            let term = |bit: usize| i16::from(four[bit]) * [-1, 1][signs >> bit & 1];
            ((term(0) + term(1) + term(2) + term(3) + TABLE_OFFSET) >> TABLE_STEP.ilog2()) as u8
        });
    }
}

fn score(piece: Piece<'_>, cut: &Cut, scores: &mut Scores) -> u32 {
    finish(piece, look_up(piece), cut, scores)
}

fn score_edges(tables: &[u8], block: View<'_>, outlook: &Outlook, edges: &mut Edges) -> u32 {
    let piece = Piece::of_edges(tables, block);
    finish_edges(piece, look_up(piece), outlook, edges)
}

fn look_up(piece: Piece<'_>) -> [u16; BLOCK] {
    let mut sums = [0u16; BLOCK];
    let groups = piece.tables.as_chunks::<16>().0.iter().take(piece.units.len() / 16);
    for (group, table) in groups.enumerate() {
        let bytes = piece.units.array::<16>(16 * group);
        for (row, sum) in sums.iter_mut().enumerate() {
            *sum += u16::from(table[usize::from(bytes[place(row).0] >> place(row).1 & 15)]);
        }
    }
    sums
}

#[inline(always)]
pub(super) fn finish_edges(
    piece: Piece<'_>,
    sums: [u16; BLOCK],
    outlook: &Outlook,
    edges: &mut Edges,
) -> u32 {
    let stored = |at| {
        bytemuck::cast::<_, [u32; BLOCK]>(
            piece.units.array::<{ 4 * BLOCK }>(piece.tables.len() + at),
        )
    };
    let (factors, tilts): (_, [u16; BLOCK]) = (
        stored(0),
        bytemuck::cast(piece.units.array::<{ 2 * BLOCK }>(piece.tables.len() + 8 * BLOCK)),
    );
    edges.links = stored(4 * BLOCK);
    edges.estimates = std::array::from_fn(|lane| {
        let (offset, scale) =
            (f32::from_bits(factors[lane] & !0xffff), f32::from_bits(factors[lane] << 16));
        let tilt = f32::from_bits(u32::from(tilts[lane]) << 16);
        outlook.distance
            + offset
            + outlook.lean * tilt
            + scale * (outlook.slope * f32::from(sums[lane]) + outlook.shift)
    });
    let near = |lane: usize| {
        u32::from((edges.estimates[lane] < outlook.bound) & (edges.links[lane] != 0)) << lane
    };
    (0..BLOCK).map(near).fold(0, |all, one| all | one)
}

fn way((start, factor): Scaled<'_, f32>, (levels, step): Scaled<'_, i8>, signs: &mut [u8]) -> Way {
    let (mut sums, mut signs) = ([[0.0; 8]; 4], signs.iter_mut());
    for (start, levels) in start.as_chunks::<8>().0.iter().zip(levels.as_chunks::<8>().0) {
        let way: [f32; 8] =
            std::array::from_fn(|at| step * f32::from(levels[at]) - factor * start[at]);
        for at in 0..8 {
            sums[0][at] += way[at] * way[at];
            sums[1][at] += way[at] * start[at];
        }
        if let Some(byte) = signs.next() {
            *byte = (0..8).fold(0, |byte, at| byte | u8::from(way[at].is_sign_positive()) << at);
            for at in 0..8 {
                sums[2][at] += way[at].abs();
                sums[3][at] += start[at] * way[at].signum();
            }
        }
    }
    let [square, along_start, magnitude, signed_start] = sums.map(|sums| sums.iter().sum());
    Way { square, along_start, magnitude, signed_start }
}

/// The part of scoring that follows the lookups.
#[inline(always)]
pub(super) fn finish(piece: Piece<'_>, sums: [u16; BLOCK], cut: &Cut, scores: &mut Scores) -> u32 {
    scores.sums = std::array::from_fn(|row| piece.carried[row] + f32::from(sums[row]));
    if piece.units.len() < piece.tables.len() + UNIT {
        return 0;
    }
    let stored: [u16; BLOCK] = bytemuck::cast(piece.units.array::<UNIT>(piece.tables.len()));
    scores.lengths =
        stored.map(|length| f32::from_bits(cut.base.wrapping_add(length.into()) << LENGTH_SHIFT));
    let passes = |row: usize| {
        let (length, sum) = (scores.lengths[row], scores.sums[row]);
        let value = length * (cut.weight * length + (cut.slope * sum + cut.offset));
        u32::from((value <= cut.limit) & (stored[row] != VACANT)) << row
    };
    (0..BLOCK).map(passes).fold(0, |all, one| all | one)
}

fn signed_sum(probe: &[i8], bits: View<'_>) -> i32 {
    let byte = |(at, eight): (usize, &[i8; 8])| {
        let bits = bits.u8(at);
        (0..8).map(|bit| i32::from(eight[bit]) * (2 * i32::from(bits >> bit & 1) - 1)).sum::<i32>()
    };
    probe.as_chunks().0.iter().enumerate().map(byte).sum()
}
