//! The tables and collections that could not take a logged change, because a page of theirs is damaged.
//!
//! 1. Such an object gives only errors. All others take their part of every logged batch, as they do in replay.
//!    So nobody sees a part of a batch.
//! 2. Meanwhile there is no checkpoint, and so no new write. The log keeps the object's changes for when its page
//!    has been restored.
//! 3. Dropping the object ends this.

use crate::error::{Error, Result};
use crate::model::ObjectKind;
use crate::store::Catalog;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

#[derive(Default)]
pub(crate) struct Quarantine {
    any: AtomicBool,
    objects: Mutex<BTreeMap<(ObjectKind, String), Error>>,
}

impl Quarantine {
    /// Gives the error that the object has from now on.
    #[cold]
    pub fn add(&self, catalog: &Catalog, kind: ObjectKind, name: &str, damage: &Error) -> Error {
        let error = Error::quarantined(format!(
            "{kind} {name:?} cannot take a logged write, since {damage}. The rest of that write has taken effect. Nothing more can be written until you drop the {kind}, or restore the page and reopen"
        ));
        let mut objects = self.objects.lock();
        self.any.store(true, SeqCst);
        let error = objects.entry((kind, name.to_owned())).or_insert(error);
        if let Ok(object) = catalog.get(kind, name) {
            object.identity().withdraw(error.clone());
        }
        error.clone()
    }

    pub fn remove(&self, kind: ObjectKind, name: &str) {
        let mut objects = self.objects.lock();
        objects.remove(&(kind, name.to_owned()));
        self.any.store(!objects.is_empty(), SeqCst);
    }

    #[inline]
    pub fn check_empty(&self) -> Result<()> {
        if !self.any.load(SeqCst) {
            return Ok(());
        }
        self.objects.lock().values().next().cloned().map_or(Ok(()), Err)
    }
}
