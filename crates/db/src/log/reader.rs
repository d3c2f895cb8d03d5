//! Reading the log back, and telling a torn tail from damage.

use super::record::{BATCH, FIRST_RECORD, HEAD, HEADER, Header, LINK};
use super::{Start, failed, file_name};
use crate::error::{Error, Result};
use calico_pool::storage::{Access, Storage, StorageFile};
use std::io::ErrorKind;
use std::sync::Arc;

const WINDOW: usize = 1 << 20;

/// Calls `apply` with the changes of every whole batch from `start` on, in order. Small batches
/// are joined, so that their work can overlap.
pub(crate) fn replay(
    storage: &dyn Storage,
    mut start: Start,
    mut apply: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    let mut joined = Vec::new();
    loop {
        let mut file = Reader::open(storage, start)?
            .ok_or_else(|| damaged(storage, start, "it is missing".into()))?;
        file.check_length()?;
        let mut offset = FIRST_RECORD;
        let linked = loop {
            let Some(header) = file.header(offset)? else { break false };
            if header.kind != BATCH {
                break header.kind == LINK;
            }
            let body = file.bytes(offset + HEADER as u64, header.len as usize)?;
            if !header.covers(body) {
                break false;
            }
            if joined.len() + body.len() > WINDOW {
                apply(&std::mem::take(&mut joined))?;
            }
            if body.len() > WINDOW {
                apply(body)?
            } else {
                joined.extend_from_slice(body)
            }
            offset += header.record_size();
        };
        start.file += 1;
        if !linked {
            let goes_on = Reader::open(storage, start)?
                .map_or(Ok(false), |mut next| next.has_mark_above(0))?;
            if goes_on || file.has_mark_above(offset)? {
                return Err(damaged(
                    storage,
                    file.id,
                    format!("the record at byte {offset} is not what was synced"),
                ));
            }
            return apply(&joined);
        }
    }
}

fn damaged(storage: &dyn Storage, id: Start, reason: String) -> Error {
    calico_pool::Error::DamagedFile { file: storage.describe(&file_name(id.file)), reason }.into()
}

struct Reader<'a> {
    storage: &'a dyn Storage,
    id: Start,
    file: Arc<dyn StorageFile>,
    size: u64,
    window: Vec<u8>,
    window_start: u64,
}

impl<'a> Reader<'a> {
    fn open(storage: &'a dyn Storage, id: Start) -> Result<Option<Self>> {
        match storage
            .open(&file_name(id.file), Access::default())
            .and_then(|file| Ok((file.size()?, file)))
        {
            Ok((size, file)) => {
                Ok(Some(Self { storage, id, file, size, window: Vec::new(), window_start: 0 }))
            }
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(failed(storage, "open", file_name(id.file))(error)),
        }
    }

    /// The `len` bytes from `offset`, or as many as there are.
    fn bytes(&mut self, offset: u64, len: usize) -> Result<&[u8]> {
        let left = self.size.saturating_sub(offset) as usize;
        let len = len.min(left);
        if offset < self.window_start
            || offset + len as u64 > self.window_start + self.window.len() as u64
        {
            self.window = Vec::new();
            (self.window, self.window_start) = (vec![0; len.max(WINDOW).min(left)], offset);
            self.file.read_at(&mut self.window, offset).map_err(failed(
                self.storage,
                "read",
                file_name(self.id.file),
            ))?;
        }
        Ok(&self.window[(offset - self.window_start) as usize..][..len])
    }

    fn header(&mut self, offset: u64) -> Result<Option<Header>> {
        let id = self.id;
        Ok(Header::decode(self.bytes(offset, HEADER)?, id, offset))
    }

    fn check_length(&mut self) -> Result<()> {
        let had =
            self.header(0)?.filter(|head| head.kind == HEAD).map_or(FIRST_RECORD, |head| head.mark);
        match self.size >= had {
            true => Ok(()),
            false => Err(damaged(
                self.storage,
                self.id,
                format!("it had {had} bytes, and has {}", self.size),
            )),
        }
    }

    /// Whether any later record says that the byte at `offset` was durable.
    fn has_mark_above(&mut self, offset: u64) -> Result<bool> {
        for at in (offset.max(FIRST_RECORD)..self.size).step_by(8) {
            if self.header(at)?.is_some_and(|header| header.mark > offset) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
