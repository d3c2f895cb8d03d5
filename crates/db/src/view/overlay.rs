//! What lies over one table or collection for one reader. It is always asked after what is stored was read.

use super::pending::Pending;
use crate::order::Sight;
use crate::store::{Deletion, Identity, Versions};
use calico_collection::RowVisitor;
use calico_request::Result;
use calico_request::{EncodedRow, Keys};
use roaring::RoaringBitmap;
use std::collections::BTreeSet;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

#[derive(Clone, Copy)]
pub(crate) struct Overlay<'a> {
    pub object: &'a Identity,
    pub versions: &'a Versions,
    /// Nothing for a read that is repeated if it meets a commit.
    pub sight: Option<&'a Sight>,
    /// A reader process counts its fresh starts, which change what a sight sees.
    pub era: u64,
    /// A transaction's own writes, which come first.
    pub own: Option<&'a Pending>,
    /// Rows that are gone for this reader, and may still be stored.
    pub deletion: Option<&'a Deletion>,
}

impl Overlay<'_> {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.sight.is_none_or(|sight| {
            !self.versions.may_cover(self.object, sight)
                && self.deletion.is_none()
                && self.own.is_none_or(|own| !own.has_written(self.object))
        })
    }

    /// What comes before any version: the transaction's own write, or else the deletion.
    fn own(&self, key: &[u8]) -> Option<Option<&[u8]>> {
        let own = self.own.and_then(|own| own.get(self.object, key));
        own.or_else(|| self.deletion?.contains(key).then_some(None))
    }

    /// The value or the row that replaces the stored one, if any does. It is nothing if the key is absent.
    #[inline]
    pub fn get(&self, key: &[u8]) -> Result<Option<Option<Vec<u8>>>> {
        let Some(sight) = self.sight else { return Ok(None) };
        self.own(key).map_or_else(
            || self.versions.get(self.object, sight, key),
            |own| Ok(Some(own.map(<[u8]>::to_vec))),
        )
    }

    /// The same, but only whether it is present.
    pub fn has(&self, key: &[u8]) -> Result<Option<bool>> {
        let Some(sight) = self.sight else { return Ok(None) };
        self.own(key).map_or_else(
            || self.versions.has(self.object, sight, key),
            |own| Ok(Some(own.is_some())),
        )
    }

    /// The first `count` of `keys` that it covers, in the order of the scan.
    pub fn keys(&self, keys: &Keys, reverse: bool, count: usize) -> Result<Vec<Vec<u8>>> {
        fn first<T>(
            all: impl DoubleEndedIterator<Item = T>,
            reverse: bool,
            count: usize,
        ) -> Vec<T> {
            if reverse { all.rev().take(count).collect() } else { all.take(count).collect() }
        }
        let mut found = BTreeSet::new();
        self.sight.map_or(Ok(()), |sight| {
            self.versions.keys(self.object, sight, (keys, reverse), count, &mut found)
        })?;
        if let Some(own) = self.own {
            found.extend(
                first(own.entries(self.object, keys), reverse, count)
                    .into_iter()
                    .map(|(key, _)| key.to_vec()),
            );
        }
        if let Some(deletion) = self.deletion {
            found.extend(first(deletion.ids(keys), reverse, count).into_iter().map(<[u8]>::to_vec));
        }
        Ok(first(found.into_iter(), reverse, count))
    }
}

impl calico_collection::Overlay for Overlay<'_> {
    fn is_empty(&self) -> bool {
        self.is_empty()
    }

    fn get(&self, id: &[u8]) -> Result<Option<Option<Vec<u8>>>> {
        self.get(id)
    }

    fn has(&self, id: &[u8]) -> Result<Option<bool>> {
        self.has(id)
    }

    fn ids(&self, keys: &Keys, count: usize) -> Result<Vec<Vec<u8>>> {
        self.keys(keys, false, count)
    }

    fn rows(&self, visit: RowVisitor<'_>) -> Result<()> {
        let own = self.own.iter().flat_map(|own| own.entries(self.object, &Keys::default()));
        for row in own.filter_map(|(_, row)| row) {
            visit(EncodedRow::decode(row)?, &|| Ok(true))?;
        }
        let Some(sight) = self.sight else { return Ok(()) };
        self.versions.rows(self.object, sight, |row, is_taken| {
            let row = EncodedRow::decode(row)?;
            visit(row, &|| Ok(self.own(row.id).is_none() && is_taken(row.id)?))
        })
    }

    fn hash_moment(&self, mut hasher: &mut dyn Hasher) -> bool {
        let Some(sight) = self.sight else { return false };
        let own = self.own.filter(|own| own.has_written(self.object));
        let written = own.map(|own| &own.changes.record[..]);
        (self.object.id, self.era, sight.commits(), written).hash(&mut hasher);
        true
    }

    fn hidden(&self) -> Option<Arc<RoaringBitmap>> {
        self.deletion.map(|deletion| deletion.rows.clone())
    }
}
