//! Queries. Each is some *sources* of candidates, which a filter narrows and *collectors* choose among. Only then are
//! the hits' records read.
//!
//! | file | job |
//! |---|---|
//! | `judge` | testing a filter on one row |
//! | `view` | the stored rows, with those that a reader must hide and add |
//! | `selection` | which rows pass a filter |
//! | `plan` | how a filter is tested and a vector is searched |
//! | `collect/` | from candidates to hits: fusion, groups, diversity, pages and highlights |
//! | `source`, `nearest`, `words`, `trees` | candidates that the reader sees: by a dense vector, by words, by other vectors |
//! | `query` | those sources, as the collectors ask them |
//! | `listing`, `order`, `facets` | the rows that pass a filter: by id, by a field, and counted by their values |
//! | `shards` | the same over several collections |

mod collect;
mod facets;
mod judge;
mod listing;
mod nearest;
mod order;
mod plan;
mod query;
mod selection;
mod shards;
mod source;
mod trees;
mod view;
mod words;

pub use listing::Listing;
pub use nearest::Searches;
pub use shards::Shards;
pub use view::{Overlay, READ_AHEAD, RowVisitor, View};
