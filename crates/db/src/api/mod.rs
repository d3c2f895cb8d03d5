//! The handles that users hold.

mod alter;
mod batch;
mod collection;
mod database;
mod description;
mod embedding;
#[cfg(feature = "arrow")]
mod extras;
#[cfg(feature = "arrow")]
mod frames;
mod load;
#[cfg(feature = "arrow")]
mod lot;
mod pages;
mod recall;
mod rewrite;
mod rows;
mod sample;
mod scope;
mod snapshot;
mod table;

pub use batch::Batch;
pub use collection::Collection;
#[cfg(feature = "arrow")]
pub use frames::{Batches, Columns, Frame};
pub use load::Load;
#[cfg(feature = "arrow")]
pub use lot::{Lot, id_of};
pub use rows::RowIter;
pub use scope::Database;
pub use snapshot::{Snapshot, Transaction};
pub use table::{Change, Entries, Table};
