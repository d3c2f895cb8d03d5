//! Files of Arrow record batches: Parquet, and Arrow's own file and stream.

use super::error::{Problem, refuse};
use super::format::Layout;
use super::input::Input;
use super::source::{Empty, Out, ReadOptions, Source};
use crate::arrow::{Decoder, Encoder, decode};
use crate::{Origin, Row, Summary, contain};
use arrow_array::RecordBatchReader;
use arrow_ipc::reader::{FileReader, StreamReader};
use arrow_ipc::writer::FileWriter;
use arrow_schema::Schema;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use parquet::arrow::{ArrowWriter, ProjectionMask};
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;
use serde_json::Value;
use std::fmt::Display;
use std::fs::File;
use std::io::{self, Write};

pub(super) const ARROW_MAGIC: &[u8] = b"ARROW1";
/// The rows of Parquet that are decoded together.
const BATCH: usize = 256;
/// A row group is held in memory until it has this many bytes.
const ROW_GROUP: usize = 16 << 20;

#[derive(Clone, Copy, PartialEq)]
enum Container {
    Parquet,
    File,
    Stream,
}

impl Container {
    /// Calls the decoder.
    fn decode<T, E: Display>(self, call: impl FnOnce() -> Result<T, E>) -> Result<T, Problem> {
        let outcome = contain(call).and_then(|outcome| outcome.map_err(|error| error.to_string()));
        let name = if self == Self::Parquet { "Parquet" } else { "Arrow" };
        outcome.or_else(|problem| {
            let is_encoding = problem.to_lowercase().replace('-', "").contains("utf8");
            let cure = ": a string is not UTF-8, so decode it, or leave its column out with --skip-columns";
            refuse!("it cannot be read as {name}: {problem}{}", if is_encoding { cure } else { "" })
        })
    }

    fn is_empty(self, input: &Input) -> bool {
        let Ok(mut batches) = self.batches(input, None) else { return false };
        contain(|| batches.all(|batch| batch.is_ok_and(|batch| batch.num_rows() == 0))) == Ok(true)
    }

    /// The batches, with only the columns at the places that are `kept`, or with all.
    fn batches(
        self,
        input: &Input,
        kept: Option<Vec<usize>>,
    ) -> Result<Box<dyn RecordBatchReader>, Problem> {
        Ok(match self {
            Self::Parquet => {
                let builder = parquet_builder(input)?;
                let roots = |kept| ProjectionMask::roots(builder.parquet_schema(), kept);
                let mask = kept.map_or_else(ProjectionMask::all, roots);
                Box::new(
                    self.decode(|| builder.with_batch_size(BATCH).with_projection(mask).build())?,
                )
            }
            Self::File => {
                let file = input.seekable()?;
                Box::new(self.decode(|| FileReader::try_new_buffered(file, kept))?)
            }
            Self::Stream => {
                let bytes = input.bytes()?;
                Box::new(self.decode(|| StreamReader::try_new_buffered(bytes, kept))?)
            }
        })
    }
}

fn parquet_builder(input: &Input) -> Result<ParquetRecordBatchReaderBuilder<File>, Problem> {
    let file = input.seekable()?;
    Container::Parquet.decode(|| ParquetRecordBatchReaderBuilder::try_new(file))
}

struct Batches {
    container: Container,
    decoder: Decoder,
    /// The places of the columns that are read.
    kept: Vec<usize>,
    settings: Value,
}

pub(super) fn parquet(input: &Input, options: &ReadOptions) -> Result<Box<dyn Source>, Problem> {
    // Only the builder's schema has the file's own metadata.
    open(input, Container::Parquet, parquet_builder(input)?.schema(), options)
}

pub(super) fn arrow(
    input: &Input,
    start: &[u8],
    options: &ReadOptions,
) -> Result<Box<dyn Source>, Problem> {
    if start.starts_with(b"FEA1") {
        refuse!("it is Feather version 1: save it as version 2, which is the default");
    }
    let container =
        if start.starts_with(ARROW_MAGIC) { Container::File } else { Container::Stream };
    open(input, container, &container.batches(input, None)?.schema(), options)
}

fn open(
    input: &Input,
    container: Container,
    schema: &Schema,
    options: &ReadOptions,
) -> Result<Box<dyn Source>, Problem> {
    let mut decoder = match Decoder::new(schema, Origin::File, &options.columns) {
        Ok(decoder) => decoder,
        Err(_) if container.is_empty(input) => return Ok(Box::new(Empty)),
        Err(problem) => return Err(problem.into()),
    };
    let settings = decode::settings(schema).unwrap_or_default();
    let kept = decoder.project();
    Ok(Box::new(Batches { container, decoder, kept, settings }))
}

impl Source for Batches {
    fn scan(&mut self, input: &Input, out: &mut Out<'_>) -> Result<(), Problem> {
        let mut batches = self.container.batches(input, Some(self.kept.clone()))?;
        while let Some(batch) = self.container.decode(|| batches.next().transpose())? {
            self.decoder.check(&batch)?;
            for at in 0..batch.num_rows() {
                let number = out.count;
                out.give(None, |row| self.decoder.fill(&batch, at, number, row))?;
            }
        }
        Ok(self.decoder.check_len(out.count)?)
    }

    fn describe(&self, summary: &mut Summary) {
        self.decoder.plan.describe(summary);
    }

    fn settings(&self) -> Value {
        self.settings.clone()
    }
}

enum Packing {
    Parquet(Box<ArrowWriter<Vec<u8>>>),
    Arrow(Box<FileWriter<Vec<u8>>>),
}

/// Turns rows into the bytes of a file.
pub(super) struct Packer {
    encoder: Encoder,
    writer: Packing,
}

impl Packer {
    pub fn new(layout: Layout, encoder: Encoder) -> Result<Self, Problem> {
        let writer = if layout == Layout::Parquet {
            let properties = WriterProperties::builder()
                .set_compression(Compression::SNAPPY)
                .set_dictionary_enabled(false)
                .build();
            let writer = ArrowWriter::try_new(Vec::new(), encoder.schema(), Some(properties));
            Packing::Parquet(writer.map_err(io::Error::other)?.into())
        } else {
            let writer = FileWriter::try_new(Vec::new(), &encoder.schema());
            Packing::Arrow(writer.map_err(io::Error::other)?.into())
        };
        Ok(Self { encoder, writer })
    }

    pub fn push(&mut self, row: Row, sink: &mut impl Write) -> Result<(), Problem> {
        if self.encoder.push(row) { self.drain(false, sink) } else { Ok(()) }
    }

    pub fn drain(&mut self, is_last: bool, sink: &mut impl Write) -> Result<(), Problem> {
        let bytes = self.pack(is_last).map_err(io::Error::other)?;
        Ok(sink.write_all(&bytes)?)
    }

    fn pack(&mut self, is_last: bool) -> parquet::errors::Result<Vec<u8>> {
        let batch = self.encoder.take()?;
        match &mut self.writer {
            Packing::Parquet(writer) => {
                writer.write(&batch)?;
                if is_last {
                    writer.finish()?;
                } else if writer.in_progress_size() >= ROW_GROUP {
                    writer.flush()?;
                }
                Ok(std::mem::take(writer.inner_mut()))
            }
            Packing::Arrow(writer) => {
                writer.write(&batch)?;
                if is_last {
                    writer.finish()?;
                }
                Ok(std::mem::take(writer.get_mut()))
            }
        }
    }
}
