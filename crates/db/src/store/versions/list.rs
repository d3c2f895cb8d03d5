//! One key's versions in one tree.
//!
//! ```text
//! object | 0 | key                  for each version, oldest first: commit u64, length u32, the value or its number
//! object | 1 | commit | number      a long value, or a row as the log has it
//! ```

use crate::order::{ObjectId, Sight};
use crate::store::names::Tree;
use calico_pool::View;
use calico_request::Result;
use smallvec::SmallVec;

/// In place of a length: the key was not there, or its value is under a number of its own.
pub(super) const ABSENT: u32 = u32::MAX;
pub(super) const APART: u32 = u32::MAX - 1;
pub(super) const MAX_INLINE: usize = 700;

pub(super) const LISTS: u8 = 0;
pub(super) const VALUES: u8 = 1;

#[derive(Clone, Copy)]
pub(super) struct Version<'a> {
    pub commit: u64,
    pub len: u32,
    /// All of it, as it is stored.
    pub bytes: &'a [u8],
}

pub(super) fn versions(mut list: &[u8]) -> impl Iterator<Item = Version<'_>> {
    std::iter::from_fn(move || {
        let (commit, len) = (View::from(list).u64(0), View::from(list).u32(8));
        let size = match len {
            ABSENT => 0,
            APART => 8,
            len => len as usize,
        };
        list.split_off(..12 + size).map(|bytes| Version { commit, len, bytes })
    })
}

pub(super) fn pick<'a>(list: &'a [u8], sight: &Sight, forward: bool) -> Option<Version<'a>> {
    let mut wanted = versions(list).filter(|version| sight.sees(version.commit) == forward);
    if forward { wanted.last() } else { wanted.next() }
}

pub(super) fn key_in(object: ObjectId, space: u8, parts: &[&[u8]]) -> SmallVec<[u8; 64]> {
    let mut key = SmallVec::from_slice(&object.to_be_bytes());
    key.push(space);
    parts.iter().for_each(|part| key.extend_from_slice(part));
    key
}

impl Version<'_> {
    pub fn value_key(&self, object: ObjectId) -> SmallVec<[u8; 64]> {
        key_in(object, VALUES, &[&self.commit.to_be_bytes(), &self.bytes[12..]])
    }

    pub fn value(&self, object: ObjectId, tree: &Tree) -> Result<Option<Vec<u8>>> {
        match self.len {
            ABSENT => Ok(None),
            APART => Ok(tree.get(&self.value_key(object))?),
            _ => Ok(Some(self.bytes[12..].to_vec())),
        }
    }
}
