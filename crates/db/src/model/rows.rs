//! Rows, as they are given and returned.

use super::id::Id;
use super::metadata::encode_metadata;
use super::schema::Schema;
use crate::error::{Error, Result};
use serde_json::Value;
use std::borrow::Cow;

/// A stored row.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Row {
    /// Its id.
    pub id: Id,
    /// Its vector, exactly as it was added, or rounded if the collection stores float16.
    pub vector: Vec<f32>,
    /// Its metadata: an object, or null for none.
    pub metadata: Value,
}

/// Rows to add to a collection.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Rows<'a> {
    ids: &'a [Id],
    vectors: &'a [f32],
    metadata: Option<&'a [Value]>,
    pub(crate) threads: Option<usize>,
}

impl<'a> Rows<'a> {
    /// One row for each id. The vectors lie one after another.
    pub fn new(ids: &'a [Id], vectors: &'a [f32]) -> Self {
        Self { ids, vectors, metadata: None, threads: None }
    }

    /// Gives each row a JSON object of up to 1 MiB, or null for none.
    pub fn metadata(self, metadata: &'a [Value]) -> Self {
        Self { metadata: Some(metadata), ..self }
    }

    /// The threads that [`Collection::add`](crate::Collection::add) uses, in place of the database's.
    pub fn threads(self, threads: usize) -> Self {
        Self { threads: Some(threads), ..self }
    }

    pub(crate) fn len(&self) -> usize {
        self.ids.len()
    }

    fn metadata_of(&self, at: usize) -> &Value {
        self.metadata.map_or(&Value::Null, |all| &all[at])
    }

    /// Checks every row, and gives the bytes that they take in a batch.
    pub(crate) fn check(&self, schema: &Schema) -> Result<usize> {
        let (count, dim, found) = (self.len(), schema.dim, self.vectors.len());
        if found != count * dim {
            return Err(Error::invalid(format!(
                "{count} ids of dimension {dim} need {} components, not {found}",
                count * dim
            )));
        } else if let Some(metadata) = self.metadata.filter(|metadata| metadata.len() != count) {
            return Err(Error::invalid(format!(
                "there are {count} ids, and metadata for {}",
                metadata.len()
            )));
        }
        let size = |(at, (id, vector))| {
            schema
                .row_size(id, vector, self.metadata_of(at))
                .map_err(|problem| Error::invalid(format!("row {at} {problem}")))
        };
        self.ids.iter().zip(self.vectors.chunks(dim)).enumerate().map(size).sum()
    }

    /// A row's id, vector and metadata as they are logged. The vector is checked again as a copy:
    /// it may lie in a NumPy array or a mapped file, and a bad one in the log could never be replayed.
    pub(crate) fn encoded(
        &self,
        at: usize,
        schema: &Schema,
    ) -> Result<(Vec<u8>, Vec<f32>, Vec<u8>)> {
        let vector = self.vectors[at * schema.dim..][..schema.dim].to_vec();
        let stored = schema
            .config()
            .as_stored(&vector)
            .map_err(|problem| Error::invalid(format!("row {at} {problem}")))?;
        let vector = if let Cow::Owned(rounded) = stored { rounded } else { vector };
        Ok((self.ids[at].to_key(), vector, encode_metadata(self.metadata_of(at))))
    }
}
