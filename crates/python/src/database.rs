//! `calicodb.open` and `Database`.

use crate::batch::Batch;
use crate::collection::Collection;
use crate::convert::{Count, to_python};
use crate::embedding::{attach, check, dim_of};
use crate::errors::{convert, run, warn};
use crate::handle::Handle;
use crate::settings::{VectorKeywords, named_settings};
use crate::snapshot::{Snapshot, Transaction};
use crate::table::Table;
use crate::watch::{Watch, hear_signals, reporter};
use calicodb::{Options, Schema};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyTuple;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

/// Open the database in the directory `path`, creating or recovering it as needed.
///
/// With no path, or ":memory:", it is a temporary one that ends when it closes.
/// `memory` is the budget for pages, in bytes or as text such as "256MiB". Any number of processes may
/// write: one holds the pages, and runs the others' calls. A call fails if that gives no sign of life for
/// `timeout` seconds. `read_only` ones work beside them, at most a second behind.
/// Without `sync`, a power cut may lose about the last second's
/// writes, but never consistency. To write on a network or FUSE file system, make sure that no other
/// host does, and say so with `exclusive`. Opening for writing upgrades a database of an older format:
/// `progress` reports on that as it does for `add`, and Ctrl-C leaves the database as it was.
#[pyfunction]
#[pyo3(signature = (path=None, memory=None, *, read_only=false, sync=true, threads=None, timeout=30.0, exclusive=false, progress=None))]
#[expect(clippy::too_many_arguments, reason = "they are Python's keywords")]
pub fn open(
    py: Python<'_>,
    path: Option<PathBuf>,
    memory: Option<Bound<'_, PyAny>>,
    read_only: bool,
    sync: bool,
    threads: Option<Count>,
    timeout: f64,
    exclusive: bool,
    progress: Option<Bound<'_, PyAny>>,
) -> PyResult<Database> {
    let bytes = |memory: Bound<'_, PyAny>| match memory.extract::<String>() {
        Ok(text) => calicodb::parse_memory(&text).map_err(convert),
        Err(_) => Ok(memory.extract::<Count>()?.0),
    };
    if timeout.is_nan() || timeout < 0.0 {
        return Err(PyValueError::new_err(format!(
            "timeout is a number of seconds, not {timeout}"
        )));
    }
    let options = memory
        .map(bytes)
        .transpose()?
        .into_iter()
        .fold(Options::new().read_only(read_only).sync(sync).exclusive(exclusive), Options::memory);
    let options = threads.into_iter().fold(options, |options, threads| options.threads(threads.0));
    let watch = Arc::new(Watch::new(reporter(progress)?));
    // The database keeps its options, and must not keep the caller's function alive.
    let watching = Arc::downgrade(&watch);
    let options = options.on_upgrade(move |done, total| {
        watching.upgrade().map_or(ControlFlow::Continue(()), |watch| watch.tell(done, total))
    });
    let timeout = Duration::try_from_secs_f64(timeout).unwrap_or(Duration::MAX);
    let options = options.timeout(timeout).on_wait(hear_signals);
    let db = watch.finish(py.detach(|| match &path {
        Some(path) => calicodb::Database::open(path, options),
        None => calicodb::Database::temporary(options),
    }))?;
    warn(py, &db).map(|()| Database(Handle::new(db)))
}

/// An open database. Threads and forked children may share it.
#[pyclass(frozen, module = "calicodb")]
pub struct Database(Handle<calicodb::Database>);

impl Database {
    fn call<T: Send>(
        &self,
        py: Python<'_>,
        call: impl FnOnce(calicodb::Database) -> calicodb::Result<T> + Send,
    ) -> PyResult<T> {
        let db = self.0.get()?;
        run(py, || call(db))
    }
}

#[pymethods]
impl Database {
    /// Create a collection. Its rows may have an unnamed vector of `dim` components, named `vectors`, or none.
    ///
    /// `metric` is "l2" (the default), "cosine" or "ip", and `dtype` is "float32" or "float16". `index`
    /// is "hnsw", "ivf" or "flat". Without one, it is a graph while that fits in memory, and becomes
    /// lists as it grows. `m` and `ef_construction` shape an HNSW graph. These describe the unnamed
    /// vector, and `vectors` has a dict of them for each name.
    ///
    /// `id_type` is "int", "str", or "mixed" for integers and UUIDs. `language`, such as "english", chooses stemming and stop words for
    /// the texts. `partition_by` names a field of the metadata, such as a tenant, whose rows are kept
    /// together. With `exist_ok`, a collection of that name is returned if its settings agree.
    ///
    /// A named vector may instead be {"sparse": True}, or {"dim": 128, "multi": True}. `embed` is as for
    /// `collection`, and gives `dim` if neither that nor `vectors` is given.
    #[pyo3(signature = (name, dim=None, metric=None, *, index=None, m=None, ef_construction=None, id_type="int", dtype=None, language=None, vectors=None, partition_by=None, exist_ok=false, embed=None))]
    #[expect(clippy::too_many_arguments, reason = "they are Python's keywords")]
    fn create_collection(
        &self,
        py: Python<'_>,
        name: &str,
        dim: Option<Count>,
        metric: Option<&str>,
        index: Option<&str>,
        m: Option<Count>,
        ef_construction: Option<Count>,
        id_type: &str,
        dtype: Option<&Bound<'_, PyAny>>,
        language: Option<&str>,
        vectors: Option<&Bound<'_, PyAny>>,
        partition_by: Option<&str>,
        exist_ok: bool,
        embed: Option<Bound<'_, PyAny>>,
    ) -> PyResult<Collection> {
        let dim = match (dim, &embed, vectors) {
            (None, Some(embed), None) => Some(Count(dim_of(embed)?)),
            (dim, ..) => dim,
        };
        let unnamed = VectorKeywords { dim, metric, index, m, ef_construction, dtype };
        let mut settings = unnamed.to_json()?;
        settings["id_type"] = id_type.into();
        settings["language"] = language.into();
        settings["vectors"] = vectors.map(named_settings).transpose()?.into();
        settings["partition_by"] = partition_by.into();
        let schema = Schema::from_json(&settings).map_err(convert)?;
        embed.as_ref().map(|embed| check(&schema, embed)).transpose()?;
        let create = if exist_ok {
            calicodb::Database::collection_or_create
        } else {
            calicodb::Database::create_collection
        };
        Ok(Collection(
            self.0.related(attach(self.call(py, |db| create(&db, name, schema))?, embed)?),
        ))
    }

    /// The collection of that name.
    ///
    /// `embed` is a function from a list of texts to their vectors. This handle then makes the vectors
    /// that rows with texts lack, and its `query(text=...)` searches by meaning too.
    #[pyo3(signature = (name, *, embed=None))]
    fn collection(
        &self,
        py: Python<'_>,
        name: &str,
        embed: Option<Bound<'_, PyAny>>,
    ) -> PyResult<Collection> {
        Ok(Collection(self.0.related(attach(self.call(py, |db| db.collection(name))?, embed)?)))
    }

    /// The table of that name, which is created on first use.
    fn table(&self, py: Python<'_>, name: &str) -> PyResult<Table> {
        Ok(Table(self.0.related(self.call(py, |db| db.table(name))?)))
    }

    /// Whether the database ends when it is closed.
    #[getter]
    fn is_temporary(&self) -> PyResult<bool> {
        Ok(self.0.get()?.is_temporary())
    }

    /// The names of the collections.
    fn collections(&self, py: Python<'_>) -> PyResult<Vec<String>> {
        self.call(py, |db| db.collection_names())
    }

    /// The names of the tables.
    fn tables(&self, py: Python<'_>) -> PyResult<Vec<String>> {
        self.call(py, |db| db.table_names())
    }

    /// Remove a collection and give its space back.
    fn drop_collection(&self, py: Python<'_>, name: &str) -> PyResult<()> {
        self.call(py, |db| db.drop_collection(name))
    }

    /// Give a collection another name, atomically. With `replace`, one that has that name is dropped.
    #[pyo3(signature = (old, new, replace=false))]
    fn rename_collection(
        &self,
        py: Python<'_>,
        old: &str,
        new: &str,
        replace: bool,
    ) -> PyResult<()> {
        self.call(py, |db| db.rename_collection(old, new, replace))
    }

    /// Remove a table and give its space back.
    fn drop_table(&self, py: Python<'_>, name: &str) -> PyResult<()> {
        self.call(py, |db| db.drop_table(name))
    }

    /// Begin changes that are committed together at the end of a `with` block.
    fn batch(&self) -> PyResult<Batch> {
        Ok(Batch(self.0.related(self.0.get()?.batch())))
    }

    /// Begin a transaction, which commits at the end of a `with` block.
    fn transaction(&self, py: Python<'_>) -> PyResult<Transaction> {
        Ok(Transaction(self.0.related(self.call(py, |db| Ok((db.transaction()?, db)))?)))
    }

    /// The whole database as it is now, until the end of a `with` block.
    fn snapshot(&self, py: Python<'_>) -> PyResult<Snapshot> {
        Ok(Snapshot(self.0.related(self.call(py, |db| db.snapshot())?)))
    }

    /// Make a `read_only` database see every commit so far. Otherwise it is at most a second behind.
    fn refresh(&self, py: Python<'_>) -> PyResult<()> {
        self.call(py, |db| db.refresh())
    }

    /// Sizes, counts of page reads and writes, and the kind of I/O in use.
    fn stats<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        to_python(py, &self.call(py, |db| Ok(db.try_stats()?.to_json()))?)
    }

    /// Make every write so far durable, even without `sync`.
    fn checkpoint(&self, py: Python<'_>) -> PyResult<()> {
        self.call(py, |db| db.checkpoint())
    }

    /// Verify every page and structure, and raise `DamagedError` if one is damaged.
    fn check(&self, py: Python<'_>) -> PyResult<()> {
        self.call(py, |db| db.check())
    }

    /// Give unused space back, and erase from the files all that was deleted or overwritten.
    fn compact(&self, py: Python<'_>) -> PyResult<()> {
        self.call(py, |db| db.compact())
    }

    /// Make a verified copy in a new or empty directory, while writers go on.
    fn backup(&self, py: Python<'_>, destination: PathBuf) -> PyResult<()> {
        self.call(py, |db| db.backup(destination))
    }

    /// Close the database, for this process alone. This does nothing a second time.
    fn close(&self, py: Python<'_>) -> PyResult<()> {
        let Ok(db) = self.0.get() else { return Ok(()) };
        run(py, move || {
            let outcome = db.close();
            self.0.release_all();
            outcome.map(|()| db)
        })
        .and_then(|db| warn(py, &db).map(|()| py.detach(move || drop(db))))
    }

    fn __enter__(this: Bound<'_, Self>) -> Bound<'_, Self> {
        this
    }

    #[pyo3(signature = (*_exception))]
    fn __exit__(&self, py: Python<'_>, _exception: Bound<'_, PyTuple>) -> PyResult<()> {
        self.close(py)
    }
}
