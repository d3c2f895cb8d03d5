//! Snapshots and transactions while they last.

use super::state::State;
use crate::order::{ObjectId, Sight};
use crate::view::Pending;
use calico_pool::Hold;
use calico_request::{Error, ErrorKind, Result};
use parking_lot::{Mutex, MutexGuard};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// An open snapshot, for which versions are kept until it ends.
pub(crate) struct Moment {
    state: Arc<State>,
    pub(super) sight: Arc<Sight>,
    /// In a reader process: its fresh starts before this.
    pub(super) era: u64,
    /// In a reader process: keeps the writer from erasing what it needs.
    hold: Mutex<Option<Arc<Hold>>>,
    ended: AtomicBool,
}

impl Moment {
    pub(super) fn open(
        state: &Arc<State>,
        only: Option<ObjectId>,
        era: u64,
        hold: Option<Arc<Hold>>,
    ) -> Self {
        Self {
            state: state.clone(),
            sight: state.order.open(only),
            era,
            hold: hold.into(),
            ended: false.into(),
        }
    }

    /// Says whether it was still open.
    pub fn end(&self) -> bool {
        let open = !self.ended.swap(true, SeqCst);
        // A forked child may find the sequencer locked by a thread that it lacks.
        if open && self.state.pool.check_process().is_ok() {
            self.state.order.close(&self.sight);
            *self.hold.lock() = None;
        }
        open
    }

    #[inline]
    pub fn check_open(&self) -> Result<()> {
        if self.ended.load(SeqCst) { Err(ended()) } else { Ok(()) }
    }
}

#[cold]
pub(crate) fn ended() -> Error {
    Error::new(ErrorKind::Closed, "the snapshot or transaction has ended")
}

impl Drop for Moment {
    fn drop(&mut self) {
        self.end();
    }
}

pub(crate) struct Session {
    pub moment: Moment,
    /// Only a transaction has this.
    pub pending: Option<Mutex<Pending>>,
}

impl Session {
    /// What a transaction has done so far, for adding a write to it.
    pub fn for_writing(&self) -> Result<MutexGuard<'_, Pending>> {
        let pending = self
            .pending
            .as_ref()
            .ok_or_else(|| Error::new(ErrorKind::ReadOnly, "a snapshot cannot be changed"))?
            .lock();
        self.moment.check_open().map(|()| pending)
    }
}
