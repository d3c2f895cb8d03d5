//! A collection as one reader sees it. This is the only merge of stored rows with other versions of them.
//!
//! The stored rows change in place under a reader. What it should see of those that have changed is in its
//! [`Overlay`], as are a transaction's own rows. So the overlay is always asked after what is stored was read, and
//! what was read of a row that it *covers* means nothing.
//!
//! A row that has expired is hidden, whether it is stored or in the overlay.

use super::judge::Judge;
use crate::contents::Contents;
use crate::rows::Extent;
use calico_request::{EncodedRow, Filter, Id, Keys, Result, Row, expiry_of};
use roaring::RoaringBitmap;
use std::collections::HashSet;
use std::hash::Hasher;
use std::sync::Arc;

/// The rows whose pages are read together.
pub const READ_AHEAD: usize = 256;
/// The covered ids that are in hand at a time.
const COVERED_TOGETHER: usize = 4096;

/// Is given a row, and a way to make sure that the reader sees it, which costs more.
pub type RowVisitor<'a> =
    &'a mut dyn FnMut(EncodedRow<'_>, &dyn Fn() -> Result<bool>) -> Result<()>;

/// The rows that one reader sees otherwise than they are stored. It can only grow.
pub trait Overlay: Sync {
    fn is_empty(&self) -> bool;

    /// If it covers that id: the encoded row, or `None` if the reader sees no such row.
    fn get(&self, id: &[u8]) -> Result<Option<Option<Vec<u8>>>>;

    /// The same, but only whether the row is there.
    fn has(&self, id: &[u8]) -> Result<Option<bool>>;

    /// The first `count` ids among `keys` that it covers.
    fn ids(&self, keys: &Keys, count: usize) -> Result<Vec<Vec<u8>>>;

    /// Visits each row that it may hold.
    fn rows(&self, visit: RowVisitor<'_>) -> Result<()>;

    /// Hashes what tells the reader's rows from those of any other moment, and says whether it has one.
    fn hash_moment(&self, hasher: &mut dyn Hasher) -> bool;

    /// The numbers of some stored rows that it covers, if it has those at hand.
    fn hidden(&self) -> Option<Arc<RoaringBitmap>>;
}

#[derive(Clone, Copy)]
pub struct View<'a> {
    pub contents: &'a Contents,
    pub overlay: &'a dyn Overlay,
    /// The rows that [expire](calico_request::expiry) by this time are hidden.
    pub now: u64,
}

impl View<'_> {
    /// The row lacks its vectors unless they are asked for.
    pub fn get(&self, id: &[u8], with_vectors: bool) -> Result<Option<Row>> {
        let stored = self.contents.get(id, with_vectors);
        let row = match self.overlay.get(id)? {
            Some(row) => {
                row.map(|row| EncodedRow::decode(&row)?.to_row(&self.contents.schema)).transpose()
            }
            None => stored,
        };
        let mut row = row?.filter(|row| !row.has_expired(self.now));
        row.iter_mut().filter(|_| !with_vectors).for_each(Row::clear_vectors);
        Ok(row)
    }

    /// Whether the row is there, even if it has expired.
    pub fn contains(&self, id: &[u8]) -> Result<bool> {
        let stored = self.contents.contains(id)?;
        Ok(self.overlay.has(id)?.unwrap_or(stored))
    }

    pub(super) fn has_expired(&self, expiry: Option<u64>) -> bool {
        expiry.is_some_and(|expiry| expiry <= self.now)
    }

    /// The stored rows that have expired, if any have.
    pub(super) fn expired(&self) -> Result<Option<Arc<RoaringBitmap>>> {
        self.contents.indexed.as_ref().map_or(Ok(None), |indexed| indexed.scalars.expired(self.now))
    }

    /// The rows that the reader would see, had they not expired.
    pub fn count_expired(&self) -> Result<usize> {
        let stored = self.expired()?.unwrap_or_default();
        if !self.needs_merging() {
            return Ok(stored.len() as usize);
        }
        let (mut ids, mut rest) = (HashSet::new(), stored.iter());
        while let Some(indexed) = self.contents.indexed.as_ref().filter(|_| rest.len() > 0) {
            let some = Vec::from_iter(rest.by_ref().take(READ_AHEAD));
            for record in indexed.rows.records(&some, Extent::IdAndMetadata)?.into_iter().flatten()
            {
                if !self.covers(record.id())? {
                    ids.insert(record.id().to_vec());
                }
            }
        }
        View { now: 0, ..*self }.unindexed_rows(&mut |row, is_seen| {
            if self.has_expired(expiry_of(row.metadata)) && is_seen()? {
                ids.insert(row.id.to_vec());
            }
            Ok(())
        })?;
        Ok(ids.len())
    }

    /// Whether the indexes alone do not say what the reader sees.
    pub(super) fn needs_merging(&self) -> bool {
        self.contents.is_small() || !self.overlay.is_empty()
    }

    /// Runs `read` on the indexes alone. If that proves to be wrong, it tells it to merge.
    pub(super) fn merging_if_needed<T>(
        &self,
        mut read: impl FnMut(bool) -> Result<T>,
    ) -> Result<T> {
        if !self.needs_merging() {
            let outcome = read(false);
            if !self.needs_merging() {
                return outcome;
            }
        }
        read(true)
    }

    pub(super) fn covers(&self, id: &[u8]) -> Result<bool> {
        Ok(self.overlay.has(id)?.is_some())
    }

    /// Visits the rows that no index shows the reader. One that changes meanwhile may come twice.
    pub(super) fn unindexed_rows(&self, visit: RowVisitor<'_>) -> Result<()> {
        let mut visit = |row: EncodedRow<'_>, is_seen: &dyn Fn() -> Result<bool>| {
            if self.has_expired(expiry_of(row.metadata)) { Ok(()) } else { visit(row, is_seen) }
        };
        if self.contents.is_small() {
            self.contents.head.for_each_row(|row| visit(row, &|| Ok(!self.covers(row.id)?)))?;
        }
        self.overlay.rows(&mut visit)
    }

    pub(super) fn id(&self, key: &[u8]) -> Id {
        Id::from_key(key, self.contents.schema.id_type)
    }

    pub(super) fn key(&self, id: &Id) -> Vec<u8> {
        id.to_key(self.contents.schema.id_type)
    }

    pub(super) fn judge<'f>(&'f self, filter: Option<&'f Filter>) -> Judge<'f> {
        Judge::new(filter, &self.contents.schema)
    }

    /// As [`get`](Self::get), if the row passes a filter.
    pub fn get_if(
        &self,
        id: &[u8],
        with_vectors: bool,
        filter: Option<&Filter>,
    ) -> Result<Option<Row>> {
        let judge = self.judge(filter);
        let row = self.get(id, with_vectors || !judge.vectors.is_empty())?;
        let mut row = row.filter(|row| judge.passes_row(row));
        row.iter_mut().filter(|_| !with_vectors).for_each(Row::clear_vectors);
        Ok(row)
    }

    /// Whether any of the rows with these ids passes any of the filters.
    pub fn any_passes<'i>(
        &self,
        ids: impl IntoIterator<Item = &'i Vec<u8>>,
        filters: &[Filter],
    ) -> Result<bool> {
        let judges = Vec::from_iter(filters.iter().map(|filter| self.judge(Some(filter))));
        let with_vectors = judges.iter().any(|judge| !judge.vectors.is_empty());
        for id in ids {
            if self
                .get(id, with_vectors)?
                .is_some_and(|row| judges.iter().any(|it| it.passes_row(&row)))
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Those of some rows that pass.
    pub fn passing<'r>(
        &self,
        mut rows: Vec<EncodedRow<'r>>,
        filter: &Filter,
    ) -> Vec<EncodedRow<'r>> {
        let judge = self.judge(Some(filter));
        rows.retain(|&row| judge.passes(row));
        rows
    }

    /// Some stored rows that the reader does not see: the `covered` ones, and those that have expired.
    pub(super) fn hidden(
        &self,
        covered: Option<Arc<RoaringBitmap>>,
    ) -> Result<Option<Arc<RoaringBitmap>>> {
        Ok(match (covered, self.expired()?) {
            (Some(covered), Some(expired)) => Some((&*covered | &*expired).into()),
            (covered, expired) => covered.or(expired),
        })
    }

    /// Calls `visit` with the ids that the overlay covers, some at a time.
    pub(super) fn covered_ids(
        &self,
        mut visit: impl FnMut(&[Vec<u8>]) -> Result<()>,
    ) -> Result<()> {
        let mut rest = Keys::default();
        loop {
            let ids = self.overlay.ids(&rest, COVERED_TOGETHER)?;
            visit(&ids)?;
            let Some(last) = ids.get(COVERED_TOGETHER - 1) else { return Ok(()) };
            rest.skip_past(last, false);
        }
    }

    /// The numbers of the stored rows that it covers by now.
    pub(super) fn covered_rows(&self) -> Result<Arc<RoaringBitmap>> {
        let mut rows = RoaringBitmap::new();
        self.covered_ids(|ids| self.contents.numbers_of(ids).map(|more| rows |= more))?;
        Ok(rows.into())
    }
}
