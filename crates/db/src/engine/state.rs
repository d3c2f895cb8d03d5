//! What the writer and a reader process both have.

use super::quarantine::Quarantine;
use super::receipts::Receipts;
use super::tally::Tally;
use crate::options::Options;
use crate::order::Sequencer;
use crate::store::{Catalog, Versions};
use crate::warnings::Warnings;
use calico_collection::parallel::{Executor, contain};
use calico_pool::Pool;
use calico_pool::storage::Storage;
use calico_request::{Error, ErrorKind, Result};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

/// Covers the layouts of the log, the trees and the vector indexes. The last digit is the version.
const FORMAT: u64 = u64::from_be_bytes(*b"calico03");
/// Their tables and their logs mean the same today. Their collections are migrated.
const EARLIER_FORMATS: [&[u8; 8]; 2] = [b"calico01", b"calico02"];

pub(super) fn with_formats(pool: calico_pool::Options) -> calico_pool::Options {
    let earlier = EARLIER_FORMATS.map(|format| u64::from_be_bytes(*format));
    earlier.into_iter().fold(pool.format(FORMAT), calico_pool::Options::upgrade_from)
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
    pub executor: Executor,
    pub options: Options,
    pub pulse: Pulse,
    pub closing: AtomicBool,
    pub closed: AtomicBool,
    pub warnings: Arc<Warnings>,
    /// Why there are no more writes until reopening.
    pub failure: OnceLock<Error>,
    pub quarantine: Quarantine,
    /// Whether the log may hold something that was deleted or overwritten, as far as no object's remnants say so.
    pub log_has_remnants: AtomicBool,
    pub receipts: Receipts,
    pub tally: Tally,
    /// Tells this opening from all others, in any process.
    pub nonce: u64,
    /// Changes with each change to a collection's name or settings. It starts at the nonce.
    pub epoch: AtomicU64,
    /// Tells the clients of such a change.
    pub on_epoch: OnceLock<Box<dyn Fn() + Send + Sync>>,
}

impl State {
    pub fn new(
        storage: Arc<dyn Storage>,
        pool: Pool,
        options: Options,
        pulse: Pulse,
    ) -> Result<Self> {
        let warnings = Arc::<Warnings>::default();
        let catalog = Catalog::load(&pool, &options, warnings.clone())?;
        let versions = Versions::new(&pool, options.read_only);
        let (order, executor, closing, closed, failure, quarantine) = Default::default();
        let nonce = random()?;
        Ok(Self {
            storage,
            pool,
            catalog,
            versions,
            order,
            executor,
            options,
            pulse,
            closing,
            closed,
            warnings,
            failure,
            quarantine,
            log_has_remnants: false.into(),
            receipts: Receipts::default(),
            tally: Tally::default(),
            nonce,
            epoch: nonce.into(),
            on_epoch: OnceLock::new(),
        })
    }

    /// After a collection's name or settings may have changed, and before that call returns.
    pub fn announce(&self) {
        self.epoch.fetch_add(1, SeqCst);
        if let Some(tell) = self.on_epoch.get() {
            tell();
        }
    }

    #[inline]
    pub fn note_remnants_in_log(&self) {
        if !self.log_has_remnants.load(SeqCst) {
            self.log_has_remnants.store(true, SeqCst);
        }
    }

    pub fn warn(&self, warning: String) {
        self.warnings.push(warning);
    }

    #[inline]
    pub fn check_open(&self) -> Result<()> {
        if self.closed.load(SeqCst) { Err(closed()) } else { Ok(()) }
    }

    /// Whether new writes and checkpoints are taken.
    #[inline]
    pub fn check_running(&self) -> Result<()> {
        self.check_no_failure().and_then(|()| self.quarantine.check_empty())
    }

    /// Whether logged batches can still be applied, and objects dropped.
    #[inline]
    pub fn check_no_failure(&self) -> Result<()> {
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
        contain(work).inspect_err(|error| self.fail(error))
    }

    /// The same for work that can be tried again after a passing failure.
    #[inline]
    pub fn repeatable<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        contain(work).inspect_err(|error| {
            if !error.is_passing() {
                self.fail(error);
            }
        })
    }

    fn fail(&self, error: &Error) {
        if !error.is_quarantined() {
            let _ = self.failure.set(error.clone());
        }
    }
}

/// From the system, since a forked child repeats its parent's other random numbers.
pub(crate) fn random() -> Result<u64> {
    getrandom::u64()
        .map_err(|cause| Error::new(ErrorKind::Io, format!("cannot get a random number: {cause}")))
}

#[cold]
pub(crate) fn closed() -> Error {
    Error::new(ErrorKind::Closed, "the database is closed")
}
