//! From a page id to its entry.
//!
//! ```text
//! file id --path cache--> or --upper-level index--> last-level array --page number--> entry
//! ```
//!
//! A [`File`](crate::File) handle holds its array and skips the first step.

mod arena;
mod array;
mod file;
mod group;
mod hole_punching;
mod home;
mod index;
mod path_cache;

pub(crate) use arena::Arena;
pub(crate) use file::FileState;
pub use file::Priority;
pub(crate) use hole_punching::Puncher;
#[cfg(all(test, not(shuttle)))]
pub(crate) use home::{HOME_PAGES, LEAST_PAGES_FOR_HOMES};
pub(crate) use index::Index;
