//! A concurrent B+tree from bytes to bytes, on any [`Pages`].
//!
//! This crate is a part of `calicodb`, and its API may change in any release.
//!
//! ```
//! use calico_btree::{BTree, Cursor};
//! use calico_pool::{Options, Pool};
//!
//! # let disk = std::sync::Arc::new(calico_pool::storage::SimDisk::new());
//! let pool = Pool::with_storage(disk, Options::new())?;
//! let tree = BTree::create(pool.create_file("fruit")?)?;
//! tree.put(b"pear", b"green")?;
//! tree.put(b"plum", b"blue")?;
//! let mut cursor = Cursor::prefix(b"pl", false);
//! assert_eq!(cursor.next(&tree)?, Some((&b"plum"[..], &b"blue"[..])));
//! # Ok::<(), calico_pool::Error>(())
//! ```
//!
//! Threads coordinate by optimistic lock coupling (Leis, Haubenschild and Neumann):
//!
//! 1. A descent takes no latch. It validates a parent before it follows a pointer, and again once
//!    it has begun to read the child.
//! 2. A writer upgrades the nodes that it changes. An upgrade fails rather than waits for another
//!    writer, and the operation then starts again, so there is no deadlock.
//! 3. A node's key range changes only together with the node and its parent.
//! 4. The root is page 0 for ever. It grows by pushing its content down.
//! 5. A change gets all its latches and pages before it writes, so an error leaves a sound tree.
#![forbid(unsafe_code)]

mod check;
mod cursor;
mod descent;
mod edit;
mod load;
mod merge;
mod node;
mod overflow;
mod read;
mod split;
mod write;

pub use cursor::Cursor;
pub use load::Loader;
pub use write::Change;

use calico_pool::{Error, Pages, Result};

/// The longest key that a user may give, in bytes.
pub const MAX_KEY: usize = 1024;
/// The tree takes keys that are this much longer, so that a user's can be given a prefix.
pub const KEY_PREFIX: usize = 8;
/// The longest value, in bytes.
pub const MAX_VALUE: usize = 64 << 20;

const ROOT: u32 = 0;

/// An ordered map that any number of threads may use at once. Each operation on one key is atomic.
#[derive(Clone)]
pub struct BTree<P> {
    pages: P,
    /// The same pages, for long scans and long values.
    passing: P,
}

impl<P: Pages> BTree<P> {
    /// Makes an empty tree on `pages`, which must be empty.
    pub fn create(pages: P) -> Result<Self> {
        Loader::new(pages)?.finish()
    }

    /// Opens the tree on `pages`.
    pub fn open(pages: P) -> Self {
        Self { passing: pages.for_scan(), pages }
    }

    /// The pages that the tree lives on.
    pub fn pages(&self) -> &P {
        &self.pages
    }
}

/// Checks that a key and a value are within the limits.
pub fn check_sizes(key: &[u8], value: &[u8]) -> Result<()> {
    check_within(key, MAX_KEY, value)
}

fn check_stored(key: &[u8], value: &[u8]) -> Result<()> {
    check_within(key, MAX_KEY + KEY_PREFIX, value)
}

fn check_within(key: &[u8], max_key: usize, value: &[u8]) -> Result<()> {
    for (what, len, limit) in [("key", key.len(), max_key), ("value", value.len(), MAX_VALUE)] {
        if len > limit {
            return Err(Error::Invalid(format!(
                "the {what} has {len} bytes, and the limit is {limit}"
            )));
        }
    }
    Ok(())
}
