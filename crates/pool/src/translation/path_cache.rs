//! Each thread's most recent paths from a prefix to its last-level array.
//!
//! 1. There are several ways, since one query commonly alternates between files. Files made
//!    together have consecutive ids and so never displace one another.
//! 2. A path owns a reference to its array, so it cannot dangle. A dropped file's entries are all
//!    zero and its id is not reused, so a stale path leads only to the fault handler, which refuses.
//! 3. A path is moved out while in use: a hit costs no atomic operation, and nested use is safe.

use super::file::FileState;
use crate::id::FileId;
use crate::sync::thread_local;
use std::cell::Cell;
use std::sync::Arc;

const WAYS: usize = 16;

type Way = Cell<Option<(u64, Arc<FileState>)>>;

thread_local! {
    static PATHS: [Way; WAYS] = Default::default();
}

#[inline]
pub(super) fn take(pool: u64, id: FileId) -> Option<Arc<FileState>> {
    let (owner, file) = PATHS.try_with(|paths| paths[id.0 as usize % WAYS].take()).ok()??;
    (owner == pool && file.id == id).then_some(file)
}

#[inline]
pub(super) fn put(pool: u64, file: Arc<FileState>) {
    // This fails only while the thread is ending.
    let _ = PATHS.try_with(|paths| paths[file.id.0 as usize % WAYS].set(Some((pool, file))));
}
