//! What can go wrong.

use serde::{Deserialize, Serialize};

/// The result of a database operation.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failure. Its message names the cause.
#[derive(Clone, Debug, thiserror::Error, Serialize, Deserialize)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
    reach: Reach,
}

/// What a failure means for the calls after it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
enum Reach {
    /// In a write, it leaves the state in doubt.
    Lasting,
    /// The disk had no room, or the process no descriptor. Trying again later is safe.
    Passing,
    /// A reader's pool needs a newer checkpoint.
    Outdated,
    /// It concerns one table or collection, which is in quarantine.
    Quarantined,
    /// The holder of the database has not said what became of the call.
    Unanswered,
}

/// The kinds of failure that a program may want to tell apart.
///
/// A write that fails with `Io`, `Damaged`, `Exhausted` or `Stopped` may have been logged. It is then
/// whole or absent for every reader, and after reopening.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ErrorKind {
    /// An argument is wrong or past a limit. Nothing was changed.
    Invalid,
    /// There is no such table or collection, or no such row to update.
    NotFound,
    /// The collection, or a backup's destination, already exists.
    Exists,
    /// Another commit changed what this transaction had read, or its holder left. Nothing was changed: run it again.
    Conflict,
    /// A snapshot or a scan had to end: its holder left, or a reader process fell too far behind.
    Expired,
    /// A progress callback asked to stop.
    Interrupted,
    /// The process that holds the database does not answer, or is of a release that this one cannot work with.
    Locked,
    /// The database was opened read-only, or this is a snapshot.
    ReadOnly,
    /// The database, snapshot or transaction has ended, or could not be inherited through a fork.
    Closed,
    /// The directory holds something else, or another version of the format. It was not changed.
    Foreign,
    /// Stored data is damaged.
    Damaged,
    /// The operating system refused or failed a call, or the file system is unfit for writing.
    Io,
    /// Writing has stopped after an earlier failure. Reopen the database.
    Stopped,
    /// The memory budget is too small for the threads that share it.
    Exhausted,
    /// The process cannot get the memory for the database, or for a result.
    OutOfMemory,
    /// A bug in the database was caught.
    Internal,
}

impl Error {
    #[doc(hidden)]
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into(), reach: Reach::Lasting }
    }

    #[doc(hidden)]
    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Invalid, message)
    }

    #[doc(hidden)]
    pub fn interrupted() -> Self {
        Self::new(ErrorKind::Interrupted, "interrupted")
    }

    #[doc(hidden)]
    pub fn is_passing(&self) -> bool {
        self.reach == Reach::Passing
    }

    #[doc(hidden)]
    pub fn is_outdated(&self) -> bool {
        self.reach == Reach::Outdated
    }

    #[doc(hidden)]
    pub fn quarantined(message: String) -> Self {
        Self { kind: ErrorKind::Damaged, message, reach: Reach::Quarantined }
    }

    #[doc(hidden)]
    pub fn is_quarantined(&self) -> bool {
        self.reach == Reach::Quarantined
    }

    #[doc(hidden)]
    pub fn unanswered(kind: ErrorKind, message: String) -> Self {
        Self { kind, message, reach: Reach::Unanswered }
    }

    #[doc(hidden)]
    pub fn is_unanswered(&self) -> bool {
        self.reach == Reach::Unanswered
    }

    /// What kind of failure this is.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}

impl From<calico_vector::ParseError> for Error {
    fn from(error: calico_vector::ParseError) -> Self {
        Self::invalid(error.to_string())
    }
}

#[doc(hidden)]
impl From<calico_pool::Error> for Error {
    fn from(error: calico_pool::Error) -> Self {
        use calico_pool::Error as Pool;
        let kind = match error {
            Pool::Io { .. } => ErrorKind::Io,
            Pool::UnreliableLock { .. } => {
                let cure = "Use a local disk. Or make sure that no other host writes there, and open it with the option `exclusive`";
                return Self::new(ErrorKind::Io, format!("{error}. {cure}"));
            }
            Pool::DamagedPage { .. } | Pool::DamagedFile { .. } | Pool::NoSuchPage { .. } => {
                ErrorKind::Damaged
            }
            Pool::Foreign { .. } => ErrorKind::Foreign,
            Pool::Locked { .. } => ErrorKind::Locked,
            Pool::NoSuchFile(_) => ErrorKind::NotFound,
            Pool::FileExists(_) => ErrorKind::Exists,
            Pool::Exhausted { .. } => ErrorKind::Exhausted,
            Pool::Invalid(_) => ErrorKind::Invalid,
            Pool::Stopped(_) => ErrorKind::Stopped,
            Pool::Inherited => ErrorKind::Closed,
            Pool::Outdated => ErrorKind::Expired,
            _ => ErrorKind::Internal,
        };
        let reach = match kind {
            ErrorKind::Expired => Reach::Outdated,
            _ if error.is_passing() => Reach::Passing,
            _ => Reach::Lasting,
        };
        Self { kind, message: error.to_string(), reach }
    }
}

/// For work that can be left until the disk has room, or the process a descriptor.
pub fn unless_passing(outcome: Result<()>) -> Result<()> {
    outcome.or_else(|error| if error.is_passing() { Ok(()) } else { Err(error) })
}
