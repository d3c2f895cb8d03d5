//! The handles that users hold.

mod batch;
mod collection;
mod database;
mod load;
mod scope;
mod snapshot;
mod stats;
mod table;

pub use batch::Batch;
pub use collection::{Collection, RowIter};
pub use load::Load;
pub use scope::Database;
pub use snapshot::{Snapshot, Transaction};
pub use stats::Stats;
pub use table::{Change, Entries, Table};
