//! Finding a moment between a reader process's calls, for moving to a newer checkpoint.
//!
//! New calls are held back while the running ones end. How long that takes is not known, and one very long call
//! should not stop all others. So each attempt waits twice as long as the last that failed, and then rests.

use parking_lot::{Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard};
use std::time::{Duration, Instant};

const LEAST_PATIENCE: Duration = Duration::from_millis(50);
/// After a failed attempt, calls go on for this many times as long as it took.
const REST: u32 = 2;

pub(super) type Closed<'a> = RwLockWriteGuard<'a, ()>;

pub(super) struct Turnstile {
    calls: RwLock<()>,
    /// How long the next attempt waits, and when it may begin.
    next: Mutex<(Duration, Instant)>,
}

impl Turnstile {
    pub fn new() -> Self {
        Self { calls: RwLock::new(()), next: Mutex::new((LEAST_PATIENCE, Instant::now())) }
    }

    #[inline]
    pub fn enter(&self) -> RwLockReadGuard<'_, ()> {
        self.calls.read()
    }

    /// Makes one attempt, or while it rests only looks whether no call is running.
    pub fn try_close(&self) -> Option<Closed<'_>> {
        let (mut next, begun) = (self.next.lock(), Instant::now());
        let (patience, due) = *next;
        if begun < due {
            return self.calls.try_write();
        }
        let closed = self.calls.try_write_for(patience);
        *next = match closed {
            Some(_) => ((2 * begun.elapsed()).max(patience / 2).max(LEAST_PATIENCE), begun),
            None => (2 * patience, Instant::now() + REST * patience),
        };
        closed
    }

    /// For when no call can go on before it.
    pub fn close_within(&self, patience: Duration) -> Option<Closed<'_>> {
        self.calls.try_write_for(patience)
    }
}
