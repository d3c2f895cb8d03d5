//! The one writer of a database: opening, checkpoints and closing.
//!
//! 1. A batch is logged before it is applied, and with `sync` it is durable before anyone sees it.
//! 2. A checkpoint names a log file, and holds every batch from before that file. It may hold any
//!    part of later batches, but then their records are durable too, and replay completes them.
//! 3. A checkpoint cuts only between two keys or rows, so every structure in it is sound.
//! 4. After a failure on the way to the disk there is no further write and no checkpoint, unless it was only
//!    for want of room or descriptors.

use super::pace::Pace;
use super::recovery::Replay;
use super::reserve::Reserve;
use super::state::{Pulse, State, with_formats};
use crate::error::{Error, ErrorKind, Result};
use crate::log::{self, Log, Start};
use crate::options::Options;
use crate::order::Pause;
use crate::store::drop_unfinished;
use calico_pool::storage::Storage;
use calico_pool::{Pages, Pool};
use parking_lot::{Mutex, MutexGuard};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

/// Locks are taken in this order: `creating` or `rebuilding`, the sequencer's pause, `checkpoints`.
pub(crate) struct Writer {
    pub state: Arc<State>,
    pub log: Log,
    pub pace: Pace,
    pub reserve: Reserve,
    /// A write may have made some collection's next index due.
    pub index_due: AtomicBool,
    /// Old files of the log are kept for readers.
    pub keeps_logs: AtomicBool,
    /// Held to create a collection.
    pub creating: Mutex<()>,
    /// Held while there are unfinished files.
    pub rebuilding: Mutex<()>,
    /// Held to take a checkpoint, or to keep one from being taken.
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
        let start = Start::from_note(&pool.note())?;
        drop_unfinished(&pool)?;
        let state = Arc::new(State::new(storage.clone(), pool, options, pulse)?);
        let mut replay = Replay::new(&state);
        let last = start
            .map(|start| {
                log::replay(&storage, start, |changes, bytes| replay.replay(changes, bytes))
            })
            .transpose()?;
        let replayed = replay.any;
        replay.finish();
        let log =
            reserve.spending(|| Log::start(storage.clone(), last.as_ref(), state.options.sync))?;
        let (index_due, keeps_logs, creating, rebuilding, checkpoints) = Default::default();
        let writer = Self {
            state,
            log,
            pace: Pace::new(),
            reserve,
            index_due,
            keeps_logs,
            creating,
            rebuilding,
            checkpoints,
        };
        if writer.state.failure.get().is_none() {
            // What was replayed is durable in the log, so the background can write its pages. But a new log
            // counts only once a checkpoint names it, and an old format must not get the records of a new one.
            if start.is_none() || writer.state.pool.is_upgrading() {
                writer.reserve.spending(|| writer.checkpoint_at_current_file())?;
            } else {
                let first = (!replayed).then(|| {
                    writer.check_room().and_then(|()| writer.checkpoint_at_current_file())
                });
                match first {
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

    /// Keeps commits and checkpoints out. Commits go on while this waits for a long checkpoint.
    pub fn alone(&self) -> (Pause<'_>, MutexGuard<'_, ()>) {
        loop {
            drop(self.checkpoints.lock());
            let pause = self.state.order.pause();
            if let Some(checkpoints) = self.checkpoints.try_lock_for(Duration::from_millis(50)) {
                return (pause, checkpoints);
            }
        }
    }

    fn checkpoint_start(&self) -> Result<Option<Start>> {
        Start::from_note(&self.state.pool.note())
    }

    /// Takes a checkpoint, unless nothing has been logged since the last.
    pub fn checkpoint_if_changed(&self, held: &MutexGuard<'_, ()>) -> Result<()> {
        self.check_writable()?;
        let now = self.log.position();
        let unchanged = now.bytes == 0
            && self.checkpoint_start()?.is_some_and(|start| start.file == now.start.file);
        if unchanged { Ok(()) } else { self.checkpoint(held) }
    }

    pub fn checkpoint(&self, _checkpoints: &MutexGuard<'_, ()>) -> Result<()> {
        self.state
            .repeatable(|| {
                if self.log.position().bytes > 0 {
                    self.log.rotate()?;
                }
                self.state.order.drain();
                self.state.versions.tidy(self.state.order.floor(), true)?;
                self.checkpoint_at_current_file()
            })
            .inspect_err(|_| self.pace.hurry())
    }

    /// Every batch in an earlier file of the log has been applied.
    pub fn checkpoint_at_current_file(&self) -> Result<()> {
        self.state.check_running()?;
        self.pace.reset();
        let (pool, begun, mut refusal) = (&self.state.pool, Instant::now(), None);
        let written = pool.checkpoint_with(|| {
            refusal = self.state.check_running().and_then(|()| self.log.flush()).err();
            let note = self.log.position().start.to_note();
            refusal
                .as_ref()
                .map_or(Ok(note), |error| Err(calico_pool::Error::Invalid(error.to_string())))
        });
        written.map_err(|error| refusal.unwrap_or(error.into()))?;
        self.pace.checkpoint_ended(
            begun.elapsed(),
            pool.files().iter().map(Pages::page_count).sum::<u64>() * 4096,
        );
        self.state.pulse.beat();
        self.remove_old_logs(false)
    }

    /// For a caller who keeps checkpoints out.
    pub fn remove_old_logs(&self, all: bool) -> Result<()> {
        let kept = self
            .checkpoint_start()?
            .map_or(Ok(false), |start| self.log.remove_old_files(start, all))?;
        self.keeps_logs.store(kept, SeqCst);
        Ok(())
    }

    pub fn close(&self) -> Result<()> {
        let state = &self.state;
        state.closing.store(true, SeqCst);
        let (_commits, checkpoints) = self.alone();
        let outcome = match state.failure.get().map(Error::kind) {
            _ if state.closed.load(SeqCst) => return Ok(()),
            // An interrupted batch was left unfinished. The next opening completes it.
            Some(ErrorKind::Interrupted) => self.log.flush(),
            Some(_) => self.log.flush().and(state.check_running()),
            None => {
                let checkpoint =
                    || self.check_room().and_then(|()| self.checkpoint_if_changed(&checkpoints));
                let written = state.versions.drop_before(u64::MAX, 0).and_then(|()| checkpoint());
                // The log has everything that a full disk leaves out.
                written
                    .or_else(|error| if error.is_passing() { self.log.flush() } else { Err(error) })
            }
        };
        state.closed.store(true, SeqCst);
        state.pool.close();
        outcome
    }
}
