//! What tables and collections have in common. A collection has this before it is opened.

use super::deletion::Deletion;
use super::generations::Generations;
use crate::log::ObjectKind;
use crate::order::{Activity, ObjectId, Sight};
use calico_request::{Error, Result};
use parking_lot::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

pub(crate) struct Identity {
    pub id: ObjectId,
    pub kind: ObjectKind,
    /// What the log and its files call it. That never changes, and is mostly the name that it was created with.
    pub key: String,
    names: Generations<String>,
    /// The id of the file that stays until all of it is copied: a table's tree, or a collection's head.
    pub main_file: AtomicU32,
    pub activity: Activity,
    /// The last commit that kept a version of any of its keys.
    pub kept: AtomicU64,
    /// In a reader process: the file of the log that created it, or 0 if a checkpoint has it.
    pub born: AtomicU64,
    /// Whether some of its vectors wait for their index. Each checkpoint saves this.
    pub lacks_index: AtomicBool,
    /// Whether its pages may hold something that was deleted or overwritten. Each checkpoint saves this.
    remnants: AtomicBool,
    is_deleting: AtomicBool,
    deletion: Mutex<Option<Arc<Deletion>>>,
    /// Why it can no longer be used: it was dropped, or it has only a part of a batch.
    gone: OnceLock<Error>,
}

impl Identity {
    pub(super) fn new(kind: ObjectKind, key: &str, born: u64) -> Arc<Self> {
        static OBJECTS: AtomicU32 = AtomicU32::new(0);
        Arc::new(Self {
            id: OBJECTS.fetch_add(1, Relaxed),
            kind,
            key: key.to_owned(),
            names: Generations::new(key.to_owned()),
            main_file: 0.into(),
            activity: Activity::default(),
            kept: 0.into(),
            born: born.into(),
            lacks_index: false.into(),
            remnants: false.into(),
            is_deleting: false.into(),
            deletion: Mutex::default(),
            gone: OnceLock::new(),
        })
    }

    /// What users call it.
    pub fn name(&self) -> &str {
        self.names.current()
    }

    pub fn rename(&self, name: &str) {
        if self.name() != name {
            self.names.replace(name.to_owned());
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

    /// The deletion that is being carried out, if the snapshot sees it.
    #[inline]
    pub fn deletion_for(&self, sight: &Sight) -> Option<Arc<Deletion>> {
        let deletion =
            if self.is_deleting.load(SeqCst) { self.deletion.lock().clone() } else { None };
        deletion.filter(|deletion| sight.sees(deletion.commit))
    }

    pub fn set_deletion(&self, deletion: Option<Deletion>) {
        let mut current = self.deletion.lock();
        self.is_deleting.store(deletion.is_some(), SeqCst);
        *current = deletion.map(Arc::new);
    }

    pub fn withdraw(&self, reason: Error) {
        self.gone.get_or_init(|| reason);
    }
}

impl std::fmt::Display for Identity {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} {:?}", self.kind, self.name())
    }
}
