//! Long calls, which report their progress and hear Ctrl-C.

use crate::convert::helper;
use crate::errors::{convert, stash};
use parking_lot::Mutex;
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::PyBool;
use std::ops::ControlFlow;

/// Passes a call's progress on to Python, and keeps the exception that stops it.
pub struct Watch {
    report: Option<Py<PyAny>>,
    raised: Mutex<Option<PyErr>>,
}

impl Watch {
    pub fn new(report: Option<Py<PyAny>>) -> Self {
        Self { report, raised: Mutex::new(None) }
    }

    /// Handles signals, and calls the function if there is one. It breaks once either has raised.
    pub fn tell(&self, done: u64, total: u64) -> ControlFlow<()> {
        if self.raised.lock().is_some() {
            return ControlFlow::Break(());
        }
        let told = Python::attach(|py| {
            py.check_signals()?;
            self.report.as_ref().map(|report| report.call1(py, (done, total))).transpose().map(drop)
        });
        let Err(error) = told else { return ControlFlow::Continue(()) };
        *self.raised.lock() = Some(error);
        ControlFlow::Break(())
    }

    /// The call's outcome, or the exception that stopped it.
    pub fn finish<T>(&self, outcome: calicodb::Result<T>) -> PyResult<T> {
        let raised = self.raised.lock().take();
        raised.map_or_else(|| outcome.map_err(convert), Err)
    }
}

/// For a call that waits for another process.
pub fn hear_signals() -> ControlFlow<()> {
    match Python::try_attach(|py| py.check_signals()) {
        Some(Err(exception)) => {
            stash(exception);
            ControlFlow::Break(())
        }
        _ => ControlFlow::Continue(()),
    }
}

/// Runs `work` without the GIL. Whenever it reports progress, signals are handled and `report` is
/// called with the rows done and their total.
pub fn interruptible<T: Send>(
    py: Python<'_>,
    report: Option<(Py<PyAny>, usize)>,
    work: impl FnOnce(&mut dyn FnMut(usize) -> ControlFlow<()>) -> calicodb::Result<T> + Send,
) -> PyResult<T> {
    let (report, total) = report.unzip();
    let watch = Watch::new(report);
    let total = total.unwrap_or(0) as u64;
    watch.finish(py.detach(|| work(&mut |done| watch.tell(done as u64, total))))
}

/// The function that a `progress` argument stands for.
pub fn reporter(progress: Option<Bound<'_, PyAny>>) -> PyResult<Option<Py<PyAny>>> {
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
