//! The gate that operations pass, and that a checkpoint closes for its cut.
//!
//! Closing holds new operations back until the running ones end. One long operation must not make all others wait
//! that long. So the closer gives up after a moment, sends new operations through a second lock, and waits for the
//! stragglers alone. It is twice as patient each time, so it gets through even if all operations are long.

use crossbeam_utils::sync::{ShardedLock, ShardedLockReadGuard, ShardedLockWriteGuard};
use parking_lot::RwLock;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{PoisonError, TryLockError};
use std::time::{Duration, Instant};

/// How long new operations are held back at the first attempt.
const PATIENCE: Duration = Duration::from_millis(20);
const POLL: Duration = Duration::from_micros(50);

pub(crate) type GatePass<'a> = ShardedLockReadGuard<'a, ()>;

#[derive(Default)]
pub(crate) struct Gate {
    /// Each operation shares one of these. Only they keep operations and cuts apart: the rest is for speed.
    locks: [ShardedLock<()>; 2],
    /// Which of them new operations take.
    current: AtomicUsize,
    /// While this is set, new operations wait for `barrier`.
    closing: AtomicBool,
    barrier: RwLock<()>,
}

impl Gate {
    #[inline]
    pub fn pass(&self) -> GatePass<'_> {
        if self.closing.load(Relaxed) {
            drop(self.barrier.read());
        }
        self.locks[self.current.load(Relaxed) % 2].read().unwrap_or_else(PoisonError::into_inner)
    }

    /// Waits until no operation runs, and keeps new ones out while the result lives. One thread at a time may.
    /// Also gives the moment since which they have been held back.
    pub fn close(&self) -> (impl Sized, Instant) {
        let mut patience = PATIENCE;
        loop {
            let (barrier, start) = (self.barrier.write(), Instant::now());
            self.closing.store(true, Relaxed);
            let closed = self.locks.each_ref().map(|lock| poll(lock, Some(start + patience)));
            self.closing.store(false, Relaxed);
            if closed.iter().all(Option::is_some) {
                return (closed, start);
            }
            let stragglers = &self.locks[self.current.fetch_add(1, Relaxed) % 2];
            drop((closed, barrier));
            drop(poll(stragglers, None));
            patience *= 2;
        }
    }
}

/// Takes `lock` once it is free, without holding back those who want to share it meanwhile.
fn poll(
    lock: &ShardedLock<()>,
    deadline: Option<Instant>,
) -> Option<ShardedLockWriteGuard<'_, ()>> {
    loop {
        match lock.try_write() {
            Ok(guard) => return Some(guard),
            Err(TryLockError::Poisoned(poisoned)) => return Some(poisoned.into_inner()),
            Err(_) if deadline.is_some_and(|deadline| Instant::now() >= deadline) => return None,
            Err(_) => std::thread::sleep(POLL),
        }
    }
}
