//! The checkpoint header: which files the last checkpoint has, and which of their pages.
//!
//! There are two copies. Both are rewritten at each checkpoint, each synced before the next is
//! begun. So one is always whole, and if one is damaged later the other says the same.

use super::Journal;
use crate::error::{Error, Result};
use crate::id::FileId;
use crate::options::Options;
use crate::storage::{Access, Storage, StorageFile};
use roaring::RoaringBitmap;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use twox_hash::XxHash3_64;

pub(super) const NAMES: [&str; 2] = ["checkpoint.a", "checkpoint.b"];
const MAGIC: &[u8; 8] = b"CalicoCp";
const VERSION: u32 = 1;
/// Magic, version and the length of the body. Every version keeps this frame and the checksum after
/// the body, which is how another version is told from damage.
const PREFIX: usize = 20;

#[derive(Clone)]
pub(crate) struct Header {
    pub page_size: u32,
    pub format: u64,
    pub checkpoint: u64,
    pub next_file: u32,
    pub files: Vec<FileRecord>,
    pub note: Vec<u8>,
}

#[derive(Clone)]
pub(crate) struct FileRecord {
    pub id: FileId,
    pub name: String,
    pub page_count: u64,
    pub free: RoaringBitmap,
}

impl Header {
    fn encode(&self) -> io::Result<Vec<u8>> {
        let mut out = [&MAGIC[..], &VERSION.to_le_bytes(), &[0; 8]].concat();
        let counted = |out: &mut Vec<u8>, bytes: &[u8]| {
            out.extend((bytes.len() as u32).to_le_bytes());
            out.extend(bytes);
        };
        out.extend(self.page_size.to_le_bytes());
        out.extend(self.format.to_le_bytes());
        out.extend(self.checkpoint.to_le_bytes());
        out.extend(self.next_file.to_le_bytes());
        counted(&mut out, &self.note);
        for file in &self.files {
            out.extend(file.id.0.to_le_bytes());
            out.extend(file.page_count.to_le_bytes());
            counted(&mut out, file.name.as_bytes());
            file.free.serialize_into(&mut out)?;
        }
        let body = (out.len() - PREFIX) as u64;
        out[PREFIX - 8..PREFIX].copy_from_slice(&body.to_le_bytes());
        out.extend(XxHash3_64::oneshot(&out).to_le_bytes());
        Ok(out)
    }

    fn decode(mut body: &[u8]) -> Option<Self> {
        let body = &mut body;
        let mut header = Self {
            page_size: u32::from_le_bytes(take(body)?),
            format: u64::from_le_bytes(take(body)?),
            checkpoint: u64::from_le_bytes(take(body)?),
            next_file: u32::from_le_bytes(take(body)?),
            note: take_counted(body)?,
            files: Vec::new(),
        };
        while !body.is_empty() {
            header.files.push(FileRecord {
                id: FileId(u32::from_le_bytes(take(body)?)),
                page_count: u64::from_le_bytes(take(body)?),
                name: String::from_utf8(take_counted(body)?).ok()?,
                free: RoaringBitmap::deserialize_from(&mut *body).ok()?,
            });
        }
        Options::is_page_size(header.page_size as usize).then_some(header)
    }
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    bytes.split_off(..N)?.try_into().ok()
}

fn take_counted(bytes: &mut &[u8]) -> Option<Vec<u8>> {
    let len = u32::from_le_bytes(take(bytes)?);
    Some(bytes.split_off(..len as usize)?.to_vec())
}

enum Found {
    Whole(Header),
    OtherVersion { version: u32, intact: bool },
    Damaged,
    Missing,
}

fn read_copy(storage: &dyn Storage, name: &str) -> io::Result<Found> {
    let file = match storage.open(name, Access::default()) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Found::Missing),
        other => other?,
    };
    let mut prefix = [0; PREFIX];
    file.read_at(&mut prefix, 0)?;
    let rest = &mut &prefix[..];
    let (Some(magic), Some(version), Some(body)) = (take(rest), take(rest), take(rest)) else {
        return Ok(Found::Damaged);
    };
    let (version, body) = (u32::from_le_bytes(version), u64::from_le_bytes(body));
    if &magic != MAGIC {
        return Ok(Found::Damaged);
    }
    let fits = body.saturating_add(PREFIX as u64 + 8) <= file.size()?;
    let mut bytes = vec![0; if fits { PREFIX + body as usize + 8 } else { 8 }];
    file.read_at(&mut bytes, 0)?;
    let (covered, checksum) = bytes.split_at(bytes.len() - 8);
    let intact = fits && checksum == XxHash3_64::oneshot(covered).to_le_bytes();
    Ok(match version {
        VERSION if intact => {
            Header::decode(&covered[PREFIX..]).map_or(Found::Damaged, Found::Whole)
        }
        VERSION => Found::Damaged,
        version => Found::OtherVersion { version, intact },
    })
}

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
