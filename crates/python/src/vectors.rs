//! Arguments that hold vectors: one, a matrix, a list with gaps, or a dict of those by name.

use crate::convert::helper;
use crate::errors::{convert, located};
use calicodb::{Schema, UNNAMED, Vectors};
use numpy::{
    PyArrayDyn, PyArrayMethods, PyReadonlyArrayDyn, PyUntypedArray, PyUntypedArrayMethods,
};
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyList, PyMapping};

pub type Floats<'py> = PyReadonlyArrayDyn<'py, f32>;

/// The database's name for a vector. In Python, the unnamed one is `None`.
pub fn vector_name(name: Option<&str>) -> PyResult<&str> {
    match name {
        Some("") => Err(PyValueError::new_err("a vector's name is empty: the unnamed one is None")),
        name => Ok(name.unwrap_or(UNNAMED)),
    }
}

/// The array itself, if the database can read it in place.
fn ready<'a, 'py>(value: &'a Bound<'py, PyAny>) -> Option<&'a Bound<'py, PyArrayDyn<f32>>> {
    let array = value.cast::<PyArrayDyn<f32>>().ok()?;
    (array.is_c_contiguous() && array.data().is_aligned()).then_some(array)
}

fn with_dim<'py>(array: &Bound<'py, PyArrayDyn<f32>>, dim: usize) -> PyResult<Floats<'py>> {
    match *array.shape() {
        [found] | [_, found] if found == dim => Ok(array.try_readonly()?),
        [found] | [_, found] => {
            Err(PyValueError::new_err(format!("the vectors have {found} dimensions, not {dim}")))
        }
        ref shape => Err(PyValueError::new_err(format!(
            "the shape must be ({dim},) or (n, {dim}), not {shape:?}"
        ))),
    }
}

/// One vector or a matrix of them, as contiguous 32-bit floats.
pub fn floats<'py>(value: &Bound<'py, PyAny>, dim: usize) -> PyResult<Floats<'py>> {
    match ready(value) {
        Some(array) => with_dim(array, dim),
        None => with_dim(helper(value.py(), "floats")?.call1((value, dim))?.cast()?, dim),
    }
}

/// Converts each value of a dict by name, given its vector's name and dimension. `None` if it is no dict.
pub fn each_named<'py, T>(
    value: &Bound<'py, PyAny>,
    schema: &Schema,
    one: impl Fn(&str, usize, &Bound<'py, PyAny>) -> PyResult<T>,
) -> PyResult<Option<Vec<T>>> {
    // Testing for a mapping calls Python, which the usual arguments are spared.
    if value.is_instance_of::<PyUntypedArray>() || value.is_instance_of::<PyList>() {
        return Ok(None);
    }
    let Ok(mapping) = value.cast::<PyMapping>() else { return Ok(None) };
    let mut converted = Vec::new();
    for item in mapping.items()? {
        let (key, given): (Bound<'py, PyAny>, Bound<'py, PyAny>) = item.extract()?;
        let name: Option<String> = key.extract().map_err(|_| {
            PyTypeError::new_err(format!("a vector's name is a str or None, not {key:?}"))
        })?;
        let (name, settings) =
            schema.resolve(Some(vector_name(name.as_deref())?)).map_err(convert)?;
        let here = |error| located(value.py(), &format!("vector {key:?}"), error);
        converted.push(one(name, settings.dim, &given).map_err(here)?);
    }
    Ok(Some(converted))
}

/// The values of one of a collection's vectors, for the rows of an `add` or an `update`.
pub struct Column<'py> {
    name: String,
    dim: usize,
    /// It has the vectors of only those rows that have one.
    matrix: Floats<'py>,
    /// Which rows have a vector, unless all do.
    present: Option<Vec<bool>>,
}

/// The columns of a `vectors` argument for so many `rows`.
pub fn columns<'py>(
    value: &Bound<'py, PyAny>,
    schema: &Schema,
    rows: usize,
) -> PyResult<Vec<Column<'py>>> {
    let named = each_named(value, schema, |name, dim, given| Column::new(name, dim, given, rows))?;
    if let Some(columns) = named {
        return Ok(columns);
    }
    let (name, settings) = schema.resolve(None).map_err(convert)?;
    Ok(vec![Column::new(name, settings.dim, value, rows)?])
}

impl<'py> Column<'py> {
    fn new(name: &str, dim: usize, value: &Bound<'py, PyAny>, rows: usize) -> PyResult<Self> {
        let (array, present): (_, Option<Vec<bool>>) = match ready(value) {
            Some(array) => (array.clone(), None),
            None => helper(value.py(), "floats_with_gaps")?.call1((value, dim, rows))?.extract()?,
        };
        let matrix = with_dim(&array, dim)?;
        let found = present.as_ref().map_or(matrix.len() / dim, Vec::len);
        if found != rows {
            return Err(PyValueError::new_err(format!("there are {rows} ids and {found} vectors")));
        }
        Ok(Self { name: name.to_owned(), dim, matrix, present })
    }

    pub fn slices(&self) -> PyResult<Slices<'_>> {
        let matrix = self.matrix.as_slice()?;
        let Some(present) = &self.present else { return Ok(Slices::Matrix(&self.name, matrix)) };
        let mut vectors = matrix.chunks(self.dim);
        let each = present.iter().map(|&has_one| if has_one { vectors.next() } else { None });
        Ok(Slices::Each(&self.name, each.collect()))
    }
}

/// A column's name and values, which can be read without the GIL.
pub enum Slices<'a> {
    Matrix(&'a str, &'a [f32]),
    Each(&'a str, Vec<Option<&'a [f32]>>),
}

impl Slices<'_> {
    pub fn vectors(&self) -> Vectors<'_> {
        match self {
            Self::Matrix(name, matrix) => Vectors::new(name, matrix),
            Self::Each(name, each) => Vectors::optional(name, each),
        }
    }
}
