//! The names of the pool's files.
//!
//! There is no catalog on disk besides the pool's list of files. Table `t` is the file `table/t`,
//! and the collection with the key `c` the files `collection/PART/c`. Those names live in the checkpoint header, so
//! no user's name ever becomes a path.

use crate::log::ObjectKind;
use calico_pool::File;

pub(super) use calico_collection::Tree;

/// Starts the name of a file that is to replace another, of one that is only for some work, and of one that a
/// reader process has made for itself. Opening drops them all.
pub(super) const NEW: &str = "new/";
pub(super) const SCRATCH: &str = "scratch/";
pub(super) const OWN: &str = "own/";

pub(super) const VERSIONS: &str = "versions/";
pub(super) const CACHE: &str = "cache/";
/// On its way out, a file gets one of these before its id and its name. The log tells of a drop, but not of a
/// replacement.
pub(super) const DROPPED: &str = "scratch/dropped/";
pub(super) const REPLACED: &str = "scratch/replaced/";

/// Whether a file is only for snapshots, a cache, or only for a reader process.
pub(crate) fn is_transient(file: &File) -> bool {
    let name = file.name();
    name.starts_with(OWN)
        || name
            .strip_prefix(SCRATCH)
            .is_some_and(|rest| rest.starts_with(VERSIONS) || rest.starts_with(CACHE))
}

pub(crate) fn is_unfinished(file: &File) -> bool {
    [NEW, SCRATCH, OWN].iter().any(|start| file.name().starts_with(start))
}

pub(crate) fn table_file(name: &str) -> String {
    format!("table/{name}")
}

pub(crate) fn collection_file(name: &str, part: &str) -> String {
    format!("collection/{part}/{name}")
}

/// The table or the collection that a file is part of.
pub(crate) fn owner_of(file: &str) -> Option<(ObjectKind, &str)> {
    match file.split_once('/')? {
        ("table", name) => Some((ObjectKind::Table, name)),
        ("collection", rest) => Some((ObjectKind::Collection, rest.split_once('/')?.1)),
        _ => None,
    }
}

/// The table or the collection in which a file has been replaced.
pub(crate) fn former_owner_of(file: &str) -> Option<(ObjectKind, &str)> {
    owner_of(file.strip_prefix(REPLACED)?.split_once('/')?.1)
}
