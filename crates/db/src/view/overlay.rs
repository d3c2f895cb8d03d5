//! What lies over one table or collection for one reader. It is always asked after what is stored was read.

use super::pending::Pending;
use crate::error::Result;
use crate::model::{Keys, NewRow};
use crate::order::Sight;
use crate::store::{Identity, Versions};
use std::collections::BTreeSet;

#[derive(Clone, Copy)]
pub(crate) struct Overlay<'a> {
    pub object: &'a Identity,
    pub versions: &'a Versions,
    /// Nothing for a read that is repeated if it meets a commit.
    pub sight: Option<&'a Sight>,
    /// A transaction's own writes, which come first.
    pub own: Option<&'a Pending>,
}

impl Overlay<'_> {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.sight.is_none_or(|sight| {
            !self.versions.may_cover(self.object, sight)
                && self.own.is_none_or(|own| !own.has_written(self.object))
        })
    }

    fn own(&self, key: &[u8]) -> Option<Option<&[u8]>> {
        self.own?.get(self.object, key)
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
        Ok(first(found.into_iter(), reverse, count))
    }

    /// Calls `visit` with each row that it may hold, and a way to make sure, which costs more.
    pub fn rows(
        &self,
        mut visit: impl FnMut(NewRow<'_>, &dyn Fn() -> Result<bool>) -> Result<()>,
    ) -> Result<()> {
        for row in self
            .own
            .iter()
            .flat_map(|own| own.entries(self.object, &Keys::default()))
            .filter_map(|(_, row)| row)
        {
            visit(NewRow::decode(row)?, &|| Ok(true))?;
        }
        let Some(sight) = self.sight else { return Ok(()) };
        self.versions.rows(self.object, sight, |row, is_taken| {
            let row = NewRow::decode(row)?;
            visit(row, &|| Ok(self.own(row.id).is_none() && is_taken(row.id)?))
        })
    }
}
