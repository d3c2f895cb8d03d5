//! Rows and hits, as they are returned.

use crate::convert::{id_to_python, to_python};
use crate::errors::convert;
use crate::handle::Handle;
use calicodb::{Id, IdType, Match, RowIter};
use numpy::{IntoPyArray, PyArray1, PyArrayDyn, PyArrayMethods};
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use pyo3::types::{PyString, PyTuple, PyType};

/// Gives a class of plain fields a constructor, equality, a `repr` and pickling.
macro_rules! record {
    ($class:ident { $($field:ident),* }) => {
        impl $class {
            fn fields<'py>(&self, py: Python<'py>) -> Vec<(&'static str, &Bound<'py, PyAny>)> {
                vec![$((stringify!($field), self.$field.bind(py))),*]
            }
        }

        #[pymethods]
        impl $class {
            #[new]
            fn new($($field: Py<PyAny>),*) -> Self {
                Self { $($field),* }
            }

            fn __reduce__<'py>(&self, py: Python<'py>) -> PyResult<(Bound<'py, PyType>, Bound<'py, PyTuple>)> {
                Ok((py.get_type::<Self>(), PyTuple::new(py, self.fields(py).into_iter().map(|(_, value)| value))?))
            }

            fn __eq__(&self, other: &Self, py: Python<'_>) -> PyResult<bool> {
                let mut pairs = self.fields(py).into_iter().zip(other.fields(py));
                pairs.try_fold(true, |same, ((_, a), (_, b))| Ok(same && is_equal(a, b)?))
            }

            fn __hash__(&self, py: Python<'_>) -> PyResult<isize> {
                self.id.bind(py).hash()
            }

            fn __repr__(&self, py: Python<'_>) -> PyResult<String> {
                let fields = self.fields(py).into_iter().map(|(name, value)| Ok(format!("{name}={}", value.repr()?)));
                Ok(format!("{}({})", stringify!($class), fields.collect::<PyResult<Vec<_>>>()?.join(", ")))
            }
        }
    };
}

fn is_equal(a: &Bound<'_, PyAny>, b: &Bound<'_, PyAny>) -> PyResult<bool> {
    match [a, b].map(|value| value.cast::<PyArray1<f32>>().ok()) {
        [Some(a), Some(b)] => Ok(a.try_readonly()?.as_array() == b.try_readonly()?.as_array()),
        [None, None] => a.eq(b),
        _ => Ok(false),
    }
}

/// A stored row.
#[pyclass(frozen, get_all, module = "calicodb")]
pub struct Row {
    /// Its id.
    id: Py<PyAny>,
    /// Its vector, as it was added, or rounded if the collection stores float16.
    vector: Py<PyAny>,
    /// Its metadata, or None.
    metadata: Py<PyAny>,
    /// Its text, or None.
    text: Py<PyAny>,
}

record!(Row { id, vector, metadata, text });

impl Row {
    pub fn of(py: Python<'_>, row: calicodb::Row) -> PyResult<Self> {
        Ok(Self {
            id: id_to_python(py, row.id).unbind(),
            vector: row.vector.into_pyarray(py).into_any().unbind(),
            metadata: to_python(py, &row.metadata)?.unbind(),
            text: row.text.into_py_any(py)?,
        })
    }
}

/// A row that a query found.
#[pyclass(frozen, get_all, module = "calicodb")]
pub struct Hit {
    /// Its id.
    id: Py<PyAny>,
    /// Higher is better: BM25 by words, and a share from 0 to 1 by both. By meaning it is the cosine or
    /// the inner product, and under "l2" it is 1 / (1 + distance).
    score: Py<PyAny>,
    /// Its exact distance from the query's vector, or None if there was none.
    distance: Py<PyAny>,
    /// Its text, or None.
    text: Py<PyAny>,
    /// Its metadata, or None.
    metadata: Py<PyAny>,
    /// Its vector if that was asked for, or None.
    vector: Py<PyAny>,
}

record!(Hit { id, score, distance, text, metadata, vector });

impl Hit {
    pub fn of(py: Python<'_>, found: Match) -> PyResult<Self> {
        Ok(Self {
            id: id_to_python(py, found.id).unbind(),
            score: found.score.into_py_any(py)?,
            distance: found.distance.into_py_any(py)?,
            text: found.text.into_py_any(py)?,
            metadata: to_python(py, &found.metadata)?.unbind(),
            vector: found.vector.map(|vector| vector.into_pyarray(py)).into_py_any(py)?,
        })
    }
}

/// The ids and distances of a `search`.
pub struct Answers<'py> {
    pub ids: Bound<'py, PyAny>,
    pub distances: Bound<'py, PyAny>,
    width: usize,
}

impl<'py> Answers<'py> {
    /// NumPy makes large arrays, since it raises `MemoryError` where Rust would abort.
    pub fn new(py: Python<'py>, shape: &[usize], id_type: IdType) -> PyResult<Self> {
        let width = shape[shape.len() - 1];
        if id_type == IdType::Int && shape.iter().product::<usize>() <= 1 << 16 {
            let (ids, distances) = (
                PyArrayDyn::<i64>::zeros(py, shape, false),
                PyArrayDyn::<f32>::zeros(py, shape, false),
            );
            return Ok(Self { ids: ids.into_any(), distances: distances.into_any(), width });
        }
        let (ids, distances) = crate::convert::helper(py, "answers")?
            .call1((shape, id_type == IdType::Int))?
            .extract()?;
        Ok(Self { ids, distances, width })
    }

    /// Pads each query's hits with -1 or None, and infinity.
    pub fn fill(
        self,
        results: &[Vec<calicodb::Hit>],
    ) -> PyResult<(Bound<'py, PyAny>, Bound<'py, PyAny>)> {
        let hits = || results.iter().flat_map(|hits| (0..self.width).map(|at| hits.get(at)));
        let mut distances = self.distances.cast::<PyArrayDyn<f32>>()?.try_readwrite()?;
        distances
            .as_slice_mut()?
            .iter_mut()
            .zip(hits())
            .for_each(|(cell, hit)| *cell = hit.map_or(f32::INFINITY, |hit| hit.distance));
        let ids = hits().map(|hit| hit.map(|hit| &hit.id));
        if let Ok(integers) = self.ids.cast::<PyArrayDyn<i64>>() {
            for (cell, id) in integers.try_readwrite()?.as_slice_mut()?.iter_mut().zip(ids) {
                *cell = if let Some(Id::Int(id)) = id { *id as i64 } else { -1 };
            }
        } else {
            for (cell, id) in self
                .ids
                .cast::<PyArrayDyn<Py<PyAny>>>()?
                .try_readwrite()?
                .as_slice_mut()?
                .iter_mut()
                .zip(ids)
            {
                if let Some(Id::Str(id)) = id {
                    *cell = PyString::new(self.ids.py(), id).into_any().unbind();
                }
            }
        }
        Ok((self.ids, self.distances))
    }
}

/// The rows of a collection in the order of their ids.
#[pyclass(frozen, module = "calicodb")]
pub struct RowIterator(pub Handle<RowIter>);

#[pymethods]
impl RowIterator {
    fn __iter__(this: Bound<'_, Self>) -> Bound<'_, Self> {
        this
    }

    fn __next__(&self, py: Python<'_>) -> PyResult<Option<Row>> {
        let row = py.detach(|| self.0.with(|rows| rows.as_mut().map(Iterator::next)))?;
        row.map(|row| Row::of(py, row.map_err(convert)?)).transpose()
    }
}
