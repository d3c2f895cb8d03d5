//! Carrying out calls in the process that has the pages: for its own handles, and in a holder for its clients'.

mod batch;
mod binding;
mod collection;
mod load;
mod names;
mod rewrite;
mod rows;
mod scanning;
mod scope;
mod stats;
mod table;

pub(crate) use batch::{Bound, Filtered};
pub(crate) use binding::{Binding, Description};
pub(crate) use load::{Load, WHOLE};
pub(crate) use rewrite::check_not_blank;
pub(crate) use rows::RowCursor;
pub(crate) use scanning::Scanning;
pub(crate) use scope::{Progress, Room, Scope};
pub use stats::{Stats, Usage};
pub(crate) use table::{Table, fingerprint};
