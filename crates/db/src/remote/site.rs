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
use std::time::{Duration, Instant};

pub(super) const KNOCK: &str = "calico.knock";
const KNOCK_EVERY: Duration = Duration::from_millis(200);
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

    /// Says whether any earlier knock had been answered.
    fn knock(&self) -> Result<bool> {
        let (folder, mode) =
            (self.folder()?, Mode { write: false, create: None, direct: false, sparse: false });
        if self.path.join(KNOCK).exists() {
            return Ok(false);
        }
        match folder
            .open_file(KNOCK, Mode { write: true, create: Some(permissions(&folder)), ..mode })
        {
            // The holder has removed it already.
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(true),
            made => made.map(|_| true).map_err(self.failed("write to")),
        }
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
    /// The last look and the last knock, once there has been one.
    times: Option<(Instant, Instant)>,
    has_knocked: bool,
    /// The time since the holder's last sign of life.
    silence: Duration,
}

impl<'a> Wait<'a> {
    pub fn new(site: &'a Site, options: Option<&'a Options>) -> Self {
        Self { site, options, times: None, has_knocked: false, silence: Duration::ZERO }
    }

    /// Asks the holder to listen.
    pub fn knock(&mut self) -> Result<()> {
        // The first knock proves nothing by finding no earlier one.
        if self.site.knock()? && self.has_knocked {
            self.silence = Duration::ZERO;
        }
        self.has_knocked = true;
        Ok(())
    }

    /// To be called at least every [`TICK`](calico_os::TICK) or so. It fails once the wait should end.
    pub fn go_on(&mut self) -> Result<()> {
        self.options.map_or(Ok(()), Options::check_not_interrupted)?;
        let now = Instant::now();
        let (looked, mut knocked) = self.times.unwrap_or((now, now));
        self.silence += (now - looked).min(LONGEST_PAUSE);
        if now - knocked >= KNOCK_EVERY {
            // A knock that fails is no sign of life, and the holder may yet answer.
            let _ = self.knock();
            knocked = now;
        }
        self.times = Some((now, knocked));
        if self.silence < MIN_TIMEOUT {
            return Ok(());
        }
        let (path, holder) = (self.site.path.display(), self.site.folder()?.claimant());
        let message = match holder {
            _ if self.options.is_some_and(|it| self.silence < it.timeout) && holder.is_some() => {
                return Ok(());
            }
            Some(process) => format!(
                "process {process} holds {path}, and has given no sign of life for {} s: it may be stopped",
                self.silence.as_secs()
            ),
            None => format!(
                "{path} is locked by a process that takes no other writers, as release 1.1.0 and earlier do. This is release {RELEASE}"
            ),
        };
        Err(Error::new(ErrorKind::Locked, message))
    }
}
