//! A collection's name and settings, as a handle knows them while the object is in another process.

use super::scope::Database;
use crate::calls::Describe;
use crate::local::{Binding, Description};
use crate::remote::Request;
use crate::store::{Generations, StoredCollection};
use calico_request::Result;
use std::borrow::Cow;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// Each description has an epoch of the holder that was read before it, and is good while that lasts.
pub(super) struct Described(Generations<(Description, AtomicU64)>);

/// Stands for no epoch. A real one starts at a random number.
const UNKNOWN: u64 = 0;

fn fetch(
    db: &Database,
    rows: &Binding<StoredCollection>,
    is_quiet: bool,
) -> Result<(Description, u64)> {
    let epoch = db.0.link()?.epoch().unwrap_or(UNKNOWN);
    let request = Request { is_quiet, ..Request::default() };
    Ok((db.0.call(&Describe { rows: Cow::Borrowed(rows) }, request)?, epoch))
}

impl Described {
    /// One that is to be fetched again at its first use.
    pub fn outdated(description: Description) -> Self {
        Self(Generations::new((description, UNKNOWN.into())))
    }

    pub fn fetch(db: &Database, rows: &Binding<StoredCollection>) -> Result<Self> {
        let (description, epoch) = fetch(db, rows, false)?;
        Ok(Self(Generations::new((description, epoch.into()))))
    }

    /// The last that the holder gave.
    pub fn last(&self) -> &Description {
        &self.0.current().0
    }

    pub fn current(
        &self,
        db: &Database,
        rows: &Binding<StoredCollection>,
        is_quiet: bool,
    ) -> Result<&Description> {
        let (known, known_at) = self.0.current();
        if db.0.own_link().epoch() == Some(known_at.load(SeqCst)) {
            return Ok(known);
        }
        let (description, epoch) = fetch(db, rows, is_quiet)?;
        if !description.is_same(known) {
            return Ok(&self.0.replace((description, epoch.into())).0);
        }
        known_at.store(epoch, SeqCst);
        Ok(known)
    }
}
