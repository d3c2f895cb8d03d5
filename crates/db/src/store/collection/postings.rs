//! The metadata index: for each term, the slots that have it.
//!
//! A key is a term and the number of a block of 2,048 slots. The value lists the block's slots in
//! 16 bits each, or is a bitmap of 256 bytes once that is no larger. So a common value costs a bit
//! for each row to look up, and a rare one costs only its rows.

use crate::error::Result;
use crate::store::names::Tree;
use crate::store::text::WORDS;
use calico_btree::{Change, Cursor, Loader};
use calico_pool::File;
use roaring::RoaringBitmap;

pub(super) const BLOCK: u32 = 2048;
pub(super) const BITMAP: usize = BLOCK as usize / 8;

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
    while let Some((key, value)) = cursor.next(tree)? {
        count += if key.starts_with(&WORDS) { 0 } else { decode(value).len() as u64 };
    }
    Ok(count)
}

/// Writes the same index `into` an empty file, with each slot under its `new` number. The texts' words are left out.
pub(crate) fn renumber(
    tree: &Tree,
    into: File,
    new: impl Fn(u32) -> calico_pool::Result<u32>,
) -> Result<()> {
    let (mut loader, mut cursor) = (Loader::new(into)?, Cursor::new(.., false));
    let (mut term, mut slots) = (Vec::new(), RoaringBitmap::new());
    loop {
        let entry = cursor.next(tree)?;
        if entry.is_some_and(|(key, _)| key.starts_with(&WORDS)) {
            continue;
        }
        let entry = entry.and_then(|(key, value)| Some((key.split_last_chunk()?, value)));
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
