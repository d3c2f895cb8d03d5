//! One collection on the pages of a pool: its rows, their indexes, and queries over them. It knows no log and no
//! transaction. `docs/architecture.md` follows a write and a query through it.
//!
//! Every row has a *number*, which belongs to no index. Arrays lead from it to the row's record, to the slot of
//! each of its vectors, and to its values in the fields that queries use.
//!
//! This crate is a part of `calicodb`, and its API may change in any release.
#![forbid(unsafe_code)]
#![allow(missing_docs, reason = "only calicodb uses it")]

// Each of these uses only those that come before it.
mod array;
mod budget;
mod pages;
pub mod parallel;

mod host;

mod head;
mod postings;

mod dense;
mod rows;
mod scalar;
mod text;
mod vector_tree;

mod indexed;

mod contents;

mod copy;
mod legacy;
mod search;

pub use contents::Contents;
pub use copy::PIECE;
pub use dense::{BULK_ROWS, Dense, STORING, Successor};
pub use head::{HEAD, ROW_KEYS_END};
pub use host::{Host, Parts, Staging, Tree};
pub use indexed::{Added, Deferred};
pub use legacy::{LEGACY_PARTS, Legacy};
pub use search::{Listing, Overlay, READ_AHEAD, RowVisitor, Searches, Shards, View};
