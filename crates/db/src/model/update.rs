//! Changes to parts of rows.

use super::id::Id;
use super::metadata::check_metadata;
use super::rows::{Row, check_lengths};
use crate::error::{Error, Result};
use serde_json::Value;

/// What [`Collection::update`](crate::Collection::update) is to change in some rows. All else stays.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Update<'a> {
    pub(crate) ids: &'a [Id],
    vectors: Option<&'a [f32]>,
    metadata: Option<&'a [Value]>,
    texts: Option<&'a [Option<&'a str>]>,
}

impl<'a> Update<'a> {
    /// For the rows with these ids.
    pub fn new(ids: &'a [Id]) -> Self {
        Self { ids, vectors: None, metadata: None, texts: None }
    }

    /// Replaces their vectors, which lie one after another.
    pub fn vectors(self, vectors: &'a [f32]) -> Self {
        Self { vectors: Some(vectors), ..self }
    }

    /// For each row an object, whose fields replace those of the same names. A field that is null is removed.
    /// Null in place of the object changes nothing.
    pub fn metadata(self, metadata: &'a [Value]) -> Self {
        Self { metadata: Some(metadata), ..self }
    }

    /// Replaces their texts. `None` removes one.
    pub fn texts(self, texts: &'a [Option<&'a str>]) -> Self {
        Self { texts: Some(texts), ..self }
    }

    pub(crate) fn check(&self, dim: usize) -> Result<()> {
        check_lengths((self.ids.len(), dim), self.vectors, self.metadata, self.texts)?;
        self.metadata.into_iter().flatten().enumerate().try_for_each(|(at, metadata)| {
            check_metadata(metadata)
                .map(drop)
                .map_err(|problem| Error::invalid(format!("row {at} {problem}")))
        })
    }

    /// Changes the row at that position.
    pub(crate) fn apply(&self, at: usize, row: &mut Row) {
        let dim = row.vector.len();
        self.vectors.inspect(|vectors| row.vector.copy_from_slice(&vectors[at * dim..][..dim]));
        self.texts.inspect(|texts| row.text = texts[at].map(str::to_owned));
        for (name, value) in self.metadata.and_then(|all| all[at].as_object()).into_iter().flatten()
        {
            match row.metadata.as_object_mut() {
                Some(fields) if value.is_null() => fields.retain(|other, _| other != name),
                None if value.is_null() => {}
                _ => row.metadata[name] = value.clone(),
            }
        }
    }
}
