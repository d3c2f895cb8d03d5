//! The write-ahead log: numbered files of checksummed records, each one batch.
//!
//! 1. Every record says how much of its file was durable when it was written, and after each sync
//!    a *seal* says so at the end. A bad record below such a mark is damage. Any other is a torn
//!    tail: neither it nor anything after it was acknowledged as durable.
//! 2. A file's head says how long the file was at a sync, which shows a truncation.
//! 3. Nothing is written to a file until the one before has a durable *link* to it.
//! 4. A file is never appended to after a restart, so what lies past a torn tail never revives.

mod reader;
mod record;
mod writer;

pub(crate) use reader::replay;
pub(crate) use record::Record;
pub(crate) use writer::Log;

use crate::error::{Error, ErrorKind, Result};
use calico_pool::storage::Storage;

/// Where replay starts. It is the note of the pool's checkpoint.
#[derive(Clone, Copy)]
pub(crate) struct Start {
    /// Seeds the checksums, so that a stored value cannot pose as a record.
    pub salt: u64,
    pub file: u64,
}

impl Start {
    pub fn to_note(self) -> Vec<u8> {
        [self.salt.to_le_bytes(), self.file.to_le_bytes()].concat()
    }

    /// Nothing for a database that has never had a log.
    pub fn from_note(note: &[u8]) -> Result<Option<Self>> {
        match note.as_chunks() {
            ([], []) => Ok(None),
            (&[salt, file], []) => {
                Ok(Some(Self { salt: u64::from_le_bytes(salt), file: u64::from_le_bytes(file) }))
            }
            _ => Err(Error::new(
                ErrorKind::Damaged,
                "the checkpoint does not say where the log starts",
            )),
        }
    }
}

fn file_name(number: u64) -> String {
    format!("{number}.log")
}

/// The numbers of the log files that exist.
fn file_numbers(storage: &dyn Storage) -> Result<Vec<u64>> {
    let names = storage.list().map_err(failed(storage, "list", String::new()))?;
    let number = |name: &String| {
        name.strip_suffix(".log")?.parse().ok().filter(|&number| file_name(number) == *name)
    };
    Ok(names.iter().filter_map(number).collect())
}

fn failed(
    storage: &dyn Storage,
    action: &'static str,
    name: String,
) -> impl Fn(std::io::Error) -> Error {
    move |cause| calico_pool::Error::io(action, storage.describe(&name), cause).into()
}
