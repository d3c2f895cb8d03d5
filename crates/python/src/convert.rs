//! Python's values as the database's. What NumPy does best is in `_convert.py`.

use calicodb::{Id, IdType, Rows, Schema, Value};
use numpy::{
    PyArrayDyn, PyArrayMethods, PyReadonlyArray1, PyReadonlyArrayDyn, PyUntypedArrayMethods,
};
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use pyo3::types::{
    PyBool, PyBytes, PyDict, PyFloat, PyInt, PyList, PyMemoryView, PyString, PyTuple,
};

/// Past the database's own limits, and far short of the stack's.
const MAX_DEPTH: usize = 64;

pub fn helper<'py>(py: Python<'py>, name: &str) -> PyResult<Bound<'py, PyAny>> {
    py.import("calicodb._convert")?.getattr(name)
}

/// A count, where a negative or enormous one is a `ValueError` like any other out of range.
pub struct Count(pub usize);

impl<'py> FromPyObject<'_, 'py> for Count {
    type Error = PyErr;

    fn extract(value: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        value.extract().map(Self).map_err(|error: PyErr| {
            match error.is_instance_of::<PyTypeError>(value.py()) {
                true => error,
                false => PyValueError::new_err(format!("{} is out of range", *value)),
            }
        })
    }
}

pub fn bytes(value: &Bound<'_, PyAny>) -> PyResult<PyBackedBytes> {
    if value.is_instance_of::<PyMemoryView>() {
        return Ok(value.call_method0("tobytes")?.cast_into::<PyBytes>()?.into());
    }
    value.extract().or_else(|_| {
        Err(PyTypeError::new_err(format!(
            "keys and values are bytes, not {}",
            value.get_type().name()?
        )))
    })
}

/// One vector or a matrix of them, as contiguous 32-bit floats. An array that is so already is borrowed.
pub fn vectors<'py>(
    value: &Bound<'py, PyAny>,
    dim: usize,
) -> PyResult<PyReadonlyArrayDyn<'py, f32>> {
    let ready = value
        .cast::<PyArrayDyn<f32>>()
        .ok()
        .filter(|array| array.is_c_contiguous() && array.data().is_aligned());
    let array = match ready {
        Some(array) => array.clone(),
        None => helper(value.py(), "floats")?.call1((value, dim))?.cast_into()?,
    };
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

/// One id or many.
pub fn ids(value: &Bound<'_, PyAny>, id_type: IdType) -> PyResult<Vec<Id>> {
    if id_type == IdType::Str {
        let strings: Vec<String> = helper(value.py(), "string_ids")?.call1((value,))?.extract()?;
        return Ok(strings.into_iter().map(Id::Str).collect());
    }
    let integers: PyReadonlyArray1<'_, u64> =
        helper(value.py(), "integer_ids")?.call1((value,))?.extract()?;
    Ok(integers.as_array().iter().map(|&id| Id::Int(id)).collect())
}

pub fn id_to_python(py: Python<'_>, id: Id) -> Bound<'_, PyAny> {
    match id {
        Id::Int(id) => PyInt::new(py, id).into_any(),
        Id::Str(id) => PyString::new(py, &id).into_any(),
        other => PyString::new(py, &other.to_string()).into_any(),
    }
}

pub fn to_python<'py>(py: Python<'py>, value: &Value) -> PyResult<Bound<'py, PyAny>> {
    py.import("json")?.call_method1("loads", (value.to_string(),))
}

pub fn json(value: &Bound<'_, PyAny>, depth: usize) -> PyResult<Value> {
    Ok(if depth > MAX_DEPTH {
        return Err(PyValueError::new_err(
            "it is nested deeper than the limit: 32 for metadata, and 16 for a filter",
        ));
    } else if value.is_none() {
        Value::Null
    } else if let Ok(text) = value.cast::<PyString>() {
        text.to_str()?.into()
    } else if let Ok(truth) = value.cast::<PyBool>() {
        truth.is_true().into()
    } else if value.is_instance_of::<PyInt>() {
        let integer = value
            .extract::<i64>()
            .map(Value::from)
            .or_else(|_| value.extract::<u64>().map(Value::from));
        integer.map_err(|_| PyValueError::new_err("an integer does not fit in 64 bits"))?
    } else if let Ok(float) = value.cast::<PyFloat>() {
        serde_json::Number::from_f64(float.value())
            .ok_or_else(|| PyValueError::new_err(format!("JSON cannot hold {float}")))?
            .into()
    } else if let Ok(fields) = value.cast::<PyDict>() {
        let field =
            |(key, field): (Bound<'_, PyAny>, Bound<'_, PyAny>)| match key.cast::<PyString>() {
                Ok(key) => Ok((key.to_str()?.to_owned(), json(&field, depth + 1)?)),
                Err(_) => Err(PyTypeError::new_err(format!(
                    "a field's name is a string, not {}",
                    key.get_type().name()?
                ))),
            };
        fields.copy()?.iter().map(field).collect::<PyResult<serde_json::Map<_, _>>>()?.into()
    } else if value.is_instance_of::<PyList>() || value.is_instance_of::<PyTuple>() {
        value.try_iter()?.map(|item| json(&item?, depth + 1)).collect::<PyResult<Vec<_>>>()?.into()
    } else {
        json(&helper(value.py(), "plain")?.call1((value,))?, depth + 1)?
    })
}

/// The arguments of an `add`.
pub struct NewRows<'py> {
    pub ids: Vec<Id>,
    vectors: PyReadonlyArrayDyn<'py, f32>,
    metadata: Option<Vec<Value>>,
}

impl<'py> NewRows<'py> {
    pub fn new(
        schema: &Schema,
        id_values: &Bound<'py, PyAny>,
        rows: &Bound<'py, PyAny>,
        metadata: Option<&Bound<'py, PyAny>>,
    ) -> PyResult<Self> {
        let (py, ids, vectors) =
            (rows.py(), ids(id_values, schema.id_type)?, vectors(rows, schema.dim)?);
        if vectors.len() != ids.len() * schema.dim {
            return Err(PyValueError::new_err(format!(
                "there are {} ids and {} vectors",
                ids.len(),
                vectors.len() / schema.dim
            )));
        }
        let of_row = |(row, item): (usize, PyResult<Bound<'py, PyAny>>)| {
            let item = item?;
            if !item.is_none() && !item.is_instance_of::<PyDict>() {
                return Err(PyTypeError::new_err(format!(
                    "row {row}'s metadata is a dict or None, not {}",
                    item.get_type().name()?
                )));
            }
            json(&item, 0).map_err(|error| {
                let message = format!("row {row}'s metadata: {}", error.value(py));
                if error.is_instance_of::<PyTypeError>(py) {
                    PyTypeError::new_err(message)
                } else {
                    PyValueError::new_err(message)
                }
            })
        };
        let metadata = match metadata {
            Some(one) if one.is_instance_of::<PyDict>() => {
                Some(vec![of_row((0, Ok(one.clone())))?])
            }
            Some(many) => Some(many.try_iter()?.enumerate().map(of_row).collect::<PyResult<_>>()?),
            None => None,
        };
        Ok(Self { ids, vectors, metadata })
    }

    pub fn rows(&self) -> PyResult<Rows<'_>> {
        Ok(self
            .metadata
            .as_deref()
            .into_iter()
            .fold(Rows::new(&self.ids, self.vectors.as_slice()?), Rows::metadata))
    }
}
