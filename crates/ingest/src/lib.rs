//! The one way in: every file format and every data frame becomes the same [`Row`]s under the same rules.
//!
//! A source describes its [`Column`]s. [`Plan::new`] decides what each is for, and [`Plan::fill`] makes a row from
//! the source's [`Cells`]. Where input could mean two things, the error names the place, the cause and the option
//! that settles it.
//!
//! This crate is a part of `calicodb` and `calico-cli`, and its API may change in any release.
#![forbid(unsafe_code)]

// Each of these uses only those that come before it.
mod contain;
mod numbers;
mod row;

mod columns;

mod guess;
mod summary;

mod plan;

pub mod arrow;

#[cfg(feature = "files")]
pub mod files;

pub use columns::{Column, Columns, Origin, Role, Shape};
pub use contain::{contain, silence_contained_panics};
pub use plan::{Cells, Plan};
pub use row::{Row, RowId};
pub use summary::Summary;
