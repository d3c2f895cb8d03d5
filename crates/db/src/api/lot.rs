//! Rows of a file or a frame, gathered to be added together.

use super::extras;
use calico_ingest::RowId;
use calico_request::{Error, Gathered, Id, IdType, Row, Rows, Schema, UNNAMED};

/// The id that a row of a file or a frame gets. A collection of string ids takes an integer as its digits.
pub fn id_of(id: RowId, id_type: IdType) -> Id {
    match id {
        RowId::Number(id) if id_type != IdType::Str => Id::Int(id),
        RowId::Number(id) => Id::Str(id.to_string()),
        RowId::Text(id) => Id::from_text(id, id_type),
    }
}

/// Rows that are added together.
pub struct Lot {
    schema: Schema,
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
        let schema = schema.clone();
        Self { schema, next_id, gathered: Gathered::default(), first, next: first, bytes: 0 }
    }

    /// Takes the content out of a row of a file or a frame. Its vector without a name is the collection's unnamed
    /// one, or else the only one.
    pub fn stored(schema: &Schema, id: Id, source: &mut calico_ingest::Row) -> Result<Row, Error> {
        let mut row = Row::new(id);
        row.vectors = std::mem::take(&mut source.vectors);
        row.metadata = source.metadata.take();
        row.text = source.text.take();
        extras::take(schema, &mut row)?;
        if source.lacks_vector {
            return Ok(row);
        }
        let (name, settings) = schema.resolve(None).map_err(|error| {
            Error::invalid(format!("{error}. Rename the column of vectors, or skip it"))
        })?;
        if source.vector.is_empty() {
            return Err(Error::invalid(format!(
                "its vector has 0 dimensions, not {}",
                settings.dim
            )));
        } else if name != UNNAMED && row.vectors.contains_key(name) {
            return Err(Error::invalid(format!("two columns have the vector {name:?}: skip one")));
        }
        row.set_vector(name, Some(source.vector.clone()));
        Ok(row)
    }

    /// A stored row, as a file or a frame takes it.
    pub fn exported(schema: &Schema, mut row: Row) -> calico_ingest::Row {
        extras::put(schema, &mut row);
        let id = match row.id {
            Id::Int(id) if schema.id_type == IdType::Int => RowId::Number(id),
            other => RowId::Text(other.to_string()),
        };
        let Row { vector, vectors, metadata, text, .. } = row;
        let lacks_vector = vector.is_empty();
        calico_ingest::Row {
            id: Some(id),
            vector,
            lacks_vector,
            vectors,
            unrounded: None,
            metadata,
            text,
        }
    }

    /// Takes the content out of `row`.
    pub fn push(&mut self, row: &mut calico_ingest::Row) -> Result<(), Error> {
        let id = row.id.take().map_or(Id::Int(self.next_id), |id| id_of(id, self.schema.id_type));
        let row = Self::stored(&self.schema, id, row)?;
        self.bytes += row.footprint();
        self.gathered.push(row);
        self.next_id += 1;
        self.next += 1;
        Ok(())
    }

    /// About the memory that the rows take.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Lends the rows to `visit`.
    pub fn with_rows<T>(&self, visit: impl FnOnce(Rows<'_>) -> T) -> T {
        self.gathered.with_rows(|mut rows| {
            rows.first = self.first;
            visit(rows)
        })
    }

    /// Forgets the rows.
    pub fn clear(&mut self) {
        self.gathered = Gathered::default();
        self.first = self.next;
        self.bytes = 0;
    }

    /// Gives the rows to `add` unless there are none, and then forgets them.
    pub fn drain<E>(&mut self, add: impl FnOnce(Rows<'_>) -> Result<(), E>) -> Result<(), E> {
        let outcome = if self.first == self.next { Ok(()) } else { self.with_rows(add) };
        self.clear();
        outcome
    }
}
