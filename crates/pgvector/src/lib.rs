//! What our pgvector keeps in shared memory, and its distance kernels. The scripts in `postgres`
//! make a static library of this, which the C files in `postgres/pgvector` call through `ffi`.
//!
//! Nothing here waits or takes a lock, and all that is shared may be lost or stale at any time.

mod arena;
mod codes;
mod ffi;
mod hints;
