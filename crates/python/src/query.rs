//! The arguments of `search`, `measure_recall`, `query` and `explain`.

use crate::convert::{self, Count};
use crate::errors::{convert, run};
use crate::vectors::{Floats, each_named, floats, vector_name};
use calicodb::{Collection, Query, Search};
use numpy::PyUntypedArrayMethods;
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyString};

pub struct SearchArguments<'a, 'py> {
    pub k: Count,
    pub r#where: Option<&'a Bound<'py, PyAny>>,
    pub using: Option<&'a str>,
    pub recall: Option<f32>,
    pub ef: Option<Count>,
    pub threads: Option<Count>,
}

impl<'py> SearchArguments<'_, 'py> {
    pub fn read(
        self,
        collection: &Collection,
        queries: &Bound<'py, PyAny>,
    ) -> PyResult<(Search, Floats<'py>)> {
        if queries.is_instance_of::<PyDict>() {
            return Err(PyTypeError::new_err(
                "search is by one vector, which using= names: query takes a dict of several",
            ));
        }
        let mut search = Search::new(self.k.0);
        if let Some(recall) = self.recall {
            search = search.recall(recall);
        }
        if let Some(ef) = self.ef {
            search = search.ef(ef.0);
        }
        if let Some(filter) = convert::filter(self.r#where)? {
            search = search.filter(filter);
        }
        if self.using.is_some() {
            search = search.using(vector_name(self.using)?);
        }
        if let Some(threads) = self.threads {
            search = search.threads(threads.0);
        }
        let dim = collection.schema().resolve(self.using).map_err(convert)?.1.dim;
        Ok((search, floats(queries, dim)?))
    }
}

pub struct QueryArguments<'a, 'py> {
    pub vector: Option<&'a Bound<'py, PyAny>>,
    pub k: Option<Count>,
    pub text: Option<&'a str>,
    pub r#where: Option<&'a Bound<'py, PyAny>>,
    pub using: Option<&'a str>,
    pub recall: Option<f32>,
    pub ef: Option<Count>,
    pub weight: f32,
    pub radius: Option<f32>,
    pub diversity: f32,
    pub candidates: Option<Count>,
    pub vectors: bool,
}

fn one_vector<'py>(value: &Bound<'py, PyAny>, dim: usize) -> PyResult<Floats<'py>> {
    let vector = floats(value, dim)?;
    if vector.len() != dim {
        return Err(PyValueError::new_err("query takes one vector: search takes many"));
    }
    Ok(vector)
}

impl<'a> QueryArguments<'a, '_> {
    /// Calls `ask` without the GIL.
    pub fn run<T: Send>(
        &self,
        py: Python<'_>,
        collection: &Collection,
        ask: impl FnOnce(&Collection, &Query<'_>) -> calicodb::Result<T> + Send,
    ) -> PyResult<T> {
        let answer = |query: Query<'_>| run(py, || ask(collection, &query));
        let mut query = self.without_vectors()?;
        let Some(given) = self.vector else { return answer(query) };
        if given.is_instance_of::<PyString>() {
            return Err(PyTypeError::new_err(
                "the first argument is a vector: give words as query(text=...)",
            ));
        }
        let schema = collection.schema();
        let named = each_named(given, schema, |name, dim, value| {
            Ok((name.to_owned(), one_vector(value, dim)?))
        })?;
        let Some(named) = named else {
            let vector = one_vector(given, schema.resolve(self.using).map_err(convert)?.1.dim)?;
            return answer(query.vector(vector.as_slice()?));
        };
        for (name, vector) in &named {
            query = query.named_vector(name, vector.as_slice()?);
        }
        answer(query)
    }

    fn without_vectors(&self) -> PyResult<Query<'a>> {
        let mut query =
            Query::new().weight(self.weight).diversity(self.diversity).vectors(self.vectors);
        if let Some(k) = &self.k {
            query = query.k(k.0);
        }
        if let Some(text) = self.text {
            query = query.text(text);
        }
        if let Some(filter) = convert::filter(self.r#where)? {
            query = query.filter(filter);
        }
        if self.using.is_some() {
            query = query.using(vector_name(self.using)?);
        }
        if let Some(recall) = self.recall {
            query = query.recall(recall);
        }
        if let Some(ef) = &self.ef {
            query = query.ef(ef.0);
        }
        if let Some(radius) = self.radius {
            query = query.radius(radius);
        }
        if let Some(candidates) = &self.candidates {
            query = query.candidates(candidates.0);
        }
        Ok(query)
    }
}
