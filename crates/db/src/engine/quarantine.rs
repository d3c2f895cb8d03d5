//! The tables and collections that could not take a logged change, because a page of theirs is damaged.
//!
//! 1. Such an object gives only errors. All others take their part of every logged batch, as they do in replay.
//!    So nobody sees a part of a batch.
//! 2. Meanwhile there is no checkpoint, and so no new write. The log keeps the object's changes for when its page
//!    has been restored.
//! 3. Dropping the object ends this.

use crate::log::ObjectKind;
use crate::store::Identity;
use calico_request::{Error, Result};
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
    pub fn add(&self, object: &Identity, damage: &Error) -> Error {
        let kind = object.kind;
        let error = Error::quarantined(format!(
            "{object} cannot take a logged write, since {damage}. The rest of that write has taken effect. Nothing more can be written until you drop the {kind}, or restore the page and reopen"
        ));
        let mut objects = self.objects.lock();
        self.any.store(true, SeqCst);
        let error = objects.entry((kind, object.key.clone())).or_insert(error);
        object.withdraw(error.clone());
        error.clone()
    }

    pub fn remove(&self, kind: ObjectKind, key: &str) {
        let mut objects = self.objects.lock();
        objects.remove(&(kind, key.to_owned()));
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
