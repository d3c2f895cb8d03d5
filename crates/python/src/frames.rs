//! Data frames on their way in. Those of pandas may hold what Arrow cannot, so they come as Python's objects.

use crate::arrow;
use crate::convert::{helper, json};
use crate::errors::warn;
use crate::watch::interruptible;
use calico_ingest::{Cells, Column, Origin, Plan, Row, Shape};
use calicodb::ingest::Frame;
use calicodb::{Columns, Value};
use numpy::{PyArray1, PyArrayMethods, PyUntypedArray};
use pyo3::exceptions::{PyException, PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyList};

struct ObjectRow<'a, 'py> {
    columns: &'a [Bound<'py, PyList>],
    at: usize,
    /// An exception that is not about the cell, such as `KeyboardInterrupt`.
    raised: Option<PyErr>,
}

/// As in Arrow, bytes that are UTF-8 are text.
fn value(cell: &Bound<'_, PyAny>) -> PyResult<Value> {
    let Ok(bytes) = cell.cast::<PyBytes>() else { return json(cell, 0) };
    let text = str::from_utf8(bytes.as_bytes());
    text.map(Value::from).map_err(|_| PyValueError::new_err("its bytes are not UTF-8: decode them"))
}

impl<'py> ObjectRow<'_, 'py> {
    fn with_cell<T>(
        &mut self,
        column: usize,
        convert: impl FnOnce(Bound<'py, PyAny>) -> PyResult<T>,
    ) -> Result<T, String> {
        let column = &self.columns[column];
        column.get_item(self.at).and_then(convert).map_err(|error| {
            let message = error.value(column.py()).to_string();
            if !error.is_instance_of::<PyException>(column.py()) {
                self.raised = Some(error);
            }
            message
        })
    }
}

impl Cells for ObjectRow<'_, '_> {
    fn value(&mut self, column: usize) -> Result<Option<Value>, String> {
        self.with_cell(column, |cell| value(&cell)).map(Some)
    }

    fn is_null(&mut self, column: usize) -> bool {
        let is_null = |cell: Bound<'_, PyAny>| {
            let is_list =
                cell.is_instance_of::<PyUntypedArray>() || cell.is_instance_of::<PyList>();
            Ok(!is_list && value(&cell)?.is_null())
        };
        self.with_cell(column, is_null) == Ok(true)
    }

    fn numbers(&mut self, column: usize, row: &mut Row) -> Result<(), String> {
        self.with_cell(column, |mut cell| {
            let is_array = cell.is_instance_of::<PyUntypedArray>() || cell.hasattr("__array__")?;
            let is_ready = |cell: &Bound<'_, PyAny>| {
                cell.cast::<PyArray1<f32>>().is_ok_and(|array| array.data().is_aligned())
            };
            if is_array && !is_ready(&cell) {
                cell = helper(cell.py(), "vector_cell")?.call1((cell,))?;
            }
            let Ok(array) = cell.cast::<PyArray1<f32>>() else {
                return Ok(row.push_value(&value(&cell)?));
            };
            row.extend(array.try_readonly()?.as_array().iter().copied());
            Ok(Ok(()))
        })?
    }
}

/// That of the first cell that has a value.
fn shape(column: &Bound<'_, PyList>) -> Shape {
    let of_cell = |cell| value(&cell).map_or(Shape::Nested, |value| Shape::of(&value));
    column.iter().map(of_cell).find(|&shape| shape != Shape::Empty).unwrap_or(Shape::Empty)
}

/// The rows of named columns of objects.
fn rows_of(named: Vec<(String, Bound<'_, PyList>)>, wanted: &Columns) -> PyResult<Vec<Row>> {
    let (names, columns): (Vec<_>, Vec<_>) = named.into_iter().unzip();
    let Some(first) = columns.first().filter(|first| !first.is_empty()) else {
        return Ok(Vec::new());
    };
    let described = names.into_iter().zip(&columns).map(|(name, it)| Column::new(name, shape(it)));
    let plan =
        Plan::new(described.collect(), Origin::Frame, wanted).map_err(PyValueError::new_err)?;
    let row = |at| {
        first.py().check_signals()?;
        let (mut cells, mut row) =
            (ObjectRow { columns: &columns, at, raised: None }, Row::default());
        plan.fill(&mut cells, &mut row).map(|()| row).map_err(|problem| {
            cells.raised.unwrap_or_else(|| PyValueError::new_err(format!("row {at}: {problem}")))
        })
    };
    (0..first.len()).map(row).collect()
}

pub fn add(
    collection: &calicodb::Collection,
    frame: &Bound<'_, PyAny>,
    columns: &Columns,
) -> PyResult<()> {
    let py = frame.py();
    let frames = py.import("calicodb._frames")?;
    let add = |frame| {
        interruptible(py, None, |progress| collection.add_any_frame(frame, columns, progress))
    };
    let warning = if let Some(named) = frames.call_method1("object_columns", (frame,))?.extract()? {
        let columns = collection.columns(columns);
        add(Frame::Rows(&rows_of(named, &columns)?))?
    } else if !frame.hasattr("__arrow_c_stream__")? {
        let name = frame.get_type().name()?;
        return Err(PyTypeError::new_err(format!(
            "add_frame takes a data frame or Arrow data, not {name}"
        )));
    } else if frame.hasattr("__len__")? {
        add(Frame::Batches(&arrow::import_whole(frame)?))?
    } else {
        add(Frame::Stream(&mut arrow::import(frame)?))?
    };
    if let Some(warning) = warning {
        py.import("warnings")?.call_method1("warn", (warning,))?;
    }
    warn(py, collection.database())
}
