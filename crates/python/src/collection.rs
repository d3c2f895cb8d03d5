//! `Collection` and its rows.

use crate::convert::{self, Count, NewRows, helper, id_to_python, to_python};
use crate::errors::{convert, run, warn};
use crate::handle::Handle;
use calicodb::{Filter, Hit, Id, IdType, ParseError, RowIter, Schema, Search};
use numpy::ndarray::{ArrayD, IxDyn};
use numpy::{Element, IntoPyArray, PyArray1, PyUntypedArrayMethods};
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::PyBool;
use std::ops::ControlFlow;

/// Runs `work` without the GIL. Whenever it reports progress, signals are handled and `report` is
/// called with the rows done and their total.
pub fn interruptible<T: Send>(
    py: Python<'_>,
    report: Option<(Py<PyAny>, usize)>,
    work: impl FnOnce(&mut dyn FnMut(usize) -> ControlFlow<()>) -> calicodb::Result<T> + Send,
) -> PyResult<T> {
    let mut raised = None;
    let outcome = py.detach(|| {
        work(&mut |done| {
            let tell = |py: Python<'_>| {
                report
                    .iter()
                    .try_for_each(|(report, total)| report.call1(py, (done, total)).map(drop))
            };
            raised = raised
                .take()
                .or_else(|| Python::attach(|py| py.check_signals().and_then(|()| tell(py))).err());
            if raised.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })
    });
    raised.map_or_else(|| outcome.map_err(convert), Err)
}

/// The function that a `progress` argument stands for.
fn reporter(progress: Option<Bound<'_, PyAny>>) -> PyResult<Option<Py<PyAny>>> {
    match progress {
        Some(flag) if flag.is_instance_of::<PyBool>() => flag
            .is_truthy()?
            .then(|| helper(flag.py(), "show_progress").map(Bound::unbind))
            .transpose(),
        Some(other) if !other.is_callable() => {
            Err(PyTypeError::new_err("progress is True, False or a function"))
        }
        function => Ok(function.map(Bound::unbind)),
    }
}

/// `schema` with what an `index` argument says.
pub fn with_index(schema: Schema, index: Option<&str>) -> Result<Schema, ParseError> {
    Ok(match index {
        None => schema,
        Some("auto") => schema.with_automatic_index(),
        Some(kind) => schema.with_index(kind.parse()?),
    })
}

/// Vectors of one dimension, each with an id and optional metadata, indexed for search.
#[pyclass(frozen, module = "calicodb")]
pub struct Collection(pub Handle<calicodb::Collection>);

impl Collection {
    fn row(&self, id: &Bound<'_, PyAny>) -> PyResult<Option<calicodb::Row>> {
        let collection = self.0.get()?;
        let [key] = &convert::ids(id, collection.schema().id_type)?[..] else {
            return Err(PyTypeError::new_err("give one id"));
        };
        run(id.py(), || collection.get(key))
    }
}

#[pymethods]
impl Collection {
    /// The collection's name.
    #[getter]
    fn name(&self) -> PyResult<String> {
        Ok(self.0.get()?.name().to_owned())
    }

    /// The number of components of each vector.
    #[getter]
    fn dim(&self) -> PyResult<usize> {
        Ok(self.0.get()?.schema().dim)
    }

    /// "l2", "cosine" or "ip".
    #[getter]
    fn metric(&self) -> PyResult<String> {
        Ok(self.0.get()?.schema().metric.to_string())
    }

    /// Its settings, as keywords of `create_collection`. "index" is the kind that it has now.
    #[getter]
    fn settings<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        to_python(py, &self.0.get()?.schema().to_json())
    }

    /// Insert rows, or replace those with the same ids. Of several with one id, the last wins.
    ///
    /// `metadata` has a dict or None for each row. Every row is checked before any is stored. Up
    /// to 128 MiB the call is atomic; more is committed in order, so a crash or Ctrl-C leaves a
    /// prefix. `progress` is True for a line on standard error, or a function of (done, total).
    #[pyo3(signature = (ids, vectors, metadata=None, *, threads=None, progress=None))]
    fn add<'py>(
        &self,
        ids: &Bound<'py, PyAny>,
        vectors: &Bound<'py, PyAny>,
        metadata: Option<&Bound<'py, PyAny>>,
        threads: Option<Count>,
        progress: Option<Bound<'py, PyAny>>,
    ) -> PyResult<()> {
        let (py, collection) = (ids.py(), self.0.get()?);
        let report = reporter(progress)?;
        let new = NewRows::new(collection.schema(), ids, vectors, metadata)?;
        let rows = threads.into_iter().fold(new.rows()?, |rows, threads| rows.threads(threads.0));
        interruptible(py, report.map(|report| (report, new.ids.len())), |progress| {
            collection.add_with_progress(rows, progress)
        })?;
        warn(py, collection.database())
    }

    /// Build the index anew: as "hnsw", "ivf" or "flat", or as "auto" to leave the kind to Calico.
    ///
    /// What is not given stays. Reads go on meanwhile, and so do writes if the new index is "ivf".
    /// After Ctrl-C or a crash the old index is still there. `progress` is as for `add`.
    #[pyo3(signature = (index=None, *, m=None, ef_construction=None, progress=None))]
    fn reindex(
        &self,
        py: Python<'_>,
        index: Option<&str>,
        m: Option<Count>,
        ef_construction: Option<Count>,
        progress: Option<Bound<'_, PyAny>>,
    ) -> PyResult<()> {
        let (collection, report) = (self.0.get()?, reporter(progress)?);
        let schema = with_index(collection.schema().clone(), index)
            .map_err(|error| convert(error.into()))?;
        let schema = m.into_iter().fold(schema, |schema, m| schema.with_m(m.0));
        let schema = ef_construction
            .into_iter()
            .fold(schema, |schema, ef| schema.with_ef_construction(ef.0));
        let rows = collection.len().map_err(convert)?;
        interruptible(py, report.map(|report| (report, rows)), |progress| {
            collection.reindex_with_progress(schema, |share| {
                progress((rows as f64 * f64::from(share)) as usize)
            })
        })
    }

    /// The ids and exact distances of the `k` nearest rows that pass `where`, nearest first.
    ///
    /// One query gives arrays of min(k, matches). A matrix gives arrays of (n, k), padded with -1
    /// or None, and infinity. `ef` is the effort: candidates kept by HNSW, or about the lists scanned by IVF.
    #[pyo3(signature = (queries, k=Count(10), ef=None, r#where=None, *, threads=None, exact_walk=false))]
    fn search<'py>(
        &self,
        queries: &Bound<'py, PyAny>,
        k: Count,
        ef: Option<Count>,
        r#where: Option<&Bound<'py, PyAny>>,
        threads: Option<Count>,
        exact_walk: bool,
    ) -> PyResult<(Bound<'py, PyAny>, Bound<'py, PyAny>)> {
        let (py, collection) = (queries.py(), self.0.get()?);
        let (schema, search) = (collection.schema(), Search::new(k.0).exact_walk(exact_walk));
        let filter = r#where
            .map(|condition| Filter::new(&convert::json(condition, 0)?).map_err(convert))
            .transpose()?;
        let search = filter
            .into_iter()
            .fold(ef.into_iter().fold(search, |search, ef| search.ef(ef.0)), Search::filter);
        let search = threads.into_iter().fold(search, |search, threads| search.threads(threads.0));
        let array = convert::vectors(queries, schema.dim)?;
        let queries = array.as_slice()?;
        if array.ndim() == 1 {
            let hits = run(py, || collection.search(queries, &search))?;
            return arrays(py, &[hits.len()], schema.id_type, vec![hits]);
        }
        let results = interruptible(py, None, |progress| {
            collection.search_many_with_progress(queries, &search, progress)
        })?;
        arrays(py, &[results.len(), k.0], schema.id_type, results)
    }

    /// The row with that id, or None.
    fn get(&self, id: &Bound<'_, PyAny>) -> PyResult<Option<Row>> {
        self.row(id)?.map(|row| Row::new(id.py(), row)).transpose()
    }

    /// Delete the rows with these ids in one batch, and return how many there were.
    fn delete(&self, ids: &Bound<'_, PyAny>) -> PyResult<usize> {
        let collection = self.0.get()?;
        let keys = convert::ids(ids, collection.schema().id_type)?;
        run(ids.py(), || collection.delete(&keys))
    }

    fn __len__(&self) -> PyResult<usize> {
        self.0.get()?.len().map_err(convert)
    }

    fn __contains__(&self, id: &Bound<'_, PyAny>) -> PyResult<bool> {
        Ok(self.row(id)?.is_some())
    }

    fn __iter__(&self) -> PyResult<RowIterator> {
        Ok(RowIterator(self.0.related(self.0.get()?.rows())))
    }
}

/// The ids and distances of hits, with each query's padded to the last length in `shape`.
fn arrays<'py>(
    py: Python<'py>,
    shape: &[usize],
    id_type: IdType,
    results: Vec<Vec<Hit>>,
) -> PyResult<(Bound<'py, PyAny>, Bound<'py, PyAny>)> {
    fn array<'py, T: Element>(
        py: Python<'py>,
        shape: &[usize],
        results: &[Vec<Hit>],
        cell: impl Fn(Option<&Hit>) -> T,
    ) -> PyResult<Bound<'py, PyAny>> {
        let cells = results
            .iter()
            .flat_map(|hits| (0..shape[shape.len() - 1]).map(|at| hits.get(at)))
            .map(cell)
            .collect();
        let array = ArrayD::from_shape_vec(IxDyn(shape), cells)
            .map_err(|error| PyValueError::new_err(error.to_string()))?;
        Ok(array.into_pyarray(py).into_any())
    }
    let ids = match id_type {
        IdType::Int => array(py, shape, &results, |hit| {
            if let Some(Hit { id: Id::Int(id), .. }) = hit { *id as i64 } else { -1 }
        }),
        _ => array(py, shape, &results, |hit| {
            hit.map_or_else(|| py.None(), |hit| id_to_python(py, hit.id.clone()).unbind())
        }),
    };
    Ok((ids?, array(py, shape, &results, |hit| hit.map_or(f32::INFINITY, |hit| hit.distance))?))
}

/// A stored row.
#[pyclass(frozen, get_all, module = "calicodb")]
pub struct Row {
    /// Its id.
    id: Py<PyAny>,
    /// Its vector, as it was added, or rounded if the collection stores float16.
    vector: Py<PyArray1<f32>>,
    /// Its metadata, or None.
    metadata: Py<PyAny>,
}

impl Row {
    fn new(py: Python<'_>, row: calicodb::Row) -> PyResult<Self> {
        let metadata = to_python(py, &row.metadata)?.unbind();
        Ok(Self {
            id: id_to_python(py, row.id).unbind(),
            vector: row.vector.into_pyarray(py).unbind(),
            metadata,
        })
    }
}

#[pymethods]
impl Row {
    fn __repr__(&self, py: Python<'_>) -> PyResult<String> {
        Ok(format!(
            "Row(id={}, vector={}, metadata={})",
            self.id.bind(py).repr()?,
            self.vector.bind(py).repr()?,
            self.metadata.bind(py).repr()?
        ))
    }
}

/// The rows of a collection in the order of their ids.
#[pyclass(frozen, module = "calicodb")]
pub struct RowIterator(Handle<RowIter>);

#[pymethods]
impl RowIterator {
    fn __iter__(this: Bound<'_, Self>) -> Bound<'_, Self> {
        this
    }

    fn __next__(&self, py: Python<'_>) -> PyResult<Option<Row>> {
        let row = py.detach(|| self.0.with(|rows| rows.as_mut().map(Iterator::next)))?;
        row.map(|row| Row::new(py, row.map_err(convert)?)).transpose()
    }
}
