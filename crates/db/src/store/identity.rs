//! What tables and collections have in common.

use crate::error::{Error, Result};
use crate::model::ObjectKind;
use crate::order::{Activity, ObjectId};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};

pub(crate) struct Identity {
    pub id: ObjectId,
    pub kind: ObjectKind,
    pub name: String,
    pub activity: Activity,
    /// The last commit that kept a version of any of its keys.
    pub kept: AtomicU64,
    /// In a reader process: the file of the log that created it, or 0 if a checkpoint has it.
    pub born: AtomicU64,
    /// Whether its pages may hold something that was deleted or overwritten. Each checkpoint saves this.
    remnants: AtomicBool,
    /// Why it can no longer be used: it was dropped, or it has only a part of a batch.
    gone: OnceLock<Error>,
}

impl Identity {
    pub(super) fn new(kind: ObjectKind, name: &str) -> Self {
        static OBJECTS: AtomicU32 = AtomicU32::new(0);
        let (activity, kept, born, remnants, gone) = Default::default();
        Self {
            id: OBJECTS.fetch_add(1, Relaxed),
            kind,
            name: name.to_owned(),
            activity,
            kept,
            born,
            remnants,
            gone,
        }
    }

    #[inline]
    pub fn check_exists(&self) -> Result<()> {
        self.gone.get().map_or(Ok(()), |reason| Err(reason.clone()))
    }

    pub fn has_remnants(&self) -> bool {
        self.remnants.load(SeqCst)
    }

    /// Within the operation that deletes or overwrites, or that swaps in a copy.
    #[inline]
    pub fn set_remnants(&self, any: bool) {
        if self.has_remnants() != any {
            self.remnants.store(any, SeqCst);
        }
    }

    pub fn withdraw(&self, reason: Error) {
        self.gone.get_or_init(|| reason);
    }
}
