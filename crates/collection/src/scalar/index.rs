//! The filter index: for each term, the rows that have it.
//!
//! A key is a term and the number of a block of 2,048 rows. The value lists the block's rows in
//! 16 bits each, or is a bitmap of 256 bytes once that is no larger. So a common value costs a bit
//! for each row to look up, and a rare one costs only its rows.

use crate::host::{RowSet, Tree};
use calico_btree::{Change, Cursor};
use calico_request::Result;
use calico_request::filter::Wanted;
use roaring::RoaringBitmap;

const BLOCK: u32 = 2048;
const BITMAP: usize = BLOCK as usize / 8;
/// What it costs to take in a key's bitmap, and to go to another part of the index, in keys.
const FULL_KEY: u64 = 8;
const DESCENT: u64 = 8;
/// Single rows are sorted so many at a time.
const SORTED_TOGETHER: usize = 1 << 18;

fn decode(value: &[u8]) -> Vec<u16> {
    match value.len() {
        BITMAP => (0..BLOCK as u16)
            .filter(|&bit| value[usize::from(bit / 8)] >> (bit % 8) & 1 == 1)
            .collect(),
        _ => value.as_chunks().0.iter().map(|&bytes| u16::from_le_bytes(bytes)).collect(),
    }
}

fn encode(members: &[u16]) -> Vec<u8> {
    if 2 * members.len() < BITMAP {
        return bytemuck::cast_slice(members).to_vec();
    }
    let mut bitmap = vec![0; BITMAP];
    members.iter().for_each(|&bit| bitmap[usize::from(bit / 8)] |= 1 << (bit % 8));
    bitmap
}

pub(super) fn key(term: &[u8], row: u32) -> Vec<u8> {
    [term, &(row / BLOCK).to_be_bytes()].concat()
}

/// Records whether `row` has `term`.
pub(super) fn set(tree: &Tree, term: &[u8], row: u32, present: bool) -> Result<()> {
    let member = (row % BLOCK) as u16;
    Ok(tree.update(&key(term, row), |value| {
        if let Some(bitmap) = value.filter(|value| present && value.len() == BITMAP) {
            let mut bitmap = bitmap.to_vec();
            bitmap[usize::from(member / 8)] |= 1 << (member % 8);
            return Change::Put(bitmap);
        }
        let mut members = decode(value.unwrap_or_default());
        match (members.binary_search(&member), present) {
            (Err(at), true) => members.insert(at, member),
            (Ok(at), false) => drop(members.remove(at)),
            _ => return Change::Keep,
        }
        if members.is_empty() { Change::Delete } else { Change::Put(encode(&members)) }
    })?)
}

pub(super) fn has(tree: &Tree, term: &[u8], row: u32) -> Result<bool> {
    let member = (row % BLOCK) as u16;
    Ok(tree.get(&key(term, row))?.is_some_and(|value| match value.len() {
        BITMAP => value[usize::from(member / 8)] >> (member % 8) & 1 == 1,
        _ => decode(&value).contains(&member),
    }))
}

/// Gathers the rows of keys, which come in no order of rows.
#[derive(Default)]
struct Union {
    rows: RoaringBitmap,
    loose: Vec<u32>,
}

impl Union {
    fn add(&mut self, block: [u8; 4], value: &[u8]) {
        let first = u32::from_be_bytes(block) * BLOCK;
        if value.len() == BITMAP {
            self.rows |= &RoaringBitmap::from_lsb0_bytes(first, value);
            return;
        }
        let members = value.as_chunks().0.iter();
        self.loose.extend(members.map(|&bytes| first + u32::from(u16::from_le_bytes(bytes))));
        if self.loose.len() >= SORTED_TOGETHER {
            self.rows = self.take();
        }
    }

    fn take(&mut self) -> RoaringBitmap {
        self.loose.sort_unstable();
        let loose: RoaringBitmap = self.loose.drain(..).collect();
        if self.rows.is_empty() { loose } else { std::mem::take(&mut self.rows) | loose }
    }
}

/// The rows that have one term, as the index holds them.
#[derive(Default)]
pub(crate) struct Members {
    /// Each block's number, and where its value ends.
    blocks: Vec<([u8; 4], usize)>,
    values: Vec<u8>,
}

impl Members {
    fn blocks(&self) -> impl Iterator<Item = ([u8; 4], &[u8])> {
        let mut start = 0;
        self.blocks.iter().map(move |&(block, end)| {
            (block, &self.values[std::mem::replace(&mut start, end)..end])
        })
    }

    /// What reading them has cost, in keys.
    pub fn cost(&self) -> u64 {
        self.blocks.len() as u64 + (FULL_KEY - 1) * (self.values.len() / BITMAP) as u64
    }

    pub fn to_rows(&self) -> RoaringBitmap {
        let mut rows = Union::default();
        self.blocks().for_each(|(block, value)| rows.add(block, value));
        rows.take()
    }

    /// How many have their bits set in `bits`.
    #[inline]
    pub(super) fn count_in(&self, bits: &[u64]) -> u64 {
        let mut count = 0;
        for (block, value) in self.blocks() {
            let first = u32::from_be_bytes(block) as usize * (BLOCK as usize / 64);
            let bits = bits.get(first..).unwrap_or_default();
            if value.len() == BITMAP {
                let words = value.as_chunks().0.iter().zip(bits);
                count += words
                    .map(|(&own, word)| (u64::from_le_bytes(own) & word).count_ones())
                    .sum::<u32>();
                continue;
            }
            for member in value.as_chunks().0.iter().map(|&it| usize::from(u16::from_le_bytes(it)))
            {
                count += bits.get(member / 64).map_or(0, |word| (word >> (member % 64) & 1) as u32);
            }
        }
        count.into()
    }
}

/// Goes through terms one by one.
pub(crate) struct Walk<'a> {
    tree: &'a Tree,
    cursor: Cursor,
    /// The term in hand, and the next with the first of its blocks.
    terms: [(Vec<u8>, Members); 2],
}

impl<'a> Walk<'a> {
    pub(super) fn new(tree: &'a Tree, cursor: Cursor) -> Self {
        Self { tree, cursor, terms: Default::default() }
    }

    #[inline]
    pub fn next(&mut self) -> Result<Option<(&[u8], &Members)>> {
        self.terms.swap(0, 1);
        let [own, next] = &mut self.terms;
        next.1.blocks.clear();
        next.1.values.clear();
        while next.1.blocks.is_empty()
            && let Some((key, value)) = self.cursor.next(self.tree)?
        {
            let Some((term, &block)) = key.split_last_chunk() else { continue };
            let is_own = own.1.blocks.is_empty() || own.0 == term;
            let (known, members) = if is_own { &mut *own } else { &mut *next };
            if members.blocks.is_empty() {
                term.clone_into(known);
            }
            members.values.extend_from_slice(value);
            members.blocks.push((block, members.values.len()));
        }
        Ok((!own.1.blocks.is_empty()).then_some((&own.0, &own.1)))
    }
}

/// Calls `visit` with each term that starts with `prefix`, in order, and with its rows.
pub(super) fn for_each_term(
    tree: &Tree,
    prefix: &[u8],
    mut visit: impl FnMut(&[u8], &RoaringBitmap) -> Result<()>,
) -> Result<()> {
    let mut walk = Walk::new(tree, Cursor::prefix(prefix, false));
    while let Some((term, members)) = walk.next()? {
        visit(term, &members.to_rows())?;
    }
    Ok(())
}

/// Takes `cost` from `budget`, and says whether there was that much.
pub(crate) fn spend(budget: &mut u64, cost: u64) -> bool {
    let left = budget.checked_sub(cost);
    *budget = left.unwrap_or(0);
    left.is_some()
}

/// `None` if it would cost more than `budget` has.
pub(super) fn look_up(tree: &Tree, wanted: &Wanted, budget: &mut u64) -> Result<Option<RowSet>> {
    let (mut sure, mut unsure) = (Union::default(), Union::default());
    for (terms, judge) in wanted.stretches() {
        let mut cursor = Cursor::new(&terms.start[..]..&terms.end[..], false);
        if !spend(budget, DESCENT) {
            return Ok(None);
        }
        while let Some((key, value)) = cursor.next(tree)? {
            if !spend(budget, 1 + (FULL_KEY - 1) * value.len() as u64 / BITMAP as u64) {
                return Ok(None);
            }
            let Some((term, &block)) = key.split_last_chunk() else { continue };
            match judge(term) {
                Some(true) => sure.add(block, value),
                None => unsure.add(block, value),
                Some(false) => {}
            }
        }
    }
    let sure = sure.take();
    Ok(Some(RowSet { unsure: (unsure.take() - &sure).into(), sure: sure.into() }))
}
