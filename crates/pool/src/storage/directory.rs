//! Files in a directory of the operating system, with direct I/O where it is allowed.

use super::claim::SharedClaim;
use super::interface::{Access, Storage, StorageFile};
use super::os_file::OsFile;
use crate::error::{Error, Result};
use calico_os::{Descriptor, Folder, Mode, Permissions};
use std::io::ErrorKind::{InvalidInput, ReadOnlyFilesystem, Unsupported};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{fs, io};

/// How long a call waits for the process to have a descriptor free, or on Windows for another
/// program to let go of the file.
const PATIENCE: Duration = Duration::from_secs(3);
/// The syncs of many files run on this many threads, so that the disk can serve several with one flush.
const SYNC_THREADS: usize = 8;
/// Release 1.0.0 empties this file under a reader's feet, and later ones remove it.
const OLD_JOURNAL: &str = "checkpoint.journal";
/// New files get the mode and the owner of this one.
const MODEL_FILE: &str = "checkpoint.a";

/// A locked directory. The lock ends with this value or with its process, and a forked child does not share it.
///
/// New files get the mode of those that are there, and their owner where that is allowed. They are never more open
/// than the directory.
pub struct Directory {
    path: PathBuf,
    folder: Folder,
    writable: bool,
    /// Cleared at the first refusal of direct I/O.
    direct: Arc<AtomicBool>,
    claim: SharedClaim,
    /// For a copy: the original's.
    permissions: Option<Permissions>,
}

impl Directory {
    /// Opens `path` for this value alone, creating it if need be.
    ///
    /// A network or FUSE file system is refused, since the lock may not keep other hosts out.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let directory = Self::open_exclusive(path)?;
        directory.check_lock_is_reliable().map(|()| directory)
    }

    /// As [`open`](Self::open), or if `exclusive` as [`open_exclusive`](Self::open_exclusive), for a directory that
    /// exists. It does not wait for the lock: `None` means that another has it.
    pub fn try_open(path: impl AsRef<Path>, exclusive: bool) -> Result<Option<Self>> {
        let directory = Self::unlocked(path.as_ref(), true)?;
        if !exclusive {
            directory.check_lock_is_reliable()?;
        }
        Ok(directory.try_lock()?.then_some(directory))
    }

    fn check_lock_is_reliable(&self) -> Result<()> {
        let reliable = self.folder.is_lock_reliable();
        match reliable.map_err(|cause| Error::io("lock", self.describe(""), cause))? {
            true => Ok(()),
            false => Err(Error::UnreliableLock { path: self.describe("") }),
        }
    }

    fn try_lock(&self) -> Result<bool> {
        let locked = self.folder.try_lock(self.writable);
        locked.map_err(|cause| Error::io("lock", self.describe(""), cause))
    }

    /// The same on any file system, for a caller who makes sure that no other host writes there.
    pub fn open_exclusive(path: impl AsRef<Path>) -> Result<Self> {
        Self::create(path.as_ref()).and_then(|()| Self::locked(path.as_ref(), true))
    }

    /// Opens `path` to take a copy of `original`, whose permissions its files get. So does the directory, if it is new.
    pub fn open_for_copy(path: impl AsRef<Path>, original: &dyn Storage) -> Result<Self> {
        let (path, permissions) = (path.as_ref(), original.permissions());
        let permissions =
            permissions.map_err(|cause| Error::io("read", original.describe(""), cause))?;
        if !path.exists() {
            path.parent()
                .filter(|parent| !parent.as_os_str().is_empty())
                .map_or(Ok(()), Self::create)?;
            Folder::create(path, permissions)
                .map_err(|cause| Error::io("create", path.display().to_string(), cause))?;
        }
        let mut directory = Self::open_exclusive(path)?;
        directory.permissions = Some(permissions);
        Ok(directory)
    }

    /// Creates the missing directories of `path`, and makes their names durable.
    pub fn create(path: &Path) -> Result<()> {
        create_durably(path).map_err(|cause| Error::io("create", path.display().to_string(), cause))
    }

    /// Opens `path` for [`Pool::follow`](crate::Pool::follow). It takes no lock, unless the last to write
    /// there was release 1.0.0, which knows nothing of followers. Every attempt to change it fails.
    pub fn open_beside_writer(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        if path.join(OLD_JOURNAL).exists() {
            Self::locked(path, false)
        } else {
            Self::unlocked(path, false)
        }
    }

    /// Goes through the operating system's cache even where direct I/O is allowed.
    #[must_use]
    pub fn buffered(self) -> Self {
        self.direct.store(false, Relaxed);
        self
    }

    fn locked(path: &Path, writable: bool) -> Result<Self> {
        let directory = Self::unlocked(path, writable)?;
        // The lock of a process that was just killed lasts until the kernel has finished its writes.
        let deadline = Instant::now() + Duration::from_millis(500);
        while !directory.try_lock()? {
            if Instant::now() >= deadline {
                return Err(Error::Locked { path: directory.describe("") });
            }
            std::thread::sleep(Duration::from_millis(2));
        }
        Ok(directory)
    }

    fn unlocked(path: &Path, writable: bool) -> Result<Self> {
        let folder = Folder::open(path)
            .map_err(|cause| Error::io("open", path.display().to_string(), cause))?;
        Ok(Self {
            path: path.to_owned(),
            folder,
            writable,
            direct: Arc::new(AtomicBool::new(true)),
            claim: SharedClaim::default(),
            permissions: None,
        })
    }

    fn check_writable(&self) -> io::Result<()> {
        if self.writable { self.claim.check() } else { Err(ReadOnlyFilesystem.into()) }
    }
}

fn patiently<T>(mut open: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let start = Instant::now();
    loop {
        match open() {
            Err(error) if calico_os::is_busy(&error) && start.elapsed() < PATIENCE => {
                std::thread::sleep(Duration::from_millis(5))
            }
            outcome => return outcome,
        }
    }
}

fn create_durably(path: &Path) -> io::Result<()> {
    let missing =
        path.ancestors().take_while(|path| !path.as_os_str().is_empty() && !path.exists()).count();
    fs::create_dir_all(path)?;
    // One that was there already may be just as new. A parent that we may not read cannot be synced,
    // nor can one on a read-only file system, where nothing is new.
    let path = path.canonicalize()?;
    let parents = path.ancestors().skip(1).take(missing.max(1));
    parents.filter_map(|parent| Folder::open(parent).ok()).try_for_each(|parent| {
        match parent.sync() {
            Err(error)
                if matches!(error.kind(), InvalidInput | ReadOnlyFilesystem | Unsupported) =>
            {
                Ok(())
            }
            outcome => outcome,
        }
    })
}

impl Drop for Directory {
    fn drop(&mut self) {
        self.unlock();
    }
}

impl Storage for Directory {
    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn StorageFile>> {
        let mut create = None;
        if access.create && self.writable {
            self.claim.check()?;
            create = Some(self.permissions()?);
        }
        let open = |direct| -> io::Result<Arc<dyn StorageFile>> {
            let mode = Mode { write: self.writable, create, direct, sparse: access.direct };
            let file = patiently(|| self.folder.open_file(name, mode))?;
            Ok(Arc::new(OsFile::new(
                file,
                direct.then(|| self.direct.clone()),
                self.claim.clone(),
            )?))
        };
        let direct = access.direct && self.is_direct();
        match open(direct) {
            Err(error) if direct && error.kind() == InvalidInput => {
                self.direct.store(false, Relaxed);
                open(false)
            }
            outcome => outcome,
        }
    }

    fn list(&self) -> io::Result<Vec<String>> {
        patiently(|| self.folder.list())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.check_writable()?;
        patiently(|| self.folder.remove(name))
    }

    fn sync_names(&self) -> io::Result<()> {
        self.folder.sync()
    }

    fn sync_many(&self, names: &[String]) -> io::Result<()> {
        // A failed sync must not hide behind another thread's failure to open, which may be tried again.
        let failure = std::sync::OnceLock::new();
        let sync = |some: &[String]| {
            some.iter().try_for_each(|name| {
                self.open(name, Access::default())?.sync().or_else(|error| failure.set(error))
            })
        };
        let opened = std::thread::scope(|scope| {
            let start = |some| {
                std::thread::Builder::new()
                    .spawn_scoped(scope, move || sync(some))
                    .map_err(|_| some)
            };
            let threads: Vec<_> =
                names.chunks(names.len().div_ceil(SYNC_THREADS).max(1)).map(start).collect();
            threads.into_iter().try_for_each(|thread| match thread {
                Ok(thread) => {
                    thread.join().unwrap_or_else(|_| Err(io::Error::other("a sync panicked")))
                }
                Err(some) => sync(some),
            })
        });
        failure.into_inner().map_or(opened, Err)
    }

    fn unlock(&self) {
        self.folder.unlock();
    }

    fn claim(&self) -> io::Result<()> {
        self.check_writable()?;
        self.claim.set(|| patiently(|| self.folder.claim(self.permissions()?)))
    }

    fn permissions(&self) -> io::Result<Permissions> {
        self.permissions.map_or_else(|| self.folder.permissions(MODEL_FILE), Ok)
    }

    fn lock(&self) -> Option<Descriptor<'_>> {
        self.folder.lock_descriptor()
    }

    fn describe(&self, name: &str) -> String {
        if name.is_empty() {
            self.path.display().to_string()
        } else {
            self.path.join(name).display().to_string()
        }
    }

    fn is_direct(&self) -> bool {
        self.direct.load(Relaxed)
    }
}
