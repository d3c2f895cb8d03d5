//! Appending to the log, with group commit: whoever finds no sync running starts one for all who wait.
//!
//! Records are written under one lock, so a process that is killed leaves no gap before one that it has
//! acknowledged. That lock is never held across a call into the pool, so a checkpoint can always take it.

use super::files::{self, Start, failed, file_name};
use super::reader::Reader;
use super::record::{AWAITED, BATCH, FIRST_RECORD, HEAD, HEADER, Header, LINK, SEAL};
use super::resume;
use super::tail::{Groundwork, Position, STEP, Tail};
use crate::log::Record;
use calico_pool::storage::{Access, Storage};
use calico_request::{Error, Result};
use parking_lot::{Condvar, Mutex, MutexGuard};
use std::io;
use std::sync::Arc;

/// How often the thread that is to sync first lets others have its processor.
const BOARDING: usize = 4;
/// The most that is kept of old files for readers, besides the latest.
const KEPT_BYTES: u64 = 256 << 20;

/// Every commit changes it, so it shares no cache line with what calls only read.
#[repr(align(128))]
pub(crate) struct Log {
    storage: Arc<dyn Storage>,
    sync: bool,
    tail: Mutex<Tail>,
    synced: Condvar,
}

impl Log {
    /// Starts the file after the `last` that was replayed, or else the first of a new log.
    pub fn start(storage: Arc<dyn Storage>, last: Option<&Reader>, sync: bool) -> Result<Self> {
        // One that never got a record is wiped and used again, so that opening a full disk often costs nothing.
        let unused = last.filter(|last| {
            !last.is_old && last.offset == FIRST_RECORD && last.size == 2 * FIRST_RECORD
        });
        let next =
            |last: &Reader| Start { file: last.id.file + u64::from(unused.is_none()), ..last.id };
        let id = last.map_or_else(|| Start { salt: fastrand::u64(..), file: 1 }, next);
        // Nothing links to these, so they have no records.
        for (number, name) in files::list(&*storage)? {
            if number > last.map_or(0, |last| last.id.file) {
                storage.remove(&name).map_err(failed(&*storage, "remove", name))?;
            }
        }
        let tail = Mutex::new(Tail::create(&*storage, id)?);
        last.filter(|_| unused.is_none()).map_or(Ok(()), |last| resume::link(&*storage, last))?;
        Ok(Self { storage, sync, tail, synced: Condvar::new() })
    }

    /// Writes a batch. If the failure is passing, the log is as it was.
    #[inline]
    pub fn append(&self, body: &Record) -> Result<Position> {
        let header = Header::new(if self.sync { AWAITED } else { BATCH }, body);
        let mut tail = self.tail.lock();
        self.write(&mut tail, header, body)?;
        tail.changes += body.changes() as u64;
        tail.waiting.0 = tail.waiting.0.saturating_add(1);
        let (position, groundwork) = (tail.position(), tail.groundwork());
        drop(tail);
        groundwork.into_iter().for_each(Groundwork::run);
        Ok(position)
    }

    #[inline]
    fn write(&self, tail: &mut Tail, header: Header, body: &[u8]) -> Result<()> {
        tail.failure.clone().map_or(Ok(()), Err)?;
        let written =
            tail.write(header, body, !self.sync).map_err(|cause| self.error("write", tail, cause));
        written.inspect_err(|error| match error.is_passing() {
            true => tail.trim(),
            false => tail.failure = Some(error.clone()),
        })
    }

    /// Makes every record so far durable.
    pub fn flush(&self) -> Result<()> {
        self.sync_to(self.position())
    }

    pub fn sync_to(&self, position: Position) -> Result<()> {
        let tail = &mut self.tail.lock();
        while tail.id.file == position.start.file && tail.durable < FIRST_RECORD + position.bytes {
            if let Some(failure) = tail.failure.clone().filter(|_| tail.sync_failed) {
                return Err(failure);
            } else if tail.syncing {
                self.synced.wait(tail);
            } else {
                tail.syncing = true;
                // While commits come from many threads, those that are ready to run get on board first.
                for _ in 0..if tail.waiting.1 && self.sync { BOARDING } else { 0 } {
                    MutexGuard::unlocked(tail, std::thread::yield_now);
                }
                let (file, end, size) = (tail.file.clone(), tail.end, tail.size);
                tail.waiting = (0, tail.waiting.0 > 1);
                let outcome = MutexGuard::unlocked(tail, || file.sync());
                tail.syncing = false;
                self.after_sync(tail, outcome, end, size);
            }
        }
        Ok(())
    }

    fn after_sync(&self, tail: &mut Tail, outcome: io::Result<()>, end: u64, size: u64) {
        self.synced.notify_all();
        tail.syncs += 1;
        if let Err(cause) = outcome {
            (tail.failure, tail.sync_failed) = (Some(self.error("sync", tail, cause)), true);
            // These writers are told that they failed, so try to keep their records from being replayed.
            if self.sync {
                let _ = tail.file.write_at(&[0; HEADER], tail.durable);
            }
            return;
        }
        tail.durable = end;
        let mut marked =
            tail.file.write_at(&Header::new(SEAL, &[]).encode(tail.id, tail.end, end), tail.end);
        if size > std::mem::replace(&mut tail.vouched, size) {
            marked = marked.and_then(|()| {
                tail.file.write_at(&Header::new(HEAD, &[]).encode(tail.id, 0, size), 0)
            });
        }
        if let Some(error) = marked
            .err()
            .map(|cause| self.error("write", tail, cause))
            .filter(|error| !error.is_passing())
        {
            tail.failure.get_or_insert(error);
        }
    }

    pub fn position(&self) -> Position {
        self.tail.lock().position()
    }

    pub fn is_locked(&self) -> bool {
        self.tail.is_locked()
    }

    pub fn syncs(&self) -> u64 {
        self.tail.lock().syncs
    }

    /// Whether a reader process has come as far as the current file.
    pub fn has_readers(&self) -> bool {
        let file = self.tail.lock().file.clone();
        file.is_pinned()
    }

    /// Goes on in a new file. One thread at a time may do this.
    pub fn rotate(&self) -> Result<()> {
        let current = self.position().start;
        let mut next = Tail::create(&*self.storage, Start { file: current.file + 1, ..current })?;
        // Writers wait only for the second sync, which the first has left little to do.
        self.flush()?;
        let mut tail = self.tail.lock();
        while tail.syncing {
            self.synced.wait(&mut tail);
        }
        self.write(&mut tail, Header::new(LINK, &[]), &[])?;
        let (outcome, end, size) = (tail.file.sync(), tail.end, tail.size);
        self.after_sync(&mut tail, outcome, end, size);
        tail.failure.clone().map_or(Ok(()), Err)?;
        next.syncs = tail.syncs;
        *tail = next;
        Ok(())
    }

    /// Removes the files before `start`, which a checkpoint has made unnecessary: `all`, or those that no
    /// reader needs. Says whether any are left.
    pub fn remove_old_files(&self, start: Start, all: bool) -> Result<bool> {
        let (storage, mut files) = (&*self.storage, files::list(&*self.storage)?);
        files.retain(|&(number, _)| number < start.file);
        let open = |name: &str| storage.open(name, Access::default());
        // Small files count for more, which bounds their number.
        let size = |(_, name): &(u64, String)| {
            open(name).and_then(|file| file.size()).unwrap_or(0).max(STEP)
        };
        for (at, (_, name)) in files.iter().enumerate() {
            if !all
                && open(name).map_or(true, |file| file.is_pinned())
                && files[at..files.len() - 1].iter().map(size).sum::<u64>() <= KEPT_BYTES
            {
                return Ok(true);
            }
            storage.remove(name).map_err(failed(storage, "remove", name.clone()))?;
        }
        Ok(false)
    }

    fn error(&self, action: &'static str, tail: &Tail, cause: io::Error) -> Error {
        failed(&*self.storage, action, file_name(tail.id.file))(cause)
    }
}
