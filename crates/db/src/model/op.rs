//! The changes that a batch is made of, as they are logged.
//!
//! Each is a code byte and then its fields, each a 32-bit length and the bytes. Every change says
//! what the result is, never how to compute it, so applying one a second time does no harm.

use crate::error::{Error, ErrorKind, Result};

/// The most bytes that one batch may take in the log: its keys, values, vectors, metadata and texts, and
/// up to 17 more for each change.
pub const MAX_BATCH: usize = 128 << 20;

/// The two kinds of object in a database. Each has names of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum ObjectKind {
    Table,
    Collection,
}

impl std::fmt::Display for ObjectKind {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(if *self == Self::Table { "table" } else { "collection" })
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Op<'a> {
    /// Selects a table for the changes that follow, creating it if need be.
    Table(&'a [u8]),
    Put {
        key: &'a [u8],
        value: &'a [u8],
    },
    Delete {
        key: &'a [u8],
    },
    /// Selects a collection for the changes that follow.
    Collection(&'a [u8]),
    Add(NewRow<'a>),
    Remove {
        id: &'a [u8],
    },
    /// Creates a collection unless it exists.
    Create {
        name: &'a [u8],
        schema: &'a [u8],
    },
    Drop(ObjectKind, &'a [u8]),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct NewRow<'a> {
    pub id: &'a [u8],
    pub vector: &'a [u8],
    /// JSON, or empty for none.
    pub metadata: &'a [u8],
    pub text: Option<&'a str>,
}

impl<'a> NewRow<'a> {
    /// The row of an encoded [`Op::Add`].
    pub fn decode(mut bytes: &'a [u8]) -> Result<Self> {
        if let Some(Op::Add(row)) = Op::take(&mut bytes) { Ok(row) } else { Err(malformed()) }
    }

    pub fn floats(&self) -> Vec<f32> {
        self.vector.as_chunks().0.iter().map(|&bytes| f32::from_le_bytes(bytes)).collect()
    }
}

impl<'a> Op<'a> {
    fn with_parts<T>(self, use_them: impl FnOnce(u8, &[&[u8]]) -> T) -> T {
        match self {
            Self::Table(name) => use_them(1, &[name]),
            Self::Put { key, value } => use_them(2, &[key, value]),
            Self::Delete { key } => use_them(3, &[key]),
            Self::Collection(name) => use_them(4, &[name]),
            Self::Add(NewRow { id, vector, metadata, text: None }) => {
                use_them(5, &[id, vector, metadata])
            }
            Self::Add(NewRow { id, vector, metadata, text: Some(text) }) => {
                use_them(10, &[id, vector, metadata, text.as_bytes()])
            }
            Self::Remove { id } => use_them(6, &[id]),
            Self::Create { name, schema } => use_them(7, &[name, schema]),
            Self::Drop(ObjectKind::Table, name) => use_them(8, &[name]),
            Self::Drop(ObjectKind::Collection, name) => use_them(9, &[name]),
        }
    }

    pub fn size(self) -> usize {
        self.with_parts(|_, fields| 1 + fields.iter().map(|field| 4 + field.len()).sum::<usize>())
    }

    /// The key or the id that it changes.
    pub fn key(self) -> Option<&'a [u8]> {
        match self {
            Self::Put { key, .. } | Self::Delete { key } | Self::Remove { id: key } => Some(key),
            Self::Add(row) => Some(row.id),
            _ => None,
        }
    }

    /// The row that it adds.
    pub fn row(self) -> Option<NewRow<'a>> {
        if let Self::Add(row) = self { Some(row) } else { None }
    }

    pub fn to_bytes(self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(self.size());
        self.encode(&mut bytes);
        bytes
    }

    pub fn encode(self, out: &mut Vec<u8>) {
        self.with_parts(|code, fields| {
            out.push(code);
            for field in fields {
                out.extend_from_slice(&(field.len() as u32).to_le_bytes());
                out.extend_from_slice(field);
            }
        });
    }

    pub fn take(bytes: &mut &'a [u8]) -> Option<Self> {
        let code = *bytes.split_off_first()?;
        let mut field = || {
            let len = u32::from_le_bytes(bytes.split_off(..4)?.try_into().ok()?);
            bytes.split_off(..len as usize)
        };
        Some(match code {
            1 => Self::Table(field()?),
            2 => Self::Put { key: field()?, value: field()? },
            3 => Self::Delete { key: field()? },
            4 => Self::Collection(field()?),
            5 | 10 => Self::Add(NewRow {
                id: field()?,
                vector: field()?,
                metadata: field()?,
                text: if code == 10 { Some(std::str::from_utf8(field()?).ok()?) } else { None },
            }),
            6 => Self::Remove { id: field()? },
            7 => Self::Create { name: field()?, schema: field()? },
            8 => Self::Drop(ObjectKind::Table, field()?),
            9 => Self::Drop(ObjectKind::Collection, field()?),
            _ => return None,
        })
    }

    pub fn decode(mut bytes: &'a [u8]) -> impl Iterator<Item = Result<Self>> + Clone {
        std::iter::from_fn(move || {
            (!bytes.is_empty()).then(|| Self::take(&mut bytes).ok_or_else(malformed))
        })
    }
}

pub(crate) fn malformed() -> Error {
    Error::new(ErrorKind::Damaged, "the log holds a change that makes no sense")
}

pub(crate) fn text(name: &[u8]) -> Result<&str> {
    std::str::from_utf8(name).map_err(|_| malformed())
}
