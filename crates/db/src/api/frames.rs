//! Rows from Arrow record batches, and as such.

use super::collection::Collection;
use super::rows::RowIter;
use super::snapshot::Snapshot;
use crate::error::{Error, Result};
use crate::model::{Gathered, Id, IdType, MAX_BATCH, Row, Rows};
use crate::store::collection::PIECE;
pub use calico_arrow::Columns;
use calico_arrow::array::{RecordBatch, RecordBatchReader};
use calico_arrow::schema::{ArrowError, SchemaRef};
use calico_arrow::{Decoder, Encoder, Survey};
use serde_json::Value;
use std::ops::ControlFlow::{self, Continue};

/// The rows of batches, numbered on from `first`.
struct Source<'a> {
    batches: &'a [RecordBatch],
    decoder: &'a Decoder,
    first: usize,
    /// The id of the first, if the batches have none.
    first_id: u64,
}

impl Collection {
    /// Adds the rows of a table, as [`add`](Self::add) does: all are checked before any is stored. Without a
    /// column of ids, they are numbered on from [`next_id`](Self::next_id).
    ///
    /// Gaps are null, dates and times are ISO text, and durations are seconds. `progress` is as for
    /// [`add_with_progress`](Self::add_with_progress).
    pub fn add_frame(
        &self,
        batches: &[RecordBatch],
        columns: &Columns,
        mut progress: impl FnMut(usize) -> ControlFlow<()>,
    ) -> Result<()> {
        let Some(first) = batches.first() else { return Ok(()) };
        let decoder = &Decoder::new(first.schema_ref(), columns).map_err(Error::invalid)?;
        self.add_batches(batches, decoder, 0, &mut progress)
    }

    /// The same for a table that may not fit in memory. It is checked and stored in lots of
    /// [`MAX_BATCH`](crate::MAX_BATCH) bytes, so after an error the earlier lots are there.
    pub fn add_stream(
        &self,
        mut stream: impl RecordBatchReader,
        columns: &Columns,
        mut progress: impl FnMut(usize) -> ControlFlow<()>,
    ) -> Result<()> {
        let decoder = &Decoder::new(&stream.schema(), columns).map_err(Error::invalid)?;
        let mut first = 0;
        loop {
            let (mut lot, mut bytes) = (Vec::new(), 0);
            while bytes < MAX_BATCH
                && let Some(batch) = stream.next()
            {
                let batch = lot.push_mut(
                    batch.map_err(|error| Error::invalid(format!("the stream failed: {error}")))?,
                );
                // A slice of a larger array counts only for itself.
                bytes += batch
                    .columns()
                    .iter()
                    .map(|column| column.to_data().get_slice_memory_size().unwrap_or(0))
                    .sum::<usize>();
            }
            if lot.is_empty() {
                return Ok(());
            }
            self.add_batches(&lot, decoder, first, &mut |done| progress(first + done))?;
            first += lot.iter().map(RecordBatch::num_rows).sum::<usize>();
        }
    }

    fn add_batches(
        &self,
        batches: &[RecordBatch],
        decoder: &Decoder,
        first: usize,
        progress: &mut dyn FnMut(usize) -> ControlFlow<()>,
    ) -> Result<()> {
        let mut add =
            |first_id| self.add_source(&Source { batches, decoder, first, first_id }, progress);
        if decoder.has_ids() { add(0) } else { self.with_next_id(add)? }
    }

    /// Calls `visit` with pieces of about so many bytes.
    fn each_piece(
        &self,
        source: &Source<'_>,
        piece: usize,
        mut visit: impl FnMut(Rows<'_>) -> Result<()>,
    ) -> Result<()> {
        let rows = source
            .batches
            .iter()
            .flat_map(|batch| (0..batch.num_rows()).map(move |at| (batch, at)));
        let (mut rows, dim) = ((source.first..).zip(rows).peekable(), self.schema().dim);
        while let Some(&(first, _)) = rows.peek() {
            let (mut gathered, mut bytes) = (Gathered::default(), 0);
            while bytes < piece
                && let Some((number, (batch, at))) = rows.next()
            {
                let refuse = |problem| Error::invalid(format!("row {number}: {problem}"));
                let calico_arrow::Row { id, vector, metadata, text } =
                    source.decoder.row(batch, at).map_err(refuse)?;
                if vector.len() != dim {
                    return Err(refuse(format!(
                        "its vector has {} dimensions, not {dim}",
                        vector.len()
                    )));
                }
                let id = match id {
                    Some(Value::String(id)) => Id::Str(id),
                    id => Id::Int(
                        id.and_then(|id| id.as_u64())
                            .unwrap_or(source.first_id + (number - source.first) as u64),
                    ),
                };
                bytes += 1024 + 4 * dim + text.as_ref().map_or(0, String::len);
                gathered.push(Row { id, vector, metadata, text });
            }
            gathered.with_rows(|mut rows| {
                rows.first = first;
                visit(rows)
            })?;
        }
        Ok(())
    }

    fn add_source(
        &self,
        source: &Source<'_>,
        progress: &mut dyn FnMut(usize) -> ControlFlow<()>,
    ) -> Result<()> {
        let (mut count, mut bytes) = (0, 0);
        let go_on = |flow: ControlFlow<()>| {
            if flow == Continue(()) { Ok(()) } else { Err(Error::interrupted()) }
        };
        self.each_piece(source, PIECE, |rows| {
            (count, bytes) = (count + rows.len(), bytes + rows.check(self.schema())?);
            go_on(progress(0))
        })?;
        if bytes <= MAX_BATCH || self.scope.session.is_some() {
            return self.each_piece(source, usize::MAX, |rows| {
                self.add_with_progress(rows, &mut *progress)
            });
        }
        // The last row is reported only with the index.
        let load = self.load(count)?;
        self.each_piece(source, PIECE, |rows| {
            load.add(rows).and_then(|()| go_on(progress(rows.first - source.first)))
        })?;
        load.finish_with_progress(|_| progress(count - 1))?;
        go_on(progress(count))
    }

    /// All rows as they are now, in the order of their ids, a few megabytes at a time. They are read once
    /// beforehand, to find the columns.
    ///
    /// Those are `id`, `vector`, `text` if any row has one, and one for each metadata field whose values have one
    /// plain type. Any other fields are JSON in `metadata`. Adding the batches gives the same rows.
    pub fn to_arrow(&self) -> Result<Batches> {
        let moment = match self.scope.session {
            Some(_) => self.clone(),
            None => {
                Self { scope: Snapshot::new(&self.scope.db)?.scope(), object: self.object.clone() }
            }
        };
        let (mut survey, schema) = (Survey::default(), self.schema());
        moment
            .rows()
            .try_for_each(|row| row.map(|row| survey.note(&row.metadata, row.text.is_some())))?;
        Ok(Batches {
            encoder: Encoder::new(&survey, schema.dim, schema.id_type == IdType::Str),
            rows: Some(moment.rows()),
        })
    }
}

/// A collection's rows as Arrow record batches. Made by [`Collection::to_arrow`].
#[derive(Debug)]
pub struct Batches {
    encoder: Encoder,
    /// Its snapshot ends with the last batch.
    rows: Option<RowIter>,
}

impl Iterator for Batches {
    type Item = Result<RecordBatch, ArrowError>;

    fn next(&mut self) -> Option<Self::Item> {
        let (mut rows, mut any) = (self.rows.take()?, false);
        while let Some(row) = rows.next() {
            let Row { id, vector, metadata, text } = match row {
                Ok(row) => row,
                Err(error) => return Some(Err(ArrowError::ExternalError(error.into()))),
            };
            any = true;
            if self.encoder.push(id.into(), &vector, metadata, text) {
                self.rows = Some(rows);
                break;
            }
        }
        any.then(|| self.encoder.take())
    }
}

impl RecordBatchReader for Batches {
    fn schema(&self) -> SchemaRef {
        self.encoder.schema()
    }
}
