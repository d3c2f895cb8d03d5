//! Long calls, which report their progress and hear Ctrl-C.

use crate::convert::helper;
use crate::errors::convert;
use pyo3::exceptions::PyTypeError;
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
