//! The checkpoint header: which files the last checkpoint has, and which of their pages.

use crate::id::FileId;
use crate::options::Options;
use crate::storage::{Access, Storage};
use roaring::RoaringBitmap;
use std::io::{self, ErrorKind};
use twox_hash::XxHash3_64;

pub(crate) const NAMES: [&str; 2] = ["checkpoint.a", "checkpoint.b"];
const MAGIC: &[u8; 8] = b"CalicoCp";
/// Version 1 differs only in having one name for every checkpoint's journal.
pub(crate) const VERSION: u32 = 2;
/// Magic, version and the length of the body. Every version keeps this frame and the checksum after
/// the body, which is how another version is told from damage.
const PREFIX: usize = 20;

#[derive(Clone)]
pub(crate) struct Header {
    pub version: u32,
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

pub(super) const OLD_JOURNAL: &str = "checkpoint.journal";

pub(super) fn journal_name(checkpoint: u64) -> String {
    format!("{checkpoint}.journal")
}

impl Header {
    pub fn journal_name(&self) -> String {
        if self.version == 1 { OLD_JOURNAL.into() } else { journal_name(self.checkpoint) }
    }

    pub fn bytes(&self) -> u64 {
        self.files.iter().map(|file| file.page_count).sum::<u64>() * u64::from(self.page_size)
    }

    pub(super) fn encode(&self) -> io::Result<Vec<u8>> {
        let mut out = [&MAGIC[..], &self.version.to_le_bytes(), &[0; 8]].concat();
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

    fn decode(version: u32, mut body: &[u8]) -> Option<Self> {
        let body = &mut body;
        let mut header = Self {
            version,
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

pub(super) enum Found {
    Whole(Header),
    OtherVersion { version: u32, intact: bool },
    Damaged,
    Missing,
}

pub(super) fn read_copy(storage: &dyn Storage, name: &str) -> io::Result<Found> {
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
        1..=VERSION if intact => {
            Header::decode(version, &covered[PREFIX..]).map_or(Found::Damaged, Found::Whole)
        }
        1..=VERSION => Found::Damaged,
        version => Found::OtherVersion { version, intact },
    })
}
