//! Finding and replacing the last checkpoint's header.
//!
//! There are two copies. Both are rewritten at each checkpoint, each synced before the next is
//! begun. So one is always whole, and if one is damaged later the other says the same.

use super::header::{Found, Header, NAMES, VERSION, read_copy};
use super::journal::Journal;
use crate::error::{Error, Result};
use crate::options::Options;
use crate::storage::{Access, Storage, StorageFile};
use std::sync::Arc;

pub(crate) struct Headers {
    storage: Arc<dyn Storage>,
    pub last: Header,
}

impl Headers {
    /// Finds the last checkpoint, or creates an empty one if the directory holds nothing.
    pub fn open(storage: Arc<dyn Storage>, options: &Options) -> Result<Self> {
        let foreign = |reason: String| Error::Foreign { path: storage.describe(""), reason };
        let read = |name| {
            read_copy(&*storage, name)
                .map_err(|cause| Error::io("read", storage.describe(name), cause))
        };
        let copies = [read(NAMES[0])?, read(NAMES[1])?];
        let (last, suspect) = match copies {
            [Found::OtherVersion { version, intact: true }, _]
            | [_, Found::OtherVersion { version, intact: true }]
            | [Found::OtherVersion { version, .. }, Found::OtherVersion { .. }] => {
                return Err(foreign(format!(
                    "it has format version {version}, and this build reads version {VERSION}"
                )));
            }
            [Found::Whole(a), Found::Whole(b)] if a.checkpoint > b.checkpoint => (a, 0),
            [Found::Whole(a), Found::Whole(b)] if a.checkpoint < b.checkpoint => (b, 0),
            [Found::Whole(a), _] => (a, 1),
            [_, Found::Whole(b)] => (b, 0),
            [_, Found::Missing] => return Self::create(storage, options),
            _ => {
                let reason = "neither copy of the checkpoint header is whole".into();
                return Err(Error::DamagedFile { file: storage.describe(NAMES[0]), reason });
            }
        };
        if last.format != options.format && !options.earlier_formats.contains(&last.format) {
            let (found, wanted) = (last.format, options.format);
            return Err(foreign(format!(
                "its format is {found:#018x}, and this program reads {wanted:#018x}"
            )));
        }
        let headers = Self { storage, last };
        headers.settle(suspect)?;
        Ok(headers)
    }

    /// The journal comes first and the first copy last, so a whole copy means a whole pool, and
    /// what an interrupted creation leaves can be told from anything else.
    fn create(storage: Arc<dyn Storage>, options: &Options) -> Result<Self> {
        let path = storage.describe("");
        let mut names = storage.list().map_err(|cause| Error::io("list", &path, cause))?;
        names.retain(|name| name != NAMES[0] && !Journal::is_unused(&*storage, name));
        if let Some(name) = names.iter().min() {
            return Err(Error::Foreign {
                path,
                reason: format!("it is not a Calico directory, and holds {name:?}"),
            });
        } else if !options.create {
            return Err(Error::Foreign { path, reason: "it holds no Calico data".into() });
        }
        Journal::create(&*storage)?;
        storage.sync_names().map_err(|cause| Error::io("sync", &path, cause))?;
        let (page_size, format) = (options.page_size as u32, options.format);
        let last = Header {
            page_size,
            format,
            checkpoint: 0,
            next_file: 1,
            files: Vec::new(),
            note: Vec::new(),
        };
        let headers = Self { storage, last };
        headers.settle(0)?;
        Ok(headers)
    }

    /// Leaves both copies whole, equal and durable. What we have just read may be only in the
    /// kernel's cache, and after a failed sync nothing but a new write takes it to the disk. The copy
    /// to begin with is the one that may be bad on disk while the other is good.
    fn settle(&self, first: usize) -> Result<()> {
        for name in [NAMES[first], NAMES[1 - first]] {
            self.write_copy(name)?;
            self.storage
                .sync_names()
                .map_err(|cause| Error::io("sync", self.storage.describe(""), cause))?;
        }
        Ok(())
    }

    pub fn write(&mut self, header: Header) -> Result<()> {
        self.last = header;
        NAMES.iter().try_for_each(|name| self.write_copy(name))
    }

    fn write_copy(&self, name: &str) -> Result<()> {
        let write = |file: Arc<dyn StorageFile>| {
            file.write_at(&self.last.encode()?, 0)?;
            file.sync()
        };
        let file = self.storage.open(name, Access { create: true, direct: false });
        file.and_then(write).map_err(|cause| Error::io("write", self.storage.describe(name), cause))
    }
}
