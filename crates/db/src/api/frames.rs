//! Rows from Arrow record batches, and as such.

use super::collection::Collection;
use super::lot::Lot;
use super::rows::RowIter;
use crate::MAX_BATCH;
pub use calico_ingest::Columns;
use calico_ingest::arrow::array::{RecordBatch, RecordBatchReader};
use calico_ingest::arrow::schema::{ArrowError, SchemaRef};
use calico_ingest::arrow::{Decoder, Encoder, Survey};
use calico_ingest::{Origin, contain};
use calico_request::{Error, ErrorKind, Filter, Result, Rows, Schema};
use std::collections::HashSet;
use std::hash::BuildHasher;
use std::ops::ControlFlow;

/// Between the lots of a stream, at most this many ids are remembered, to count those that come again.
const REMEMBERED: usize = 1 << 20;
/// A table that is too large for one batch is checked and stored in pieces of about so many bytes.
const PIECE: usize = 4 << 20;

type Progress<'a> = &'a mut dyn FnMut(usize) -> ControlFlow<()>;

/// A table in any of the forms that can be added.
pub enum Frame<'a> {
    /// As for [`Collection::add_frame`].
    Batches(&'a [RecordBatch]),
    /// As for [`Collection::add_stream`].
    Stream(&'a mut (dyn RecordBatchReader + Send)),
    /// Rows that have been made already.
    Rows(&'a [calico_ingest::Row]),
}

/// Rows that are checked whole before any is stored.
enum Source<'a> {
    Batches { batches: &'a [RecordBatch], decoder: &'a Decoder },
    Rows(&'a [calico_ingest::Row]),
}

impl Source<'_> {
    fn has_ids(&self) -> bool {
        match self {
            Self::Batches { decoder, .. } => decoder.has_ids(),
            Self::Rows(rows) => rows.iter().all(|row| row.id.is_some()),
        }
    }

    fn len(&self) -> usize {
        match self {
            Self::Batches { batches, .. } => batches.iter().map(RecordBatch::num_rows).sum(),
            Self::Rows(rows) => rows.len(),
        }
    }

    /// Calls `visit` with each row and its number, counting from `first`.
    fn for_each(
        &self,
        first: usize,
        mut visit: impl FnMut(usize, &mut calico_ingest::Row) -> Result<()>,
    ) -> Result<()> {
        match self {
            Self::Rows(rows) => {
                (first..).zip(*rows).try_for_each(|(number, row)| visit(number, &mut row.clone()))
            }
            Self::Batches { batches, decoder } => {
                let places =
                    batches.iter().flat_map(|it| (0..it.num_rows()).map(move |at| (it, at)));
                let mut row = calico_ingest::Row::default();
                for (number, (batch, at)) in (first..).zip(places) {
                    row.clear();
                    decoder.fill(batch, at, number as u64, &mut row).map_err(in_row(number))?;
                    visit(number, &mut row)?;
                }
                Ok(())
            }
        }
    }
}

fn in_row<E: std::fmt::Display>(number: usize) -> impl Fn(E) -> Error {
    move |problem| Error::invalid(format!("row {number}: {problem}"))
}

/// One call that adds a table.
struct Adding<'a> {
    collection: &'a Collection,
    progress: Progress<'a>,
    /// The rows that have been stored.
    done: usize,
    /// The hashes of the ids so far, and how many rows had an id that came before.
    seen: HashSet<u64, foldhash::fast::RandomState>,
    repeats: usize,
}

impl Adding<'_> {
    fn decoder(&self, schema: &SchemaRef, columns: &Columns) -> Result<Decoder> {
        let columns = self.collection.columns(columns);
        Decoder::new(schema, Origin::Frame, &columns).map_err(Error::invalid)
    }

    fn batches(&mut self, batches: &[RecordBatch], columns: &Columns) -> Result<()> {
        let Some(first) = batches.first() else { return Ok(()) };
        let decoder = self.decoder(first.schema_ref(), columns)?;
        self.lot(batches, &decoder, true)
    }

    fn stream(&mut self, stream: &mut dyn RecordBatchReader, columns: &Columns) -> Result<()> {
        let decoder = self.decoder(&stream.schema(), columns)?;
        let failed = |problem: String| Error::invalid(format!("the stream failed: {problem}"));
        let (mut lot, mut bytes) = (Vec::new(), 0);
        while let Some(batch) = contain(|| stream.next()).map_err(failed)? {
            let batch = lot.push_mut(batch.map_err(|error| failed(error.to_string()))?);
            // A slice of a larger array counts only for itself.
            let sizes =
                batch.columns().iter().map(|column| column.to_data().get_slice_memory_size());
            bytes += contain(|| sizes.flatten().sum::<usize>()).map_err(failed)?;
            if bytes >= MAX_BATCH {
                self.lot(&std::mem::take(&mut lot), &decoder, false)?;
                bytes = 0;
                if self.seen.len() > REMEMBERED {
                    self.seen.clear();
                }
            }
        }
        self.lot(&lot, &decoder, true)
    }

    fn lot(&mut self, batches: &[RecordBatch], decoder: &Decoder, is_last: bool) -> Result<()> {
        batches.iter().try_for_each(|batch| decoder.check(batch)).map_err(Error::invalid)?;
        if is_last {
            let rows = self.done + batches.iter().map(RecordBatch::num_rows).sum::<usize>();
            decoder.check_len(rows as u64).map_err(Error::invalid)?;
        }
        self.source(&Source::Batches { batches, decoder })
    }

    fn source(&mut self, source: &Source<'_>) -> Result<()> {
        // Numbering makes threads take turns, and a transaction read the whole collection.
        match source.has_ids() {
            true => self.numbered(source, 0),
            false => self.collection.with_next_id(|next_id| self.numbered(source, next_id))?,
        }
    }

    fn go_on(&mut self, done: usize) -> Result<()> {
        (self.progress)(done).continue_value().ok_or_else(Error::interrupted)
    }

    /// Checks every row, and gives the bytes that they take in a batch. They are kept for as long as it looks as if
    /// they will fit in one, so that they need not be decoded again.
    fn check(
        &mut self,
        source: &Source<'_>,
        schema: &Schema,
        next_id: u64,
    ) -> Result<(usize, Option<Lot>)> {
        let first = self.done;
        let hasher = foldhash::quality::FixedState::default();
        let has_limit = self.collection.scope.is_plain();
        let mut lot = Lot::new(schema, first, next_id);
        let mut is_kept = true;
        let mut next_check = PIECE;
        let mut dropped = 0;
        source.for_each(first, |number, row| {
            let is_repeat =
                row.id.as_ref().is_some_and(|id| !self.seen.insert(hasher.hash_one(id)));
            self.repeats += usize::from(is_repeat);
            lot.push(row).map_err(in_row(number))?;
            if lot.bytes() < next_check {
                return Ok(());
            }
            let bytes = lot.with_rows(|rows| rows.check(schema))?;
            let expected = (bytes / (number + 1 - first)).saturating_mul(source.len());
            is_kept &= expected <= MAX_BATCH || !has_limit;
            if !is_kept {
                dropped += bytes;
                lot.clear();
            }
            next_check = PIECE + 2 * lot.bytes();
            self.go_on(first)
        })?;
        let bytes = dropped + lot.with_rows(|rows| rows.check(schema))?;
        self.go_on(first)?;
        Ok((bytes, is_kept.then_some(lot)))
    }

    /// Rows without ids get them from `next_id` on.
    fn numbered(&mut self, source: &Source<'_>, next_id: u64) -> Result<()> {
        let collection = self.collection;
        let schema = collection.schema();
        let (first, count) = (self.done, source.len());
        if count == 0 {
            return Ok(());
        }
        // Decodes the rows again, and calls `visit` with pieces of about so many bytes.
        let each_piece = |piece: usize, visit: &mut dyn FnMut(Rows<'_>) -> Result<()>| {
            let mut lot = Lot::new(schema, first, next_id);
            source.for_each(first, |number, row| {
                lot.push(row).map_err(in_row(number))?;
                if lot.bytes() >= piece { lot.drain(&mut *visit) } else { Ok(()) }
            })?;
            lot.drain(visit)
        };
        let (bytes, kept) = self.check(source, schema, next_id)?;
        let mut add_all = |rows: Rows<'_>| {
            collection.add_with_progress(rows, |done| (self.progress)(first + done))?;
            self.done += count;
            Ok(())
        };
        match kept {
            Some(lot) => return lot.with_rows(add_all),
            None if bytes <= MAX_BATCH => return each_piece(usize::MAX, &mut add_all),
            None => {}
        }
        // The last row is reported only with the index.
        let load = collection.load(count)?;
        each_piece(PIECE, &mut |rows| {
            load.add(rows)?;
            self.done += rows.len();
            self.go_on(rows.first)
        })?;
        load.finish_with_progress(|_| (self.progress)(first + count - 1))?;
        self.go_on(first + count)
    }

    fn warning(&self) -> Option<String> {
        (self.repeats > 0).then(|| {
            format!(
                "{} of {} rows have the id of an earlier one, and the last with each id was kept",
                self.repeats, self.done
            )
        })
    }
}

impl Collection {
    /// Adds the rows of a table, as [`add`](Self::add) does: all are checked before any is stored. Without a
    /// column of ids, they are numbered on from [`next_id`](Self::next_id). Of several with one id the last wins,
    /// and a [warning](crate::Database::take_warnings) counts the others.
    ///
    /// Gaps are null, dates and times are ISO text, and durations are seconds. `progress` is as for
    /// [`add_with_progress`](Self::add_with_progress).
    pub fn add_frame(
        &self,
        batches: &[RecordBatch],
        columns: &Columns,
        mut progress: impl FnMut(usize) -> ControlFlow<()>,
    ) -> Result<()> {
        self.warn(self.adding(&mut progress, |adding| adding.batches(batches, columns))?)
    }

    /// The same for a table that may not fit in memory. It is checked and stored in lots of
    /// [`MAX_BATCH`](crate::MAX_BATCH) bytes, so after an error the earlier lots are there.
    pub fn add_stream(
        &self,
        mut stream: impl RecordBatchReader,
        columns: &Columns,
        mut progress: impl FnMut(usize) -> ControlFlow<()>,
    ) -> Result<()> {
        self.warn(self.adding(&mut progress, |adding| adding.stream(&mut stream, columns))?)
    }

    /// The columns that a table for this handle has.
    #[doc(hidden)]
    pub fn columns(&self, columns: &Columns) -> Columns {
        let mut settings = self.schema().to_json();
        if self.embed.is_some() {
            // A table need not have the vector that is made from its texts.
            settings["dim"].take();
        }
        columns.clone().for_collection(&settings)
    }

    /// For Calico's own front ends. It gives the warning to the caller.
    #[doc(hidden)]
    pub fn add_any_frame(
        &self,
        frame: Frame<'_>,
        columns: &Columns,
        progress: Progress<'_>,
    ) -> Result<Option<String>> {
        self.adding(progress, |adding| match frame {
            Frame::Batches(batches) => adding.batches(batches, columns),
            Frame::Stream(stream) => adding.stream(stream, columns),
            Frame::Rows(rows) => adding.source(&Source::Rows(rows)),
        })
    }

    /// Runs `add`, and gives its warning.
    fn adding(
        &self,
        progress: Progress<'_>,
        add: impl FnOnce(&mut Adding<'_>) -> Result<()>,
    ) -> Result<Option<String>> {
        let mut adding =
            Adding { collection: self, progress, done: 0, seen: HashSet::default(), repeats: 0 };
        match add(&mut adding) {
            Ok(()) => Ok(adding.warning()),
            Err(error) if error.kind() == ErrorKind::Invalid && adding.done > 0 => {
                Err(Error::invalid(format!("{error}. The first {} rows were stored", adding.done)))
            }
            Err(error) => Err(error),
        }
    }

    fn warn(&self, warning: Option<String>) -> Result<()> {
        if let Some(warning) = warning {
            self.scope.db().0.link()?.warnings.push(warning);
        }
        Ok(())
    }

    /// All rows as they are now, in the order of their ids, a few megabytes at a time. They are read once
    /// beforehand, to find the columns.
    ///
    /// Those are `id`, one for each vector, `text` if any row has one, and one for each metadata field whose values
    /// have one plain type. Any other fields are JSON in `metadata`. Adding the batches gives the same rows.
    pub fn to_arrow(&self) -> Result<Batches> {
        self.batches(Self::rows)
    }

    /// The same, but only the rows that pass `filter`.
    pub fn to_arrow_where(&self, filter: &Filter) -> Result<Batches> {
        self.batches(|moment| moment.rows_where(filter))
    }

    fn batches(&self, rows: impl Fn(&Self) -> RowIter) -> Result<Batches> {
        let moment = Self { scope: self.scope.snapshot()?, ..self.clone() };
        let (schema, mut survey) = (moment.schema().clone(), Survey::default());
        for row in rows(&moment) {
            survey.note(&Lot::exported(&schema, row?));
        }
        let encoder = Encoder::new(&survey, schema.dim, &schema.exported());
        Ok(Batches { encoder, schema, rows: Some(rows(&moment)) })
    }
}

/// A collection's rows as Arrow record batches. Made by [`Collection::to_arrow`].
#[derive(Debug)]
pub struct Batches {
    encoder: Encoder,
    schema: Schema,
    /// Its snapshot ends with the last batch.
    rows: Option<RowIter>,
}

impl Iterator for Batches {
    type Item = Result<RecordBatch, ArrowError>;

    fn next(&mut self) -> Option<Self::Item> {
        let (mut rows, mut any) = (self.rows.take()?, false);
        while let Some(row) = rows.next() {
            let row = match row {
                Ok(row) => row,
                Err(error) => return Some(Err(ArrowError::ExternalError(error.into()))),
            };
            any = true;
            if self.encoder.push(Lot::exported(&self.schema, row)) {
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
