//! Raising the right exception. The classes are in `_errors.py`.

use calicodb::ErrorKind;
use pyo3::exceptions::{PyMemoryError, PyTypeError, PyValueError};
use pyo3::marker::Ungil;
use pyo3::prelude::*;
use std::cell::Cell;

pub fn raise(class: &str, message: &str) -> PyErr {
    Python::attach(|py| {
        match py
            .import("calicodb._errors")
            .and_then(|errors| errors.call_method1(class, (message,)))
        {
            Ok(exception) => PyErr::from_value(exception),
            Err(error) => error,
        }
    })
}

thread_local! {
    /// What a function of the user's has raised, on its way through the database.
    static STASHED: Cell<Option<PyErr>> = const { Cell::new(None) };
}

/// Stands for an exception until it is [converted](convert) back, on the same thread.
pub fn stash(exception: PyErr) -> calicodb::Error {
    STASHED.set(Some(exception));
    calicodb::Error::interrupted()
}

pub fn convert(error: calicodb::Error) -> PyErr {
    if let Some(exception) = STASHED.take().filter(|_| error.kind() == ErrorKind::Interrupted) {
        return exception;
    }
    let class = match error.kind() {
        ErrorKind::Invalid => return PyValueError::new_err(error.to_string()),
        ErrorKind::OutOfMemory => return PyMemoryError::new_err(error.to_string()),
        ErrorKind::NotFound => "NotFoundError",
        ErrorKind::Exists => "ExistsError",
        ErrorKind::Locked => "LockedError",
        ErrorKind::ReadOnly => "ReadOnlyError",
        ErrorKind::Closed => "ClosedError",
        ErrorKind::Conflict => "ConflictError",
        ErrorKind::Expired => "ExpiredError",
        ErrorKind::Damaged => "DamagedError",
        ErrorKind::Io | ErrorKind::Stopped => "StorageError",
        _ => "Error",
    };
    raise(class, &error.to_string())
}

/// Runs a database call without the GIL.
pub fn run<T>(py: Python<'_>, call: impl FnOnce() -> calicodb::Result<T> + Ungil) -> PyResult<T>
where
    calicodb::Result<T>: Ungil,
{
    py.detach(call).map_err(convert)
}

/// Passes the database's advice on to Python's `warnings`.
pub fn warn(py: Python<'_>, db: &calicodb::Database) -> PyResult<()> {
    db.take_warnings().into_iter().try_for_each(|warning| {
        let category = py.import("calicodb._errors")?.getattr("PerformanceWarning")?;
        py.import("warnings")?.call_method1("warn", (warning, category)).map(drop)
    })
}

/// Says where a value that was refused is.
pub fn located(py: Python<'_>, place: &str, error: PyErr) -> PyErr {
    let message = format!("{place}: {}", error.value(py));
    match () {
        () if error.is_instance_of::<PyTypeError>(py) => PyTypeError::new_err(message),
        () if error.is_instance_of::<PyValueError>(py) => PyValueError::new_err(message),
        () => error,
    }
}
