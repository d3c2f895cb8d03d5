//! Vector search and an ordered key-value store in one crash-safe embedded database.
//!
//! A [`Database`] is a directory. Its [`Table`]s and [`Collection`]s share one memory budget, and a
//! write is durable when its call returns.
//!
//! ```
//! use calicodb::{Database, Filter, Id, Options, Rows, Schema, Search, json};
//!
//! # let directory = tempfile::tempdir()?;
//! let db = Database::open(directory.path(), Options::new().memory(64 << 20))?;
//!
//! let docs = db.create_collection("docs", Schema::new(2))?;
//! let (ids, metadata) = ([Id::Int(1), Id::Int(2)], [json!({"year": 2019}), json!({"year": 2024})]);
//! docs.add(Rows::new(&ids, &[0.0, 0.0, 3.0, 4.0]).metadata(&metadata))?;
//! let recent = Filter::new(&json!({"year": {"$gte": 2020}}))?;
//! let hits = docs.search(&[0.0, 0.0], &Search::new(10).filter(recent))?;
//! assert_eq!((&hits[0].id, hits[0].distance), (&Id::Int(2), 25.0));
//!
//! let users = db.table("users")?;
//! let mut batch = db.batch();
//! batch.put(&users, b"ada", b"1")?.remove(&docs, &ids[..1])?;
//! batch.commit()?;
//! assert_eq!((users.get(b"ada")?, docs.len()?), (Some(b"1".to_vec()), 1));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
#![forbid(unsafe_code)]

// Each of these uses only those that come before it.
mod options;
mod warnings;

mod log;
mod order;

mod store;

mod view;

mod engine;

mod local;

mod calls;

mod remote;

mod api;

#[cfg(test)]
#[path = "../tests/simulated/mod.rs"]
mod simulated;

#[cfg(doctest)]
#[doc = include_str!("../../../docs/rust.md")]
#[doc = include_str!("../../../tests/released-manual/rust.md")]
struct Manual;

pub use api::{
    Batch, Change, Collection, Database, Entries, Load, RowIter, Snapshot, Table, Transaction,
};
#[cfg(feature = "arrow")]
pub use api::{Batches, Columns};
pub use local::{Stats, Usage};
/// The Arrow crates, at the version that this was built with.
#[cfg(feature = "arrow")]
pub mod arrow {
    pub use calico_ingest::arrow::{array, schema};
}
/// What Calico's own front ends need to add files and frames. It may change in any release.
#[cfg(feature = "arrow")]
#[doc(hidden)]
pub mod ingest {
    pub use crate::api::{Frame, Lot, id_of};
}
pub use self::log::MAX_BATCH;
pub use calico_btree::{MAX_KEY, MAX_VALUE};
#[doc(hidden)]
pub use calico_collection::Shards;
pub use calico_request::{
    Error, ErrorKind, Estimates, Explanation, Filter, FilterStep, Fusion, Hit, Id, IdType,
    Language, MAX_SPARSE, MAX_TEXT, MAX_VECTORS, Match, Plan, Query, Result, Row, Rows, Schema,
    Search, Select, SourceStep, SparseVector, UNNAMED, Update, VectorKind, VectorSchema, Vectors,
};
pub use calico_vector::{Dtype, Kind as IndexKind, MAX_DIM, Metric, ParseError};
pub use options::{Options, parse_memory};
pub use serde_json::{Value, json};
