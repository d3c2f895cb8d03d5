//! `Snapshot` and `Transaction`.

use crate::collection::Collection;
use crate::embedding::attach;
use crate::errors::{convert, warn};
use crate::handle::Handle;
use crate::table::Table;
use pyo3::prelude::*;
use pyo3::types::PyTuple;

/// Calls `look` without the GIL.
fn find<T: Send + 'static, U: Send>(
    py: Python<'_>,
    handle: &Handle<T>,
    look: impl FnOnce(&T) -> calicodb::Result<U> + Send,
) -> PyResult<U> {
    py.detach(|| handle.with(|value| value.as_ref().map(look)))?.map_err(convert)
}

/// The whole database at one moment, until the `with` block ends. It holds no writer up.
#[pyclass(frozen, module = "calicodb")]
pub struct Snapshot(pub Handle<calicodb::Snapshot>);

#[pymethods]
impl Snapshot {
    /// The table of that name, for reading.
    fn table(&self, py: Python<'_>, name: &str) -> PyResult<Table> {
        Ok(Table(self.0.related(find(py, &self.0, |snapshot| snapshot.table(name))?)))
    }

    /// The collection of that name, for reading.
    #[pyo3(signature = (name, *, embed=None))]
    fn collection(
        &self,
        py: Python<'_>,
        name: &str,
        embed: Option<Bound<'_, PyAny>>,
    ) -> PyResult<Collection> {
        let found = find(py, &self.0, |snapshot| snapshot.collection(name))?;
        Ok(Collection(self.0.related(attach(found, embed)?)))
    }

    /// End the snapshot. This does nothing a second time.
    fn close(&self, py: Python<'_>) {
        py.detach(|| drop(self.0.with(Option::take).inspect(calicodb::Snapshot::close)));
    }

    fn __enter__(this: Bound<'_, Self>) -> Bound<'_, Self> {
        this
    }

    #[pyo3(signature = (*_exception))]
    fn __exit__(&self, py: Python<'_>, _exception: Bound<'_, PyTuple>) {
        self.close(py);
    }
}

/// Reads and writes that take effect together, as if no other ran at the same time.
///
/// It commits when the `with` block ends, and is undone if the block raises. If another commit has
/// changed what it read, it raises `ConflictError` and changes nothing: run it again.
#[pyclass(frozen, module = "calicodb")]
pub struct Transaction(pub Handle<(calicodb::Transaction, calicodb::Database)>);

#[pymethods]
impl Transaction {
    /// The table of that name. If there is none it is created, whatever becomes of the transaction.
    fn table(&self, py: Python<'_>, name: &str) -> PyResult<Table> {
        Ok(Table(self.0.related(find(py, &self.0, |(transaction, _)| transaction.table(name))?)))
    }

    /// The collection of that name.
    #[pyo3(signature = (name, *, embed=None))]
    fn collection(
        &self,
        py: Python<'_>,
        name: &str,
        embed: Option<Bound<'_, PyAny>>,
    ) -> PyResult<Collection> {
        let found = find(py, &self.0, |(transaction, _)| transaction.collection(name))?;
        Ok(Collection(self.0.related(attach(found, embed)?)))
    }

    /// Commit now, which ends the transaction.
    fn commit(&self, py: Python<'_>) -> PyResult<()> {
        let (transaction, db) = py.detach(|| self.0.with(Option::take))?;
        py.detach(|| transaction.commit()).map_err(convert).and_then(|()| warn(py, &db))
    }

    /// Undo all its writes, which ends the transaction.
    fn rollback(&self, py: Python<'_>) {
        py.detach(|| drop(self.0.with(Option::take)));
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
        let py = kind.py();
        if !kind.is_none() {
            self.rollback(py);
        }
        // One that was ended inside the block needs nothing more, unless closing the database ended it.
        if kind.is_none()
            && py.detach(|| self.0.with(|open| Some(open.is_some() || self.0.is_released())))?
        {
            self.commit(py)
        } else {
            Ok(())
        }
    }
}
