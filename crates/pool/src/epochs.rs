//! Epochs: which changes may reach the disk, and whether anything may.
//!
//! A dirty page knows the epoch of its changes. Each [checkpoint](crate::checkpoint) ends one.

use crate::dirt::Dirt;
use crate::error::{Error, Result};
use crate::frames::OwnedFrame;
use crate::id::PageId;
use crate::sync::{AtomicU64, Gate, GatePass, Mutex};
use crate::translation::FileState;
use calico_os::Process;
use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};

/// Keeps a checkpoint from cutting through the changes made while it lives. Made by
/// [`Pool::operation`](crate::Pool::operation).
#[must_use = "the operation ends when this is dropped"]
pub struct Operation<'a>(#[expect(dead_code, reason = "held for its drop")] GatePass<'a>);

pub(crate) struct Epochs {
    /// The epoch of new changes.
    pub current: AtomicU64,
    /// The latest epoch whose changes may reach the disk: `current`, or the one before while a
    /// checkpoint runs, or 0 once writing has stopped.
    pub writable: AtomicU64,
    failure: OnceLock<Arc<Error>>,
    pub gate: Gate,
    pub staged: Mutex<BTreeMap<PageId, OwnedFrame>>,
    /// Why the running checkpoint was given up.
    pub spoiled: Mutex<Option<Error>>,
    process: Process,
}

impl Epochs {
    pub fn after(checkpoint: u64) -> Self {
        Self {
            current: AtomicU64::new(checkpoint + 1),
            writable: AtomicU64::new(checkpoint + 1),
            failure: OnceLock::new(),
            gate: Gate::default(),
            staged: Mutex::default(),
            spoiled: Mutex::default(),
            process: Process::current(),
        }
    }

    #[inline]
    pub fn current(&self) -> u64 {
        self.current.load(SeqCst)
    }

    #[inline]
    pub fn operation(&self) -> Operation<'_> {
        Operation(self.gate.pass())
    }

    pub fn may_write(&self, dirt: Dirt) -> bool {
        !dirt.is_clean() && dirt.epoch() <= self.writable.load(SeqCst)
    }

    /// Whether the file is dropped, and no checkpoint that is being written still holds it.
    pub fn is_discardable(&self, file: &FileState) -> bool {
        file.dropped().is_some_and(|epoch| epoch <= self.writable.load(SeqCst))
    }

    /// Whether a checkpoint is running, or writing has stopped.
    #[inline]
    pub fn is_behind(&self) -> bool {
        self.writable.load(SeqCst) != self.current()
    }

    /// Every change to the disk comes after this.
    pub fn check_not_stopped(&self) -> Result<()> {
        self.check_process().and_then(|()| self.check_no_failure())
    }

    pub fn check_no_failure(&self) -> Result<()> {
        self.failure.get().map_or(Ok(()), |cause| Err(Error::Stopped(cause.clone())))
    }

    pub fn stop_unless_passing(&self, cause: &Error) {
        if !cause.is_passing() {
            self.stop(cause);
        }
    }

    pub fn stop(&self, cause: &Error) {
        self.failure.get_or_init(|| Arc::new(cause.clone()));
        self.writable.store(0, SeqCst);
    }

    /// A forked child finds every entry zero, so all its reads and writes end up here. It shares
    /// the parent's files and rings, and must touch neither, nor wait for a lock of a thread it lacks.
    #[inline]
    pub fn check_process(&self) -> Result<()> {
        if self.process.is_current() { Ok(()) } else { Err(Error::Inherited) }
    }
}
