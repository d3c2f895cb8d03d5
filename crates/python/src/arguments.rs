//! The arguments of `add` and `update`.

use crate::convert::{self, helper, json};
use crate::errors::{self, located, run};
use crate::vectors::{Column, Slices, columns};
use calicodb::{Id, Rows, Schema, Update, Value, Vectors};
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedStr;
use pyo3::types::{PyDict, PyString};
use std::time::Duration;

type Argument<'a, 'py> = Option<&'a Bound<'py, PyAny>>;

pub struct NewRows<'py> {
    pub ids: Vec<Id>,
    vectors: Vec<Column<'py>>,
    metadata: Option<Vec<Value>>,
    texts: Option<Vec<Option<PyBackedStr>>>,
    ttl: Option<Duration>,
}

fn is_gap(item: &Bound<'_, PyAny>) -> bool {
    json(item, 0).is_ok_and(|value| value.is_null())
}

/// Converts the item of each row. An error names the row, and `what` that item is.
fn each<T>(
    value: Argument<'_, '_>,
    what: &str,
    convert: impl Fn(Bound<'_, PyAny>) -> PyResult<T>,
) -> PyResult<Option<Vec<T>>> {
    let Some(value) = value else { return Ok(None) };
    let items = helper(value.py(), "per_row")?.call1((value, what))?.try_iter()?.enumerate();
    let of_row = |(row, item): (usize, PyResult<_>)| {
        convert(item?).map_err(|error| located(value.py(), &format!("row {row}'s {what}"), error))
    };
    items.map(of_row).collect::<PyResult<_>>().map(Some)
}

fn metadata_of(item: Bound<'_, PyAny>) -> PyResult<Value> {
    match item.is_instance_of::<PyDict>() || is_gap(&item) {
        true => json(&item, 0),
        false => Err(PyTypeError::new_err(format!(
            "it is a dict or None, not {}",
            item.get_type().name()?
        ))),
    }
}

fn text_of(item: Bound<'_, PyAny>) -> PyResult<Option<PyBackedStr>> {
    match item.cast::<PyString>() {
        Ok(text) => text.clone().try_into().map(Some),
        Err(_) if is_gap(&item) => Ok(None),
        Err(_) => Err(PyTypeError::new_err(format!(
            "it is a str or None, not {}",
            item.get_type().name()?
        ))),
    }
}

impl<'py> NewRows<'py> {
    pub fn new(
        schema: &Schema,
        ids: &Bound<'py, PyAny>,
        vectors: Argument<'_, 'py>,
        metadata: Argument<'_, 'py>,
        texts: Argument<'_, 'py>,
        ttl: Argument<'_, 'py>,
    ) -> PyResult<Self> {
        let ids = convert::ids(ids, schema.id_type, true)?;
        let vectors = vectors.map(|vectors| columns(vectors, schema, ids.len())).transpose()?;
        Ok(Self {
            ids,
            vectors: vectors.unwrap_or_default(),
            metadata: each(metadata, "metadata", metadata_of)?,
            texts: each(texts, "text", text_of)?,
            ttl: convert::ttl(ttl)?,
        })
    }

    fn with_parts<T>(
        &self,
        use_them: impl FnOnce(&[Vectors<'_>], Option<&[Option<&str>]>) -> PyResult<T>,
    ) -> PyResult<T> {
        let texts: Option<Vec<_>> =
            self.texts.as_ref().map(|texts| texts.iter().map(Option::as_deref).collect());
        let slices = self.vectors.iter().map(Column::slices).collect::<PyResult<Vec<_>>>()?;
        use_them(&Vec::from_iter(slices.iter().map(Slices::vectors)), texts.as_deref())
    }

    pub fn with_rows<T>(&self, use_them: impl FnOnce(Rows<'_>) -> PyResult<T>) -> PyResult<T> {
        self.with_parts(|vectors, texts| {
            let mut rows = Rows::without_vectors(&self.ids).named(vectors);
            if let Some(texts) = texts {
                rows = rows.texts(texts);
            }
            if let Some(metadata) = &self.metadata {
                rows = rows.metadata(metadata);
            }
            use_them(self.ttl.into_iter().fold(rows, Rows::ttl))
        })
    }

    pub fn with_update<T>(&self, use_it: impl FnOnce(Update<'_>) -> PyResult<T>) -> PyResult<T> {
        self.with_parts(|vectors, texts| {
            let mut update = Update::new(&self.ids).named(vectors);
            if let Some(texts) = texts {
                update = update.texts(texts);
            }
            if let Some(metadata) = &self.metadata {
                update = update.metadata(metadata);
            }
            use_it(self.ttl.into_iter().fold(update, Update::ttl))
        })
    }
}

/// Refuses the rows that `add` would refuse in a collection with these settings.
#[pyfunction]
pub fn check_rows<'py>(
    settings: &Bound<'py, PyAny>,
    ids: &Bound<'py, PyAny>,
    vectors: Argument<'_, 'py>,
    metadata: Argument<'_, 'py>,
    texts: Argument<'_, 'py>,
    ttl: Argument<'_, 'py>,
) -> PyResult<()> {
    let schema = Schema::from_json(&json(settings, 0)?).map_err(errors::convert)?;
    NewRows::new(&schema, ids, vectors, metadata, texts, ttl)?
        .with_rows(|rows| run(ids.py(), || rows.check(&schema).map(drop)))
}
