//! What can go wrong.

use calico_os::is_busy;
use std::io;
use std::sync::Arc;

/// The result of a pool operation.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failure of the pool, or damage that a structure found in its pages.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages describe the fields")]
pub enum Error {
    /// The operating system refused or failed a call.
    #[error("cannot {action} {file}: {cause}")]
    #[non_exhaustive]
    Io { action: &'static str, file: String, cause: Arc<io::Error> },
    /// A page does not hold what was written to it.
    #[error("page {page} of {file} is damaged: {reason}")]
    DamagedPage { file: String, page: u32, reason: String },
    /// A checkpoint header, journal or log does not hold what was written to it.
    #[error("{file} is damaged: {reason}")]
    DamagedFile { file: String, reason: String },
    /// The directory holds something else, or another version of the format. It was not changed.
    #[error("cannot open {path}: {reason}")]
    #[non_exhaustive]
    Foreign { path: String, reason: String },
    /// The directory is open elsewhere.
    #[error("{path} is locked: it is already open for writing, in this process or another")]
    #[non_exhaustive]
    Locked { path: String },
    /// The directory's lock may not keep other hosts out. See [`open_exclusive`](crate::storage::Directory::open_exclusive).
    #[error(
        "{path} is on a network or FUSE file system, where a lock may not keep out a writer on another host"
    )]
    #[non_exhaustive]
    UnreliableLock { path: String },
    /// The page lies past the end of its file.
    #[error("{file} has no page {page}")]
    #[non_exhaustive]
    NoSuchPage { file: String, page: u32 },
    /// The file was dropped, or never existed.
    #[error("there is no file {0}")]
    NoSuchFile(String),
    /// The name is taken.
    #[error("a file named {0:?} already exists")]
    FileExists(String),
    /// No frame could be freed.
    #[error("all {frames} frames of the pool are in use: give it more memory or hold fewer guards")]
    #[non_exhaustive]
    Exhausted { frames: usize },
    /// An argument or option is out of range.
    #[error("{0}")]
    Invalid(String),
    /// A sync or checkpoint failed earlier, so what the disk holds is not known. Reopen the pool.
    #[error("writing has stopped after an earlier failure: {0}")]
    Stopped(Arc<Error>),
    /// The pool belongs to the process that this one was forked from.
    #[error("the pool was opened before a fork: open it in this process")]
    Inherited,
    /// The writer no longer keeps the checkpoint that this [follower](crate::Pool::follow) is at.
    #[error("this reader has fallen too far behind the writer")]
    Outdated,
}

impl Error {
    /// Wraps an operating system error with what was being done, and to which file.
    pub fn io(action: &'static str, file: impl Into<String>, cause: impl Into<io::Error>) -> Self {
        Self::Io { action, file: file.into(), cause: Arc::new(cause.into()) }
    }

    /// Whether a write was refused for want of room: by the disk, a quota or a limit on file sizes.
    pub fn is_no_room(&self) -> bool {
        use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
        matches!(self, Self::Io { action, cause, .. }
            if *action != "sync" && matches!(cause.kind(), StorageFull | QuotaExceeded | FileTooLarge))
    }

    /// Whether the call found no room or could not open a file. Such a failure leaves no doubt about what
    /// the disk holds, so the call may be tried again.
    pub fn is_passing(&self) -> bool {
        self.is_no_room() || matches!(self, Self::Io { cause, .. } if is_busy(cause))
    }

    /// Whether stored data was found to be damaged.
    pub fn is_damage(&self) -> bool {
        matches!(self, Self::DamagedPage { .. } | Self::DamagedFile { .. })
    }
}
