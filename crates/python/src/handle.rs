//! Python's references to a database, which let go of it when it is closed.
//!
//! A variable easily outlives its `with` block, and must not then keep the memory budget alive.

use crate::errors::raise;
use calico_os::Process;
use parking_lot::{Mutex, MutexGuard};
use pyo3::PyResult;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::Duration;

/// No thread keeps the lock of a database, a table or a collection for so long.
const BRIEF: Duration = Duration::from_secs(1);

trait Release: Send + Sync {
    fn release(&self);
}

struct Member<T> {
    /// The process that made it.
    process: Process,
    value: Mutex<Option<T>>,
}

impl<T> Member<T> {
    /// `None` if it was locked at a fork, by a thread that the child lacks.
    fn lock(&self) -> Option<MutexGuard<'_, Option<T>>> {
        if self.process.is_current() {
            Some(self.value.lock())
        } else {
            self.value.try_lock_for(BRIEF)
        }
    }
}

impl<T: Send> Release for Member<T> {
    fn release(&self) {
        let value = self.lock().and_then(|mut value| value.take());
        drop(value);
    }
}

#[derive(Default)]
struct Family {
    members: Mutex<Vec<Weak<dyn Release>>>,
    released: AtomicBool,
}

/// Its lock is taken only for moments, or without the GIL.
pub struct Handle<T> {
    family: Arc<Family>,
    member: Arc<Member<T>>,
}

impl<T: Send + 'static> Handle<T> {
    pub fn new(value: T) -> Self {
        Self::join(Arc::default(), value)
    }

    fn join(family: Arc<Family>, value: T) -> Self {
        let member =
            Arc::new(Member { process: Process::current(), value: Mutex::new(Some(value)) });
        let mut members = family.members.lock();
        if members.len() == members.capacity() {
            members.retain(|member| member.strong_count() > 0);
        }
        members.push(Arc::downgrade(&member) as Weak<dyn Release>);
        drop(members);
        Self { family, member }
    }

    /// A handle that is released together with this one.
    pub fn related<U: Send + 'static>(&self, value: U) -> Handle<U> {
        Handle::join(self.family.clone(), value)
    }

    pub fn try_with<R>(
        &self,
        visit: impl FnOnce(&mut Option<T>) -> Option<R>,
    ) -> Result<R, &'static str> {
        let mut value = self.member.lock().ok_or("another thread was using this at a fork")?;
        visit(&mut value).ok_or("the database, batch, snapshot or transaction is closed")
    }

    pub fn with<R>(&self, visit: impl FnOnce(&mut Option<T>) -> Option<R>) -> PyResult<R> {
        self.try_with(visit).map_err(|problem| raise("ClosedError", problem))
    }

    pub fn get(&self) -> PyResult<T>
    where
        T: Clone,
    {
        self.with(|value| value.clone())
    }

    pub fn is_released(&self) -> bool {
        self.family.released.load(SeqCst)
    }

    pub fn release_all(&self) {
        self.family.released.store(true, SeqCst);
        let members = std::mem::take(&mut *self.family.members.lock());
        members.iter().filter_map(Weak::upgrade).for_each(|member| member.release());
    }
}
