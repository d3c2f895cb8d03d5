//! The one writer of a database: opening and closing.
//!
//! 1. A batch is logged before it is applied, and with `sync` it is durable before anyone sees it.
//! 2. After a failure on the way to the disk there is no further write and no checkpoint, unless it was only
//!    for want of room or descriptors.
//! 3. Only closing holds up all commits. Other long work pauses those of its own table or collection.

use super::checkpoint::Wait;
use super::note::Note;
use super::pace::Pace;
use super::recovery::Replay;
use super::reserve::Reserve;
use super::state::{Pulse, State, with_formats};
use super::upgrade;
use crate::log::{self, Log};
use crate::options::Options;
use crate::order::Sight;
use crate::store::{Object, drop_unfinished};
use calico_pool::Pool;
use calico_pool::storage::Storage;
use calico_request::{Error, ErrorKind, Result};
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// The snapshots of this process for which a compaction has had to leave versions.
pub(crate) struct AwaitedSnapshots {
    /// Marks the versions that there were.
    pub mark: u64,
    /// Those that were open then, and still were at the last look.
    pub sights: Vec<Arc<Sight>>,
    /// Whether earlier checkpoints were left for a reader process as well.
    pub for_readers: bool,
}

/// Locks are taken in this order: a collection's `rebuilding`, a pause of its commits, `erasure`, `naming`,
/// `checkpoints`.
pub(crate) struct Writer {
    pub state: Arc<State>,
    pub log: Log,
    pub pace: Pace,
    pub reserve: Reserve,
    /// Old files of the log are kept for readers.
    pub keeps_logs: AtomicBool,
    /// Whether a compaction has had to leave something for a snapshot, in any process. Checkpoints save this.
    pub is_erasing: AtomicBool,
    /// Whether the next checkpoint has something to save even if the log is empty.
    pub has_unlogged_pages: AtomicBool,
    /// Held to erase.
    pub erasure: Mutex<Option<AwaitedSnapshots>>,
    /// Held to create, rename or drop a table or a collection.
    pub naming: Mutex<()>,
    /// Held to start a file of the log, to remove one, and while the pool takes a checkpoint.
    pub checkpoints: Mutex<()>,
}

impl Writer {
    /// Opens the pool, which returns to its last checkpoint, and replays the log from there.
    pub fn open(
        storage: Arc<dyn Storage>,
        options: Options,
        pool: calico_pool::Options,
        pulse: Pulse,
    ) -> Result<Self> {
        let (reserve, pool) =
            (Reserve::new(storage.clone()), with_formats(pool).create(options.create));
        let pool = reserve.spending(|| Ok(Pool::with_storage(storage.clone(), pool.clone())?))?;
        let note = Note::decode(&pool.note())?;
        drop_unfinished(&pool)?;
        let state = Arc::new(State::new(storage.clone(), pool, options, pulse)?);
        let (mut replay, mut last) = (Replay::new(&state), None);
        upgrade::migrate(&state)?;
        if let Some(note) = &note {
            note.restore(&state.catalog.identities());
            state.receipts.restore(&note.receipts);
            last = Some(log::replay(&storage, note.start, |changes, bytes| {
                replay.replay(changes, bytes)
            })?);
        }
        let replayed = replay.any;
        upgrade::check_migrated(&state)?;
        replay.finish()?;
        let log =
            reserve.spending(|| Log::start(storage.clone(), last.as_ref(), state.options.sync))?;
        let (keeps_logs, erasure, naming, checkpoints) = Default::default();
        let writer = Self {
            state,
            log,
            pace: Pace::new(),
            reserve,
            keeps_logs,
            has_unlogged_pages: false.into(),
            is_erasing: note.as_ref().is_some_and(|note| note.is_erasing).into(),
            erasure,
            naming,
            checkpoints,
        };
        if writer.state.check_running().is_ok() {
            let save = || writer.save(writer.log.position().start);
            // What was replayed is durable in the log, so the background can write its pages. But a new log
            // counts only once a checkpoint names it, and an old format must not get the records of a new one.
            if note.is_none() || writer.state.pool.is_upgrading() {
                writer.reserve.spending(save)?;
            } else {
                match (!replayed).then(|| writer.check_room().and_then(|()| save())) {
                    Some(Err(error)) if !error.is_passing() => return Err(error),
                    Some(Ok(())) => {}
                    _ => writer.pace.hurry(),
                }
            }
            let _ = writer.reserve.restore();
        }
        Ok(writer)
    }

    #[inline]
    pub fn check_writable(&self) -> Result<()> {
        self.state.check_open().and_then(|()| self.state.check_running())
    }

    /// Gives the disk's error if it is too full for anything but deleting.
    #[inline]
    pub fn check_room(&self) -> Result<()> {
        self.reserve.restore().and_then(|()| Ok(self.state.pool.check_room()?))
    }

    /// Long work that writes unlogged pages calls this often, and stops if it fails.
    pub fn check_may_go_on(&self) -> Result<()> {
        self.check_writable()?;
        self.check_room()?;
        if self.state.closing.load(SeqCst) { Err(Error::interrupted()) } else { Ok(()) }
    }

    pub fn close(&self) -> Result<()> {
        let state = &self.state;
        state.closing.store(true, SeqCst);
        let _commits = state.order.pause(None);
        let mut checkpoints = self.checkpoints.lock();
        let outcome = match state.check_running() {
            _ if state.closed.load(SeqCst) => return Ok(()),
            // An interrupted batch was left unfinished. The next opening completes it.
            Err(_) if state.failure.get().map(Error::kind) == Some(ErrorKind::Interrupted) => {
                self.log.flush()
            }
            Err(error) => self.log.flush().and(Err(error)),
            Ok(()) => {
                state.catalog.collections.open_ones().iter().for_each(|object| object.retire());
                let written = state.versions.drop_before(u64::MAX, 0).and_then(|()| {
                    self.check_room()?;
                    self.checkpoint_holding(&mut checkpoints, Wait::ForAll)?;
                    if self.is_erasing.load(SeqCst) {
                        self.forget_earlier_checkpoints(&checkpoints)?;
                    }
                    Ok(())
                });
                // The log has everything that a full disk leaves out.
                written
                    .or_else(|error| if error.is_passing() { self.log.flush() } else { Err(error) })
            }
        };
        state.closed.store(true, SeqCst);
        state.pool.close();
        state.executor.close();
        outcome
    }
}
