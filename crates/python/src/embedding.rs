//! The `embed` of a collection's handle.

use crate::convert::helper;
use crate::errors::{convert, stash};
use calicodb::{Collection, Schema};
use numpy::{PyReadonlyArray2, PyUntypedArrayMethods};
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;

fn call<'py>(embed: &Bound<'py, PyAny>, texts: &[&str]) -> PyResult<PyReadonlyArray2<'py, f32>> {
    helper(embed.py(), "embedded")?.call1((embed, texts))?.extract()
}

/// The number of components of the vectors that it makes.
pub fn dim_of(embed: &Bound<'_, PyAny>) -> PyResult<usize> {
    Ok(call(embed, &["text"])?.shape()[1])
}

pub fn check(schema: &Schema, embed: &Bound<'_, PyAny>) -> PyResult<()> {
    if !embed.is_callable() {
        return Err(PyTypeError::new_err(
            "embed is a function from a list of texts to their vectors",
        ));
    }
    schema.embedded().map(drop).map_err(convert)
}

pub fn attach(collection: Collection, embed: Option<Bound<'_, PyAny>>) -> PyResult<Collection> {
    let Some(embed) = embed else { return Ok(collection) };
    check(collection.schema(), &embed)?;
    let embed = embed.unbind();
    let vectors = move |texts: &[&str]| {
        Python::attach(|py| Ok(call(embed.bind(py), texts)?.as_slice()?.to_vec())).map_err(stash)
    };
    collection.with_embedding(vectors).map_err(convert)
}
