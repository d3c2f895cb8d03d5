//! A buffer pool that turns page ids into frames through plain arrays.
//!
//! A [`Pool`] keeps named [`File`]s of fixed-size pages in a directory and caches them within a
//! memory budget. After a crash it opens as it was at its last [checkpoint](Pool::checkpoint).
//!
//! ```
//! use calico_pool::{Options, Pages, Pool};
//!
//! # let dir = tempfile::tempdir()?;
//! let pool = Pool::open(dir.path(), Options::new().memory(16 << 20))?;
//! let file = pool.create_file("greetings")?;
//!
//! let (page, mut bytes) = file.allocate()?;
//! bytes[..5].copy_from_slice(b"hello");
//! drop(bytes);
//!
//! // No latch and no write to shared memory: the closure runs again if a writer got in its way.
//! assert_eq!(&file.read(page, |view| view.array::<5>(0))?, b"hello");
//! pool.checkpoint()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! [`Pages`] has the ways to reach a page, and `examples/hash_map.rs` builds a structure on them.
//!
//! The design is from *Making Array-Based Translation Practical for Modern, High-Performance
//! Buffer Management* by Zhou, Hu, Pavlo and Stonebraker.

mod cache;
mod catalog;
mod checkpoint;
mod dirt;
mod disk;
mod entry;
mod epochs;
mod error;
mod eviction;
mod fault;
mod file;
mod follow;
mod frames;
#[cfg(not(shuttle))]
mod gate;
mod group_prefetch;
mod guard;
#[cfg(not(shuttle))]
mod home_tests;
mod id;
mod io;
mod lanes;
mod latch;
#[cfg_attr(shuttle, path = "../model/memory.rs")]
mod memory;
#[cfg(test)]
#[cfg(shuttle)]
#[path = "../model/scenarios.rs"]
mod model;
mod optimistic;
mod options;
mod pager;
mod pages;
mod parts;
mod pool;
mod scan;
mod stats;
pub mod storage;
#[cfg_attr(shuttle, path = "../model/sync.rs")]
mod sync;
mod translation;
mod view;
mod write_back;

#[cfg(doctest)]
#[cfg(not(shuttle))]
#[doc = include_str!("../../../docs/pool.md")]
#[doc = include_str!("../../../tests/released-manual/pool.md")]
struct Manual;

pub use epochs::Operation;
pub use error::{Error, Result};
pub use file::File;
pub use follow::{Hold, Newer};
pub use guard::{Exclusive, Shared};
pub use id::{FileId, PageId};
pub use io::IoEngine;
pub use optimistic::Optimistic;
pub use options::Options;
pub use pages::{Pages, Snapshot};
pub use pool::Pool;
pub use scan::Scan;
pub use stats::Stats;
pub use translation::Priority;
pub use view::View;
