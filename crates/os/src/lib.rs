//! What differs between Linux, macOS and Windows: memory, files, folders and forks.
//!
//! `unix` and `windows` offer the same items. Within `unix`, what Linux and macOS do differently is
//! in `linux` and `posix`. With `--cfg calico_posix` Linux takes the path of macOS, which lets it be
//! tested there: only the line that sets `F_NOCACHE` is left out.
//!
//! This crate is a part of `calico-pool` and `calicodb`, and its API may change in any release.

#[cfg(any(not(target_os = "linux"), calico_posix))]
mod plain;
#[cfg_attr(unix, path = "unix/mod.rs")]
#[cfg_attr(windows, path = "windows/mod.rs")]
mod system;

use std::fs::File;
use std::io::{self, ErrorKind};

pub use system::*;

/// The file that stands for a folder's lock on Windows.
const LOCK_FILE: &str = "calico.lock";
/// On Unix, the file that each writer makes anew. See [`Claim`].
const CLAIM_FILE: &str = "calico.writer";
/// On Windows, a file gets a name that starts with this on its way out.
const REMOVED: &str = "calico.removed.";

/// Whether the entry of a folder is none of its users' business. A folder may be copied between systems.
fn is_hidden(name: &str) -> bool {
    matches!(name, "." | ".." | "lost+found" | ".DS_Store" | LOCK_FILE | CLAIM_FILE)
        || name.starts_with(REMOVED)
}

/// How [`Folder::open_file`] opens a file.
#[derive(Clone, Copy)]
pub struct Mode {
    /// For writing too.
    pub write: bool,
    /// If the file is missing, it is created with these permissions.
    pub create: Option<Permissions>,
    /// Past the system's cache. A refusal is [`ErrorKind::InvalidInput`].
    pub direct: bool,
    /// A new file may get holes. On Windows it then takes its room 64 KiB at a time.
    pub sparse: bool,
}

/// Fills `buffer` from `offset`.
pub fn read_exact_at(file: &File, mut buffer: &mut [u8], mut offset: u64) -> io::Result<()> {
    while !buffer.is_empty() {
        match read_at(file, buffer, offset) {
            Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
            Ok(count) => (buffer, offset) = (&mut buffer[count..], offset + count as u64),
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
