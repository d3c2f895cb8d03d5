//! Arguments that hold vectors: one, a matrix, a list with gaps, or a dict of those by name.

use crate::convert::helper;
use crate::errors::{convert, located};
use calicodb::{Schema, SparseVector, UNNAMED, VectorKind, VectorSchema, Vectors};
use numpy::{
    PyArrayDyn, PyArrayMethods, PyReadonlyArray1, PyReadonlyArrayDyn, PyUntypedArray,
    PyUntypedArrayMethods,
};
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyList, PyMapping};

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

fn sparse(value: &Bound<'_, PyAny>) -> PyResult<SparseVector> {
    let quick = value.cast::<PyDict>().ok().and_then(|dict| {
        let pair = |(index, weight): (Bound<'_, PyAny>, Bound<'_, PyAny>)| {
            Some((index.extract().ok()?, weight.extract().ok()?))
        };
        dict.copy().ok()?.iter().map(pair).collect::<Option<Vec<(u32, f32)>>>()
    });
    if let Some(weights) = quick {
        return SparseVector::new(weights).map_err(convert);
    }
    let (indexes, weights): (PyReadonlyArray1<'_, u32>, PyReadonlyArray1<'_, f32>) =
        helper(value.py(), "sparse")?.call1((value,))?.extract()?;
    SparseVector::new(indexes.as_slice()?.iter().copied().zip(weights.as_slice()?.iter().copied()))
        .map_err(convert)
}

/// The value of one vector, for one row or one query.
pub enum Single<'py> {
    Floats(Floats<'py>),
    Sparse(SparseVector),
}

impl<'py> Single<'py> {
    pub fn named(
        name: &str,
        settings: &VectorSchema,
        value: &Bound<'py, PyAny>,
    ) -> PyResult<(String, Self)> {
        if settings.kind == VectorKind::Sparse {
            return Ok((name.to_owned(), Self::Sparse(sparse(value)?)));
        }
        let floats = floats(value, settings.dim)?;
        if settings.is_dense() && floats.len() != settings.dim {
            return Err(PyValueError::new_err("query takes one vector: search takes many"));
        }
        Ok((name.to_owned(), Self::Floats(floats)))
    }
}

/// Converts each value of a dict by name, given its vector's name and settings. `None` if it is no such dict.
pub fn each_named<'py, T>(
    value: &Bound<'py, PyAny>,
    schema: &Schema,
    one: impl Fn(&str, &VectorSchema, &Bound<'py, PyAny>) -> PyResult<T>,
) -> PyResult<Option<Vec<T>>> {
    // Testing for a mapping calls Python, which the usual arguments are spared.
    if value.is_instance_of::<PyUntypedArray>() || value.is_instance_of::<PyList>() {
        return Ok(None);
    }
    let Ok(mapping) = value.cast::<PyMapping>() else { return Ok(None) };
    let has_sparse = schema.vectors().any(|(_, settings)| settings.kind == VectorKind::Sparse);
    if has_sparse && helper(value.py(), "is_sparse")?.call1((value,))?.is_truthy()? {
        return Ok(None);
    }
    let mut converted = Vec::new();
    for item in mapping.items()? {
        let (key, given): (Bound<'py, PyAny>, Bound<'py, PyAny>) = item.extract()?;
        let name: Option<String> = key.extract().map_err(|_| {
            PyTypeError::new_err(format!("a vector's name is a str or None, not {key:?}"))
        })?;
        let (name, settings) =
            schema.resolve(Some(vector_name(name.as_deref())?)).map_err(convert)?;
        let here = |error| located(value.py(), &format!("vector {key:?}"), error);
        converted.push(one(name, settings, &given).map_err(here)?);
    }
    Ok(Some(converted))
}

/// The values of one of a collection's vectors, for the rows of an `add` or an `update`.
pub struct Column<'py> {
    name: String,
    values: Values<'py>,
}

enum Values<'py> {
    /// The matrix has the vectors of only those rows that have one, and `present` says which unless all do.
    Dense {
        dim: usize,
        matrix: Floats<'py>,
        present: Option<Vec<bool>>,
    },
    Sparse(Vec<Option<SparseVector>>),
    Multi(Vec<Option<Floats<'py>>>),
}

/// The columns of a `vectors` argument for so many `rows`.
pub fn columns<'py>(
    value: &Bound<'py, PyAny>,
    schema: &Schema,
    rows: usize,
) -> PyResult<Vec<Column<'py>>> {
    let named = each_named(value, schema, |name, it, given| Column::new(name, it, given, rows))?;
    if let Some(columns) = named {
        return Ok(columns);
    }
    let (name, settings) = schema.resolve(None).map_err(convert)?;
    Ok(vec![Column::new(name, settings, value, rows)?])
}

/// Converts the item of each row that has one.
fn each_row<'py, T>(
    items: Bound<'py, PyAny>,
    one: impl Fn(&Bound<'py, PyAny>) -> PyResult<T>,
) -> PyResult<Vec<Option<T>>> {
    let of_row = |(row, item): (usize, PyResult<Bound<'py, PyAny>>)| {
        let converted = Some(item?).filter(|item| !item.is_none()).map(|item| one(&item));
        converted.transpose().map_err(|error| located(items.py(), &format!("row {row}"), error))
    };
    items.try_iter()?.enumerate().map(of_row).collect()
}

impl<'py> Column<'py> {
    fn new(
        name: &str,
        settings: &VectorSchema,
        value: &Bound<'py, PyAny>,
        rows: usize,
    ) -> PyResult<Self> {
        let (py, dim) = (value.py(), settings.dim);
        let values = match settings.kind {
            VectorKind::Sparse => {
                Values::Sparse(each_row(helper(py, "sparse_rows")?.call1((value, rows))?, sparse)?)
            }
            VectorKind::Multi => {
                Values::Multi(each_row(helper(py, "multi_rows")?.call1((value, rows))?, |it| {
                    floats(it, dim)
                })?)
            }
            _ => {
                let (array, present) = match ready(value) {
                    Some(array) => (array.clone(), None),
                    None => helper(py, "floats_with_gaps")?.call1((value, dim, rows))?.extract()?,
                };
                Values::Dense { dim, matrix: with_dim(&array, dim)?, present }
            }
        };
        let found = match &values {
            Values::Dense { matrix, present, .. } => {
                present.as_ref().map_or(matrix.len() / dim, Vec::len)
            }
            Values::Sparse(each) => each.len(),
            Values::Multi(each) => each.len(),
        };
        if found != rows {
            return Err(PyValueError::new_err(format!("there are {rows} ids and {found} vectors")));
        }
        Ok(Self { name: name.to_owned(), values })
    }

    pub fn slices(&self) -> PyResult<Slices<'_>> {
        Ok(match &self.values {
            Values::Dense { matrix, present: None, .. } => {
                Slices::Matrix(&self.name, matrix.as_slice()?)
            }
            Values::Dense { dim, matrix, present: Some(present) } => {
                let mut vectors = matrix.as_slice()?.chunks(*dim);
                let each =
                    present.iter().map(|&has_one| if has_one { vectors.next() } else { None });
                Slices::Each(&self.name, each.collect())
            }
            Values::Sparse(each) => Slices::Sparse(&self.name, each),
            Values::Multi(each) => {
                let each =
                    each.iter().map(|matrix| matrix.as_ref().map(|it| it.as_slice()).transpose());
                Slices::Each(&self.name, each.collect::<Result<_, _>>()?)
            }
        })
    }
}

/// A column's name and values, which can be read without the GIL.
pub enum Slices<'a> {
    Matrix(&'a str, &'a [f32]),
    Each(&'a str, Vec<Option<&'a [f32]>>),
    Sparse(&'a str, &'a [Option<SparseVector>]),
}

impl Slices<'_> {
    pub fn vectors(&self) -> Vectors<'_> {
        match self {
            Self::Matrix(name, matrix) => Vectors::new(name, matrix),
            Self::Each(name, each) => Vectors::optional(name, each),
            Self::Sparse(name, each) => Vectors::sparse(name, each),
        }
    }
}
