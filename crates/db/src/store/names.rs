//! The names of the pool's files.
//!
//! There is no catalog on disk besides the pool's list of files. Table `t` is the file `table/t`,
//! and collection `c` the files `collection/PART/c`. Those names live in the checkpoint header, so
//! no user's name ever becomes a path.

use crate::error::{Error, Result};
use calico_pool::File;

pub(crate) type Tree = calico_btree::BTree<File>;

const MAX_NAME: usize = 255;

/// Starts the name of a file that is to replace another, of one that is only for some work, and of one that a
/// reader process has made for itself.
pub(super) const NEW: &str = "new/";
pub(super) const SCRATCH: &str = "scratch/";
pub(super) const OWN: &str = "own/";

pub(super) const VERSIONS: &str = "versions/";

/// Whether a file is only for snapshots, or for a reader process.
pub(crate) fn is_versions(file: &File) -> bool {
    let name = file.name();
    name.starts_with(OWN)
        || name.strip_prefix(SCRATCH).is_some_and(|rest| rest.starts_with(VERSIONS))
}

pub(crate) fn is_unfinished(file: &File) -> bool {
    [NEW, SCRATCH, OWN].iter().any(|start| file.name().starts_with(start))
}

pub(crate) fn check_name(name: &str) -> Result<()> {
    match name.len() {
        1..=MAX_NAME => Ok(()),
        len => Err(Error::invalid(format!("a name has 1 to {MAX_NAME} bytes, not {len}"))),
    }
}

pub(crate) fn table_file(name: &str) -> String {
    format!("table/{name}")
}

pub(crate) fn collection_file(name: &str, part: &str) -> String {
    format!("collection/{part}/{name}")
}

/// The name of the collection that a file is part of.
pub(crate) fn collection_of(file: &str) -> Option<&str> {
    Some(file.strip_prefix("collection/")?.split_once('/')?.1)
}
