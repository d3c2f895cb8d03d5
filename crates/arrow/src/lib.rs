//! Rows of vectors from Arrow record batches, and back. Data frames and Parquet files both come through here.
//!
//! This crate is a part of `calicodb`, and its API may change in any release.
#![forbid(unsafe_code)]

mod cells;
mod decode;
mod encode;
mod names;

pub use arrow_array as array;
pub use arrow_schema as schema;
pub use decode::{Columns, Decoder, Row};
pub use encode::{Encoder, Survey};
