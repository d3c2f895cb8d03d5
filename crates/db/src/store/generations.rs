//! A value that can be replaced. The earlier ones are kept, so a reader needs neither a lock nor a count.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

pub(crate) struct Generations<T> {
    first: T,
    /// Most values are never replaced, and this is large even when it is empty.
    later: OnceLock<Box<boxcar::Vec<T>>>,
    at: AtomicUsize,
}

impl<T> Generations<T> {
    pub fn new(first: T) -> Self {
        Self { first, later: OnceLock::new(), at: 0.into() }
    }

    #[inline]
    pub fn current(&self) -> &T {
        let at = self.at.load(SeqCst).checked_sub(1);
        at.and_then(|at| self.later.get()?.get(at)).unwrap_or(&self.first)
    }

    pub fn replace(&self, value: T) -> &T {
        let later = self.later.get_or_init(Box::default);
        let at = later.push(value);
        self.at.store(at + 1, SeqCst);
        &later[at]
    }
}
