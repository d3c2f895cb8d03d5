//! Calls as values. A handle runs one at once if its process has the pages, and otherwise sends it to the holder.
//!
//! A call may come from any process that can write the folder, so it checks all of its arguments itself.

mod call;
mod cursors;
mod leases;
mod list;
mod update;

pub(crate) use call::{Call, Context, MAX_PART, MAX_PART_HITS, Visitor, run};
pub(crate) use cursors::Page;
pub(crate) use leases::Leases;
pub(crate) use list::*;
