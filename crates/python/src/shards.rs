//! `Shards`, through which a sharded collection is asked.

use crate::convert::{self, Count, json};
use crate::errors::{convert, run, stash};
use crate::query::{QueryArguments, select};
use crate::rows::{Hit, Row, facets_to_python};
use calicodb::Schema;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict};

/// Collections with the same `settings`, asked as one. `send` gives each one's `_reply` to a message.
#[pyclass(frozen, module = "calicodb._native")]
pub struct Shards {
    schema: Schema,
    send: Py<PyAny>,
}

impl Shards {
    fn ask<T: Send>(
        &self,
        py: Python<'_>,
        ask: impl FnOnce(calicodb::Shards<'_>) -> calicodb::Result<T> + Send,
    ) -> PyResult<T> {
        let send = |message: &[u8]| {
            Python::attach(|py| self.send.call1(py, (PyBytes::new(py, message),))?.extract(py))
                .map_err(stash)
        };
        run(py, || ask(calicodb::Shards { schema: &self.schema, send: &send }))
    }
}

#[pymethods]
impl Shards {
    #[new]
    fn new(settings: &Bound<'_, PyAny>, send: Py<PyAny>) -> PyResult<Self> {
        Ok(Self { schema: Schema::from_json(&json(settings, 0)?).map_err(convert)?, send })
    }

    #[pyo3(signature = (vector=None, k=None, **keywords))]
    fn query<'py>(
        &self,
        py: Python<'py>,
        vector: Option<&Bound<'py, PyAny>>,
        k: Option<Count>,
        keywords: Option<&Bound<'py, PyDict>>,
    ) -> PyResult<Vec<Hit>> {
        let arguments = QueryArguments { vector, k, keywords };
        let hits = arguments
            .with_query(&self.schema, |query| self.ask(py, |shards| shards.query(query)))?;
        hits.into_iter().map(|hit| Hit::of(py, hit, &self.schema)).collect()
    }

    #[pyo3(signature = (r#where, limit, offset, order_by, vectors))]
    fn rows(
        &self,
        py: Python<'_>,
        r#where: Option<&Bound<'_, PyAny>>,
        limit: Option<Count>,
        offset: Count,
        order_by: Option<&str>,
        vectors: bool,
    ) -> PyResult<Vec<Row>> {
        let select = select(r#where, (limit, offset), order_by, vectors)?;
        let rows = self.ask(py, |shards| shards.select(&select))?;
        rows.into_iter().map(|row| Row::of(py, row, &self.schema)).collect()
    }

    #[pyo3(signature = (field, r#where, limit))]
    fn facets<'py>(
        &self,
        py: Python<'py>,
        field: &str,
        r#where: Option<&Bound<'_, PyAny>>,
        limit: Count,
    ) -> PyResult<Bound<'py, PyDict>> {
        let filter = convert::filter(r#where)?;
        facets_to_python(py, self.ask(py, |shards| shards.facets(field, filter.as_ref(), limit.0))?)
    }
}
