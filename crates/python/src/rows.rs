//! Rows and hits, as they are returned.

use crate::convert::{id_to_python, to_python};
use crate::errors::convert;
use crate::handle::Handle;
use calicodb::{Id, IdType, Match, RowIter, Schema, SparseVector, Value};
use numpy::{IntoPyArray, PyArrayDyn, PyArrayMethods};
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use pyo3::types::{IntoPyDict, PyDict, PyTuple, PyType};
use std::collections::BTreeMap;
use std::ops::Range;
use std::time::UNIX_EPOCH;

/// Gives a class a constructor, equality, a `repr`, `to_dict` and pickling. It has plain fields, `named` vectors, and one
/// field that is mostly None.
macro_rules! record {
    ($class:ident { $($field:ident),* ; $rare:ident }) => {
        impl $class {
            /// "vectors" and the rare field are left out if there are none.
            fn fields<'py>(&self, py: Python<'py>) -> Vec<(&'static str, &Bound<'py, PyAny>)> {
                let mut fields = vec![$((stringify!($field), self.$field.bind(py))),*];
                fields.extend(self.named.as_ref().map(|named| ("vectors", named.bind(py).as_any())));
                fields.extend(self.$rare.as_ref().map(|rare| (stringify!($rare), rare.bind(py))));
                fields
            }
        }

        #[pymethods]
        impl $class {
            #[new]
            #[pyo3(signature = ($($field,)* vectors=None, $rare=None))]
            #[allow(clippy::too_many_arguments, reason = "they are its fields")]
            fn new($($field: Py<PyAny>,)* vectors: Option<Bound<'_, PyDict>>, $rare: Option<Py<PyAny>>) -> Self {
                Self { $($field,)* named: vectors.filter(|named| !named.is_empty()).map(Bound::unbind), $rare }
            }

            /// Its fields as a dict that JSON can hold, with lists in place of arrays.
            fn to_dict<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
                crate::convert::helper(py, "as_dict")?.call1((self.fields(py),))
            }

            /// The named vectors that it has, by name. A hit has them only if they were asked for.
            #[getter]
            fn vectors<'py>(&self, py: Python<'py>) -> Bound<'py, PyDict> {
                self.named.as_ref().map_or_else(|| PyDict::new(py), |named| named.bind(py).clone())
            }

            fn __reduce__<'py>(&self, py: Python<'py>) -> PyResult<(Bound<'py, PyType>, Bound<'py, PyTuple>)> {
                Ok((py.get_type::<Self>(), ($(&self.$field,)* &self.named, &self.$rare).into_pyobject(py)?))
            }

            fn __eq__(&self, other: &Self, py: Python<'_>) -> PyResult<bool> {
                let mut pairs = self.fields(py).into_iter().zip(other.fields(py));
                let is_alike = self.named.is_some() == other.named.is_some() && self.$rare.is_some() == other.$rare.is_some();
                pairs.try_fold(is_alike, |same, ((_, a), (_, b))| Ok(same && is_equal(a, b)?))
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

/// As `==`, but vectors compare as wholes, also in a dict.
fn is_equal(a: &Bound<'_, PyAny>, b: &Bound<'_, PyAny>) -> PyResult<bool> {
    let (Ok(a), Ok(b)) = (a.cast::<PyDict>(), b.cast::<PyDict>()) else {
        return is_equal_value(a, b);
    };
    for (name, value) in a.copy()? {
        match b.get_item(name)? {
            Some(other) if is_equal_value(&value, &other)? => {}
            _ => return Ok(false),
        }
    }
    Ok(a.len() == b.len())
}

fn is_equal_value(a: &Bound<'_, PyAny>, b: &Bound<'_, PyAny>) -> PyResult<bool> {
    match [a, b].map(|value| value.cast::<PyArrayDyn<f32>>().ok()) {
        [Some(a), Some(b)] => Ok(a.try_readonly()?.as_array() == b.try_readonly()?.as_array()),
        [None, None] => a.eq(b),
        _ => Ok(false),
    }
}

/// Most rows and hits have no named vectors, and are spared the dict.
fn named(
    py: Python<'_>,
    schema: &Schema,
    vectors: BTreeMap<String, Vec<f32>>,
    sparse: BTreeMap<String, SparseVector>,
) -> PyResult<Option<Py<PyDict>>> {
    if vectors.is_empty() && sparse.is_empty() {
        return Ok(None);
    }
    let dict = PyDict::new(py);
    for (name, vector) in vectors {
        let (len, array) = (vector.len(), vector.into_pyarray(py));
        match schema.vector(&name).filter(|settings| !settings.is_dense()) {
            Some(multi) => {
                dict.set_item(name, array.reshape([len / multi.dim.max(1), multi.dim])?)?
            }
            None => dict.set_item(name, array)?,
        }
    }
    for (name, vector) in sparse {
        dict.set_item(name, vector.iter().into_py_dict(py)?)?;
    }
    Ok(Some(dict.unbind()))
}

/// Python indexes a text by its characters.
fn in_characters(text: &str, spans: Vec<Range<usize>>) -> Vec<(usize, usize)> {
    let (mut byte, mut character) = (0, 0);
    let mut reach = |to: usize| {
        character +=
            text.get(std::mem::replace(&mut byte, to)..to).map_or(0, |it| it.chars().count());
        character
    };
    spans.into_iter().map(|span| (reach(span.start), reach(span.end))).collect()
}

/// A dict takes True for 1, and False for 0, so their counts are added.
pub fn facets_to_python(py: Python<'_>, facets: Vec<(Value, u64)>) -> PyResult<Bound<'_, PyDict>> {
    let counts = PyDict::new(py);
    for (value, count) in facets {
        let value = to_python(py, &value)?;
        let earlier: u64 = counts.get_item(&value)?.map_or(Ok(0), |it| it.extract())?;
        counts.set_item(value, earlier + count)?;
    }
    Ok(counts)
}

/// A stored row.
#[pyclass(frozen, module = "calicodb")]
pub struct Row {
    /// Its id.
    #[pyo3(get)]
    id: Py<PyAny>,
    /// Its unnamed vector, or None. Vectors are as they were added, or rounded if they are stored as float16.
    #[pyo3(get)]
    vector: Py<PyAny>,
    /// Its metadata, or None.
    #[pyo3(get)]
    metadata: Py<PyAny>,
    /// Its text, or None.
    #[pyo3(get)]
    text: Py<PyAny>,
    named: Option<Py<PyDict>>,
    /// When it expires, in seconds since 1970, or None.
    #[pyo3(get)]
    expires: Option<Py<PyAny>>,
}

record!(Row { id, vector, metadata, text; expires });

impl Row {
    pub fn of(py: Python<'_>, row: calicodb::Row, schema: &Schema) -> PyResult<Self> {
        let expires = row.expires.and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        let vector = Some(row.vector).filter(|vector| !vector.is_empty());
        Ok(Self {
            id: id_to_python(py, row.id).unbind(),
            vector: vector.map(|vector| vector.into_pyarray(py)).into_py_any(py)?,
            metadata: to_python(py, &row.metadata)?.unbind(),
            text: row.text.into_py_any(py)?,
            named: named(py, schema, row.vectors, row.sparse)?,
            expires: expires.map(|since| since.as_secs_f64().into_py_any(py)).transpose()?,
        })
    }
}

/// A row that a query found.
#[pyclass(frozen, module = "calicodb")]
pub struct Hit {
    /// Its id.
    #[pyo3(get)]
    id: Py<PyAny>,
    /// Higher is better: BM25 by words, and a share from 0 to 1 if fused. By meaning it is the cosine or
    /// the inner product, and under "l2" it is 1 / (1 + distance).
    #[pyo3(get)]
    score: Py<PyAny>,
    /// Its exact distance from the query's vector. None unless the query has just one, and the row has it too.
    #[pyo3(get)]
    distance: Py<PyAny>,
    /// Its text, or None.
    #[pyo3(get)]
    text: Py<PyAny>,
    /// Its metadata, or None.
    #[pyo3(get)]
    metadata: Py<PyAny>,
    /// Its unnamed vector if it has one and that was asked for, or None.
    #[pyo3(get)]
    vector: Py<PyAny>,
    named: Option<Py<PyDict>>,
    /// The (start, end) of each part of its text that matches, if they were asked for, or None.
    #[pyo3(get)]
    highlights: Option<Py<PyAny>>,
}

record!(Hit { id, score, distance, text, metadata, vector; highlights });

impl Hit {
    pub fn of(py: Python<'_>, found: Match, schema: &Schema) -> PyResult<Self> {
        let text = found.text.as_deref().unwrap_or_default();
        let highlights = found.highlights.map(|spans| in_characters(text, spans).into_py_any(py));
        Ok(Self {
            id: id_to_python(py, found.id).unbind(),
            score: found.score.into_py_any(py)?,
            distance: found.distance.into_py_any(py)?,
            text: found.text.into_py_any(py)?,
            metadata: to_python(py, &found.metadata)?.unbind(),
            vector: found.vector.map(|vector| vector.into_pyarray(py)).into_py_any(py)?,
            named: named(py, schema, found.vectors, found.sparse)?,
            highlights: highlights.transpose()?,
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
                if let Some(id) = id {
                    *cell = crate::convert::id_to_python(self.ids.py(), id.clone()).unbind();
                }
            }
        }
        Ok((self.ids, self.distances))
    }
}

/// The rows of a collection in the order of their ids.
#[pyclass(frozen, module = "calicodb")]
pub struct RowIterator(pub Handle<RowIter>, pub Schema);

#[pymethods]
impl RowIterator {
    fn __iter__(this: Bound<'_, Self>) -> Bound<'_, Self> {
        this
    }

    fn __next__(&self, py: Python<'_>) -> PyResult<Option<Row>> {
        let row = py.detach(|| self.0.with(|rows| rows.as_mut().map(Iterator::next)))?;
        row.map(|row| Row::of(py, row.map_err(convert)?, &self.1)).transpose()
    }
}
