//! The `calicodb` module: conversions between Python and the crate of the same name.
#![forbid(unsafe_code)]

mod batch;
mod collection;
mod convert;
mod database;
mod errors;
mod handle;
mod snapshot;
mod table;

#[pyo3::pymodule]
mod _native {
    #[pymodule_export]
    use crate::{
        batch::Batch,
        collection::{Collection, Row, RowIterator},
        database::{Database, open},
        snapshot::{Snapshot, Transaction},
        table::{EntryIterator, Table},
    };

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
