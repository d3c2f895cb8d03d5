//! Stands in for `src/sync.rs`: shuttle's primitives, with the interface of `parking_lot`.

use shuttle::sync as model;
use std::ops::{Deref, DerefMut};
use std::sync::PoisonError;

pub(crate) use shuttle::sync::atomic::{AtomicU8, AtomicU32, AtomicU64, fence};
pub(crate) use shuttle::thread::yield_now;
pub(crate) use shuttle::thread_local;

#[derive(Default)]
pub(crate) struct Gate(RwLock<()>);

impl Gate {
    pub fn pass(&self) -> GatePass<'_> {
        self.0.read()
    }

    pub fn close(&self) -> (impl Sized, std::time::Instant) {
        (self.0.write(), std::time::Instant::now())
    }
}

pub(crate) type GatePass<'a> = model::RwLockReadGuard<'a, ()>;

pub(crate) const SPINS: u32 = 1;

pub(crate) fn sleep(_: std::time::Duration) {
    yield_now();
}

#[derive(Default)]
pub(crate) struct Mutex<T>(model::Mutex<T>);

/// Empty only inside [`Condvar::wait`].
pub(crate) struct MutexGuard<'a, T>(Option<model::MutexGuard<'a, T>>);

impl<T> Mutex<T> {
    pub fn new(value: T) -> Self {
        Self(model::Mutex::new(value))
    }

    pub fn lock(&self) -> MutexGuard<'_, T> {
        MutexGuard(Some(self.0.lock().unwrap_or_else(PoisonError::into_inner)))
    }
}

impl<T> Deref for MutexGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.as_ref().unwrap_or_else(|| unreachable!())
    }
}

impl<T> DerefMut for MutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        self.0.as_mut().unwrap_or_else(|| unreachable!())
    }
}

#[derive(Default)]
pub(crate) struct Condvar(model::Condvar);

impl Condvar {
    pub fn wait<T>(&self, guard: &mut MutexGuard<'_, T>) {
        guard.0 =
            guard.0.take().map(|held| self.0.wait(held).unwrap_or_else(PoisonError::into_inner));
    }

    pub fn notify_all(&self) {
        self.0.notify_all();
    }
}

#[derive(Default)]
pub(crate) struct RwLock<T>(model::RwLock<T>);

impl<T> RwLock<T> {
    pub fn read(&self) -> model::RwLockReadGuard<'_, T> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn write(&self) -> model::RwLockWriteGuard<'_, T> {
        self.0.write().unwrap_or_else(PoisonError::into_inner)
    }
}
