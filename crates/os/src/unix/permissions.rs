//! The mode and the owner that new files and folders get.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};

/// Who may use a folder and its files.
#[derive(Clone, Copy, Debug)]
pub struct Permissions {
    folder_mode: u32,
    file_mode: u32,
    /// The user and the group. `None` leaves them to the process.
    owner: Option<(u32, u32)>,
    /// Whether the umask narrows the files' mode, as it does for a folder's first files.
    masked: bool,
}

impl Permissions {
    /// For the process's own user alone.
    pub const PRIVATE: Self =
        Self { folder_mode: 0o700, file_mode: 0o600, owner: None, masked: true };

    /// Files are like `model`, if the folder has one yet, and never more open than the folder. The owner may
    /// always write, or a write-protected folder could not be copied.
    pub(super) fn of(folder: &Metadata, model: Option<&rustix::fs::Stat>) -> Self {
        let folder_mode = folder.mode() & 0o7777 | 0o700;
        #[allow(clippy::useless_conversion, reason = "a mode has 16 bits on macOS")]
        let model_mode = model.map_or(0o666, |model| u32::from(model.st_mode));
        let owner =
            model.map_or((folder.uid(), folder.gid()), |model| (model.st_uid, model.st_gid));
        Self {
            folder_mode,
            file_mode: model_mode & folder_mode & 0o666 | 0o600,
            owner: Some(owner),
            masked: model.is_none(),
        }
    }

    /// The mode to create a file with.
    pub(super) fn file_mode(&self) -> rustix::fs::Mode {
        rustix::fs::Mode::from_raw_mode(self.file_mode as _)
    }

    /// For a file that was just created.
    pub(super) fn give_to_file(&self, file: &File) -> io::Result<()> {
        let mode = if self.masked { file.metadata()?.mode() & 0o666 } else { self.file_mode };
        self.give(file, mode);
        Ok(())
    }

    /// For a folder that was just created.
    pub(super) fn give_to_folder(&self, folder: &File) {
        self.give(folder, self.folder_mode);
    }

    /// For a socket that was just bound. To connect takes the permission to write, which only the files' writers get.
    pub(super) fn give_to_socket(&self, folder: &File, name: &str) -> io::Result<()> {
        use rustix::fs::{AtFlags, Gid, Mode, Uid, chmodat, chownat};
        let chown = |user: Option<u32>, group: u32| {
            let (user, group) = (user.map(Uid::from_raw), Some(Gid::from_raw(group)));
            chownat(folder, name, user, group, AtFlags::SYMLINK_NOFOLLOW).is_ok()
        };
        let mut mode = if self.masked { 0o600 } else { self.file_mode & 0o622 };
        if let Some((user, group)) = self.owner
            && !chown(Some(user), group)
            && !chown(None, group)
        {
            mode &= !0o070 | (mode & 0o007) << 3;
        }
        Ok(chmodat(folder, name, Mode::from_raw_mode(mode as _), AtFlags::empty())?)
    }

    /// Only root may change the user, and some file systems have neither owners nor modes. So failures are ignored.
    fn give(&self, file: &File, mut mode: u32) {
        if let Some((user, group)) = self.owner
            && fchown(file, Some(user), Some(group)).is_err()
            && fchown(file, None, Some(group)).is_err()
        {
            // The file is left with another group, which gets no more than everyone does.
            mode &= !0o070 | (mode & 0o007) << 3;
        }
        let _ = file.set_permissions(std::fs::Permissions::from_mode(mode));
    }
}
