//! Going through a collection's rows.

use super::collection::Collection;
use super::pages::{Next, Pages};
use super::scope::inherited;
use crate::calls::{MAX_PART, NextRows, SelectRows};
use crate::local::{Binding, RowCursor};
use crate::store::StoredCollection;
use calico_os::Process;
use calico_request::{Filter, Result, Row, Select};
use std::borrow::Cow;

impl Collection {
    /// All rows in the order of their ids. It shows them as they were when the first was asked for.
    pub fn rows(&self) -> RowIter {
        self.row_iter(None, true)
    }

    /// The same, but only those that pass `filter`.
    pub fn rows_where(&self, filter: &Filter) -> RowIter {
        self.row_iter(Some(filter), true)
    }

    fn row_iter(&self, filter: Option<&Filter>, vectors: bool) -> RowIter {
        let cursor = match self.scope.here() {
            Ok(Some(scope)) => {
                Cursor::Here(RowCursor::new(&scope, filter, vectors), Process::current())
            }
            _ => Cursor::There(Pages::new(
                &self.scope,
                (self.binding().clone(), filter.cloned(), vectors),
            )),
        };
        RowIter { cursor: Some(cursor), collection: self.clone() }
    }

    /// A page of rows, in the order of their ids or of a field.
    pub fn select(&self, select: &Select) -> Result<Vec<Row>> {
        if !select.order()?.is_plain() {
            return self
                .scope
                .call(&SelectRows { rows: self.bound(), select: Cow::Borrowed(select) });
        }
        let limit = select.limit.unwrap_or(usize::MAX);
        self.scope.persistently(|| {
            let mut rows = self.row_iter(select.filter.as_ref(), !select.without_vectors);
            if let Some(Cursor::There(pages)) = &mut rows.cursor {
                pages.count = limit.min(MAX_PART);
            }
            // `skip` would pass over an error too.
            let first = if limit > 0 { rows.nth(select.offset) } else { None };
            first.into_iter().chain(rows).take(limit).collect()
        })
    }
}

/// The rows of a collection, ending after an error. Made by [`Collection::rows`]. Those that are skipped are not read, unless rows can expire.
pub struct RowIter {
    /// `None` once it has ended. It comes first, so that its snapshot ends before the database may close.
    cursor: Option<Cursor>,
    collection: Collection,
}

#[expect(clippy::large_enum_variant, reason = "the large one is that of a single process")]
enum Cursor {
    Here(RowCursor, Process),
    There(Pages<(Binding<StoredCollection>, Option<Filter>, bool), Row>),
}

impl RowIter {
    fn try_nth(&mut self, skipped: usize) -> Result<Option<Row>> {
        let scope = &self.collection.scope;
        match &mut self.cursor {
            None => Ok(None),
            Some(Cursor::Here(cursor, process)) => {
                let here = scope.here()?.filter(|_| process.is_current()).ok_or_else(inherited)?;
                cursor.nth(&here.collection(self.collection.binding())?, skipped)
            }
            Some(Cursor::There(pages)) => pages.nth(scope, skipped, |next| {
                let Next { lease, count, skipped, start } = next;
                scope.call(&NextRows { lease, count, skipped, start })
            }),
        }
    }
}

impl Iterator for RowIter {
    type Item = Result<Row>;

    fn next(&mut self) -> Option<Result<Row>> {
        self.nth(0)
    }

    fn nth(&mut self, skipped: usize) -> Option<Result<Row>> {
        let row = self.try_nth(skipped).transpose();
        if !matches!(row, Some(Ok(_))) {
            self.cursor = None;
        }
        row
    }
}

impl std::fmt::Debug for RowIter {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("RowIter").field(&self.collection).finish()
    }
}
