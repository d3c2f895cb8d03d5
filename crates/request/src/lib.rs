//! What users ask of a collection and what they get back, as plain values: schemas, rows, filters, queries and
//! hits. Every limit is checked here, so each front end only converts to and from these.
//!
//! This crate is a part of `calicodb`, and its API may change in any release.
#![forbid(unsafe_code)]

mod binary;
mod encoded;
mod error;
pub mod expiry;
mod explanation;
pub mod filter;
mod id;
mod keys;
mod language;
mod metadata;
mod query;
mod row;
mod rows;
mod schema;
mod search;
mod select;
mod settings;
mod sparse;
mod update;
mod vector_schema;

pub use binary::Json;
pub use encoded::{EncodedRow, MAX_TEXT, RowBuffer, malformed, put_fields, take_field};
pub use error::{Error, ErrorKind, Result, unless_passing};
pub use explanation::{Estimates, Explanation, FilterStep, Plan, SourceStep};
pub use filter::Filter;
pub use id::{Id, IdType, integer};
pub use keys::Keys;
pub use language::Language;
pub use metadata::{check_metadata, encode_metadata, expiry_of, footprint, parse_metadata};
pub use query::{Fusion, MAX_MATCHES, Match, Query};
pub use row::Row;
pub use rows::{Gathered, Rows, Vectors};
pub use schema::{MAX_VECTORS, Schema, UNNAMED, check_name};
pub use search::{Hit, Search, check_threads};
pub use select::{Order, Position, Select, check_facets};
pub use sparse::{MAX_SPARSE, SparseVector};
pub use update::{Parts, Update};
pub use vector_schema::{VectorKind, VectorRef, VectorSchema};
