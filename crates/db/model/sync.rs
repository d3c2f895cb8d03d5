//! Stands in for `src/order/sync.rs`.

#[path = "../../pool/model/sync.rs"]
mod shuttle_primitives;

pub(super) use shuttle_primitives::{AtomicU64, Condvar, Mutex, MutexGuard, SPINS};
