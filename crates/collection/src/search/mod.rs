//! Queries. Each is some *sources* of candidates, which a filter narrows and a *collector* chooses among. Only then
//! are the hits' records read.
//!
//! | file | job |
//! |---|---|
//! | `view` | the stored rows, with those that a reader must hide and add |
//! | `selection` | which rows pass a filter |
//! | `plan` | how a filter is tested and a vector is searched |
//! | `source`, `nearest`, `words` | candidates that the reader sees: by a vector, and by words |
//! | `fusion`, `diversity` | the collectors |
//! | `query`, `listing` | a whole query; the ids that pass a filter |

mod diversity;
mod fusion;
mod listing;
mod nearest;
mod plan;
mod query;
mod selection;
mod source;
mod view;
mod words;

pub use listing::Listing;
pub use nearest::Searches;
pub use view::{Overlay, READ_AHEAD, RowVisitor, View};
