//! `Batch`.

use crate::arguments::NewRows;
use crate::collection::Collection;
use crate::convert::{bytes, filter, ids_to_delete};
use crate::errors::{convert, warn};
use crate::handle::Handle;
use crate::table::Table;
use crate::watch::interruptible;
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;

/// Changes to tables and collections that after a crash are there whole or not at all.
///
/// They are committed when the `with` block ends, and discarded if it raises.
#[pyclass(frozen, module = "calicodb")]
pub struct Batch(pub Handle<calicodb::Batch>);

impl Batch {
    fn change(
        &self,
        py: Python<'_>,
        change: impl FnOnce(&mut calicodb::Batch) -> calicodb::Result<&mut calicodb::Batch> + Send,
    ) -> PyResult<()> {
        py.detach(|| self.0.with(|batch| Some(change(batch.as_mut()?).map(drop))))?.map_err(convert)
    }
}

#[pymethods]
impl Batch {
    /// Store `value` under `key`.
    fn put(&self, table: &Table, key: &Bound<'_, PyAny>, value: &Bound<'_, PyAny>) -> PyResult<()> {
        let (py, table, key, value) = (key.py(), table.0.get()?, bytes(key)?, bytes(value)?);
        self.change(py, |batch| batch.put(&table, &key, &value))
    }

    /// Delete a key of a table, or ids of a collection, as far as they are there.
    ///
    /// With `where`, it deletes the rows that pass at the commit, but not those that the batch adds later.
    #[pyo3(signature = (target, key=None, *, r#where=None))]
    fn delete(
        &self,
        target: &Bound<'_, PyAny>,
        key: Option<&Bound<'_, PyAny>>,
        r#where: Option<&Bound<'_, PyAny>>,
    ) -> PyResult<()> {
        let (py, filter) = (target.py(), filter(r#where)?);
        match (target.cast::<Table>(), target.cast::<Collection>(), key, filter) {
            (Ok(table), _, Some(key), None) => {
                let (table, key) = (table.get().0.get()?, bytes(key)?);
                self.change(py, |batch| batch.delete(&table, &key))
            }
            (_, Ok(collection), Some(key), None) => {
                let collection = collection.get().0.get()?;
                let ids = ids_to_delete(key, collection.schema().id_type)?;
                self.change(py, |batch| batch.remove(&collection, &ids))
            }
            (_, Ok(collection), None, Some(filter)) => {
                let collection = collection.get().0.get()?;
                self.change(py, |batch| batch.remove_where(&collection, &filter))
            }
            _ => Err(PyTypeError::new_err(
                "delete takes a Table or a Collection, with a key or ids, or for a Collection where={...}",
            )),
        }
    }

    /// Insert rows, or replace those with the same ids, as `Collection.add` does.
    #[pyo3(signature = (collection, ids, vectors=None, metadata=None, texts=None, *, ttl=None))]
    fn add<'py>(
        &self,
        collection: &Collection,
        ids: &Bound<'py, PyAny>,
        vectors: Option<&Bound<'py, PyAny>>,
        metadata: Option<&Bound<'py, PyAny>>,
        texts: Option<&Bound<'py, PyAny>>,
        ttl: Option<&Bound<'py, PyAny>>,
    ) -> PyResult<()> {
        let collection = collection.0.get()?;
        let new = NewRows::new(collection.schema(), ids, vectors, metadata, texts, ttl)?;
        new.with_rows(|rows| self.change(ids.py(), |batch| batch.add(&collection, rows)))
    }

    fn __enter__(this: Bound<'_, Self>) -> Bound<'_, Self> {
        this
    }

    fn __exit__(
        &self,
        kind: &Bound<'_, PyAny>,
        _value: &Bound<'_, PyAny>,
        _traceback: &Bound<'_, PyAny>,
    ) -> PyResult<()> {
        let batch = kind.py().detach(|| self.0.with(Option::take));
        if !kind.is_none() {
            return Ok(());
        }
        let batch = batch?;
        let db = batch.database().clone();
        // Watching for Ctrl-C takes a thread, which a small batch is not worth.
        interruptible(kind.py(), None, |progress| {
            if batch.size() < 1 << 16 {
                batch.commit()
            } else {
                batch.commit_with_progress(progress)
            }
        })?;
        warn(kind.py(), &db)
    }
}
