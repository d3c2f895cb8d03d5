//! What tables and collections have in common.

use crate::error::{Error, Result};
use crate::order::{Activity, ObjectId};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

pub(crate) struct Identity {
    pub id: ObjectId,
    pub kind: &'static str,
    pub name: String,
    pub activity: Activity,
    /// The last commit that kept a version of any of its keys.
    pub kept: AtomicU64,
    /// In a reader process: the file of the log that created it, or 0 if a checkpoint has it.
    pub born: AtomicU64,
    /// Why it can no longer be used: it was dropped, or its log could not be replayed.
    gone: OnceLock<Error>,
}

impl Identity {
    pub(super) fn new(kind: &'static str, name: &str) -> Self {
        static OBJECTS: AtomicU32 = AtomicU32::new(0);
        let (activity, kept, born, gone) = Default::default();
        Self {
            id: OBJECTS.fetch_add(1, Relaxed),
            kind,
            name: name.to_owned(),
            activity,
            kept,
            born,
            gone,
        }
    }

    #[inline]
    pub fn check_exists(&self) -> Result<()> {
        self.gone.get().map_or(Ok(()), |reason| Err(reason.clone()))
    }

    pub fn withdraw(&self, reason: Error) {
        self.gone.get_or_init(|| reason);
    }
}
