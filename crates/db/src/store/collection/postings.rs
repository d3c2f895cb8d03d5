//! The metadata index: for each term, the slots that have it.
//!
//! A key is a term and the number of a block of 2,048 slots. The value lists the block's slots in
//! 16 bits each, or is a bitmap of 256 bytes once that is no larger. So a common value costs a bit
//! for each row to look up, and a rare one costs only its rows.

use crate::error::Result;
use crate::model::Condition;
use crate::store::names::Tree;
use calico_btree::{Change, Cursor, Loader};
use calico_pool::File;
use roaring::RoaringBitmap;
use std::ops::Range;

const BLOCK: u32 = 2048;
const BITMAP: usize = BLOCK as usize / 8;
/// Reading a row's metadata costs about as much as reading this many keys of the index.
const KEYS_PER_ROW: u64 = 32;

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

fn key(term: &[u8], slot: u32) -> Vec<u8> {
    [term, &(slot / BLOCK).to_be_bytes()].concat()
}

/// Records whether `slot` has `term`.
pub(crate) fn set(tree: &Tree, term: &[u8], slot: u32, present: bool) -> Result<()> {
    let member = (slot % BLOCK) as u16;
    Ok(tree.update(&key(term, slot), |value| {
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

pub(crate) fn has(tree: &Tree, term: &[u8], slot: u32) -> Result<bool> {
    let member = (slot % BLOCK) as u16;
    Ok(tree.get(&key(term, slot))?.is_some_and(|value| match value.len() {
        BITMAP => value[usize::from(member / 8)] >> (member % 8) & 1 == 1,
        _ => decode(&value).contains(&member),
    }))
}

/// The number of pairs of a term and a slot.
pub(crate) fn count(tree: &Tree) -> Result<u64> {
    let (mut cursor, mut count) = (Cursor::new(.., false), 0);
    while let Some((_, value)) = cursor.next(tree)? {
        count += decode(value).len() as u64;
    }
    Ok(count)
}

/// Writes the same index `into` an empty file, with each slot under its `new` number.
pub(crate) fn renumber(
    tree: &Tree,
    into: File,
    new: impl Fn(u32) -> calico_pool::Result<u32>,
) -> Result<()> {
    let (mut loader, mut cursor) = (Loader::new(into)?, Cursor::new(.., false));
    let (mut term, mut slots) = (Vec::new(), RoaringBitmap::new());
    loop {
        let entry =
            cursor.next(tree)?.and_then(|(key, value)| Some((key.split_last_chunk()?, value)));
        if entry.is_none_or(|((next, _), _)| next != term) {
            while let Some(first) = slots.min() {
                let block = first - first % BLOCK..=first | (BLOCK - 1);
                let members: Vec<_> =
                    slots.range(block.clone()).map(|slot| (slot % BLOCK) as u16).collect();
                loader.push(&key(&term, first), &encode(&members))?;
                slots.remove_range(block);
            }
        }
        let Some(((next, &block), value)) = entry else { return Ok(loader.finish().map(drop)?) };
        next.clone_into(&mut term);
        for member in decode(value) {
            slots.insert(new(u32::from_be_bytes(block) * BLOCK + u32::from(member))?);
        }
    }
}

/// Finds the slots that pass a condition.
pub(crate) struct Lookup<'a> {
    pub tree: &'a Tree,
    pub slots: u32,
    /// Tests one slot against its row's metadata.
    pub test: &'a dyn Fn(u32, &Condition) -> Result<bool>,
}

impl Lookup<'_> {
    /// A negation also gives free slots, which a search passes over.
    pub fn matches(&self, condition: &Condition) -> Result<RoaringBitmap> {
        Ok(self.within(condition, &mut { u64::MAX })?.unwrap_or_default())
    }

    /// Gives nothing if that would take more keys than are left in `budget`.
    fn within(&self, condition: &Condition, budget: &mut u64) -> Result<Option<RoaringBitmap>> {
        let mut slots = RoaringBitmap::new();
        match condition {
            Condition::Has(terms) => return self.scan(terms, budget),
            Condition::All(conditions) if !conditions.is_empty() => {
                return self.intersect(conditions, budget);
            }
            Condition::All(_) => drop(slots.insert_range(..self.slots)),
            Condition::Not(condition) => {
                let Some(failing) = self.within(condition, budget)? else { return Ok(None) };
                slots.insert_range(..self.slots);
                slots -= failing;
            }
            Condition::Any(conditions) => {
                for condition in conditions {
                    let Some(more) = self.within(condition, budget)? else { return Ok(None) };
                    slots |= more;
                }
            }
        }
        Ok(Some(slots))
    }

    /// Tries each condition with a growing allowance, so the narrow ones are done first. Once few
    /// slots are left, their rows are tested instead of reading a wide condition's keys.
    fn intersect(
        &self,
        conditions: &[Condition],
        budget: &mut u64,
    ) -> Result<Option<RoaringBitmap>> {
        let (mut open, mut slots, mut allowance): (Vec<_>, Option<RoaringBitmap>, u64) =
            (conditions.iter().collect(), None, 1024);
        while !open.is_empty() {
            if *budget == 0 {
                return Ok(None);
            }
            for condition in std::mem::take(&mut open) {
                let granted = allowance.min(*budget);
                let mut left = granted;
                match self.within(condition, &mut left)? {
                    Some(passing) => {
                        slots =
                            Some(slots.map_or_else(|| passing.clone(), |slots| slots & &passing))
                    }
                    None => open.push(condition),
                }
                *budget -= granted - left;
            }
            allowance = allowance.saturating_mul(4);
            if let Some(few) =
                slots.as_mut().filter(|slots| slots.len() * KEYS_PER_ROW <= allowance)
            {
                for condition in open.drain(..) {
                    for slot in few.clone() {
                        if !(self.test)(slot, condition)? {
                            few.remove(slot);
                        }
                    }
                }
            }
        }
        Ok(slots)
    }

    fn scan(&self, terms: &Range<Vec<u8>>, budget: &mut u64) -> Result<Option<RoaringBitmap>> {
        let (mut cursor, mut slots, mut loose) = (
            Cursor::new(&terms.start[..]..&terms.end[..], false),
            RoaringBitmap::new(),
            Vec::new(),
        );
        let gather = |slots: &mut RoaringBitmap, loose: &mut Vec<u32>| {
            loose.sort_unstable();
            *slots |= loose.drain(..).collect::<RoaringBitmap>();
        };
        while let Some((key, value)) = cursor.next(self.tree)? {
            let Some(left) = budget.checked_sub(1) else { return Ok(None) };
            *budget = left;
            let first = key.last_chunk().map_or(0, |&block| u32::from_be_bytes(block)) * BLOCK;
            match value.len() {
                BITMAP => slots |= &RoaringBitmap::from_lsb0_bytes(first, value),
                _ => loose.extend(
                    value
                        .as_chunks()
                        .0
                        .iter()
                        .map(|&bytes| first + u32::from(u16::from_le_bytes(bytes))),
                ),
            }
            if loose.len() >= 1 << 18 {
                gather(&mut slots, &mut loose);
            }
        }
        gather(&mut slots, &mut loose);
        Ok(Some(slots))
    }
}
