//! Array translation for PostgreSQL's shared buffers. `postgres/build` makes a static library of
//! this, and the patched server calls the functions of `ffi`.
//!
//! Nothing here allocates, waits or fails: some of it runs in critical sections. The server keeps
//! its own locks, pins and I/O.
#![no_std]

mod arena;
mod arrays;
mod buffers;
mod descriptor;
mod directory;
mod ffi;
mod group_prefetch;
mod page;
mod path_cache;
mod table;
#[allow(dead_code)]
#[path = "../../pool/src/view/unlatched.rs"]
mod view;

/// The tests put a model checker's atomics in the place of these.
mod sync {
    pub use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, fence};
}
