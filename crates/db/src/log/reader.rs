//! Reading one file of the log, perhaps while it is written, and telling a torn tail from damage.

use super::files::{Start, failed, file_name, old_file_name};
use super::record::{AWAITED, BATCH, FIRST_RECORD, HEAD, HEADER, Header, LINK};
use crate::log::was_refused;
use calico_pool::storage::{Access, Storage, StorageFile};
use calico_request::{Error, Result};
use std::io::ErrorKind;
use std::sync::Arc;

const WINDOW: usize = 1 << 20;
/// A reader that keeps up usually finds little, so it starts with this much.
const FIRST_WINDOW: usize = 16 << 10;

pub(crate) enum Next<'a> {
    /// The changes of a whole batch.
    Batch(&'a [u8]),
    /// The log goes on in the next file.
    Link,
    End,
}

pub(crate) struct Reader {
    storage: Arc<dyn Storage>,
    pub id: Start,
    pub(super) name: String,
    /// Whether a release of format 1 or 2 wrote it.
    pub(super) is_old: bool,
    pub(super) file: Arc<dyn StorageFile>,
    /// Where the next record is, and where to stop.
    pub(super) offset: u64,
    limit: u64,
    /// The highest mark so far.
    pub(super) durable: u64,
    pub size: u64,
    window: Vec<u8>,
    window_start: u64,
    /// The offset of an awaited batch that was passed over last time.
    deferred: u64,
}

impl Reader {
    /// Nothing if there is no such file.
    pub fn open(storage: &Arc<dyn Storage>, id: Start) -> Result<Option<Self>> {
        for (name, is_old) in [(file_name(id.file), false), (old_file_name(id.file), true)] {
            let opened =
                storage.open(&name, Access::default()).and_then(|file| Ok((file.size()?, file)));
            let (size, file) = match opened {
                Err(error) if error.kind() == ErrorKind::NotFound => continue,
                opened => opened.map_err(failed(&**storage, "open", name.clone()))?,
            };
            return Ok(Some(Self {
                storage: storage.clone(),
                id,
                name,
                is_old,
                file,
                offset: FIRST_RECORD,
                limit: u64::MAX,
                durable: FIRST_RECORD,
                size,
                window: Vec::new(),
                window_start: 0,
                deferred: 0,
            }));
        }
        Ok(None)
    }

    pub fn missing(storage: &dyn Storage, id: Start) -> Error {
        let reason = format!(
            "it is missing, and so is {}, its name in earlier releases",
            old_file_name(id.file)
        );
        damaged(storage, &file_name(id.file), reason)
    }

    /// The number of the last file that follows this one without a gap.
    pub fn newest(&self) -> Result<u64> {
        let mut file = self.id.file;
        while Self::open(&self.storage, Start { file: file + 1, ..self.id })?.is_some() {
            file += 1;
        }
        Ok(file)
    }

    /// Asks the writer to keep this file and the later ones.
    pub fn pin(&self) {
        self.file.pin();
    }

    fn look_again(&mut self) -> Result<()> {
        self.window = Vec::new();
        self.size = self.file.size().map_err(failed(&*self.storage, "read", self.name.clone()))?;
        Ok(())
    }

    /// The `len` bytes from `offset`, or as many as there are.
    pub(super) fn bytes(&mut self, offset: u64, len: usize) -> Result<&[u8]> {
        let left = self.size.saturating_sub(offset) as usize;
        let len = len.min(left);
        if offset < self.window_start
            || offset + len as u64 > self.window_start + self.window.len() as u64
        {
            let wanted = len.max((4 * self.window.len()).clamp(FIRST_WINDOW, WINDOW)).min(left);
            self.window.clear();
            self.window.shrink_to(wanted);
            self.window.resize(wanted, 0);
            self.window_start = offset;
            let read =
                self.file.read_at(&mut self.window, offset).inspect_err(|_| self.window.clear());
            read.map_err(failed(&*self.storage, "read", self.name.clone()))?;
        }
        Ok(&self.window[(offset - self.window_start) as usize..][..len])
    }

    fn header(&mut self, offset: u64) -> Result<Option<Header>> {
        let id = self.id;
        let header = Header::decode(self.bytes(offset, HEADER)?, id, offset);
        self.durable = self
            .durable
            .max(header.filter(|header| header.kind != HEAD).map_or(0, |header| header.mark));
        Ok(header)
    }

    pub fn next(&mut self) -> Result<Next<'_>> {
        loop {
            let at = self.offset;
            let header = match self.header(at)?.filter(|_| at < self.limit) {
                Some(header) if header.kind == LINK => return Ok(Next::Link),
                Some(header) if matches!(header.kind, BATCH | AWAITED) => header,
                _ => return Ok(Next::End),
            };
            let (start, len) = (at + HEADER as u64, header.len as usize);
            if !header.covers(self.bytes(start, len)?) {
                return Ok(Next::End);
            }
            self.offset += header.record_size();
            if !(self.is_old && was_refused(self.bytes(start, len)?)) {
                return self.bytes(start, len).map(Next::Batch);
            }
        }
    }

    /// Finds how far a writer has got, and makes [`next`](Self::next) stop there. A batch that awaits its sync is
    /// left for the next time. If it has none by then, or if `all` are wanted, its writer may be dead, and it
    /// is synced here.
    pub fn survey(&mut self, all: bool) -> Result<()> {
        self.look_again()?;
        let (mut end, mut awaited) = (self.offset, 0);
        while let Some(header) =
            self.header(end)?.filter(|header| matches!(header.kind, BATCH | AWAITED | LINK))
        {
            end += header.record_size();
            awaited = if header.kind == AWAITED { end } else { awaited };
            if header.kind == LINK {
                break;
            }
        }
        self.limit = end;
        // A seal here may be the only mark above the last batches. It cannot be read while the next record
        // overwrites it, and then those batches may have been acknowledged.
        let is_torn =
            self.header(end)?.is_none() && self.bytes(end, HEADER)?.iter().any(|&byte| byte != 0);
        if self.durable < awaited {
            if all || is_torn || std::mem::replace(&mut self.deferred, self.durable) == self.durable
            {
                // A file system that is mounted read-only may refuse, and has nothing to sync.
                let _ = self.file.sync();
            } else {
                self.limit = self.durable;
            }
        }
        Ok(())
    }

    pub fn check_length(&mut self) -> Result<()> {
        let had =
            self.header(0)?.filter(|head| head.kind == HEAD).map_or(FIRST_RECORD, |head| head.mark);
        self.look_again()?;
        match self.size >= had {
            true => Ok(()),
            false => Err(damaged(
                &*self.storage,
                &self.name,
                format!("it had {had} bytes, and has {}", self.size),
            )),
        }
    }

    /// After [`Next::End`]: checks that what follows is a torn tail, or is still being written.
    pub fn check_end(&mut self) -> Result<()> {
        let (at, next) = (self.offset, Start { file: self.id.file + 1, ..self.id });
        let goes_on = Self::open(&self.storage, next)?
            .map_or(Ok(false), |mut next| next.has_mark_above(0))?;
        if goes_on || self.has_mark_above(at)? {
            // A live writer has written this record before any mark above it.
            self.look_again()?;
            let limit = std::mem::replace(&mut self.limit, u64::MAX);
            if matches!(self.next()?, Next::End) {
                return Err(damaged(
                    &*self.storage,
                    &self.name,
                    format!("the record at byte {at} is not what was synced"),
                ));
            }
            (self.offset, self.limit) = (at, limit);
        }
        Ok(())
    }

    /// Whether any later record says that the byte at `offset` was durable.
    fn has_mark_above(&mut self, offset: u64) -> Result<bool> {
        let id = self.id;
        for at in (offset.max(FIRST_RECORD)..self.size).step_by(8) {
            if Header::decode(self.bytes(at, HEADER)?, id, at)
                .is_some_and(|header| header.mark > offset)
            {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

fn damaged(storage: &dyn Storage, name: &str, reason: String) -> Error {
    calico_pool::Error::DamagedFile { file: storage.describe(name), reason }.into()
}
