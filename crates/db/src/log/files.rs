//! The names of the log's files, and where it starts.

use calico_pool::storage::Storage;
use calico_request::{Error, Result};

/// Log rotation, cleaners and `.gitignore` files all take `*.log`, which formats 1 and 2 used.
const ENDING: &str = "commits";
const OLD_ENDING: &str = "log";

/// A file of the log. A checkpoint names the one where replay starts.
#[derive(Clone, Copy)]
pub(crate) struct Start {
    /// Seeds the checksums, so that a stored value cannot pose as a record.
    pub salt: u64,
    pub file: u64,
}

pub(super) fn file_name(number: u64) -> String {
    format!("{number}.{ENDING}")
}

pub(super) fn old_file_name(number: u64) -> String {
    format!("{number}.{OLD_ENDING}")
}

/// The numbers and the names of the log files that exist, in order.
pub(super) fn list(storage: &dyn Storage) -> Result<Vec<(u64, String)>> {
    let names = storage.list().map_err(failed(storage, "list", String::new()))?;
    let numbered = |name: String| {
        let number = name.split_once('.')?.0.parse().ok()?;
        [file_name(number), old_file_name(number)].contains(&name).then_some((number, name))
    };
    let mut files: Vec<_> = names.into_iter().filter_map(numbered).collect();
    files.sort_unstable();
    Ok(files)
}

pub(super) fn failed(
    storage: &dyn Storage,
    action: &'static str,
    name: String,
) -> impl Fn(std::io::Error) -> Error {
    move |cause| calico_pool::Error::io(action, storage.describe(&name), cause).into()
}
