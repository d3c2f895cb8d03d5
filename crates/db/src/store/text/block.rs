//! Postings, a block at a time.
//!
//! ```text
//! widths: u8 | first slot: u32 | each slot less the first | each count less one | each length
//! ```
//!
//! The numbers of a column all take 0, 1, 2 or 4 bytes, and two bits of `widths` say how many.

use calico_pool::View;

/// That the text in a slot has a word.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Posting {
    pub slot: u32,
    /// How often it has it.
    pub count: u32,
    /// All the words of the text. With this here, scoring reads nothing but postings.
    pub length: u32,
}

const HEADER: usize = 5;
const WIDTHS: [usize; 4] = [0, 1, 2, 4];

fn push_column(out: &mut Vec<u8>, numbers: impl Iterator<Item = u32> + Clone) -> u8 {
    match numbers.clone().max().unwrap_or(0) {
        0 => 0,
        1..=0xff => {
            out.extend(numbers.map(|number| number as u8));
            1
        }
        0x100..=0xffff => {
            out.extend(numbers.flat_map(|number| (number as u16).to_le_bytes()));
            2
        }
        _ => {
            out.extend(numbers.flat_map(u32::to_le_bytes));
            3
        }
    }
}

/// Appends a block of `postings`, which are in order. None take no bytes.
pub(super) fn encode(postings: &[Posting], out: &mut Vec<u8>) {
    let Some(first) = postings.first() else { return };
    let (at, all) = (out.len(), postings.iter());
    out.reserve(HEADER + 6 * postings.len());
    out.push(0);
    out.extend(first.slot.to_le_bytes());
    out[at] = push_column(out, all.clone().map(|posting| posting.slot - first.slot))
        | push_column(out, all.clone().map(|posting| posting.count - 1)) << 2
        | push_column(out, all.map(|posting| posting.length)) << 4;
}

/// An encoded block.
#[derive(Clone, Copy)]
pub(super) struct Block<'a> {
    bytes: &'a [u8],
    widths: [usize; 3],
    len: usize,
}

impl<'a> Block<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        let widths =
            [0, 2, 4].map(|shift| WIDTHS[usize::from(View::from(bytes).u8(0) >> shift & 3)]);
        let len = bytes.len().saturating_sub(HEADER).checked_div(widths.iter().sum());
        Self { bytes, widths, len: len.unwrap_or(0) }
    }

    fn first(self) -> u32 {
        View::from(self.bytes).u32(1)
    }

    /// Whether it has no slot from `slot` on.
    pub fn ends_before(self, slot: u32) -> bool {
        let (width, mut offset) = (self.widths[0], [0; 4]);
        let Some(last) = self.len.checked_sub(1) else { return true };
        offset[..width].copy_from_slice(&self.bytes[HEADER + last * width..][..width]);
        self.first().wrapping_add(u32::from_le_bytes(offset)) < slot
    }

    fn column(self, number: usize, plus: u32, out: &mut Vec<u32>) {
        let (start, width) =
            (HEADER + self.len * self.widths[..number].iter().sum::<usize>(), self.widths[number]);
        let bytes = self.bytes.get(start..start + self.len * width).unwrap_or_default();
        out.clear();
        match width {
            0 => out.resize(self.len, plus),
            1 => out.extend(bytes.iter().map(|&byte| plus.wrapping_add(byte.into()))),
            2 => out.extend(
                bytes
                    .as_chunks()
                    .0
                    .iter()
                    .map(|&two| plus.wrapping_add(u16::from_le_bytes(two).into())),
            ),
            _ => out.extend(
                bytes.as_chunks().0.iter().map(|&four| plus.wrapping_add(u32::from_le_bytes(four))),
            ),
        }
    }

    pub fn decode(self, into: &mut Columns) {
        self.column(0, self.first(), &mut into.slots);
        self.column(1, 1, &mut into.counts);
        self.column(2, 0, &mut into.lengths);
    }
}

/// A decoded block.
#[derive(Default)]
pub(super) struct Columns {
    pub slots: Vec<u32>,
    pub counts: Vec<u32>,
    pub lengths: Vec<u32>,
}

impl Columns {
    /// The postings from that position on.
    pub fn from(&self, at: usize) -> impl Iterator<Item = Posting> {
        let all = self.slots[at..].iter().zip(&self.counts[at..]).zip(&self.lengths[at..]);
        all.map(|((&slot, &count), &length)| Posting { slot, count, length })
    }

    pub fn of(&mut self, bytes: &[u8]) -> impl Iterator<Item = Posting> + use<'_> {
        Block::new(bytes).decode(self);
        self.from(0)
    }
}
