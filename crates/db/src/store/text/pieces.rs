//! The texts themselves, in pieces that fit a leaf, so that none wastes most of an overflow page.
//!
//! ```text
//! TEXTS | label | number: u16     a piece of: bytes: u32 | words: u32 | digest: u64 | the text
//! ```

use crate::error::Result;
use crate::store::names::Tree;
use calico_pool::View;

/// Labels are below 2^63, so no other key of `docs` starts so.
pub(crate) const TEXTS: [u8; 1] = [0xff];
const PIECE: usize = 640;
const HEADER: usize = 16;

/// What a text has added to the index.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Summary {
    pub words: u32,
    /// The sum of a hash for each word and its count.
    pub digest: u64,
}

pub(super) struct Stored {
    pub summary: Summary,
    pub text: String,
    pub pieces: usize,
    /// False only while it is being written or removed.
    pub whole: bool,
}

fn key(label: u64, number: usize) -> [u8; 11] {
    let mut key = [TEXTS[0]; 11];
    key[1..9].copy_from_slice(&label.to_be_bytes());
    key[9..].copy_from_slice(&(number as u16).to_be_bytes());
    key
}

/// Where a row's text starts.
pub(crate) fn first_key(label: u64) -> [u8; 11] {
    key(label, 0)
}

pub(super) fn put(tree: &Tree, label: u64, summary: Summary, text: &str) -> Result<()> {
    let (start, rest) = text.as_bytes().split_at(text.len().min(PIECE - HEADER));
    let sizes = text.len() as u64 | u64::from(summary.words) << 32;
    tree.put(
        &key(label, 0),
        &[&sizes.to_le_bytes(), &summary.digest.to_le_bytes(), start].concat(),
    )?;
    Ok((1..)
        .zip(rest.chunks(PIECE))
        .try_for_each(|(number, piece)| tree.put(&key(label, number), piece))?)
}

pub(super) fn get(tree: &Tree, label: u64) -> Result<Option<Stored>> {
    let Some(mut bytes) = tree.get(&key(label, 0))? else { return Ok(None) };
    let header = View::from(&bytes[..]);
    let (len, summary) =
        (header.u32(0) as usize, Summary { words: header.u32(4), digest: header.u64(8) });
    let (pieces, mut found) = ((HEADER + len).div_ceil(PIECE), bytes.len());
    if pieces > 1 {
        let keys: Vec<_> = (1..pieces).map(|number| key(label, number)).collect();
        bytes.resize(HEADER + len, 0);
        tree.get_many(&keys, |at, piece| {
            if let Some(place) = bytes[(at + 1) * PIECE..].get_mut(..piece.len()) {
                place.copy_from_slice(piece);
                found += piece.len();
            }
        })?;
    }
    bytes.drain(..HEADER.min(bytes.len()));
    let text = String::from_utf8(bytes);
    Ok(Some(Stored {
        summary,
        pieces,
        whole: found == HEADER + len && text.is_ok(),
        text: text.unwrap_or_default(),
    }))
}

pub(super) fn remove(tree: &Tree, label: u64, pieces: usize) -> Result<()> {
    Ok((0..pieces).try_for_each(|number| tree.delete(&key(label, number)).map(drop))?)
}
