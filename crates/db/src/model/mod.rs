//! Plain values: ids, rows, settings, filters, and changes as they are logged.

mod condition;
mod filter;
mod id;
mod keys;
mod language;
mod metadata;
mod op;
mod query;
mod record;
mod rows;
mod schema;
mod search;
pub(crate) mod terms;
mod update;
mod words;

pub(crate) use condition::{Condition, Wanted, WantedIds};
pub use filter::Filter;
pub use id::{Id, IdType};
pub(crate) use keys::Keys;
pub use language::Language;
pub(crate) use metadata::{encode_metadata, parse_metadata};
pub use op::MAX_BATCH;
pub(crate) use op::{NewRow, ObjectKind, Op, malformed, text};
pub(crate) use query::MAX_MATCHES;
pub use query::{Match, Query};
pub(crate) use record::{Mark, Record, Subject, check_name, was_refused};
pub(crate) use rows::Gathered;
pub use rows::{MAX_TEXT, Row, Rows};
pub use schema::Schema;
pub use search::{Hit, Search};
pub use update::Update;
pub(crate) use words::Vocabulary;
