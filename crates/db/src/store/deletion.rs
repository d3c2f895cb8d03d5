//! The rows of a large deletion, while they are being removed.
//!
//! Readers that did not see such a commit until its end would have to go through the old version of every row that
//! it has removed so far. So it is made visible first, and readers hide the rows that are left.

use calico_collection::{Contents, READ_AHEAD};
use calico_request::{Keys, Result};
use roaring::RoaringBitmap;
use std::ops::Range;
use std::sync::Arc;

pub(crate) struct Deletion {
    pub commit: u64,
    /// The numbers of those that were there.
    pub rows: Arc<RoaringBitmap>,
    /// Where each id is in `bytes`, in the order of the ids.
    ids: Vec<Range<u32>>,
    bytes: Vec<u8>,
}

impl Deletion {
    /// Nothing may change the collection meanwhile.
    pub fn new<'i>(
        commit: u64,
        contents: &Contents,
        ids: impl Iterator<Item = &'i [u8]>,
    ) -> Result<Self> {
        let (mut places, mut bytes, mut rows) = (Vec::new(), Vec::new(), RoaringBitmap::new());
        for id in ids {
            places.push(bytes.len() as u32..(bytes.len() + id.len()) as u32);
            bytes.extend_from_slice(id);
        }
        let id = |place: &Range<u32>| &bytes[place.start as usize..place.end as usize];
        places.sort_unstable_by_key(id);
        places.dedup_by_key(|place| id(place));
        for some in places.chunks(16 * READ_AHEAD) {
            rows |= contents.numbers_of(&Vec::from_iter(some.iter().map(id)))?;
        }
        Ok(Self { commit, rows: rows.into(), ids: places, bytes })
    }

    fn id(&self, place: &Range<u32>) -> &[u8] {
        &self.bytes[place.start as usize..place.end as usize]
    }

    pub fn contains(&self, id: &[u8]) -> bool {
        self.ids.binary_search_by_key(&id, |place| self.id(place)).is_ok()
    }

    /// Its ids among `keys`, in order.
    pub fn ids(&self, keys: &Keys) -> impl DoubleEndedIterator<Item = &[u8]> {
        let below = |key: &[u8]| self.ids.partition_point(|place| self.id(place) < key);
        let end = keys.end.as_deref().map_or(self.ids.len(), below);
        self.ids[below(&keys.start).min(end)..end].iter().map(|place| self.id(place))
    }
}
