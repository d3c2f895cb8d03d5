//! The `calicodb` module: conversions between Python and the crate of the same name.

mod arguments;
mod arrow;
mod batch;
mod collection;
mod convert;
mod database;
mod embedding;
mod errors;
mod frames;
mod handle;
mod query;
mod rows;
mod settings;
mod shards;
mod snapshot;
mod table;
mod vectors;
mod watch;

#[pyo3::pymodule]
mod _native {
    #[pymodule_export]
    use crate::{
        arguments::check_rows,
        arrow::{ArrowStream, arrow_records},
        batch::Batch,
        collection::Collection,
        database::{Database, open},
        rows::{Hit, Row, RowIterator},
        shards::Shards,
        snapshot::{Snapshot, Transaction},
        table::{EntryIterator, Table},
    };

    /// Runs the `calico` command, and gives its exit status.
    #[pyo3::pyfunction]
    fn run_command(py: pyo3::Python<'_>, arguments: Vec<std::ffi::OsString>) -> u8 {
        py.detach(|| calico_cli::main(arguments))
    }

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
