//! The upper-level index: from a prefix, which is a file id, to that file's array.

use super::file::FileState;
use super::path_cache;
use crate::id::FileId;
use crate::sync::RwLock;
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub(crate) struct Index {
    /// Tells this pool's paths from those of other pools in a thread's cache.
    pool: u64,
    files: RwLock<HashMap<FileId, Arc<FileState>>>,
    pub lookups: AtomicU64,
}

impl Index {
    pub fn new() -> Self {
        static POOLS: AtomicU64 = AtomicU64::new(0);
        Self {
            pool: POOLS.fetch_add(1, Relaxed),
            files: RwLock::default(),
            lookups: AtomicU64::new(0),
        }
    }

    pub fn insert(&self, file: Arc<FileState>) {
        self.files.write().insert(file.id, file);
    }

    pub fn remove(&self, id: FileId) {
        self.files.write().remove(&id);
    }

    pub fn get(&self, id: FileId) -> Option<Arc<FileState>> {
        self.lookups.fetch_add(1, Relaxed);
        self.files.read().get(&id).cloned()
    }

    /// Calls `visit` with the file, found through this thread's path cache if possible.
    #[inline]
    pub fn with<R>(&self, id: FileId, visit: impl FnOnce(&FileState) -> R) -> Option<R> {
        let file = path_cache::take(self.pool, id).or_else(|| self.get(id))?;
        let result = visit(&file);
        path_cache::put(self.pool, file);
        Some(result)
    }
}
