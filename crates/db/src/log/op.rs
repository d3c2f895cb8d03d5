//! The changes that a batch is made of, as they are logged.
//!
//! Each is a code byte and then its fields, each a 32-bit length and the bytes. Every change says
//! what the result is, never how to compute it, so applying one a second time does no harm.

use calico_request::{EncodedRow, Result, malformed, put_fields, take_field};
use serde::{Deserialize, Serialize};

/// The most bytes that one batch may take in the log: its keys, values, vectors, metadata and texts, and
/// up to 17 more for each change and 8 for each named vector.
pub const MAX_BATCH: usize = 128 << 20;

/// The two kinds of object in a database. Each has names of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) enum ObjectKind {
    Table,
    Collection,
}

impl std::fmt::Display for ObjectKind {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(if *self == Self::Table { "table" } else { "collection" })
    }
}

/// Tells a client's write from all others.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct WriteId {
    /// Random, and the same for a series of writes that follow one another.
    pub channel: u64,
    /// When it was first sent, in microseconds since 1970. It rises with each write of a channel.
    pub sent: u64,
}

/// Says that a client's write has taken effect, and the number that its call returns.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Receipt {
    pub id: WriteId,
    pub outcome: u64,
}

impl Receipt {
    pub fn to_bytes(self) -> [u8; 24] {
        bytemuck::cast([self.id.channel, self.id.sent, self.outcome])
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let [channel, sent, outcome] = bytemuck::try_pod_read_unaligned(bytes).ok()?;
        Some(Self { id: WriteId { channel, sent }, outcome })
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
    Add(EncodedRow<'a>),
    Remove {
        id: &'a [u8],
    },
    /// Creates a collection unless it exists. Its name is its key.
    Create {
        key: &'a [u8],
        schema: &'a [u8],
    },
    /// Gives a collection this revision of its schema, unless it has a later one.
    Alter {
        key: &'a [u8],
        schema: &'a [u8],
    },
    /// Gives a collection the name that users call it by.
    Name {
        key: &'a [u8],
        name: &'a [u8],
    },
    Drop(ObjectKind, &'a [u8]),
    /// Ends a client's batch.
    Receipt(Receipt),
}

impl<'a> Op<'a> {
    fn with_parts<T>(self, use_them: impl FnOnce(u8, &[&[u8]]) -> T) -> T {
        match self {
            Self::Table(name) => use_them(1, &[name]),
            Self::Put { key, value } => use_them(2, &[key, value]),
            Self::Delete { key } => use_them(3, &[key]),
            Self::Collection(name) => use_them(4, &[name]),
            Self::Add(row) => row.with_fields(use_them),
            Self::Remove { id } => use_them(6, &[id]),
            Self::Create { key, schema } => use_them(7, &[key, schema]),
            Self::Alter { key, schema } => use_them(13, &[key, schema]),
            Self::Name { key, name } => use_them(14, &[key, name]),
            Self::Drop(ObjectKind::Table, name) => use_them(8, &[name]),
            Self::Drop(ObjectKind::Collection, name) => use_them(9, &[name]),
            Self::Receipt(receipt) => use_them(15, &[&receipt.to_bytes()]),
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
    pub fn row(self) -> Option<EncodedRow<'a>> {
        if let Self::Add(row) = self { Some(row) } else { None }
    }

    #[inline]
    pub fn encode(self, out: &mut Vec<u8>) {
        self.with_parts(|code, fields| put_fields(out, code, fields));
    }

    pub fn take(bytes: &mut &'a [u8]) -> Option<Self> {
        let whole = *bytes;
        let code = *bytes.split_off_first()?;
        let mut field = || take_field(bytes);
        Some(match code {
            1 => Self::Table(field()?),
            2 => Self::Put { key: field()?, value: field()? },
            3 => Self::Delete { key: field()? },
            4 => Self::Collection(field()?),
            6 => Self::Remove { id: field()? },
            7 => Self::Create { key: field()?, schema: field()? },
            8 => Self::Drop(ObjectKind::Table, field()?),
            9 => Self::Drop(ObjectKind::Collection, field()?),
            13 => Self::Alter { key: field()?, schema: field()? },
            14 => Self::Name { key: field()?, name: field()? },
            15 => Self::Receipt(Receipt::from_bytes(field()?)?),
            _ => {
                *bytes = whole;
                Self::Add(EncodedRow::take(bytes)?)
            }
        })
    }

    pub fn decode(mut bytes: &'a [u8]) -> impl Iterator<Item = Result<Self>> + Clone {
        std::iter::from_fn(move || {
            (!bytes.is_empty()).then(|| Self::take(&mut bytes).ok_or_else(malformed))
        })
    }
}

pub(crate) fn text(name: &[u8]) -> Result<&str> {
    std::str::from_utf8(name).map_err(|_| malformed())
}
