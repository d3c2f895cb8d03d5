//! Qdrant's REST API, as of its version 1.20. A point is a row, and its payload is the row's metadata.

// Each of these uses only those that come before it.
mod path;
mod registry;
mod space;
mod tokenizer;

mod filter;
mod output;
mod payload;

mod listing;
mod scoring;
mod stage;

mod execute;

mod groups;
mod matrix;

pub(crate) mod collections;
pub(crate) mod indexes;
pub(crate) mod reads;
pub(crate) mod searches;
pub(crate) mod writes;

pub(crate) use space::Space;

/// The version whose API this is. Clients compare it with their own.
pub(crate) const VERSION: &str = "1.20.0";
