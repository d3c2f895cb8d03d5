//! Committing a batch: lock its keys, log it, apply it.

use crate::catalog::{Identity, STRIPES};
use crate::engine::Engine;
use crate::error::{Error, ErrorKind, Result};
use crate::log::Record;
use parking_lot::{MutexGuard, RwLockReadGuard};
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;
use twox_hash::XxHash3_64;

const REPORT_EVERY: Duration = Duration::from_millis(50);

pub(crate) fn stripe_of(key: &[u8]) -> usize {
    XxHash3_64::oneshot(key) as usize % STRIPES
}

/// The stripes of one table or collection that a batch needs.
pub(crate) struct Claim {
    pub object: Arc<Identity>,
    stripes: [u64; STRIPES / 64],
}

impl Claim {
    pub fn new(object: Arc<Identity>) -> Self {
        Self { object, stripes: Default::default() }
    }

    pub fn add(&mut self, key: &[u8]) {
        let stripe = stripe_of(key);
        self.stripes[stripe / 64] |= 1 << (stripe % 64);
    }

    fn lock(&self) -> impl Iterator<Item = MutexGuard<'_, ()>> {
        let bits = |(word, &bits): (usize, &u64)| {
            let remaining =
                std::iter::successors(Some(bits), |bits| Some(bits & bits.wrapping_sub(1)));
            remaining
                .take_while(|&bits| bits != 0)
                .map(move |bits| 64 * word + bits.trailing_zeros() as usize)
        };
        self.stripes
            .iter()
            .enumerate()
            .flat_map(bits)
            .map(|stripe| self.object.stripes[stripe].lock())
    }
}

/// Proof that a batch's keys are locked.
pub(crate) struct Locked<'a> {
    _stripes: Vec<MutexGuard<'a, ()>>,
    _writing: RwLockReadGuard<'a, ()>,
}

/// What a commit on another thread shares with its caller.
#[derive(Default)]
pub(crate) struct Watch {
    /// The rows that have been added.
    pub rows: AtomicUsize,
    /// The caller has left, so closing the database need not wait for the rest.
    pub abandoned: AtomicBool,
    logged: AtomicBool,
}

impl Engine {
    /// `claims` are in the order of their objects' addresses, as every writer's are.
    pub fn lock<'a>(&'a self, claims: &'a [Claim]) -> Result<Locked<'a>> {
        let writing = self.writers.read();
        claims.iter().try_for_each(|claim| claim.object.check_exists())?;
        let stripes = claims.iter().flat_map(Claim::lock).collect();
        self.check_writable()?;
        Ok(Locked { _stripes: stripes, _writing: writing })
    }

    /// Gives the number of keys and rows that were deleted.
    pub fn commit(
        &self,
        _keys: &Locked<'_>,
        record: &mut Record,
        threads: usize,
        watch: &Watch,
    ) -> Result<usize> {
        if record.body().is_empty() {
            return Ok(0);
        }
        let _unapplied = self.state.critical(|| self.log.commit(record))?;
        watch.logged.store(true, SeqCst);
        self.state.critical(|| self.state.apply(record.body(), threads, watch))
    }

    /// Commits on another thread, and reports the rows added so far until `progress` asks to stop.
    /// The batch is then in the log, and so is completed all the same: in the background, or by the
    /// next opening.
    pub fn commit_watched(
        self: &Arc<Self>,
        claims: Vec<Claim>,
        mut record: Record,
        threads: usize,
        progress: &mut dyn FnMut(usize) -> ControlFlow<()>,
    ) -> Result<usize> {
        let (watch, (sender, receiver)) = (Arc::new(Watch::default()), channel());
        let (engine, shared) = (self.clone(), watch.clone());
        let work = move || {
            let outcome = engine
                .lock(&claims)
                .and_then(|keys| engine.commit(&keys, &mut record, threads, &shared));
            drop((engine, record));
            drop(sender.send(outcome));
        };
        std::thread::Builder::new()
            .spawn(work)
            .map_err(|cause| calico_pool::Error::io("start", "a thread", cause))?;
        loop {
            match receiver.recv_timeout(REPORT_EVERY) {
                Ok(outcome) => return outcome,
                Err(RecvTimeoutError::Disconnected) => {
                    return Err(Error::new(ErrorKind::Internal, "a commit's thread was lost"));
                }
                // Leaving before the batch has its place in the log could put it after the caller's next.
                Err(_)
                    if watch.logged.load(SeqCst)
                        && progress(watch.rows.load(SeqCst)).is_break() =>
                {
                    watch.abandoned.store(true, SeqCst);
                    return Err(interrupted());
                }
                Err(_) => {}
            }
        }
    }
}

pub(crate) fn interrupted() -> Error {
    Error::new(ErrorKind::Interrupted, "interrupted")
}
