//! The folder as the place where processes meet, and waiting for its holder.
//!
//! A process that waits makes an empty file, the *knock*, and the holder removes it. The first knock makes the holder
//! listen, so the folder of a single process has no socket. Each later one shows that the holder is alive, even while it
//! recovers or closes.

use crate::options::{MIN_TIMEOUT, Options};
use calico_os::{Folder, Mode, Permissions};
use calico_request::{Error, ErrorKind, Result};
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

pub(super) const KNOCK: &str = "calico.knock";
/// Between two attempts to take a lock or to connect.
pub(super) const RETRY: Duration = Duration::from_millis(2);
pub(super) const KNOCK_EVERY: Duration = Duration::from_millis(200);
/// A longer pause between two looks was this process's own, and is not held against the holder.
const LONGEST_PAUSE: Duration = Duration::from_millis(200);
pub(super) const RELEASE: &str = env!("CARGO_PKG_VERSION");

#[derive(Clone)]
pub(crate) struct Site {
    /// It stays the same if the process changes its directory.
    pub path: PathBuf,
    pub identity: (u64, u64),
}

impl Site {
    pub(super) fn new(path: &Path) -> Result<Self> {
        let failed = |cause| calico_pool::Error::io("open", path.display().to_string(), cause);
        let whole = path.canonicalize().or_else(|_| std::path::absolute(path)).map_err(failed)?;
        Ok(Self { path: whole, identity: calico_os::identity(path).map_err(failed)? })
    }

    pub(super) fn failed(&self, action: &'static str) -> impl Fn(io::Error) -> Error {
        move |cause| calico_pool::Error::io(action, self.path.display().to_string(), cause).into()
    }

    pub(super) fn folder(&self) -> Result<Folder> {
        if calico_os::identity(&self.path).ok() != Some(self.identity) {
            let message = format!("the database at {} was moved or removed", self.path.display());
            return Err(Error::new(ErrorKind::NotFound, message));
        }
        Folder::open(&self.path).map_err(self.failed("open"))
    }

    /// Makes the knock unless it is there, and gives the time when it was made.
    fn knock(&self) -> Result<Option<SystemTime>> {
        let folder = self.folder()?;
        match folder
            .open_file(KNOCK, creating(&folder))
            .and_then(|file| file.metadata()?.modified())
        {
            // The holder has removed it already.
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            made => made.map(Some).map_err(self.failed("write to")),
        }
    }
}

/// For an empty file through which processes meet.
pub(super) fn creating(folder: &Folder) -> Mode {
    Mode { write: true, create: Some(permissions(folder)), direct: false, sparse: false }
}

/// How long another process has given no sign of life. A sign is a file's new time.
#[derive(Default)]
pub(super) struct Silence {
    looked: Option<Instant>,
    sign: Option<SystemTime>,
    length: Duration,
}

impl Silence {
    pub fn note(&mut self, sign: SystemTime) {
        if self.sign.replace(sign).is_some_and(|last| last != sign) {
            self.length = Duration::ZERO;
        }
    }

    /// To be asked often.
    pub fn length(&mut self) -> Duration {
        let now = Instant::now();
        self.length += (now - self.looked.replace(now).unwrap_or(now)).min(LONGEST_PAUSE);
        self.length
    }
}

/// Those of the database's files.
pub(super) fn permissions(folder: &Folder) -> Permissions {
    folder.permissions("checkpoint.a").unwrap_or(Permissions::PRIVATE)
}

/// One call's wait for the holder.
pub(super) struct Wait<'a> {
    site: &'a Site,
    /// None for a call that cannot fail: that is not interrupted, and gives up early.
    options: Option<&'a Options>,
    /// The last knock, or the first look.
    knocked: Option<Instant>,
    silence: Silence,
}

impl<'a> Wait<'a> {
    pub fn new(site: &'a Site, options: Option<&'a Options>) -> Self {
        Self { site, options, knocked: None, silence: Silence::default() }
    }

    /// Asks the holder to listen. If the knock is another than the last time, the holder has answered that one.
    pub fn knock(&mut self) -> Result<()> {
        self.knocked = Some(Instant::now());
        self.silence.note(self.site.knock()?.unwrap_or_else(SystemTime::now));
        Ok(())
    }

    /// To be called at least every [`TICK`](calico_os::TICK) or so. It fails once the wait should end.
    pub fn go_on(&mut self) -> Result<()> {
        self.options.map_or(Ok(()), Options::check_not_interrupted)?;
        if self.knocked.get_or_insert_with(Instant::now).elapsed() >= KNOCK_EVERY {
            // A knock that fails is no sign of life, and the holder may yet answer.
            let _ = self.knock();
        }
        let silence = self.silence.length();
        if silence < MIN_TIMEOUT {
            return Ok(());
        }
        let (path, holder) = (self.site.path.display(), self.site.folder()?.claimant());
        let message = match holder {
            _ if self.options.is_some_and(|it| silence < it.timeout) && holder.is_some() => {
                return Ok(());
            }
            Some(process) => format!(
                "process {process} holds {path}, and has given no sign of life for {} s: it may be stopped",
                silence.as_secs()
            ),
            None => format!(
                "{path} is locked by a process that takes no other writers, as release 1.1.0 and earlier do. This is release {RELEASE}"
            ),
        };
        Err(Error::new(ErrorKind::Locked, message))
    }
}
