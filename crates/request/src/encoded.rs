//! A whole row as bytes. The log has it so, and so have a transaction, an old version and a small collection.
//!
//! ```text
//! code: u8 | id | vectors | metadata | text, if the code says so      each field is a u32 length and its bytes
//! ```
//!
//! `vectors` is the floats of vector 0 if the row has just that. Otherwise it has, for each vector, its number as
//! u32 and its value as a field: floats, or for a sparse vector each index and then its weight.

use crate::error::{Error, ErrorKind, Result};
use crate::id::Id;
use crate::metadata::check_stored_metadata;
use crate::row::Row;
use crate::schema::{MAX_VECTORS, Schema};
use crate::vector_schema::VectorKind;

/// The longest text of a row, in bytes.
pub const MAX_TEXT: usize = 16 << 20;

/// The codes without and with a text: for just vector 0, and for numbered vectors.
const CODES: [[u8; 2]; 2] = [[5, 10], [11, 12]];

/// A row whose parts lie in other bytes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct EncodedRow<'a> {
    /// Its id, as a key.
    pub id: &'a [u8],
    /// As [`encode_metadata`](crate::encode_metadata) gives it.
    pub metadata: &'a [u8],
    /// Its text.
    pub text: Option<&'a str>,
    vectors: &'a [u8],
    is_numbered: bool,
}

impl<'a> EncodedRow<'a> {
    /// Decodes the row at the start of `bytes`.
    pub fn decode(mut bytes: &'a [u8]) -> Result<Self> {
        Self::take(&mut bytes).ok_or_else(malformed)
    }

    /// The same, and moves on past it.
    pub fn take(bytes: &mut &'a [u8]) -> Option<Self> {
        let code = *bytes.split_off_first()?;
        let kind = CODES.as_flattened().iter().position(|&other| other == code)?;
        Some(Self {
            id: take_field(bytes)?,
            vectors: take_field(bytes)?,
            metadata: take_field(bytes)?,
            text: if kind % 2 == 1 { Some(str::from_utf8(take_field(bytes)?).ok()?) } else { None },
            is_numbered: kind >= 2,
        })
    }

    /// Calls `visit` with its code and its fields.
    pub fn with_fields<T>(self, visit: impl FnOnce(u8, &[&[u8]]) -> T) -> T {
        let has_text = usize::from(self.text.is_some());
        let fields = [self.id, self.vectors, self.metadata, self.text.unwrap_or("").as_bytes()];
        visit(CODES[usize::from(self.is_numbered)][has_text], &fields[..3 + has_text])
    }

    /// Its encoding.
    pub fn to_bytes(self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.with_fields(|code, fields| put_fields(&mut bytes, code, fields));
        bytes
    }

    /// The number and the floats of each of its vectors.
    pub fn vectors(self) -> impl Iterator<Item = (u32, &'a [u8])> {
        let mut rest = Some(self.vectors);
        std::iter::from_fn(move || {
            if !self.is_numbered {
                return rest.take().map(|floats| (0, floats));
            }
            let rest = rest.as_mut()?;
            Some((take_u32(rest)?, take_field(rest)?))
        })
    }

    /// The floats of the vector with that number.
    pub fn vector(self, number: u32) -> Option<&'a [u8]> {
        self.vectors().find(|&(other, _)| other == number).map(|(_, floats)| floats)
    }

    /// The same, decoded.
    pub fn floats(self, number: u32) -> Option<Vec<f32>> {
        self.vector(number).map(bytemuck::pod_collect_to_vec)
    }

    /// For a row that another process has encoded: checks the limits and the layout that [`Rows`](crate::Rows) ensures.
    pub fn check_limits(self, schema: &Schema) -> Result<()> {
        let (mut numbers, mut len) = (Vec::new(), 0);
        for (number, value) in self.vectors().take(MAX_VECTORS + 1) {
            let is_sparse =
                schema.numbered(number).is_some_and(|(_, it)| it.kind == VectorKind::Sparse);
            let is_whole = value.len().is_multiple_of(if is_sparse { 8 } else { 4 });
            if !is_whole || number > schema.revision() || numbers.contains(&number) {
                break;
            }
            numbers.push(number);
            len += value.len() + if self.is_numbered { 8 } else { 0 };
        }
        let problem = match check_stored_metadata(self.metadata) {
            Err(problem) => problem,
            Ok(()) if len != self.vectors.len() => "has malformed vectors".into(),
            Ok(()) if self.text.map_or(0, str::len) > MAX_TEXT => {
                format!("has a text over the limit of {MAX_TEXT} bytes")
            }
            Ok(()) => return Ok(()),
        };
        Err(Error::invalid(format!("a row {problem}")))
    }

    /// The row as users get it. It lacks the vectors that `schema` no longer has.
    pub fn to_row(self, schema: &Schema) -> Result<Row> {
        let mut row = Row::new(Id::from_key(self.id, schema.id_type));
        row.set_stored_metadata(self.metadata).ok_or_else(malformed)?;
        row.text = self.text.map(str::to_owned);
        for (name, vector) in schema.vectors() {
            row.set_stored(name, vector, self.vector(vector.number));
        }
        Ok(row)
    }
}

/// Gathers the vectors of a row that is being encoded.
#[derive(Default)]
pub struct RowBuffer {
    vectors: Vec<u8>,
    count: usize,
}

impl RowBuffer {
    /// Forgets them.
    pub fn clear(&mut self) {
        self.vectors.clear();
        self.count = 0;
    }

    /// Adds one.
    pub fn push(&mut self, number: u32, floats: &[u8]) {
        self.vectors.extend(number.to_le_bytes());
        self.vectors.extend((floats.len() as u32).to_le_bytes());
        self.vectors.extend_from_slice(floats);
        self.count += 1;
    }

    /// The row that has them.
    pub fn row<'a>(
        &'a self,
        id: &'a [u8],
        metadata: &'a [u8],
        text: Option<&'a str>,
    ) -> EncodedRow<'a> {
        let is_numbered = self.count != 1 || self.vectors[..4] != [0; 4];
        let vectors = if is_numbered { &self.vectors } else { &self.vectors[8..] };
        EncodedRow { id, metadata, text, vectors, is_numbered }
    }
}

#[inline]
fn take_u32(bytes: &mut &[u8]) -> Option<u32> {
    Some(u32::from_le_bytes(bytes.split_off(..4)?.try_into().ok()?))
}

/// Takes a length and that many bytes.
#[inline]
pub fn take_field<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let len = take_u32(bytes)?;
    bytes.split_off(..len as usize)
}

/// Appends a code, and each field with its length.
#[inline]
pub fn put_fields(out: &mut Vec<u8>, code: u8, fields: &[&[u8]]) {
    out.reserve(1 + fields.iter().map(|field| 4 + field.len()).sum::<usize>());
    out.push(code);
    for field in fields {
        out.extend_from_slice(&(field.len() as u32).to_le_bytes());
        out.extend_from_slice(field);
    }
}

/// The error for bytes that do not decode.
pub fn malformed() -> Error {
    Error::new(ErrorKind::Damaged, "the log holds a change that makes no sense")
}
