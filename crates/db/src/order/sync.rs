//! The primitives that commits are ordered with. The model checker replaces this file.

pub(super) use parking_lot::{Condvar, Mutex, MutexGuard};
pub(super) use std::sync::atomic::AtomicU64;

/// How often a thread looks again, about a microsecond apart, before it sleeps.
pub(super) const SPINS: u32 = 100;
