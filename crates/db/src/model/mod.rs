//! Plain values: ids, rows, settings, filters, and changes as they are logged.

mod filter;
mod id;
mod keys;
mod metadata;
mod op;
mod rows;
mod schema;
mod search;
pub(crate) mod terms;

pub(crate) use filter::Condition;
pub use filter::Filter;
pub use id::{Id, IdType};
pub(crate) use keys::Keys;
pub(crate) use metadata::{encode_metadata, parse_metadata};
pub use op::MAX_BATCH;
pub(crate) use op::{NewRow, Op, malformed, text};
pub use rows::{Row, Rows};
pub use schema::Schema;
pub use search::{Hit, Search};
