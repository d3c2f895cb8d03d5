//! The primitives that the pool synchronises with. The model checker replaces this file.

pub(crate) use crate::gate::{Gate, GatePass};
pub(crate) use parking_lot::{Condvar, Mutex, RwLock};
pub(crate) use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64, fence};
pub(crate) use std::thread::{sleep, yield_now};
pub(crate) use std::thread_local;

/// How often a thread looks at a held latch before it parks.
pub(crate) const SPINS: u32 = 100;
