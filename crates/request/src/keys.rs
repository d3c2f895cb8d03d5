//! A range of keys that shrinks from one end as it is scanned.
#![allow(missing_docs, reason = "the names say it")]

use calico_btree::Cursor;
use std::ops::{Bound, RangeBounds};

/// From `start`, up to but without `end`.
#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct Keys {
    pub start: Vec<u8>,
    pub end: Option<Vec<u8>>,
}

fn successor(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

impl Keys {
    pub fn new<'k>(keys: impl RangeBounds<&'k [u8]>) -> Self {
        let start = match keys.start_bound() {
            Bound::Included(key) => key.to_vec(),
            Bound::Excluded(key) => successor(key),
            Bound::Unbounded => Vec::new(),
        };
        let end = match keys.end_bound() {
            Bound::Included(key) => Some(successor(key)),
            Bound::Excluded(key) => Some(key.to_vec()),
            Bound::Unbounded => None,
        };
        Self { start, end }
    }

    pub fn with_prefix(prefix: &[u8]) -> Self {
        let last = prefix.iter().rposition(|&byte| byte < u8::MAX);
        Self {
            start: prefix.to_vec(),
            end: last.map(|last| [&prefix[..last], &[prefix[last] + 1]].concat()),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.end.as_ref().is_some_and(|end| *end <= self.start)
    }

    pub fn bounds(&self) -> (Bound<&[u8]>, Bound<&[u8]>) {
        (
            Bound::Included(&self.start),
            self.end.as_deref().map_or(Bound::Unbounded, Bound::Excluded),
        )
    }

    pub fn cursor(&self, reverse: bool) -> Cursor {
        Cursor::new(self.bounds(), reverse)
    }

    /// Leaves what a scan comes to after `key`.
    pub fn skip_past(&mut self, key: &[u8], reverse: bool) {
        self.set(key, !reverse, reverse);
    }

    /// Leaves what a scan comes to until it has passed `key`.
    pub fn stop_after(&mut self, key: &[u8], reverse: bool) {
        self.set(key, !reverse, !reverse);
    }

    fn set(&mut self, key: &[u8], above: bool, end: bool) {
        let bound = if end { self.end.get_or_insert_default() } else { &mut self.start };
        key.clone_into(bound);
        bound.extend(above.then_some(0));
    }
}
