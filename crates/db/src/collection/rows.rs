//! Ids and rows, and their limits.

use super::schema::{IdType, Schema};
use super::terms::MAX_FIELD;
use crate::error::{Error, Result};
use calico_btree::MAX_KEY;
use serde_json::Value;
use std::borrow::Cow;

const MAX_METADATA: usize = 1 << 20;
const MAX_METADATA_DEPTH: usize = 32;

/// The id of a row.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Id {
    /// For a collection of [`IdType::Int`].
    Int(u64),
    /// For a collection of [`IdType::Str`].
    Str(String),
}

impl From<u64> for Id {
    fn from(id: u64) -> Self {
        Self::Int(id)
    }
}

impl From<&str> for Id {
    fn from(id: &str) -> Self {
        Self::Str(id.to_owned())
    }
}

impl From<String> for Id {
    fn from(id: String) -> Self {
        Self::Str(id)
    }
}

impl From<Id> for Value {
    fn from(id: Id) -> Self {
        match id {
            Id::Int(id) => id.into(),
            Id::Str(id) => id.into(),
        }
    }
}

impl std::fmt::Display for Id {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Int(id) => id.fmt(f),
            Self::Str(id) => id.fmt(f),
        }
    }
}

impl Id {
    /// The length of its key, or what is wrong with it.
    pub(crate) fn check(&self, expected: IdType) -> Result<usize, String> {
        match (self, expected) {
            (Self::Int(id), IdType::Int) if i64::try_from(*id).is_ok() => Ok(8),
            (Self::Int(id), IdType::Int) => {
                Err(format!("has the id {id}, and the limit is {}", i64::MAX))
            }
            (Self::Str(id), IdType::Str) if id.len() <= MAX_KEY => Ok(id.len()),
            (Self::Str(id), IdType::Str) => {
                Err(format!("has an id of {} bytes, and the limit is {MAX_KEY}", id.len()))
            }
            (Self::Int(_), _) => {
                Err("has an integer id, and the collection's ids are strings".into())
            }
            (Self::Str(_), _) => {
                Err("has a string id, and the collection's ids are integers".into())
            }
        }
    }

    /// Keys order like their ids.
    pub(crate) fn to_key(&self) -> Vec<u8> {
        match self {
            Self::Int(id) => id.to_be_bytes().to_vec(),
            Self::Str(id) => id.as_bytes().to_vec(),
        }
    }

    pub(super) fn from_key(key: &[u8], id_type: IdType) -> Self {
        match (id_type, key.try_into()) {
            (IdType::Int, Ok(bytes)) => Self::Int(u64::from_be_bytes(bytes)),
            _ => Self::Str(String::from_utf8_lossy(key).into_owned()),
        }
    }
}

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
    pub(super) threads: Option<usize>,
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

    /// The threads that [`Collection::add`](super::Collection::add) uses, in place of the database's.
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

pub(super) fn encode_metadata(metadata: &Value) -> Vec<u8> {
    if metadata.is_null() { Vec::new() } else { metadata.to_string().into_bytes() }
}

/// Whether `value` or anything inside it passes `test`.
fn holds(value: &Value, test: fn(&Value) -> bool) -> bool {
    test(value)
        || match value {
            Value::Array(items) => items.iter().any(|item| holds(item, test)),
            Value::Object(fields) => fields.values().any(|field| holds(field, test)),
            _ => false,
        }
}

/// Some of `serde_json`'s optional features give such keys a meaning, and could then not read them back.
fn has_reserved_key(value: &Value) -> bool {
    value
        .as_object()
        .is_some_and(|fields| fields.keys().any(|key| key.starts_with("$serde_json::")))
}

/// Only with `serde_json`'s arbitrary precision is there one, and no other build could read it back.
fn is_infinite(value: &Value) -> bool {
    value.is_number() && value.as_f64().is_none()
}

fn nests_within(value: &Value, depth: usize) -> bool {
    match value {
        Value::Array(items) => depth > 0 && items.iter().all(|item| nests_within(item, depth - 1)),
        Value::Object(fields) => {
            depth > 0 && fields.values().all(|field| nests_within(field, depth - 1))
        }
        _ => true,
    }
}

/// The length of its encoding, or what is wrong with it.
pub(super) fn check_metadata(metadata: &Value) -> Result<usize, String> {
    let fields = match metadata {
        Value::Null => return Ok(0),
        Value::Object(fields) => fields,
        _ => return Err("has metadata that is not an object".into()),
    };
    if let Some(name) = fields.keys().find(|name| name.len() > MAX_FIELD) {
        return Err(format!(
            "has a metadata field whose name has {} bytes, and the limit is {MAX_FIELD}",
            name.len()
        ));
    } else if !nests_within(metadata, MAX_METADATA_DEPTH) {
        return Err(format!("has metadata nested deeper than the limit of {MAX_METADATA_DEPTH}"));
    } else if holds(metadata, has_reserved_key) {
        return Err("has a metadata key that starts with $serde_json::, which is reserved".into());
    } else if holds(metadata, is_infinite) {
        return Err("has a number in its metadata that is too large for a 64-bit float".into());
    }
    match encode_metadata(metadata).len() {
        len @ ..=MAX_METADATA => Ok(len),
        len => Err(format!("has {len} bytes of metadata, and the limit is {MAX_METADATA}")),
    }
}
