//! `Table` and its iterator.

use crate::convert::bytes;
use crate::errors::{convert, run};
use crate::handle::Handle;
use calicodb::Entries;
use pyo3::exceptions::PyKeyError;
use pyo3::prelude::*;
use pyo3::types::PyBytes;
use std::ops::Bound::{Excluded, Included, Unbounded};

/// An ordered map from keys of up to 1,024 bytes to values of up to 64 MiB. A str means its UTF-8.
#[pyclass(frozen, mapping, module = "calicodb")]
pub struct Table(pub Handle<calicodb::Table>);

impl Table {
    fn value(&self, key: &Bound<'_, PyAny>) -> PyResult<Option<Vec<u8>>> {
        let (table, bytes) = (self.0.get()?, bytes(key)?);
        run(key.py(), || table.get(&bytes))
    }

    fn iterate(&self, entries: Entries, part: Part) -> EntryIterator {
        EntryIterator { entries: self.0.related(entries), part }
    }
}

#[pymethods]
impl Table {
    /// The table's name.
    #[getter]
    fn name(&self) -> PyResult<String> {
        Ok(self.0.get()?.name().to_owned())
    }

    /// The value of `key`, or `default`.
    #[pyo3(signature = (key, default=None))]
    fn get<'py>(
        &self,
        key: &Bound<'py, PyAny>,
        default: Option<Bound<'py, PyAny>>,
    ) -> PyResult<Option<Bound<'py, PyAny>>> {
        Ok(self.value(key)?.map(|value| PyBytes::new(key.py(), &value).into_any()).or(default))
    }

    /// The value of each key, or None. This is several times faster than asking for each.
    fn get_many(&self, keys: &Bound<'_, PyAny>) -> PyResult<Vec<Option<Vec<u8>>>> {
        let (table, all) = (
            self.0.get()?,
            keys.try_iter()?.map(|key| bytes(&key?)).collect::<PyResult<Vec<_>>>()?,
        );
        run(keys.py(), || table.get_many(&all))
    }

    /// The keys and values from `start` up to but without `end`, in order or in reverse.
    #[pyo3(signature = (start=None, end=None, reverse=false))]
    fn range(
        &self,
        start: Option<&Bound<'_, PyAny>>,
        end: Option<&Bound<'_, PyAny>>,
        reverse: bool,
    ) -> PyResult<EntryIterator> {
        let (start, end) = (start.map(bytes).transpose()?, end.map(bytes).transpose()?);
        let keys = (
            start.as_deref().map_or(Unbounded, Included),
            end.as_deref().map_or(Unbounded, Excluded),
        );
        Ok(self.iterate(self.0.get()?.range(keys, reverse), Part::Both))
    }

    /// The keys and values whose keys start with `prefix`, in order or in reverse.
    #[pyo3(signature = (prefix, reverse=false))]
    fn prefix(&self, prefix: &Bound<'_, PyAny>, reverse: bool) -> PyResult<EntryIterator> {
        Ok(self.iterate(self.0.get()?.prefix(&bytes(prefix)?, reverse), Part::Both))
    }

    /// The keys, in order.
    fn keys(&self) -> PyResult<EntryIterator> {
        Ok(self.iterate(self.0.get()?.range(.., false), Part::Key))
    }

    /// The values, in the order of their keys.
    fn values(&self) -> PyResult<EntryIterator> {
        Ok(self.iterate(self.0.get()?.range(.., false), Part::Value))
    }

    /// The keys and values, in order.
    fn items(&self) -> PyResult<EntryIterator> {
        self.range(None, None, false)
    }

    /// This counts the keys one by one.
    fn __len__(&self, py: Python<'_>) -> PyResult<usize> {
        let mut entries = self.0.get()?.range(.., false);
        run(py, || {
            std::iter::from_fn(|| entries.next_with(|_, _| ()).transpose())
                .try_fold(0, |count, entry| entry.map(|()| count + 1))
        })
    }

    /// A table is true even if it is empty, so that testing one reads nothing.
    fn __bool__(&self) -> bool {
        true
    }

    fn __getitem__(&self, key: &Bound<'_, PyAny>) -> PyResult<Vec<u8>> {
        self.value(key)?.ok_or_else(|| PyKeyError::new_err(key.clone().unbind()))
    }

    fn __setitem__(&self, key: &Bound<'_, PyAny>, value: &Bound<'_, PyAny>) -> PyResult<()> {
        let (py, table, key, value) = (key.py(), self.0.get()?, bytes(key)?, bytes(value)?);
        run(py, || table.put(&key, &value))
    }

    fn __delitem__(&self, key: &Bound<'_, PyAny>) -> PyResult<()> {
        let (table, bytes) = (self.0.get()?, bytes(key)?);
        if run(key.py(), || table.delete(&bytes))? {
            Ok(())
        } else {
            Err(PyKeyError::new_err(key.clone().unbind()))
        }
    }

    fn __contains__(&self, key: &Bound<'_, PyAny>) -> PyResult<bool> {
        Ok(self.value(key)?.is_some())
    }

    fn __iter__(&self) -> PyResult<EntryIterator> {
        self.keys()
    }
}

enum Part {
    Key,
    Value,
    Both,
}

/// The entries of a scan, as they were when the first was asked for.
#[pyclass(frozen, module = "calicodb")]
pub struct EntryIterator {
    entries: Handle<Entries>,
    part: Part,
}

#[pymethods]
impl EntryIterator {
    fn __iter__(this: Bound<'_, Self>) -> Bound<'_, Self> {
        this
    }

    fn __next__<'py>(&self, py: Python<'py>) -> PyResult<Option<Bound<'py, PyAny>>> {
        let entry =
            py.detach(|| self.entries.with(|entries| entries.as_mut().map(Iterator::next)))?;
        let Some((key, value)) = entry.transpose().map_err(convert)? else { return Ok(None) };
        Ok(Some(match self.part {
            Part::Key => PyBytes::new(py, &key).into_any(),
            Part::Value => PyBytes::new(py, &value).into_any(),
            Part::Both => (key, value).into_pyobject(py)?.into_any(),
        }))
    }
}
