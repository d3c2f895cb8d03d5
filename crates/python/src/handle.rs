//! Python's references to a database, which let go of it when it is closed.
//!
//! A variable easily outlives its `with` block, and must not then keep the memory budget alive.

use crate::errors::raise;
use parking_lot::Mutex;
use pyo3::PyResult;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};

trait Release: Send + Sync {
    fn release(&self);
}

impl<T: Send> Release for Mutex<Option<T>> {
    fn release(&self) {
        let value = self.lock().take();
        drop(value);
    }
}

struct Family {
    process: u32,
    members: Mutex<Vec<Weak<dyn Release>>>,
    released: AtomicBool,
}

/// Its lock is taken only for moments, or without the GIL.
pub struct Handle<T> {
    family: Arc<Family>,
    value: Arc<Mutex<Option<T>>>,
}

impl<T: Send + 'static> Handle<T> {
    pub fn new(value: T) -> Self {
        Self::join(
            Arc::new(Family {
                process: std::process::id(),
                members: Mutex::default(),
                released: false.into(),
            }),
            value,
        )
    }

    fn join(family: Arc<Family>, value: T) -> Self {
        let (value, mut members) = (Arc::new(Mutex::new(Some(value))), family.members.lock());
        if members.len() == members.capacity() {
            members.retain(|member| member.strong_count() > 0);
        }
        members.push(Arc::downgrade(&value) as Weak<dyn Release>);
        drop(members);
        Self { family, value }
    }

    /// A handle that is released together with this one.
    pub fn related<U: Send + 'static>(&self, value: U) -> Handle<U> {
        Handle::join(self.family.clone(), value)
    }

    pub fn is_inherited(&self) -> bool {
        self.family.process != std::process::id()
    }

    /// The check comes first: after a fork, the lock may be held by a thread that is not there.
    pub fn try_with<R>(
        &self,
        visit: impl FnOnce(&mut Option<T>) -> Option<R>,
    ) -> Result<R, &'static str> {
        if self.is_inherited() {
            return Err("the database was opened before a fork: open it in this process");
        }
        visit(&mut self.value.lock())
            .ok_or("the database, batch, snapshot or transaction is closed")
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
