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
        // A directory that is refused is not touched, even by a claim.
        if find(&*storage, options)?.is_none() {
            check_empty(&*storage)?;
            if !options.create {
                return Err(holds_nothing(&*storage));
            }
        }
        storage.claim().map_err(|cause| Error::io("claim", storage.describe(""), cause))?;
        let Some((last, suspect)) = find(&*storage, options)? else {
            return Self::create(storage, options);
        };
        let headers = Self { storage, last };
        headers.settle(suspect)?;
        Ok(headers)
    }

    /// Finds the last checkpoint, and changes nothing. A writer may be at work.
    pub fn read(storage: &dyn Storage, options: &Options) -> Result<Header> {
        // The writer may have been in the first copy and then in the second, as each was read.
        let found = find(storage, options).or_else(|_| find(storage, options))?;
        found
            .map(|(last, _)| last)
            .ok_or_else(|| check_empty(storage).err().unwrap_or_else(|| holds_nothing(storage)))
    }

    pub fn following(storage: Arc<dyn Storage>, last: Header) -> Self {
        Self { storage, last }
    }

    /// The journal comes first and the first copy last, so a whole copy means a whole pool, and
    /// what an interrupted creation leaves can be told from anything else.
    fn create(storage: Arc<dyn Storage>, options: &Options) -> Result<Self> {
        let (page_size, format) = (options.page_size as u32, options.format);
        let last = Header {
            version: VERSION,
            page_size,
            format,
            checkpoint: 0,
            next_file: 1,
            files: Vec::new(),
            note: Vec::new(),
        };
        Journal::create(&*storage, &last)?;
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

    /// Does what may fail for want of room or descriptors, and changes nothing that counts.
    pub fn prepare(&self, header: Header) -> Result<Prepared> {
        let failed = |name, cause| Error::io("write", self.storage.describe(name), cause);
        let mut bytes = header.encode().map_err(|cause| failed(NAMES[0], cause))?;
        let mut open = |name| {
            let file = self.storage.open(name, Access { create: true, direct: false })?;
            let size = file.size()? as usize;
            if size < bytes.len() {
                file.write_at(&vec![0; bytes.len() - size], size as u64)?;
            }
            // The end of a longer header would keep the names of dropped files.
            bytes.resize(size.max(bytes.len()), 0);
            Ok(file)
        };
        let [a, b] = NAMES.map(|name| open(name).map_err(|cause| failed(name, cause)));
        Ok(Prepared { header, bytes, files: [a?, b?] })
    }

    pub fn write(&mut self, Prepared { header, bytes, files }: Prepared) -> Result<()> {
        self.last = header;
        NAMES.iter().zip(files).try_for_each(|(name, file)| {
            let written = file.write_at(&bytes, 0).and_then(|()| file.sync());
            written.map_err(|cause| Error::io("write", self.storage.describe(name), cause))
        })
    }

    fn write_copy(&self, name: &str) -> Result<()> {
        write_copy(&*self.storage, name, &self.last)
    }
}

/// A header with its files open and long enough.
pub(crate) struct Prepared {
    header: Header,
    bytes: Vec<u8>,
    files: [Arc<dyn StorageFile>; 2],
}

pub(super) fn write_copy(storage: &dyn Storage, name: &str, header: &Header) -> Result<()> {
    let write = |file: Arc<dyn StorageFile>| {
        file.write_at(&header.encode()?, 0)?;
        file.sync()
    };
    let file = storage.open(name, Access { create: true, direct: false });
    file.and_then(write).map_err(|cause| Error::io("write", storage.describe(name), cause))
}

/// The last checkpoint if there is any, and which copy of its header may be bad on disk.
fn find(storage: &dyn Storage, options: &Options) -> Result<Option<(Header, usize)>> {
    let foreign = |reason: String| Error::Foreign { path: storage.describe(""), reason };
    let read = |name| {
        read_copy(storage, name).map_err(|cause| Error::io("read", storage.describe(name), cause))
    };
    let (last, suspect) = match [read(NAMES[0])?, read(NAMES[1])?] {
        [Found::OtherVersion { version, intact: true }, _]
        | [_, Found::OtherVersion { version, intact: true }]
        | [Found::OtherVersion { version, .. }, Found::OtherVersion { .. }] => {
            return Err(foreign(format!(
                "it has format version {version}, and this build reads up to version {VERSION}"
            )));
        }
        [Found::Whole(a), Found::Whole(b)] if a.checkpoint > b.checkpoint => (a, 0),
        [Found::Whole(a), Found::Whole(b)] if a.checkpoint < b.checkpoint => (b, 0),
        [Found::Whole(a), _] => (a, 1),
        [_, Found::Whole(b)] => (b, 0),
        [_, Found::Missing] => return Ok(None),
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
    Ok(Some((last, suspect)))
}

/// Allows what an interrupted creation leaves.
fn check_empty(storage: &dyn Storage) -> Result<()> {
    let path = storage.describe("");
    let mut names = storage.list().map_err(|cause| Error::io("list", &path, cause))?;
    names.retain(|name| name != NAMES[0] && !Journal::is_unused(storage, name));
    names.iter().min().map_or(Ok(()), |name| {
        Err(Error::Foreign {
            path,
            reason: format!("it is not a Calico directory, and holds {name:?}"),
        })
    })
}

fn holds_nothing(storage: &dyn Storage) -> Error {
    Error::Foreign { path: storage.describe(""), reason: "it holds no Calico data".into() }
}
