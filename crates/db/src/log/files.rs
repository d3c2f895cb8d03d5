//! The names of the log's files, and where it starts.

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

pub(super) fn file_name(number: u64) -> String {
    format!("{number}.log")
}

/// The numbers of the log files that exist.
pub(super) fn file_numbers(storage: &dyn Storage) -> Result<Vec<u64>> {
    let names = storage.list().map_err(failed(storage, "list", String::new()))?;
    let number = |name: &String| {
        name.strip_suffix(".log")?.parse().ok().filter(|&number| file_name(number) == *name)
    };
    Ok(names.iter().filter_map(number).collect())
}

pub(super) fn failed(
    storage: &dyn Storage,
    action: &'static str,
    name: String,
) -> impl Fn(std::io::Error) -> Error {
    move |cause| calico_pool::Error::io(action, storage.describe(&name), cause).into()
}
