//! An iterator's items as they come from the holder, a page at a time.

use super::scope::{Scope, inherited};
use crate::calls::{MAX_PART, Page};
use crate::remote::Lease;
use calico_request::Result;

/// The first page is short, since many scans want only an item or two. Each later one has four times as many.
const FIRST_ITEMS: usize = 16;

/// `S` says what is to be scanned.
pub(super) struct Pages<S, T> {
    lease: Lease,
    /// Until the first page has been asked for.
    start: Option<S>,
    items: std::vec::IntoIter<T>,
    /// Once the last page is in hand: how the scan ends.
    end: Option<Result<()>>,
    /// The most items of the next page.
    pub count: usize,
}

/// What to ask the holder for.
pub(super) struct Next<S> {
    pub lease: u64,
    pub count: usize,
    pub skipped: usize,
    pub start: Option<S>,
}

impl<S, T> Pages<S, T> {
    pub fn new(scope: &Scope, start: S) -> Self {
        let (lease, items) = (Lease::new(&scope.db().0), Vec::new().into_iter());
        Self { lease, start: Some(start), items, end: None, count: FIRST_ITEMS }
    }

    /// The next item after so many that are `skipped`. It ends after an error.
    pub fn nth(
        &mut self,
        scope: &Scope,
        skipped: usize,
        fetch: impl FnOnce(Next<S>) -> Result<Page<T>>,
    ) -> Result<Option<T>> {
        if matches!(self.end, Some(Ok(()))) && self.items.len() == 0 {
            return Ok(None);
        }
        let item = self.try_nth(scope, skipped, fetch);
        if !matches!(item, Ok(Some(_))) {
            self.items = Vec::new().into_iter();
            self.end = Some(Ok(()));
            self.lease.end();
        }
        item
    }

    fn try_nth(
        &mut self,
        scope: &Scope,
        skipped: usize,
        fetch: impl FnOnce(Next<S>) -> Result<Page<T>>,
    ) -> Result<Option<T>> {
        scope.here()?;
        if self.lease.is_inherited() {
            return Err(inherited());
        }
        let in_hand = self.items.len();
        if let Some(item) = self.items.nth(skipped) {
            return Ok(Some(item));
        } else if self.end.is_none() {
            // A transaction reads what it has taken and no more, and sees what it writes further on.
            let count = if scope.writes_there() { 1 } else { self.count };
            let (lease, skipped, start) = (self.lease.number, skipped - in_hand, self.start.take());
            let Page { items, end } = fetch(Next { lease, count, skipped, start })?;
            if end.is_some() {
                self.lease.forget();
            }
            self.items = items.into_iter();
            self.end = end;
            self.count = self.count.saturating_mul(4).min(MAX_PART);
        }
        match self.items.next() {
            Some(item) => Ok(Some(item)),
            None => self.end.take().unwrap_or(Ok(())).map(|()| None),
        }
    }
}
