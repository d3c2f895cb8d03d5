//! The rows that have expired, and are still stored. The filter index has a term for each row's expiry.

use super::{Scalars, Terms};
use crate::host::Tree;
use calico_btree::Cursor;
use calico_request::Result;
use calico_request::filter::terms;
use parking_lot::Mutex;
use roaring::RoaringBitmap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// The expired rows of one version of the collection, during some time.
struct Known {
    version: (u64, u64),
    during: Range<u64>,
    rows: Arc<RoaringBitmap>,
}

pub(super) struct Expiring {
    /// Whether any row has had an expiry since the opening.
    has_any: AtomicBool,
    known: Mutex<Option<Known>>,
}

fn all_terms() -> Range<Vec<u8>> {
    terms::expiry(0)..terms::expiry(u64::MAX)
}

impl Expiring {
    pub fn new(index: &Tree) -> Result<Self> {
        let Range { start, end } = all_terms();
        let has_any = Cursor::new(&start[..]..&end[..], false).next(index)?.is_some();
        Ok(Self { has_any: has_any.into(), known: Mutex::default() })
    }

    /// Before a row gets these terms.
    pub fn note(&self, terms: &Terms) {
        if terms.iter().any(|term| terms::expiry_in(term).is_some()) {
            self.has_any.store(true, SeqCst);
        }
    }
}

impl Scalars {
    pub fn has_expiring(&self) -> bool {
        self.expiring.has_any.load(SeqCst)
    }

    /// The rows that have expired by `now`, unless there are none.
    pub fn expired(&self, now: u64) -> Result<Option<Arc<RoaringBitmap>>> {
        if !self.has_expiring() {
            return Ok(None);
        }
        let version = self.version();
        let (mut rows, mut during) = match &*self.expiring.known.lock() {
            Some(it) if it.version == version && it.during.start <= now => {
                (it.rows.clone(), it.during.clone())
            }
            _ => (Arc::default(), 0..0),
        };
        if during.end <= now {
            let mut walk = self.walk(&(terms::expiry(during.end)..all_terms().end), false);
            during = now..u64::MAX;
            while let Some((term, members)) = walk.next()? {
                if let Some(expiry) = terms::expiry_in(term).filter(|&expiry| expiry > now) {
                    during.end = expiry;
                    break;
                }
                *Arc::make_mut(&mut rows) |= members.to_rows();
            }
            *self.expiring.known.lock() = Some(Known { version, during, rows: rows.clone() });
        }
        Ok(Some(rows).filter(|rows| !rows.is_empty()))
    }

    /// Up to so many of them, the oldest first.
    pub fn first_expired(&self, now: u64, most: usize) -> Result<Vec<u32>> {
        let mut walk = self.walk(&(all_terms().start..terms::expiry(now.saturating_add(1))), false);
        let mut rows = Vec::new();
        while rows.len() < most
            && let Some((_, members)) = walk.next()?
        {
            rows.extend(members.to_rows().iter().take(most - rows.len()));
        }
        Ok(rows)
    }
}
