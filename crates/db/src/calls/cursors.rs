//! A client's scans, which it fetches a page at a time.

use super::call::{Context, MAX_PART};
use super::leases::{Leased, lost};
use crate::local::{Binding, RowCursor, Scanning};
use crate::store::{StoredCollection, StoredTable};
use calico_request::{Filter, Keys, Result, Row};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use std::sync::Arc;

/// A page ends once it has about so many bytes.
const PAGE_BYTES: usize = 256 << 10;

#[derive(Serialize, Deserialize)]
pub(crate) struct Page<T> {
    pub items: Vec<T>,
    /// How the scan has ended, if it has.
    pub end: Option<Result<()>>,
}

impl Context<'_, '_> {
    /// Adds a scan if it `is_new`, and otherwise finds it.
    fn cursor(&self, lease: u64, is_new: Option<Leased>) -> Result<Arc<Leased>> {
        match is_new {
            Some(cursor) => self.leases.add(lease, cursor),
            None => self.leases.get(lease).ok_or_else(|| lost(false)),
        }
    }

    /// `next` gives an item and its size.
    fn page<T>(
        &self,
        (lease, count): (u64, usize),
        mut next: impl FnMut() -> Result<Option<(T, usize)>>,
    ) -> Page<T> {
        let (mut page, mut bytes) = (Page { items: Vec::new(), end: None }, 0);
        while page.items.len() < count.min(MAX_PART) && bytes < PAGE_BYTES {
            match next() {
                Ok(Some((item, size))) => {
                    page.items.push(item);
                    bytes += size;
                }
                end => {
                    page.end = Some(end.map(drop));
                    self.leases.remove(lease);
                    break;
                }
            }
        }
        page
    }

    pub(super) fn next_entries(
        &self,
        (lease, count): (u64, usize),
        start: Option<&(Binding<StoredTable>, Keys, bool)>,
    ) -> Result<Page<(ByteBuf, ByteBuf)>> {
        let new = start.map(|(table, keys, reverse)| {
            Leased::Entries(
                table.clone(),
                Scanning::new(&self.scope, keys.clone(), *reverse).into(),
            )
        });
        let cursor = self.cursor(lease, new)?;
        let Leased::Entries(table, scanning) = &*cursor else { return Err(lost(false)) };
        let (table, mut scanning) = (self.scope.table(table)?, scanning.lock());
        let copy = |key: &[u8], value: &[u8]| {
            ((ByteBuf::from(key), ByteBuf::from(value)), key.len() + value.len())
        };
        Ok(self.page((lease, count), || table.next_with(&mut scanning, copy)))
    }

    pub(super) fn next_rows(
        &self,
        (lease, count): (u64, usize),
        start: Option<&(Binding<StoredCollection>, Option<Filter>, bool)>,
        mut skipped: usize,
    ) -> Result<Page<Row>> {
        let new = start.map(|(rows, filter, vectors)| {
            Leased::Rows(
                rows.clone(),
                RowCursor::new(&self.scope, filter.as_ref(), *vectors).into(),
            )
        });
        let cursor = self.cursor(lease, new)?;
        let Leased::Rows(rows, cursor) = &*cursor else { return Err(lost(false)) };
        let (rows, mut cursor) = (self.scope.collection(rows)?, cursor.lock());
        Ok(self.page((lease, count), || {
            let row = cursor.nth(&rows, std::mem::take(&mut skipped))?;
            let size = postcard::experimental::serialized_size(&row).unwrap_or(0);
            Ok(row.map(|row| (row, size)))
        }))
    }
}
