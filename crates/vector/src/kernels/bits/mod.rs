//! Kernels on codes of single bits, chosen for the processor at run time.
//!
//! The bits of a *block* of 32 rows are stored so that a table lookup in a SIMD register scores all
//! of them on four dimensions at once (FastScan, by André, Kermarrec and Le Scouarnec):
//!
//! - A *unit* of 64 bytes holds 16 dimensions, as four groups of 16 bytes with four dimensions each.
//! - A group has half a byte for each row. [`place`] says which.
//! - A block's last unit holds each row's length in 16 bits instead.
//!
//! Every instruction set gives the same integers, and rotates to the same floats.

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
#[cfg(target_arch = "aarch64")]
mod neon;
mod portable;

use super::{Register, Unaligned};
use calico_pool::View;
use std::sync::LazyLock;

/// The rows of a block.
pub(crate) const BLOCK: usize = 32;
/// The bytes of a unit, and of the tables that go with it.
pub(crate) const UNIT: usize = 64;
/// Rotated vectors have a multiple of this many dimensions.
pub(crate) const LANES: usize = 32;
/// The most units in one call, which keeps a row's sum within 16 bits.
pub(crate) const MAX_UNITS: usize = 128;
/// The bytes that follow the signs in a block of [edges](crate::codec::node).
pub(crate) const EDGE_HEADS: usize = 10 * BLOCK;
/// The stored length of a row that is not there.
pub(crate) const VACANT: u16 = u16::MAX;
/// A stored length is a float's bits without this many of the lowest, less its list's base.
pub(crate) const LENGTH_SHIFT: u32 = 12;
/// A table's entry is its signed sum plus this, divided by [`TABLE_STEP`] and rounded down.
const TABLE_OFFSET: i16 = 512;
const TABLE_STEP: i16 = 8;

/// The byte of a group that holds `row`, and the shift of its four bits.
#[inline]
pub(crate) fn place(row: usize) -> (usize, usize) {
    (row % 8 * 2 + row / 8 % 2, row / 16 * 4)
}

/// For a sum over `tables` tables: what to multiply it by and then add, to get the dot product of
/// the probe with the row's signs.
pub(crate) fn sum_to_dot(tables: usize) -> (f32, f32) {
    let lost = f32::from(TABLE_STEP - 1) / 2.0;
    (TABLE_STEP.into(), tables as f32 * (lost - f32::from(TABLE_OFFSET)))
}

/// A row passes if `length * (weight * length + slope * sum + offset)` is at most `limit`.
#[derive(Clone, Copy, Default)]
pub(crate) struct Cut {
    /// See [`LENGTH_SHIFT`].
    pub base: u32,
    pub weight: f32,
    pub slope: f32,
    pub offset: f32,
    pub limit: f32,
}

/// The sums and the lengths of a block's rows.
#[derive(Clone, Copy, Default)]
#[repr(align(32))]
pub(crate) struct Scores {
    pub sums: [f32; BLOCK],
    pub lengths: [f32; BLOCK],
}

/// Consecutive units of a block.
#[derive(Clone, Copy)]
pub(crate) struct Piece<'a> {
    /// The tables from the first of the units on. Where they end, the lengths begin.
    pub tables: &'a [u8],
    pub units: View<'a>,
    /// The sums of the units before.
    pub carried: &'a [f32; BLOCK],
}

impl<'a> Piece<'a> {
    /// A whole block of edges.
    #[inline(always)]
    fn of_edges(tables: &'a [u8], units: View<'a>) -> Self {
        Self { tables, units, carried: &[0.0; BLOCK] }
    }

    /// The heads of a block of edges, as `N` registers.
    #[cfg(target_arch = "x86_64")]
    #[inline(always)]
    fn heads<A: Register, const N: usize>(self) -> Option<[A; N]> {
        const { assert!(N * size_of::<A>() == EDGE_HEADS) };
        let heads = Some(self.units.slice(self.tables.len(), EDGE_HEADS))
            .filter(|heads| !heads.is_empty())?;
        // SAFETY: the view has them whole.
        Some(std::array::from_fn(|n| unsafe {
            heads.as_ptr().cast::<Unaligned<A>>().add(n).read_volatile().0
        }))
    }

    /// The tables and the stored bits of each unit, as `N` registers each.
    #[inline(always)]
    fn registers<A: Register, const N: usize>(self) -> impl Iterator<Item = [(A, A); N]> + 'a {
        const { assert!(N * size_of::<A>() == UNIT) };
        (0..self.tables.len().min(self.units.len()) / UNIT).map(move |unit| {
            // SAFETY: both have this unit whole.
            std::array::from_fn(|n| unsafe {
                (
                    self.tables.as_ptr().cast::<A>().add(unit * N + n).read_unaligned(),
                    self.units.as_ptr().cast::<Unaligned<A>>().add(unit * N + n).read_volatile().0,
                )
            })
        })
    }

    /// The stored lengths as `N` registers, if they are in this piece.
    #[cfg(target_arch = "x86_64")]
    #[inline(always)]
    fn lengths<A: Register, const N: usize>(self) -> Option<[A; N]> {
        const { assert!(N * size_of::<A>() == UNIT) };
        let unit =
            Some(self.units.slice(self.tables.len(), UNIT)).filter(|unit| !unit.is_empty())?;
        // SAFETY: the view has a whole unit.
        Some(std::array::from_fn(|n| unsafe {
            unit.as_ptr().cast::<Unaligned<A>>().add(n).read_volatile().0
        }))
    }
}

/// An edge leads to about `distance + its offset + lean * its tilt + its scale * (slope * sum + shift)`.
#[derive(Clone, Copy)]
pub(crate) struct Outlook {
    pub distance: f32,
    pub lean: f32,
    pub slope: f32,
    pub shift: f32,
    pub bound: f32,
}

/// A block of a [node](crate::codec::node)'s edges.
#[derive(Clone, Copy, Default)]
#[repr(align(32))]
pub(crate) struct Edges {
    pub estimates: [f32; BLOCK],
    /// As they are stored.
    pub links: [u32; BLOCK],
}

/// A vector, and what to multiply it by.
pub(crate) type Scaled<'a, T> = (&'a [T], f32);

/// The way from a multiple of a start to an end, of whose first components the signs are kept.
#[derive(Clone, Copy, Default)]
pub(crate) struct Way {
    /// Its squared length, and its product with the start.
    pub square: f32,
    pub along_start: f32,
    /// The products of the signs with the way, and with the start.
    pub magnitude: f32,
    pub signed_start: f32,
}

/// A vector in signed bytes, each standing for a multiple of `step`.
#[derive(Clone, Copy, Default)]
pub(crate) struct Rounded {
    pub step: f32,
    /// The squared length before rounding.
    pub square: f32,
}

/// Each function needs the processor features that [`available`] checked before offering it.
#[derive(Clone, Copy)]
pub(crate) struct BitKernels {
    rotate: unsafe fn(&mut [f32], &[f32]),
    round_difference: unsafe fn(&[f32], &[i8], f32, &mut [i8]) -> Rounded,
    tabulate: unsafe fn(&[i8], &mut [u8]),
    score: unsafe fn(Piece<'_>, &Cut, &mut Scores) -> u32,
    signed_sum: unsafe fn(&[i8], View<'_>) -> i32,
    score_edges: unsafe fn(&[u8], View<'_>, &Outlook, &mut Edges) -> u32,
    way: unsafe fn(Scaled<'_, f32>, Scaled<'_, i8>, &mut [u8]) -> Way,
}

impl BitKernels {
    pub fn best() -> Self {
        static BEST: LazyLock<BitKernels> =
            LazyLock::new(|| available().pop().unwrap_or(portable::KERNELS));
        *BEST
    }

    /// Mixes the components, once for each run of `signs` as long as `vector`. Lengths and angles stay.
    pub fn rotate(&self, vector: &mut [f32], signs: &[f32]) {
        // SAFETY: the features were detected.
        unsafe { (self.rotate)(vector, signs) }
    }

    /// Rounds `vector - step * levels` into `probe`, from -127 to 127.
    #[inline]
    pub fn round_difference(
        &self,
        vector: &[f32],
        levels: &[i8],
        step: f32,
        probe: &mut [i8],
    ) -> Rounded {
        // SAFETY: the features were detected.
        unsafe { (self.round_difference)(vector, levels, step, probe) }
    }

    /// Fills a table of 16 bytes for every four components of `probe`: their sum under each choice of signs.
    #[inline]
    pub fn tabulate(&self, probe: &[i8], tables: &mut [u8]) {
        // SAFETY: the features were detected.
        unsafe { (self.tabulate)(probe, tables) }
    }

    /// Sums each row's table entries. If the piece ends its block, this also gives the rows' lengths,
    /// and a bit for each row that is there and passes the cut.
    #[inline]
    pub fn score(&self, piece: Piece<'_>, cut: &Cut, scores: &mut Scores) -> u32 {
        // SAFETY: the features were detected.
        unsafe { (self.score)(piece, cut, scores) }
    }

    /// Estimates a `block` of edges: signs for all the `tables`, and then their heads. Gives a bit
    /// for each edge that is there and leads nearer than the bound.
    #[inline]
    pub fn score_edges(
        &self,
        tables: &[u8],
        block: View<'_>,
        outlook: &Outlook,
        edges: &mut Edges,
    ) -> u32 {
        // SAFETY: the features were detected.
        unsafe { (self.score_edges)(tables, block, outlook, edges) }
    }

    /// Fills `signs` with a set bit for each positive component.
    #[inline]
    pub fn way(&self, start: Scaled<'_, f32>, end: Scaled<'_, i8>, signs: &mut [u8]) -> Way {
        // SAFETY: the features were detected.
        unsafe { (self.way)(start, end, signs) }
    }

    /// The sum of the components of `probe`, each negated unless its bit is set.
    #[inline]
    pub fn signed_sum(&self, probe: &[i8], bits: View<'_>) -> i32 {
        // SAFETY: the features were detected.
        unsafe { (self.signed_sum)(probe, bits) }
    }
}

/// The kernels that this processor can run, slowest first.
fn available() -> Vec<BitKernels> {
    let named = |kernels: super::Kernels| match kernels.name {
        #[cfg(target_arch = "x86_64")]
        "avx2" => avx2::KERNELS,
        #[cfg(target_arch = "x86_64")]
        "avx512" => avx512::KERNELS,
        #[cfg(target_arch = "aarch64")]
        "neon" => neon::KERNELS,
        _ => portable::KERNELS,
    };
    super::available().into_iter().map(named).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kernel_scores_a_block_as_its_rows_one_by_one() {
        let mut rng = fastrand::Rng::with_seed(1);
        for (kernels, dim) in
            available().into_iter().flat_map(|one| [32, 96, 768, 2048].map(|dim| (one, dim)))
        {
            let probe: Vec<i8> =
                (0..dim).map(|_| if dim == 2048 { 127 } else { rng.i8(-127..) }).collect();
            let (mut tables, mut expected) = (vec![0; 4 * dim], vec![0; 4 * dim]);
            kernels.tabulate(&probe, &mut tables);
            portable::KERNELS.tabulate(&probe, &mut expected);
            assert_eq!(tables, expected);

            let rows: Vec<Vec<u8>> = (0..BLOCK)
                .map(|row| (0..dim / 8).map(|_| if row == 9 { 255 } else { rng.u8(..) }).collect())
                .collect();
            let mut block = vec![0; 4 * dim];
            for (row, bits) in rows.iter().enumerate() {
                for (group, bytes) in block.chunks_mut(16).enumerate() {
                    bytes[place(row).0] |=
                        (bits[group / 2] >> (group % 2 * 4) & 15) << place(row).1;
                }
            }
            let length = |row: usize| if row == 3 { VACANT } else { 100 * row as u16 };
            block.extend((0..BLOCK).flat_map(|row| length(row).to_le_bytes()));

            let (scale, shift) = sum_to_dot(dim / 4);
            let cut = Cut {
                base: 1f32.to_bits() >> LENGTH_SHIFT,
                weight: 0.5,
                slope: scale,
                offset: shift,
                limit: 0.25,
            };
            let (mut first, mut scores) = (Scores::default(), Scores::default());
            let piece =
                Piece { tables: &tables, units: block[..UNIT].into(), carried: &[0.0; BLOCK] };
            assert_eq!(kernels.score(piece, &cut, &mut first), 0);
            let piece = Piece {
                tables: &tables[UNIT..],
                units: block[UNIT..].into(),
                carried: &first.sums,
            };
            let passing = kernels.score(piece, &cut, &mut scores);
            for (row, bits) in rows.iter().enumerate() {
                let exact = kernels.signed_sum(&probe, bits[..].into());
                let signed = |at: usize| {
                    i32::from(probe[at]) * (2 * i32::from(bits[at / 8] >> (at % 8) & 1) - 1)
                };
                assert_eq!(exact, (0..dim).map(signed).sum());
                let dot = scores.sums[row] * scale + shift;
                assert!((dot - exact as f32).abs() <= dim as f32, "{dim}: {dot} {exact}");
                let found = f32::from_bits((cut.base + u32::from(length(row))) << LENGTH_SHIFT);
                assert_eq!(scores.lengths[row], found);
                assert_eq!(
                    passing >> row & 1 == 1,
                    row != 3 && found * (0.5 * found + dot) <= 0.25
                );
            }
        }
    }

    #[test]
    fn every_kernel_codes_and_scores_edges_alike() {
        let (mut rng, portable) = (fastrand::Rng::with_seed(3), portable::KERNELS);
        let near = |a: f32, b: f32| (a - b).abs() <= 1e-3 * a.abs().max(1.0);
        let sizes = [(32, 16), (96, 96), (384, 368), (1024, 592)];
        for (kernels, (dim, kept)) in
            available().into_iter().flat_map(|one| sizes.map(|size| (one, size)))
        {
            let start: Vec<_> = (0..dim).map(|_| rng.f32() - 0.5).collect();
            let end: Vec<_> = (0..dim).map(|_| rng.i8(-127..)).collect();
            let [(way, signs), (expected, expected_signs)] = [kernels, portable].map(|kernels| {
                let mut signs = vec![0; kept / 8];
                let way = kernels.way((&start, 0.75), (&end, 1.0 / 256.0), &mut signs);
                ([way.square, way.along_start, way.magnitude, way.signed_start], signs)
            });
            assert!(signs == expected_signs && way.iter().zip(expected).all(|(&a, b)| near(a, b)));

            let mut tables = vec![0; 4 * dim];
            portable.tabulate(&end, &mut tables);
            let mut block: Vec<_> = (0..4 * kept).map(|_| rng.u8(..)).collect();
            let short = |rng: &mut fastrand::Rng| (rng.f32() - 0.5).to_bits() >> 16;
            block.extend(
                (0..BLOCK).flat_map(|_| (short(&mut rng) << 16 | short(&mut rng)).to_le_bytes()),
            );
            block.extend((0..BLOCK as u32).flat_map(|lane| (lane % 7).to_le_bytes()));
            block.extend((0..BLOCK).flat_map(|_| (short(&mut rng) as u16).to_le_bytes()));
            let outlook =
                Outlook { distance: 1.0, lean: 0.5, slope: 0.01, shift: -1.0, bound: 1.0 };
            let [(passing, edges), (_, expected)] = [kernels, portable].map(|kernels| {
                let mut edges = Edges::default();
                (
                    kernels.score_edges(
                        &tables[..4 * kept],
                        block[..].into(),
                        &outlook,
                        &mut edges,
                    ),
                    edges,
                )
            });
            for lane in 0..BLOCK {
                assert!(near(edges.estimates[lane], expected.estimates[lane]), "{dim}, {lane}");
                assert_eq!(edges.links[lane], lane as u32 % 7);
                assert_eq!(passing >> lane & 1 == 1, lane % 7 != 0 && edges.estimates[lane] < 1.0);
            }
        }
    }

    #[test]
    fn every_kernel_rotates_and_rounds_alike() {
        let mut rng = fastrand::Rng::with_seed(2);
        for (kernels, dim) in
            available().into_iter().flat_map(|one| [32, 96, 992].map(|dim| (one, dim)))
        {
            let signs: Vec<_> = (0..4 * dim).map(|_| if rng.bool() { 1.0 } else { -1.0 }).collect();
            let vector: Vec<_> = (0..dim).map(|_| rng.f32()).collect();
            let (mut rotated, mut expected) = (vector.clone(), vector.clone());
            kernels.rotate(&mut rotated, &signs);
            portable::KERNELS.rotate(&mut expected, &signs);
            let square = |vector: &[f32]| vector.iter().map(|value| value * value).sum::<f32>();
            assert!(rotated == expected && (square(&rotated) / square(&vector) - 1.0).abs() < 1e-5);

            let (levels, mut probe): (Vec<_>, _) =
                ((0..dim).map(|_| rng.i8(..)).collect(), vec![0; dim]);
            let rounded = kernels.round_difference(&rotated, &levels, 0.01, &mut probe);
            let difference: Vec<_> = rotated
                .iter()
                .zip(&levels)
                .map(|(value, &level)| value - 0.01 * f32::from(level))
                .collect();
            assert!((rounded.square / square(&difference) - 1.0).abs() < 1e-5);
            for (exact, &level) in difference.iter().zip(&probe) {
                assert!((exact / rounded.step - f32::from(level)).abs() <= 0.501 && level >= -127);
            }
        }
    }
}
