//! Python's values as the database's. What NumPy does best is in `_convert.py`.

use crate::errors::{convert, located};
use calicodb::{Filter, Id, IdType, Value};
use numpy::PyReadonlyArray1;
use pyo3::IntoPyObjectExt;
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use pyo3::types::{
    PyBool, PyBytes, PyDict, PyFloat, PyInt, PyList, PyMapping, PyMemoryView, PyString, PyTuple,
};
use std::time::Duration;

/// Past the database's own limits, and far short of the stack's.
const MAX_DEPTH: usize = 64;
/// An error names the fields that lead to its cause down to this depth.
const SHOWN_DEPTH: usize = 4;

pub fn helper<'py>(py: Python<'py>, name: &str) -> PyResult<Bound<'py, PyAny>> {
    static MODULE: pyo3::sync::PyOnceLock<Py<PyModule>> = pyo3::sync::PyOnceLock::new();
    MODULE
        .get_or_try_init(py, || py.import("calicodb._convert").map(Bound::unbind))?
        .bind(py)
        .getattr(name)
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
    } else if let Ok(text) = value.cast::<PyString>() {
        return Ok(text.encode_utf8()?.into());
    }
    value.extract().or_else(|_| {
        Err(PyTypeError::new_err(format!(
            "keys and values are bytes or str, not {}",
            value.get_type().name()?
        )))
    })
}

/// One id or many. A set will do only if their order does not matter.
pub fn ids(value: &Bound<'_, PyAny>, id_type: IdType, ordered: bool) -> PyResult<Vec<Id>> {
    if id_type == IdType::Str {
        let strings: Vec<String> =
            helper(value.py(), "string_ids")?.call1((value, ordered))?.extract()?;
        return Ok(strings.into_iter().map(Id::Str).collect());
    }
    if id_type == IdType::Mixed {
        let texts: Vec<String> =
            helper(value.py(), "mixed_ids")?.call1((value, ordered))?.extract()?;
        return Ok(texts.into_iter().map(|text| Id::from_text(text, id_type)).collect());
    }
    let integers: PyReadonlyArray1<'_, u64> =
        helper(value.py(), "integer_ids")?.call1((value, ordered))?.extract()?;
    Ok(integers.as_array().iter().map(|&id| Id::Int(id)).collect())
}

pub fn ids_to_delete(value: &Bound<'_, PyAny>, id_type: IdType) -> PyResult<Vec<Id>> {
    if value.cast::<PyMapping>().is_ok() {
        return Err(PyTypeError::new_err("delete takes ids: give a filter as delete(where={...})"));
    }
    ids(value, id_type, false)
}

pub fn filter(condition: Option<&Bound<'_, PyAny>>) -> PyResult<Option<Filter>> {
    condition.map(|condition| Filter::new(&json(condition, 0)?).map_err(convert)).transpose()
}

/// Seconds or a `timedelta`.
pub fn ttl(value: Option<&Bound<'_, PyAny>>) -> PyResult<Option<Duration>> {
    let Some(value) = value else { return Ok(None) };
    let seconds: f64 = helper(value.py(), "seconds")?.call1((value,))?.extract()?;
    let error = |_| {
        PyValueError::new_err(format!(
            "ttl must be above 0 and at most 1000 years, not {seconds} seconds"
        ))
    };
    Duration::try_from_secs_f64(seconds).map(Some).map_err(error)
}

pub fn id_to_python(py: Python<'_>, id: Id) -> Bound<'_, PyAny> {
    match id {
        Id::Int(id) => PyInt::new(py, id).into_any(),
        Id::Str(id) => PyString::new(py, &id).into_any(),
        other => PyString::new(py, &other.to_string()).into_any(),
    }
}

pub fn to_python<'py>(py: Python<'py>, value: &Value) -> PyResult<Bound<'py, PyAny>> {
    match value {
        Value::Null => py.None().into_bound_py_any(py),
        Value::Bool(truth) => truth.into_bound_py_any(py),
        // Under the stable ABI, an i128 would take several calls.
        Value::Number(number) if let Some(integer) = number.as_i64() => {
            integer.into_bound_py_any(py)
        }
        Value::Number(number) if let Some(integer) = number.as_u64() => {
            integer.into_bound_py_any(py)
        }
        Value::Number(number) => number.as_f64().into_bound_py_any(py),
        Value::String(text) => text.into_bound_py_any(py),
        Value::Array(items) => items
            .iter()
            .map(|item| to_python(py, item))
            .collect::<PyResult<Vec<_>>>()?
            .into_bound_py_any(py),
        Value::Object(fields) => {
            let dict = PyDict::new(py);
            fields
                .iter()
                .try_for_each(|(name, field)| dict.set_item(name, to_python(py, field)?))?;
            Ok(dict.into_any())
        }
    }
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
        integer.map_err(|_| {
            PyValueError::new_err("an integer does not fit in 64 bits: make it a string")
        })?
    } else if let Ok(float) = value.cast::<PyFloat>() {
        if float.value().is_infinite() {
            return Err(PyValueError::new_err(format!(
                "JSON cannot hold {float}: use None or a finite number"
            )));
        }
        // NaN is a gap, and becomes null.
        float.value().into()
    } else if let Ok(fields) = value.cast::<PyDict>() {
        let field =
            |(key, field): (Bound<'_, PyAny>, Bound<'_, PyAny>)| match key.cast::<PyString>() {
                Ok(key) => {
                    let name = key.to_str()?;
                    let here = |error| {
                        if depth < SHOWN_DEPTH {
                            located(key.py(), &format!("field {name:?}"), error)
                        } else {
                            error
                        }
                    };
                    Ok((name.to_owned(), json(&field, depth + 1).map_err(here)?))
                }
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
