//! What differs between Linux, macOS and Windows: memory, files, folders, forks and connections between processes.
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

/// The file that each writer makes anew, with the number of its process. See [`Claim`].
const CLAIM_FILE: &str = "calico.writer";
/// Where the holder of the lock listens.
const SOCKET_FILE: &str = "calico.socket";

/// How long a [`Listener`] or a [`Stream`] waits before it lets its caller look up.
pub const TICK: std::time::Duration = std::time::Duration::from_millis(50);

/// Whether the entry of a folder holds no data. Processes meet through those whose names start with `calico.`.
fn is_hidden(name: &str) -> bool {
    matches!(name, "." | ".." | "lost+found" | ".DS_Store") || name.starts_with("calico.")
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

impl Folder {
    /// The process that claimed the folder last. The disk may have had no room to say so.
    pub fn claimant(&self) -> Option<u32> {
        let mode = Mode { write: false, create: None, direct: false, sparse: false };
        let mut text = [0; 10];
        let len = read_at(&self.open_file(CLAIM_FILE, mode).ok()?, &mut text, 0).ok()?;
        str::from_utf8(&text[..len]).ok()?.parse().ok()
    }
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
