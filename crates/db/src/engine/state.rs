//! What the writer and a reader process both have.

use crate::error::{Error, ErrorKind, Result};
use crate::options::Options;
use crate::order::Sequencer;
use crate::parallel::contain;
use crate::store::{Catalog, Versions};
use calico_pool::Pool;
use calico_pool::storage::Storage;
use parking_lot::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

/// Covers the layouts of the log, the trees and the vector indexes. The last digit is the version.
const FORMAT: u64 = u64::from_be_bytes(*b"calico02");
/// Whatever format 1 stores means the same in format 2, but for its lists, which are rebuilt.
const FORMAT_1: u64 = u64::from_be_bytes(*b"calico01");
/// Warnings beyond these are only logged, until someone takes the others.
const MAX_WARNINGS: usize = 100;

pub(super) fn with_formats(pool: calico_pool::Options) -> calico_pool::Options {
    pool.format(FORMAT).upgrade_from(FORMAT_1)
}

/// Tells the readers in the writer's own process of a commit at once. It is odd while any of them is up to date.
#[derive(Clone, Default)]
pub(crate) struct Pulse(Arc<AtomicU64>);

impl Pulse {
    #[inline]
    pub fn beat(&self) {
        let _ = self.0.fetch_update(SeqCst, SeqCst, |beats| (beats % 2 == 1).then_some(beats + 1));
    }

    /// What [`now`](Self::now) gives until the next beat.
    pub fn listen(&self) -> u64 {
        self.0.fetch_or(1, SeqCst) | 1
    }

    #[inline]
    pub fn now(&self) -> u64 {
        self.0.load(SeqCst)
    }
}

pub(crate) struct State {
    pub storage: Arc<dyn Storage>,
    pub pool: Pool,
    pub catalog: Catalog,
    pub versions: Versions,
    pub order: Sequencer,
    pub options: Options,
    pub pulse: Pulse,
    pub closing: AtomicBool,
    pub closed: AtomicBool,
    pub warnings: Mutex<Vec<String>>,
    pub failure: OnceLock<Error>,
}

impl State {
    pub fn new(
        storage: Arc<dyn Storage>,
        pool: Pool,
        options: Options,
        pulse: Pulse,
    ) -> Result<Self> {
        let (catalog, versions) =
            (Catalog::load(&pool, options.memory)?, Versions::new(&pool, options.read_only));
        let (order, closing, closed, warnings, failure) = Default::default();
        Ok(Self {
            storage,
            pool,
            catalog,
            versions,
            order,
            options,
            pulse,
            closing,
            closed,
            warnings,
            failure,
        })
    }

    pub fn warn(&self, warning: String) {
        ::log::warn!("{warning}");
        let mut warnings = self.warnings.lock();
        if warnings.len() < MAX_WARNINGS {
            warnings.push(warning);
        }
    }

    #[inline]
    pub fn check_open(&self) -> Result<()> {
        if self.closed.load(SeqCst) { Err(closed()) } else { Ok(()) }
    }

    #[inline]
    pub fn check_running(&self) -> Result<()> {
        let Some(cause) = self.failure.get() else { return Ok(self.pool.check_writable()?) };
        let kind = if cause.kind() == ErrorKind::Damaged {
            ErrorKind::Damaged
        } else {
            ErrorKind::Stopped
        };
        Err(Error::new(kind, format!("writing has stopped after an earlier failure: {cause}")))
    }

    /// Runs `work`, and stops all writing if it fails.
    #[inline]
    pub fn critical<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        contain(work).inspect_err(|error| drop(self.failure.set(error.clone())))
    }

    /// The same for work that can be tried again after a passing failure.
    #[inline]
    pub fn repeatable<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        contain(work).inspect_err(|error| {
            drop((!error.is_passing()).then(|| self.failure.set(error.clone())))
        })
    }
}

#[cold]
pub(crate) fn closed() -> Error {
    Error::new(ErrorKind::Closed, "the database is closed")
}
