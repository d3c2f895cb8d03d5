//! What the database stores with each of the pool's checkpoints.
//!
//! ```text
//! the log's salt: u64 | its first file: u64 | erasing: u8 | the objects without remnants, as a portable Roaring bitmap
//! ```
//!
//! Formats 1 and 2 end after the second, so all their objects count as having remnants.

use crate::error::{Error, ErrorKind, Result};
use crate::log::Start;
use calico_pool::View;
use roaring::RoaringBitmap;

const START: usize = 16;

pub(super) struct Note {
    /// Where replay starts.
    pub start: Start,
    /// Whether a compaction has had to leave something for a snapshot.
    pub is_erasing: bool,
    /// The [key files](crate::store::Target::key_file) of the objects that have no remnants.
    pub clean: RoaringBitmap,
}

impl Note {
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = [self.start.salt.to_le_bytes(), self.start.file.to_le_bytes()].concat();
        bytes.push(self.is_erasing.into());
        // Writing to a vector cannot fail.
        let _ = self.clean.serialize_into(&mut bytes);
        bytes
    }

    /// `None` for a database that has never had a log.
    pub fn decode(bytes: &[u8]) -> Result<Option<Self>> {
        let clean = match bytes.get(START..) {
            _ if bytes.is_empty() => return Ok(None),
            Some([]) => Some(RoaringBitmap::new()),
            Some([_, bitmap @ ..]) => RoaringBitmap::deserialize_from(bitmap).ok(),
            None => None,
        };
        let clean = clean.ok_or_else(|| {
            Error::new(ErrorKind::Damaged, "the checkpoint does not say where the log starts")
        })?;
        let view = View::from(bytes);
        Ok(Some(Self {
            start: Start { salt: view.u64(0), file: view.u64(8) },
            is_erasing: view.u8(START) != 0,
            clean,
        }))
    }
}

/// Where the log of a checkpoint with this note starts.
pub(super) fn log_start(note: &[u8]) -> Result<Option<Start>> {
    Ok(Note::decode(note)?.map(|note| note.start))
}
