//! Rows of a file or a frame, gathered to be added together.

use crate::model::{Gathered, Id, IdType, Row, Rows, Schema};
use calico_ingest::RowId;
use serde_json::Value;

/// About the memory that a parsed value takes.
fn footprint(value: &Value) -> usize {
    size_of::<Value>()
        + match value {
            Value::String(text) => text.len(),
            Value::Array(items) => items.iter().map(footprint).sum(),
            Value::Object(fields) => fields
                .iter()
                .map(|(name, field)| size_of::<String>() + name.len() + footprint(field))
                .sum::<usize>(),
            _ => 0,
        }
}

/// The id that a row of a file or a frame gets. A collection of string ids takes an integer as its digits.
pub fn id_of(id: RowId, id_type: IdType) -> Id {
    match id {
        RowId::Number(id) if id_type == IdType::Int => Id::Int(id),
        RowId::Number(id) => Id::Str(id.to_string()),
        RowId::Text(id) => Id::Str(id),
    }
}

/// Rows that are added together.
pub struct Lot {
    dim: usize,
    id_type: IdType,
    /// The id of the next row that has none.
    next_id: u64,
    gathered: Gathered,
    /// The number that errors give the first of the rows, and that of the next.
    first: usize,
    next: usize,
    bytes: usize,
}

impl Lot {
    /// For rows that are numbered on from `first` in errors, and from `next_id` if they have no ids.
    pub fn new(schema: &Schema, first: usize, next_id: u64) -> Self {
        let Schema { dim, id_type, .. } = *schema;
        Self { dim, id_type, next_id, gathered: Gathered::default(), first, next: first, bytes: 0 }
    }

    /// Takes the content out of `row`.
    pub fn push(&mut self, row: &mut calico_ingest::Row) -> Result<(), String> {
        if row.vector.len() != self.dim {
            return Err(format!(
                "its vector has {} dimensions, not {}",
                row.vector.len(),
                self.dim
            ));
        }
        let id = row.id.take().map_or(Id::Int(self.next_id), |id| id_of(id, self.id_type));
        let (metadata, text) = (row.metadata.take(), row.text.take());
        self.bytes +=
            128 + 4 * self.dim + footprint(&metadata) + text.as_ref().map_or(0, String::len);
        self.gathered.push(Row { id, vector: row.vector.clone(), metadata, text });
        self.next_id += 1;
        self.next += 1;
        Ok(())
    }

    /// About the memory that the rows take.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Gives the rows to `add` unless there are none, and then forgets them.
    pub fn drain<E>(&mut self, add: impl FnOnce(Rows<'_>) -> Result<(), E>) -> Result<(), E> {
        let first = std::mem::replace(&mut self.first, self.next);
        self.bytes = 0;
        std::mem::take(&mut self.gathered).with_rows(|mut rows| {
            rows.first = first;
            if first == self.next { Ok(()) } else { add(rows) }
        })
    }
}
