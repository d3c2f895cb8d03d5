//! Folders.

use super::files::or_plain_sync;
use super::forks::Uninherited;
use super::kernel;
use super::permissions::Permissions;
use crate::{CLAIM_FILE, Mode, is_hidden};
use rustix::fs::{Access, AtFlags, CWD, FlockOperation, OFlags};
use rustix::io::Errno;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt};
use std::path::Path;

/// An open folder, which stays the same one if the process changes its directory.
pub struct Folder(Uninherited<File>);

impl Folder {
    /// Opens a folder that exists.
    pub fn open(path: &Path) -> io::Result<Self> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        Uninherited::open(|| Ok(rustix::fs::open(path, flags, rustix::fs::Mode::empty())?.into()))
            .map(Self)
    }

    pub(super) fn file(&self) -> &File {
        &self.0
    }

    /// Creates a folder whose parent exists.
    pub fn create(path: &Path, permissions: Permissions) -> io::Result<()> {
        std::fs::DirBuilder::new().mode(0o700).create(path)?;
        permissions.give_to_folder(&Self::open(path)?.0);
        Ok(())
    }

    /// The folder's permissions, with those of the file `model` for its files.
    pub fn permissions(&self, model: &str) -> io::Result<Permissions> {
        let model = rustix::fs::statat(&*self.0, model, AtFlags::empty()).ok();
        Ok(Permissions::of(&self.0.metadata()?, model.as_ref()))
    }

    /// Whether the folder's lock is known to keep out everyone who can reach the folder.
    pub fn is_lock_reliable(&self) -> io::Result<bool> {
        kernel::is_local(&self.0)
    }

    /// Takes the folder from whoever claimed it last.
    pub fn claim(&self, permissions: Permissions) -> io::Result<Claim> {
        match self.remove(CLAIM_FILE) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            removed => removed?,
        }
        let (file, local) =
            (self.create_file(CLAIM_FILE, permissions)?, kernel::is_local(&self.0)?);
        // A full disk must not keep a writer out.
        let _ = file.write_all_at(std::process::id().to_string().as_bytes(), 0);
        Ok(Claim { links: kernel::link_count(&file, local)?, file, local })
    }

    fn create_file(&self, name: &str, permissions: Permissions) -> io::Result<File> {
        let flags = OFlags::CLOEXEC | OFlags::RDWR | OFlags::CREATE | OFlags::EXCL;
        let file = rustix::fs::openat(&*self.0, name, flags, permissions.file_mode())?.into();
        permissions.give_to_file(&file)?;
        Ok(file)
    }

    /// Locks the folder against other lockers, or gives false if one is in the way.
    pub fn try_lock(&self, exclusive: bool) -> io::Result<bool> {
        let lock = match exclusive {
            true => FlockOperation::NonBlockingLockExclusive,
            false => FlockOperation::NonBlockingLockShared,
        };
        match rustix::fs::flock(&*self.0, lock) {
            Err(Errno::WOULDBLOCK) => Ok(false),
            outcome => Ok(outcome.map(|()| true)?),
        }
    }

    /// Ends the lock.
    pub fn unlock(&self) {
        let _ = rustix::fs::flock(&*self.0, FlockOperation::Unlock);
    }

    /// The descriptor that has the lock, where something else can keep it open.
    pub fn lock_descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.0.as_fd())
    }

    /// Opens a file in the folder.
    pub fn open_file(&self, name: &str, mode: Mode) -> io::Result<File> {
        let mut flags = OFlags::CLOEXEC | if mode.write { OFlags::RDWR } else { OFlags::RDONLY };
        flags.set(kernel::DIRECT, mode.direct);
        let open = || rustix::fs::openat(&*self.0, name, flags, rustix::fs::Mode::empty());
        let file = File::from(match (open(), mode.create) {
            (Err(Errno::NOENT), Some(permissions)) => match self
                .create_file(name, permissions)
                .map(drop)
            {
                Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
                _ => open()?,
            },
            (opened, _) => opened?,
        });
        if mode.direct {
            kernel::start_direct(&file)?;
        }
        Ok(file)
    }

    /// The names of the files.
    pub fn list(&self) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        for entry in rustix::fs::Dir::read_from(&*self.0)? {
            names.push(entry?.file_name().to_string_lossy().into_owned());
        }
        names.retain(|name| !is_hidden(name));
        Ok(names)
    }

    /// Frees a file's name at once. Whoever has the file open can go on using it.
    pub fn remove(&self, name: &str) -> io::Result<()> {
        Ok(rustix::fs::unlinkat(&*self.0, name, AtFlags::empty())?)
    }

    /// Makes creations and removals durable.
    pub fn sync(&self) -> io::Result<()> {
        or_plain_sync(&self.0, self.0.sync_all())
    }
}

/// A file that a writer keeps open. The next writer removes it, even if it got past the lock.
pub struct Claim {
    file: File,
    links: u64,
    local: bool,
}

impl Claim {
    /// Whether another writer has claimed the folder since, or the folder was removed.
    pub fn is_lost(&self) -> io::Result<bool> {
        match kernel::link_count(&self.file, self.local) {
            Err(error)
                if matches!(Errno::from_io_error(&error), Some(Errno::STALE | Errno::NOENT)) =>
            {
                Ok(true)
            }
            links => Ok(links? < self.links),
        }
    }
}

/// Numbers that are the same for all paths of one folder.
pub fn identity(path: &Path) -> io::Result<(u64, u64)> {
    path.metadata().map(|found| (found.dev(), found.ino()))
}

/// Fails if the process clearly may not create files in a folder.
pub fn check_may_write(path: &Path) -> io::Result<()> {
    match rustix::fs::accessat(CWD, path, Access::WRITE_OK, AtFlags::EACCESS) {
        Err(cause @ (Errno::ACCESS | Errno::PERM | Errno::ROFS)) => Err(cause.into()),
        _ => Ok(()),
    }
}
