//! Rows, as they are given and returned.

use super::id::Id;
use super::metadata::encode_metadata;
use super::schema::Schema;
use crate::error::{Error, Result};
use serde_json::Value;
use std::borrow::Cow;

/// The longest text of a row, in bytes.
pub const MAX_TEXT: usize = 16 << 20;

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
    /// Its text, if it has one.
    pub text: Option<String>,
}

/// Rows to add to a collection.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Rows<'a> {
    ids: &'a [Id],
    vectors: &'a [f32],
    metadata: Option<&'a [Value]>,
    texts: Option<&'a [Option<&'a str>]>,
    pub(crate) threads: Option<usize>,
    /// The number that errors give the first row.
    pub(crate) first: usize,
}

impl<'a> Rows<'a> {
    /// One row for each id. The vectors lie one after another.
    pub fn new(ids: &'a [Id], vectors: &'a [f32]) -> Self {
        Self { ids, vectors, metadata: None, texts: None, threads: None, first: 0 }
    }

    /// Gives each row a JSON object of up to 1 MiB, or null for none.
    pub fn metadata(self, metadata: &'a [Value]) -> Self {
        Self { metadata: Some(metadata), ..self }
    }

    /// Gives each row a text of up to [`MAX_TEXT`] bytes, or none. Its words can be [queried](crate::Query::text).
    pub fn texts(self, texts: &'a [Option<&'a str>]) -> Self {
        Self { texts: Some(texts), ..self }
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

    pub(crate) fn text_of(&self, at: usize) -> Option<&'a str> {
        self.texts.and_then(|all| all[at])
    }

    /// Checks every row, and gives the bytes that they take in a batch.
    pub fn check(&self, schema: &Schema) -> Result<usize> {
        check_lengths((self.len(), schema.dim), Some(self.vectors), self.metadata, self.texts)?;
        let size = |(at, (id, vector))| {
            let text = match self.text_of(at).map(str::len) {
                Some(len) if len > MAX_TEXT => Err(format!(
                    "has a text of {len} bytes, and the limit is {MAX_TEXT}: split it over several rows"
                )),
                len => Ok(len.map_or(0, |len| 4 + len)),
            };
            text.and_then(|text| Ok(text + schema.row_size(id, vector, self.metadata_of(at))?))
                .map_err(|problem| Error::invalid(format!("row {} {problem}", self.first + at)))
        };
        self.ids.iter().zip(self.vectors.chunks(schema.dim)).enumerate().map(size).sum()
    }

    /// A row's id, vector and metadata as they are logged.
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

/// Checks that what is given for `count` rows has an item for each.
pub(super) fn check_lengths(
    (count, dim): (usize, usize),
    vectors: Option<&[f32]>,
    metadata: Option<&[Value]>,
    texts: Option<&[Option<&str>]>,
) -> Result<()> {
    if let Some(found) = vectors.map(<[_]>::len).filter(|&found| found != count * dim) {
        return Err(Error::invalid(format!(
            "{count} ids of dimension {dim} need {} components, not {found}",
            count * dim
        )));
    }
    for (what, found) in [("metadata", metadata.map(<[_]>::len)), ("texts", texts.map(<[_]>::len))]
    {
        if let Some(found) = found.filter(|&found| found != count) {
            return Err(Error::invalid(format!("there are {count} ids, and {what} for {found}")));
        }
    }
    Ok(())
}

/// Rows that are gathered one by one.
#[derive(Default)]
pub(crate) struct Gathered {
    ids: Vec<Id>,
    vectors: Vec<f32>,
    metadata: Vec<Value>,
    texts: Vec<Option<String>>,
}

impl Gathered {
    pub fn push(&mut self, row: Row) {
        self.ids.push(row.id);
        self.vectors.extend(row.vector);
        self.metadata.push(row.metadata);
        self.texts.push(row.text);
    }

    pub fn with_rows<T>(&self, use_them: impl FnOnce(Rows<'_>) -> T) -> T {
        let texts: Vec<_> = self.texts.iter().map(Option::as_deref).collect();
        use_them(Rows::new(&self.ids, &self.vectors).metadata(&self.metadata).texts(&texts))
    }
}
