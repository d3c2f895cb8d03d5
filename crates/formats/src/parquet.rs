//! Parquet.

use crate::error::{Problem, refuse};
use crate::input::Input;
use crate::row::{ReadOptions, Row, RowId, Source};
use calico_arrow::array::{RecordBatch, RecordBatchReader};
use calico_arrow::{Columns, Decoder, Encoder};
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_reader::{ParquetRecordBatchReader, ParquetRecordBatchReaderBuilder};
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;
use serde_json::Value;
use std::io::Write;

pub(crate) const MAGIC: &[u8] = b"PAR1";
/// The rows that are decoded together.
const BATCH: usize = 256;
/// A row group is held in memory until it has this many bytes.
const ROW_GROUP: usize = 16 << 20;

fn unreadable(error: impl std::fmt::Display) -> Problem {
    Problem::Content(format!("it cannot be read as Parquet: {error}"))
}

struct Parquet {
    batches: ParquetRecordBatchReader,
    decoder: Decoder,
    batch: RecordBatch,
    at: usize,
    row: u64,
}

pub(crate) fn open(input: &Input, options: &ReadOptions) -> Result<Box<dyn Source>, Problem> {
    let builder = ParquetRecordBatchReaderBuilder::try_new(input.seekable()?.try_clone()?);
    let batches =
        builder.and_then(|builder| builder.with_batch_size(BATCH).build()).map_err(unreadable)?;
    let columns = options.id_column.iter().fold(Columns::new(), Columns::id);
    let columns = options
        .text_column
        .iter()
        .fold(options.vector_columns.iter().fold(columns, Columns::vector), Columns::text);
    let decoder = match Decoder::new(&batches.schema(), &columns) {
        Ok(decoder) => decoder,
        Err(problem) if problem.starts_with("name ") => refuse!("with --vector-columns, {problem}"),
        Err(problem) => refuse!("{problem}"),
    };
    Ok(Box::new(Parquet {
        batch: RecordBatch::new_empty(batches.schema()),
        batches,
        decoder,
        at: 0,
        row: 0,
    }))
}

impl Source for Parquet {
    fn read(&mut self, row: &mut Row) -> Result<bool, Problem> {
        while self.at == self.batch.num_rows() {
            let Some(batch) = self.batches.next() else { return Ok(false) };
            (self.batch, self.at) = (batch.map_err(unreadable)?, 0);
        }
        let taken = self.decoder.row(&self.batch, self.at).and_then(|found| {
            (row.id, row.metadata, row.text) =
                (found.id.map(RowId::of).transpose()?, found.metadata, found.text);
            row.values.extend(found.vector.into_iter().map(f64::from));
            Ok(())
        });
        taken.map_err(|problem| Problem::Content(format!("row {}: {problem}", self.row)))?;
        (self.at, self.row) = (self.at + 1, self.row + 1);
        Ok(true)
    }

    fn describe(&self) -> Option<String> {
        Some(self.decoder.describe())
    }
}

/// Turns rows into the bytes of a file.
pub(crate) struct Packer {
    encoder: Encoder,
    writer: ArrowWriter<Vec<u8>>,
}

impl Packer {
    pub fn new(encoder: Encoder) -> Result<Self, Problem> {
        let properties = WriterProperties::builder()
            .set_compression(Compression::SNAPPY)
            .set_dictionary_enabled(false)
            .build();
        let writer = ArrowWriter::try_new(Vec::new(), encoder.schema(), Some(properties))
            .map_err(std::io::Error::other)?;
        Ok(Self { encoder, writer })
    }

    pub fn push(
        &mut self,
        (id, vector, metadata, text): (&RowId, &[f32], &Value, Option<&str>),
        sink: &mut impl Write,
    ) -> Result<(), Problem> {
        let is_full =
            self.encoder.push(id.to_json(), vector, metadata.clone(), text.map(str::to_owned));
        if is_full { self.drain(false, sink) } else { Ok(()) }
    }

    pub fn drain(&mut self, last: bool, sink: &mut impl Write) -> Result<(), Problem> {
        let mut pack = || {
            self.writer.write(&self.encoder.take()?)?;
            match last {
                true => self.writer.finish().map(drop),
                false if self.writer.in_progress_size() >= ROW_GROUP => self.writer.flush(),
                false => Ok(()),
            }
        };
        pack().map_err(std::io::Error::other)?;
        Ok(sink.write_all(&std::mem::take(self.writer.inner_mut()))?)
    }
}
