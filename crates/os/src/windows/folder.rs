//! Folders.

use super::files::{Descriptor, allow_holes, file_identity, has_code};
use crate::{CLAIM_FILE, Mode, is_hidden};
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, ErrorKind};
use std::os::windows::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};
use windows_sys::Win32::Foundation::{
    ERROR_INVALID_FUNCTION, ERROR_NOT_SUPPORTED, ERROR_SHARING_VIOLATION,
};
use windows_sys::Win32::Storage::FileSystem::{
    FILE_ADD_FILE, FILE_FLAG_BACKUP_SEMANTICS, FILE_FLAG_NO_BUFFERING, FILE_FLAG_OVERLAPPED,
    FILE_SHARE_READ, FILE_SHARE_WRITE,
};

/// The file that stands for a folder's lock.
const LOCK_FILE: &str = "calico.lock";
/// A file gets a name that starts with this on its way out.
const REMOVED: &str = "calico.removed.";

/// An open folder, which stays the same one if the process changes its directory.
pub struct Folder {
    path: PathBuf,
    /// The folder itself, which cannot be removed or renamed meanwhile, and then its lock.
    held: Mutex<Vec<File>>,
}

/// Who may use a folder and its files. On Windows, each inherits that from the folder above it.
#[derive(Clone, Copy, Debug)]
pub struct Permissions;

impl Permissions {
    /// The same as any other.
    pub const PRIVATE: Self = Self;
}

/// A writer's hold on a folder, which its lock is enough for.
pub struct Claim;

impl Claim {
    /// Never.
    pub fn is_lost(&self) -> io::Result<bool> {
        Ok(false)
    }
}

fn open_folder(path: &Path, access: u32) -> io::Result<File> {
    File::options().access_mode(access).custom_flags(FILE_FLAG_BACKUP_SEMANTICS).open(path)
}

/// Some virtual drives cannot say where a path leads.
fn resolved(path: &Path) -> io::Result<PathBuf> {
    path.canonicalize().or_else(|_| std::path::absolute(path))
}

impl Folder {
    /// Opens a folder that exists.
    pub fn open(path: &Path) -> io::Result<Self> {
        if !path.metadata()?.is_dir() {
            return Err(ErrorKind::NotADirectory.into());
        }
        let (path, mut options) = (resolved(path)?, File::options());
        options.read(true).share_mode(FILE_SHARE_READ | FILE_SHARE_WRITE);
        let folder = options.custom_flags(FILE_FLAG_BACKUP_SEMANTICS).open(&path)?;
        Ok(Self { path, held: vec![folder].into() })
    }

    /// Creates a folder whose parent exists.
    pub fn create(path: &Path, _: Permissions) -> io::Result<()> {
        fs::create_dir(path)
    }

    /// The folder's permissions.
    pub fn permissions(&self, _model: &str) -> io::Result<Permissions> {
        Ok(Permissions)
    }

    /// Always: a file server enforces the sharing mode that the lock is made of.
    pub fn is_lock_reliable(&self) -> io::Result<bool> {
        Ok(true)
    }

    /// Only says which process has the folder, if the disk has room.
    pub fn claim(&self, _: Permissions) -> io::Result<Claim> {
        let _ = fs::write(self.path.join(CLAIM_FILE), std::process::id().to_string());
        Ok(Claim)
    }

    fn held(&self) -> MutexGuard<'_, Vec<File>> {
        self.held.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Locks the folder against other lockers, or gives false if one is in the way.
    ///
    /// Every locker opens one file and forbids others to write it, and an exclusive one asks to write
    /// it. A shared one that may not create the file goes without, since no writer has been there.
    pub fn try_lock(&self, exclusive: bool) -> io::Result<bool> {
        let path = self.path.join(LOCK_FILE);
        let open = |write| {
            File::options()
                .read(true)
                .write(write)
                .create(write)
                .share_mode(FILE_SHARE_READ)
                .open(&path)
        };
        if !exclusive && !path.exists() {
            drop(open(true));
        }
        match open(exclusive) {
            Ok(file) => self.held().push(file),
            Err(error) if has_code(&error, ERROR_SHARING_VIOLATION) => return Ok(false),
            Err(error) if error.kind() == ErrorKind::NotFound && !exclusive => {}
            Err(error) => return Err(error),
        }
        if exclusive {
            for name in self.names()?.iter().filter(|name| name.starts_with(REMOVED)) {
                let _ = fs::remove_file(self.path.join(name));
            }
        }
        Ok(true)
    }

    /// Ends the lock, and lets the folder be removed.
    pub fn unlock(&self) {
        self.held().clear();
    }

    /// Nothing: a process that is killed keeps its handles until its writes have ended.
    pub fn lock_descriptor(&self) -> Option<Descriptor<'_>> {
        None
    }

    /// Opens a file in the folder.
    pub fn open_file(&self, name: &str, mode: Mode) -> io::Result<File> {
        let flags = FILE_FLAG_OVERLAPPED | if mode.direct { FILE_FLAG_NO_BUFFERING } else { 0 };
        let mut options = File::options();
        options.read(true).write(mode.write).create(mode.create.is_some()).custom_flags(flags);
        let file = options.open(self.path.join(name))?;
        if mode.create.is_some() && mode.sparse && file.metadata()?.len() == 0 {
            allow_holes(&file);
        }
        Ok(file)
    }

    fn names(&self) -> io::Result<Vec<String>> {
        self.path.read_dir()?.map(|it| Ok(it?.file_name().to_string_lossy().into_owned())).collect()
    }

    /// The names of the files.
    pub fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.names()?.into_iter().filter(|name| !is_hidden(name)).collect())
    }

    /// Frees a file's name at once. Whoever has the file open can go on using it.
    ///
    /// A removed file may keep its name for as long as it is open, so it first gets another.
    pub fn remove(&self, name: &str) -> io::Result<()> {
        let path = self.path.join(name);
        let (_, index) = file_identity(&open_folder(&path, 0)?)?;
        let doomed = self.path.join(format!("{REMOVED}{index}.{name}"));
        fs::rename(path, &doomed)?;
        // If this fails, the next exclusive lock tries again.
        let _ = fs::remove_file(doomed);
        Ok(())
    }

    /// Makes creations and removals durable, where the file system can be asked to. NTFS also does
    /// so whenever a file is synced, since it keeps one log for all names.
    pub fn sync(&self) -> io::Result<()> {
        match open_folder(&self.path, FILE_ADD_FILE).and_then(|folder| folder.sync_all()) {
            Err(error)
                if error.kind() == ErrorKind::PermissionDenied
                    || has_code(&error, ERROR_INVALID_FUNCTION)
                    || has_code(&error, ERROR_NOT_SUPPORTED) =>
            {
                Ok(())
            }
            outcome => outcome,
        }
    }
}

/// Numbers that are the same for all paths of one folder.
pub fn identity(path: &Path) -> io::Result<(u64, u64)> {
    // Only NTFS promises that the index is unique.
    let ((volume, index), mut hasher) =
        (file_identity(&open_folder(path, 0)?)?, DefaultHasher::new());
    (index, resolved(path)?).hash(&mut hasher);
    Ok((volume, hasher.finish()))
}

/// Fails if the process clearly may not create files in a folder.
pub fn check_may_write(path: &Path) -> io::Result<()> {
    let refused = |error: &io::Error| {
        matches!(error.kind(), ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem)
    };
    open_folder(path, FILE_ADD_FILE).err().filter(refused).map_or(Ok(()), Err)
}
