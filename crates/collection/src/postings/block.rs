//! Postings, up to 128 at a time.
//!
//! ```text
//! postings: u8 | bits of a gap: u8 | bits of a count: u8 | first row: u32 | last row: u32 | gaps | counts less one
//! ```
//!
//! Both columns are bit-packed in four interleaved lanes (Lemire and Boytsov). They are padded to 128 numbers with
//! zeros, and the words that hold only padding are left out.

use bitpacking::{BitPacker, BitPacker4x};
use calico_pool::View;

pub(super) const BLOCK: usize = BitPacker4x::BLOCK_LEN;
const HEADER: usize = 11;
const LANES: usize = 4;

/// That a row has a term.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Posting {
    pub row: u32,
    /// How often it has it, or what else the term stores. It is never 0.
    pub count: u32,
}

/// The bytes of a column of `len` numbers.
fn column_size(len: usize, bits: u8) -> usize {
    (len.div_ceil(LANES) * usize::from(bits)).div_ceil(32) * 4 * len.min(LANES)
}

/// Appends a block of `postings`, which are in order. None take no bytes.
pub(super) fn encode(postings: &[Posting], out: &mut Vec<u8>) {
    let (Some(first), Some(last)) = (postings.first(), postings.last()) else { return };
    let (mut rows, mut counts) = ([last.row; BLOCK], [0; BLOCK]);
    for (at, posting) in postings.iter().enumerate() {
        rows[at] = posting.row;
        counts[at] = posting.count - 1;
    }
    let (packer, mut packed) = (BitPacker4x::new(), [0; 4 * BLOCK]);
    let (gap_bits, count_bits) =
        (packer.num_bits_sorted(first.row, &rows), packer.num_bits(&counts));
    out.extend([postings.len() as u8, gap_bits, count_bits]);
    out.extend(first.row.to_le_bytes());
    out.extend(last.row.to_le_bytes());
    packer.compress_sorted(first.row, &rows, &mut packed, gap_bits);
    out.extend_from_slice(&packed[..column_size(postings.len(), gap_bits)]);
    packer.compress(&counts, &mut packed, count_bits);
    out.extend_from_slice(&packed[..column_size(postings.len(), count_bits)]);
}

/// An encoded block.
#[derive(Clone, Copy)]
pub(super) struct Block<'a> {
    bytes: &'a [u8],
    len: usize,
    bits: [u8; 2],
}

impl<'a> Block<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        let view = View::from(bytes);
        Self {
            bytes,
            len: usize::from(view.u8(0)).min(BLOCK),
            bits: [1, 2].map(|at| view.u8(at).min(32)),
        }
    }

    pub fn len(self) -> usize {
        self.len
    }

    /// Whether it has no row from `row` on.
    #[inline]
    pub fn ends_before(self, row: u32) -> bool {
        self.len == 0 || View::from(self.bytes).u32(7) < row
    }

    /// Calls `unpack` with a column as long as that of a full block.
    #[inline]
    fn with_column(self, start: usize, bits: u8, unpack: impl FnOnce(&[u8]) -> usize) {
        let stored = self.bytes.get(start..start + column_size(self.len, bits)).unwrap_or_default();
        if stored.len() == column_size(BLOCK, bits) {
            unpack(stored);
        } else {
            let mut padded = [0; 4 * BLOCK];
            padded[..stored.len()].copy_from_slice(stored);
            unpack(&padded);
        }
    }

    #[inline]
    pub fn decode(self, into: &mut Decoded) {
        let (packer, [gap_bits, count_bits]) = (BitPacker4x::new(), self.bits);
        let first = View::from(self.bytes).u32(3);
        self.with_column(HEADER, gap_bits, |gaps| {
            packer.decompress_sorted(first, gaps, &mut into.rows, gap_bits)
        });
        self.with_column(HEADER + column_size(self.len, gap_bits), count_bits, |counts| {
            packer.decompress(counts, &mut into.repeats, count_bits)
        });
        into.len = self.len;
    }

    pub fn postings(self) -> impl Iterator<Item = Posting> + use<> {
        let mut block = Decoded::default();
        self.decode(&mut block);
        (0..block.len).map(move |at| Posting { row: block.rows[at], count: block.repeats[at] + 1 })
    }
}

/// A decoded block.
pub(super) struct Decoded {
    pub len: usize,
    pub rows: [u32; BLOCK],
    /// Each count less one.
    pub repeats: [u32; BLOCK],
}

impl Default for Decoded {
    fn default() -> Self {
        Self { len: 0, rows: [0; BLOCK], repeats: [0; BLOCK] }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_length_and_width_comes_back() {
        let mut rng = fastrand::Rng::with_seed(1);
        for (len, bits) in (0..=BLOCK).flat_map(|len| (0..24).map(move |bits| (len, bits))) {
            let (mut row, mut bytes) = (rng.u32(..1000), Vec::new());
            let postings = Vec::from_iter((0..len).map(|_| {
                row += rng.u32(1..=1 << bits);
                Posting { row, count: rng.u32(1..=1 << (23 - bits)) }
            }));
            encode(&postings, &mut bytes);
            assert_eq!(Vec::from_iter(Block::new(&bytes).postings()), postings);
            assert!(Block::new(&bytes).ends_before(row + 1));
            assert_eq!(Block::new(&bytes).ends_before(row), len == 0);
        }
    }
}
