//! The file that the log is being written to.

use super::files::{Start, failed, file_name};
use super::record::{FIRST_RECORD, HEADER, Header, LINK};
use calico_pool::storage::{Access, Mapping, Storage, StorageFile};
use calico_request::{Error, Result};
use parking_lot::{ArcMutexGuard, Mutex, RawMutex};
use std::io;
use std::sync::Arc;

/// The file grows in steps of zeros, up to this size. Syncing bytes that already have their place spares the
/// file system a journal commit of its own. Without `sync`, each whole step is mapped, which saves system calls.
pub(super) const STEP: u64 = 256 << 10;
static ZEROS: [u8; STEP as usize] = [0; STEP as usize];
/// A record up to this size is copied so that it can be written in one call.
const SMALL: usize = 32 << 10;
/// The offset of a step, and its mapping if the storage gave one.
type Step = (u64, Option<Box<dyn Mapping>>);

pub(super) struct Tail {
    pub id: Start,
    pub file: Arc<dyn StorageFile>,
    pub end: u64,
    pub changes: u64,
    pub durable: u64,
    pub size: u64,
    /// The step that was last to be mapped.
    step: Step,
    /// The one after it, while it is being made and once it is in the file.
    coming: Option<Arc<Mutex<Option<Step>>>>,
    ready: Option<Step>,
    buffer: Vec<u8>,
    /// The size that the head gives.
    pub vouched: u64,
    pub syncing: bool,
    pub syncs: u64,
    /// The batches since the last sync began, and whether that one was shared.
    pub waiting: (u32, bool),
    /// Stops appends. Records before it can still be synced, unless a sync is what failed.
    pub failure: Option<Error>,
    pub sync_failed: bool,
}

/// A file of the log, and how much it has.
#[derive(Clone, Copy)]
pub(crate) struct Position {
    pub start: Start,
    pub bytes: u64,
    pub changes: u64,
}

impl Tail {
    pub fn create(storage: &dyn Storage, id: Start) -> Result<Self> {
        let (name, start) = (file_name(id.file), FIRST_RECORD);
        // Its first records get their room now, so that a full disk shows before anything links to it.
        let created = storage.open(&name, Access::default().with_create(true));
        let created =
            created.and_then(|file| file.write_at(&ZEROS[..2 * start as usize], 0).map(|()| file));
        let file = created.map_err(failed(storage, "create", name.clone()))?;
        file.sync().and_then(|()| storage.sync_names()).map_err(failed(storage, "sync", name))?;
        let (step, buffer, failure) = ((0, None), Vec::new(), None);
        Ok(Self {
            id,
            file,
            end: start,
            changes: 0,
            durable: start,
            size: 2 * start,
            step,
            coming: None,
            ready: None,
            buffer,
            vouched: start,
            syncing: false,
            syncs: 0,
            waiting: (0, false),
            failure,
            sync_failed: false,
        })
    }

    pub fn position(&self) -> Position {
        Position { start: self.id, bytes: self.end - FIRST_RECORD, changes: self.changes }
    }

    /// The next step's, once the last is mapped.
    #[inline]
    pub fn groundwork(&mut self) -> Option<Groundwork> {
        (self.coming.is_none() && self.step.1.is_some() && self.step.0 + STEP == self.size).then(
            || Groundwork {
                file: self.file.clone(),
                offset: self.size,
                result: self.coming.insert(Arc::default()).lock_arc(),
            },
        )
    }

    /// Gives back what a write that failed has got of the disk's last room.
    pub fn trim(&mut self) {
        drop(self.coming.take().map(|coming| coming.lock().take()));
        let _ = self.file.resize(self.size);
    }

    /// Makes room for a seal after a record that ends at `end`, and for more records if it is `small`.
    #[cold]
    fn grow(&mut self, end: u64, small: bool) -> io::Result<()> {
        let (least, from) = (end + HEADER as u64, if small { self.size } else { end });
        let ample = least.next_multiple_of(self.size.next_power_of_two().min(STEP));
        let fill = |to: u64| {
            let write = |at: u64| self.file.write_at(&ZEROS[..STEP.min(to - at) as usize], at);
            (from..to).step_by(STEP as usize).try_for_each(write).map(|()| to)
        };
        let size = if small { fill(ample).or_else(|_| fill(least)) } else { fill(least) }?;
        self.size = if small { size } else { self.size };
        Ok(())
    }

    #[inline]
    pub fn write(&mut self, header: Header, body: &[u8], mapped: bool) -> io::Result<()> {
        let (at, end, small) = (self.end, self.end + header.record_size(), body.len() <= SMALL);
        let (head, step) = (header.encode(self.id, at, self.durable), at / STEP * STEP);
        if end + HEADER as u64 > self.size
            && let Some(ready) = self.coming.take().and_then(|coming| coming.lock().take())
        {
            (self.size, self.ready) = (ready.0 + STEP, Some(ready));
        }
        if end + HEADER as u64 > self.size {
            self.grow(end, small)?;
        }
        if mapped && self.step.0 != step && step + STEP <= self.size && small {
            self.step = self
                .ready
                .take_if(|ready| ready.0 == step)
                .unwrap_or_else(|| (step, self.file.map(step, STEP as usize)));
        }
        match &mut self.step {
            // A link here is another writer's. The plain write below then fails, and says so.
            (start, Some(mapping))
                if *start == step
                    && end <= step + STEP
                    && u32::from(mapping.byte((at - step) as usize)) != LINK =>
            {
                mapping.write((at - step) as usize + HEADER, body);
                mapping.write((at - step) as usize, &head);
            }
            _ if small => {
                self.buffer.clear();
                self.buffer.extend(head.iter().chain(body));
                self.file.write_at(&self.buffer, at)?;
            }
            _ => self
                .file
                .write_at(body, at + HEADER as u64)
                .and_then(|()| self.file.write_at(&head, at))?,
        }
        (self.end, self.size) = (end, self.size.max(end + HEADER as u64));
        Ok(())
    }
}

/// The job of adding a step to a file, which is done without the log's lock. Whoever needs the file to grow
/// waits for it.
pub(super) struct Groundwork {
    file: Arc<dyn StorageFile>,
    offset: u64,
    result: ArcMutexGuard<RawMutex, Option<Step>>,
}

impl Groundwork {
    /// If this fails, so will the write that needs the room.
    pub fn run(mut self) {
        let written = self.file.write_at(&ZEROS, self.offset).ok();
        *self.result = written.map(|()| (self.offset, self.file.map(self.offset, STEP as usize)));
    }
}
