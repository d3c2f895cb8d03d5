//! The parts of an open database, recovery, checkpoints and closing.
//!
//! 1. A batch is logged before it is applied, and with `sync` it is durable before anyone sees it.
//! 2. A checkpoint names a log file, and holds every batch from before that file. It may hold any
//!    part of later batches, but then their records are durable too, and replay completes them.
//! 3. A checkpoint cuts only between two keys or rows, so every structure in it is sound.
//! 4. After any failure on the way to the disk there is no further write and no checkpoint.

use crate::catalog::Catalog;
use crate::checkpointer::Pace;
use crate::error::{Error, ErrorKind, Result};
use crate::log::{self, Log, Start};
use crate::options::Options;
use crate::parallel::contain;
use calico_pool::Pool;
use calico_pool::storage::Storage;
use parking_lot::{Mutex, MutexGuard, RwLock, RwLockWriteGuard};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

/// Covers the layouts of the log, the trees and the vector indexes. The last digit is the version.
const FORMAT: u64 = u64::from_be_bytes(*b"calico02");
/// Whatever format 1 stores means the same in format 2, but for its lists, which are rebuilt.
const FORMAT_1: u64 = u64::from_be_bytes(*b"calico01");
/// Warnings beyond these are only logged, until someone takes the others.
const MAX_WARNINGS: usize = 100;

/// The stored state, which is all that applying a batch needs.
pub(crate) struct State {
    pub pool: Pool,
    pub catalog: Catalog,
    pub pace: Pace,
    pub closing: AtomicBool,
    /// Changes come from the log, not from a writer.
    pub replaying: bool,
    /// A write may have made some collection's next index due.
    pub index_due: AtomicBool,
    pub warnings: Mutex<Vec<String>>,
    failure: OnceLock<Error>,
}

impl State {
    pub fn warn(&self, warning: String) {
        ::log::warn!("{warning}");
        let mut warnings = self.warnings.lock();
        if warnings.len() < MAX_WARNINGS {
            warnings.push(warning);
        }
    }

    pub fn check_running(&self) -> Result<()> {
        self.failure.get().map_or_else(
            || Ok(self.pool.check_writable()?),
            |cause| {
                let kind = if cause.kind() == ErrorKind::Damaged {
                    ErrorKind::Damaged
                } else {
                    ErrorKind::Stopped
                };
                Err(Error::new(
                    kind,
                    format!("writing has stopped after an earlier failure: {cause}"),
                ))
            },
        )
    }

    /// Runs `work`, and stops all writing if it fails.
    pub fn critical<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        contain(work).inspect_err(|error| drop(self.failure.set(error.clone())))
    }

    /// Runs a change that no checkpoint may cut through. If it fails, writing has stopped by the
    /// time that a checkpoint could begin.
    #[inline]
    pub fn operation<T>(&self, change: impl FnOnce() -> Result<T>) -> Result<T> {
        let _operation = self.pool.operation();
        self.critical(change)
    }
}

/// Locks are taken in this order: `creating` or `rebuilding`, `writers`, `checkpoints`, stripes.
pub(crate) struct Engine {
    pub state: State,
    pub log: Log,
    pub options: Options,
    /// Held to create a collection.
    pub creating: Mutex<()>,
    /// Held while there are unfinished files.
    pub rebuilding: Mutex<()>,
    /// Shared by commits, and exclusive for maintenance.
    pub writers: RwLock<()>,
    /// Held to take a checkpoint, or to keep one from being taken.
    pub checkpoints: Mutex<()>,
    closed: AtomicBool,
}

impl Engine {
    /// Opens the pool, which returns to its last checkpoint, and replays the log from there.
    pub fn open(
        storage: Arc<dyn Storage>,
        options: Options,
        pool: calico_pool::Options,
    ) -> Result<Self> {
        let pool = Pool::with_storage(
            storage.clone(),
            pool.format(FORMAT).upgrade_from(FORMAT_1).create(options.create && !options.read_only),
        )?;
        let start = Start::from_note(&pool.note())?;
        crate::unfinished::drop_all(&pool)?;
        let catalog = Catalog::load(&pool, options.memory)?;
        let mut state = State {
            pool,
            catalog,
            pace: Pace::default(),
            closing: false.into(),
            replaying: true,
            index_due: false.into(),
            warnings: Mutex::default(),
            failure: OnceLock::new(),
        };
        if let Some(start) = start {
            log::replay(&*storage, start, |changes| state.replay(changes, options.threads))?;
        }
        state.replaying = false;
        let log = Log::start(
            storage,
            start.map_or_else(|| fastrand::u64(..), |start| start.salt),
            options.sync,
        )?;
        let (creating, rebuilding, writers, checkpoints) = Default::default();
        let engine = Self {
            state,
            log,
            options,
            creating,
            rebuilding,
            writers,
            checkpoints,
            closed: false.into(),
        };
        if engine.state.failure.get().is_none() {
            engine.checkpoint_at_current_file()?;
        }
        Ok(engine)
    }

    #[inline]
    pub fn check_open(&self) -> Result<()> {
        if self.closed.load(SeqCst) {
            Err(Error::new(ErrorKind::Closed, "the database is closed"))
        } else {
            Ok(())
        }
    }

    pub fn check_writable(&self) -> Result<()> {
        self.check_open()?;
        if self.options.read_only {
            return Err(Error::new(ErrorKind::ReadOnly, "the database is open read-only"));
        }
        self.state.check_running()
    }

    /// Keeps writers and checkpoints out. Writers go on while this waits for a long checkpoint or a backup.
    pub fn alone(&self) -> (RwLockWriteGuard<'_, ()>, MutexGuard<'_, ()>) {
        loop {
            drop(self.checkpoints.lock());
            let writers = self.writers.write();
            if let Some(checkpoints) = self.checkpoints.try_lock_for(Duration::from_millis(50)) {
                return (writers, checkpoints);
            }
        }
    }

    /// Takes a checkpoint, unless nothing has been logged since the last.
    pub fn checkpoint_if_changed(&self, held: &MutexGuard<'_, ()>) -> Result<()> {
        self.check_open().and(self.state.check_running())?;
        if self.log.position().1 > 0 { self.checkpoint(held) } else { Ok(()) }
    }

    pub fn checkpoint(&self, _checkpoints: &MutexGuard<'_, ()>) -> Result<()> {
        self.state.critical(|| {
            self.log.rotate()?;
            self.checkpoint_at_current_file()
        })
    }

    /// Every batch in an earlier file of the log has been applied.
    pub fn checkpoint_at_current_file(&self) -> Result<()> {
        self.state.check_running()?;
        self.state.pace.reset();
        let mut refusal = None;
        let written = self.state.pool.checkpoint_with(|| {
            refusal = self.state.check_running().and_then(|()| self.log.flush()).err();
            let note = self.log.position().0.to_note();
            refusal
                .as_ref()
                .map_or(Ok(note), |error| Err(calico_pool::Error::Invalid(error.to_string())))
        });
        written.map_err(|error| refusal.unwrap_or(error.into()))?;
        self.log.remove_old_files()
    }

    pub fn close(&self) -> Result<()> {
        self.state.closing.store(true, SeqCst);
        let (_writers, checkpoints) = self.alone();
        let outcome = match self.state.failure.get().map(Error::kind) {
            _ if self.closed.load(SeqCst) => return Ok(()),
            // An interrupted batch was left unfinished. The next opening completes it.
            Some(ErrorKind::Interrupted) => self.log.flush(),
            Some(_) if self.options.read_only => Ok(()),
            Some(_) => self.log.flush().and(self.state.check_running()),
            None => self.checkpoint_if_changed(&checkpoints),
        };
        self.closed.store(true, SeqCst);
        self.state.pool.close();
        outcome
    }
}
