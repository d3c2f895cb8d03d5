//! Arrow's C stream interface, through which data frames come and go without a copy.

use crate::convert::to_python;
use crate::errors::raise;
use crate::handle::Handle;
use arrow_array::ffi_stream::{FFI_ArrowArrayStream, RecordBatchStreamReader};
use arrow_array::{RecordBatch, RecordBatchIterator, RecordBatchReader};
use calico_ingest::contain;
use calicodb::Batches;
use calicodb::arrow::schema::ArrowError;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;
use std::ffi::CStr;

const CAPSULE: &CStr = c"arrow_array_stream";

fn failed(error: impl std::fmt::Display) -> PyErr {
    PyValueError::new_err(format!("the Arrow stream failed: {error}"))
}

/// The batches of anything that has `__arrow_c_stream__`. Their content is not yet checked.
#[expect(unsafe_code, reason = "the interface hands over a pointer")]
pub fn import(source: &Bound<'_, PyAny>) -> PyResult<RecordBatchStreamReader> {
    calico_ingest::silence_contained_panics();
    let frames = source.py().import("calicodb._frames")?;
    let source = frames.call_method1("exportable", (source,))?;
    let capsule = source.call_method0("__arrow_c_stream__")?.cast_into::<PyCapsule>()?;
    let stream = capsule.pointer_checked(Some(CAPSULE))?.cast::<FFI_ArrowArrayStream>();
    // SAFETY: by Arrow's protocol, a capsule of that name points to a stream, and `capsule` keeps that alive. This
    // moves it out and leaves a released one behind, which the capsule's destructor passes over.
    let opened = contain(|| unsafe { RecordBatchStreamReader::from_raw(stream.as_ptr()) });
    // arrow-rs panics on a name that is not UTF-8.
    let unreadable = |problem| failed(format!("the names of its columns must be UTF-8: {problem}"));
    opened.map_err(unreadable)?.map_err(failed)
}

/// All its batches, after an empty one that has the schema.
pub fn import_whole(source: &Bound<'_, PyAny>) -> PyResult<Vec<RecordBatch>> {
    let stream = import(source)?;
    let collect = || {
        let empty = RecordBatch::new_empty(stream.schema());
        [Ok(empty)].into_iter().chain(stream).collect::<Result<_, _>>()
    };
    source.py().detach(|| contain(collect)).map_err(failed)?.map_err(failed)
}

/// A dict for each row of an Arrow table, with the values that `add_frame` would give it.
#[pyfunction]
pub fn arrow_records<'py>(source: &Bound<'py, PyAny>) -> PyResult<Vec<Bound<'py, PyAny>>> {
    let mut records = Vec::new();
    for batch in import_whole(source)? {
        for record in calico_ingest::arrow::records(&batch).map_err(PyValueError::new_err)? {
            records.push(to_python(source.py(), &record)?);
        }
    }
    Ok(records)
}

/// A collection's rows as a stream of Arrow record batches, which can be read once.
#[pyclass(frozen, module = "calicodb")]
pub struct ArrowStream(pub Handle<Batches>);

#[pymethods]
impl ArrowStream {
    #[pyo3(signature = (requested_schema=None))]
    fn __arrow_c_stream__<'py>(
        &self,
        py: Python<'py>,
        requested_schema: Option<Bound<'py, PyAny>>,
    ) -> PyResult<Bound<'py, PyCapsule>> {
        // The protocol lets a producer keep its own schema.
        drop(requested_schema);
        let batches = self.0.with(Option::take).map_err(|_| {
            raise("ClosedError", "the stream was read already, or its database is closed")
        })?;
        let (schema, batches) = (batches.schema(), self.0.related(batches));
        // The consumer may call from any thread, and does not know of the GIL.
        let next = move || -> Option<Result<RecordBatch, ArrowError>> {
            let next = batches.try_with(|batches| batches.as_mut().map(Iterator::next));
            next.unwrap_or_else(|problem| Some(Err(ArrowError::ExternalError(problem.into()))))
        };
        let reader = RecordBatchIterator::new(std::iter::from_fn(next), schema);
        PyCapsule::new_with_value(py, FFI_ArrowArrayStream::new(Box::new(reader)), CAPSULE)
    }
}
