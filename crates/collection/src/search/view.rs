//! A collection as one reader sees it. This is the only merge of stored rows with other versions of them.
//!
//! The stored rows change in place under a reader. What it should see of those that have changed is in its
//! [`Overlay`], as are a transaction's own rows. So the overlay is always asked after what is stored was read, and
//! what was read of a row that it *covers* means nothing.

use crate::contents::Contents;
use calico_request::{EncodedRow, Filter, Id, Keys, Result, Row, parse_metadata};
use roaring::RoaringBitmap;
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

    /// The numbers of some stored rows that it covers, if it has those at hand.
    fn hidden(&self) -> Option<Arc<RoaringBitmap>>;
}

#[derive(Clone, Copy)]
pub struct View<'a> {
    pub contents: &'a Contents,
    pub overlay: &'a dyn Overlay,
}

impl View<'_> {
    /// The row may lack its vectors unless they are asked for.
    pub fn get(&self, id: &[u8], with_vectors: bool) -> Result<Option<Row>> {
        let stored = self.contents.get(id, with_vectors);
        let Some(version) = self.overlay.get(id)? else { return stored };
        version.map(|row| EncodedRow::decode(&row)?.to_row(&self.contents.schema)).transpose()
    }

    pub fn contains(&self, id: &[u8]) -> Result<bool> {
        let stored = self.contents.contains(id)?;
        Ok(self.overlay.has(id)?.unwrap_or(stored))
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
        if self.contents.is_small() {
            self.contents.head.for_each_row(|row| visit(row, &|| Ok(!self.covers(row.id)?)))?;
        }
        self.overlay.rows(visit)
    }

    pub(super) fn id(&self, key: &[u8]) -> Id {
        Id::from_key(key, self.contents.schema.id_type)
    }

    /// Whether the row with this id and metadata passes.
    pub(super) fn passes(&self, id: &[u8], metadata: &[u8], filter: Option<&Filter>) -> bool {
        filter.is_none_or(|filter| {
            parse_metadata(metadata)
                .is_some_and(|it| filter.condition().holds(Some(&self.id(id)), &it))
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
