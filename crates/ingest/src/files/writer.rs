//! Writing rows so that reading them gives the same rows.

use super::batches::Packer;
use super::element::Element;
use super::error::{Problem, Result, refuse};
use super::format::{Format, Layout, is_gzip_name};
use super::matrix::NPY_MAGIC;
use super::text;
use crate::arrow::{Encoder, Survey};
use crate::columns::{ID, METADATA, NO_VECTOR, PREFIX, TEXT, VECTOR, named_vectors};
use crate::row::{Row, RowId, excerpt};
use flate2::write::GzEncoder;
use serde_json::Value;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use tempfile::NamedTempFile;

enum Sink {
    Plain(Box<dyn Write>),
    Gzip(GzEncoder<Box<dyn Write>>),
}

impl Write for Sink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self {
            Self::Plain(sink) => sink.write(bytes),
            Self::Gzip(sink) => sink.write(bytes),
        }
    }

    /// Only the end of the output is ever flushed.
    fn flush(&mut self) -> io::Result<()> {
        match self {
            Self::Plain(sink) => sink.flush(),
            Self::Gzip(sink) => sink.try_finish(),
        }
    }
}

/// What a file will hold.
#[derive(Debug, Default)]
pub struct Outline {
    rows: u64,
    dim: usize,
    settings: Value,
    survey: Survey,
}

impl Outline {
    /// So many rows from a collection with these `settings`. `dim` is that of their unnamed vector, or 0.
    pub fn new(rows: u64, dim: usize, settings: Value) -> Self {
        Self { rows, dim, settings, survey: Survey::default() }
    }

    /// Takes in a row beforehand, for a format that [has columns](Format::has_columns).
    pub fn note(&mut self, row: &Row) {
        self.survey.note(row);
    }
}

/// The vectors in a format of text.
struct VectorColumns {
    has_unnamed: bool,
    /// A table has the column that says which rows lack the unnamed vector.
    has_marker: bool,
    named: Vec<String>,
}

impl VectorColumns {
    /// A table has a column for each component if all rows have just the unnamed vector, and otherwise lists.
    fn are_spread(&self) -> bool {
        self.has_unnamed && !self.has_marker && self.named.is_empty()
    }

    /// The name of each column, and what the `row` has in it as JSON.
    fn cells(&self, row: &Row, has_marker: bool) -> Vec<(String, Option<String>)> {
        let list = |vector: &[f32]| {
            let numbers = Vec::from_iter(vector.iter().map(|&value| decimal(value)));
            (!vector.is_empty()).then(|| format!("[{}]", numbers.join(",")))
        };
        let mut cells = Vec::new();
        if self.has_unnamed {
            cells.push((VECTOR.into(), list(&row.vector)));
            if has_marker {
                cells.push((NO_VECTOR.into(), Some(row.vector.is_empty().to_string())));
            }
        }
        for name in &self.named {
            cells.push((format!("{PREFIX}{name}"), row.vectors.get(name).and_then(|it| list(it))));
        }
        cells
    }
}

/// Writes a file, which appears under its name only when it is [finished](Self::finish).
pub struct Writer {
    path: PathBuf,
    layout: Layout,
    sink: BufWriter<Sink>,
    temporary: Option<NamedTempFile>,
    has_texts: bool,
    vectors: VectorColumns,
    packer: Option<Packer>,
    row: u64,
    bytes: Vec<u8>,
}

impl Writer {
    /// Starts a file, or standard output for `-`. A name that
    /// ends in `.gz` is compressed.
    pub fn create(path: &Path, format: Format, outline: &Outline) -> Result<Self> {
        Self::start(path, format.0, outline)
            .map_err(|problem| problem.in_file(&path.display().to_string()))
    }

    fn start(path: &Path, layout: Layout, outline: &Outline) -> Result<Self, Problem> {
        if matches!(layout, Layout::Hdf5 | Layout::Npz | Layout::Safetensors) {
            refuse!("this format is only read: use .npy or .parquet");
        }
        let &Outline { rows, dim, ref settings, ref survey } = outline;
        let vectors = VectorColumns {
            has_unnamed: dim > 0,
            has_marker: survey.lacks_vectors(),
            named: named_vectors(settings).map(|(name, _)| name.to_owned()).collect(),
        };
        let (mut temporary, mut packer) = (None, None);
        let output: Box<dyn Write> = if path == Path::new("-") {
            Box::new(io::stdout().lock())
        } else if path.metadata().is_ok_and(|found| !found.is_file()) {
            Box::new(File::create(path)?)
        } else {
            let folder = path
                .parent()
                .filter(|folder| !folder.as_os_str().is_empty())
                .unwrap_or(Path::new("."));
            let file = calico_os::temporary(0o666).tempfile_in(folder)?;
            Box::new(temporary.insert(file).as_file().try_clone()?)
        };
        let sink = if is_gzip_name(path) {
            Sink::Gzip(GzEncoder::new(output, flate2::Compression::fast()))
        } else {
            Sink::Plain(output)
        };
        let mut sink = BufWriter::with_capacity(1 << 20, sink);
        match layout {
            Layout::Npy => {
                let header = format!(
                    "{:<117}\n",
                    format!(
                        "{{'descr': '<f4', 'fortran_order': False, 'shape': ({rows}, {dim}), }}"
                    )
                );
                sink.write_all(&[NPY_MAGIC, &[1, 0, 118, 0], header.as_bytes()].concat())?;
            }
            Layout::Bin(_) => {
                sink.write_all(&[(rows as u32).to_le_bytes(), (dim as u32).to_le_bytes()].concat())?
            }
            Layout::Word2Vec => writeln!(sink, "{rows} {dim}")?,
            Layout::Table(delimiter) => {
                let mut names = vec![ID.to_owned()];
                if vectors.are_spread() {
                    names.extend((0..dim).map(|at| format!("v{at}")));
                } else {
                    let cells = vectors.cells(&Row::default(), vectors.has_marker);
                    names.extend(cells.into_iter().map(|(name, _)| name));
                }
                names.push(METADATA.into());
                names.extend(survey.has_texts().then(|| TEXT.into()));
                write_record(&mut sink, delimiter, names.into_iter())?;
            }
            Layout::Json => write!(sink, "[")?,
            Layout::Parquet | Layout::Arrow => {
                packer = Some(Packer::new(layout, Encoder::new(survey, dim, settings))?);
            }
            _ => {}
        }
        Ok(Self {
            path: path.to_owned(),
            layout,
            sink,
            temporary,
            has_texts: survey.has_texts(),
            vectors,
            packer,
            row: 0,
            bytes: Vec::new(),
        })
    }

    /// Writes a row that has just an unnamed vector.
    pub fn write(
        &mut self,
        id: &RowId,
        vector: &[f32],
        metadata: &Value,
        text: Option<&str>,
    ) -> Result<()> {
        self.write_row(Row {
            id: Some(id.clone()),
            vector: vector.to_vec(),
            metadata: metadata.clone(),
            text: text.map(str::to_owned),
            ..Row::default()
        })
    }

    /// Writes a row, or as much of it as the format has room for.
    pub fn write_row(&mut self, row: Row) -> Result<()> {
        let written = match &mut self.packer {
            Some(packer) => packer.push(row, &mut self.sink),
            None => self.encode(&row),
        };
        written.map_err(|problem| problem.in_file(&self.path.display().to_string()))?;
        self.row += 1;
        Ok(())
    }

    fn encode(&mut self, whole: &Row) -> Result<(), Problem> {
        let Row { id, vector, metadata, text, .. } = whole;
        let (row, text) = (self.row, text.as_deref());
        let id = &id.clone().unwrap_or(RowId::Number(row));
        let numbers = vector.iter().map(|&value| decimal(value));
        let element = match (self.layout, id) {
            (Layout::Npy, _) => Element::F32,
            (Layout::Vecs(element) | Layout::Bin(element), _) => element,
            (Layout::Table(delimiter), _) => {
                let id = match id {
                    RowId::Number(id) => id.to_string(),
                    RowId::Text(id) => text::protect(id),
                };
                let metadata =
                    if metadata.is_null() { String::new() } else { metadata.to_string() };
                let text = self.has_texts.then(|| text.map(text::protect).unwrap_or_default());
                let vectors: Vec<_> = if self.vectors.are_spread() {
                    numbers.collect()
                } else {
                    let cells = self.vectors.cells(whole, self.vectors.has_marker);
                    cells.into_iter().map(|(_, cell)| cell.unwrap_or_default()).collect()
                };
                return write_record(
                    &mut self.sink,
                    delimiter,
                    [id].into_iter().chain(vectors).chain([metadata]).chain(text),
                );
            }
            (Layout::JsonLines | Layout::Json, _) => {
                let rest = match text {
                    Some(text) => {
                        format!(",\"metadata\":{metadata},\"text\":{}", Value::from(text))
                    }
                    None if metadata.is_null() => String::new(),
                    None => format!(",\"metadata\":{metadata}"),
                };
                let comma = if self.layout == Layout::Json && row > 0 { "," } else { "" };
                write!(self.sink, "{comma}{{\"id\":{}", Value::from(id.clone()))?;
                for (name, cell) in self.vectors.cells(whole, vector.is_empty()) {
                    let cell = cell.as_deref().unwrap_or("null");
                    write!(self.sink, ",{}:{cell}", Value::from(name))?;
                }
                return Ok(writeln!(self.sink, "{rest}}}")?);
            }
            (_, RowId::Text(word))
                if word.is_empty()
                    || word.contains(|letter: char| letter.is_ascii_whitespace()) =>
            {
                refuse!("row {row}: the id {} is not one word: use .jsonl or .csv", excerpt(word));
            }
            (Layout::Text, RowId::Number(_)) => {
                refuse!("GloVe text needs words for ids: use .vec, .jsonl or .csv")
            }
            (_, RowId::Text(word)) => return write_word(&mut self.sink, word, numbers),
            (_, RowId::Number(word)) => return write_word(&mut self.sink, word, numbers),
        };
        self.bytes.clear();
        if matches!(self.layout, Layout::Vecs(_)) {
            self.bytes.extend((vector.len() as u32).to_le_bytes());
        }
        if let Some(value) = vector.iter().find(|&&value| !element.encode(value, &mut self.bytes)) {
            refuse!("row {row} has the value {value}, which this format's integers cannot hold");
        }
        Ok(self.sink.write_all(&self.bytes)?)
    }

    /// Completes the file and gives it its name.
    pub fn finish(self) -> Result<()> {
        let name = self.path.display().to_string();
        self.end().map_err(|problem| problem.in_file(&name))
    }

    fn end(mut self) -> Result<(), Problem> {
        self.packer.as_mut().map_or(Ok(()), |packer| packer.drain(true, &mut self.sink))?;
        if self.layout == Layout::Json {
            writeln!(self.sink, "]")?;
        }
        self.sink.flush()?;
        if let Some(file) = self.temporary {
            calico_os::sync(file.as_file())?;
            file.persist(&self.path).map_err(io::Error::from)?;
        }
        Ok(())
    }
}

/// The shortest decimal that gives `value` again, also to a reader that goes through 64 bits.
fn decimal(value: f32) -> String {
    let short = format!("{value:?}");
    if short.parse::<f64>().is_ok_and(|read| read as f32 == value) {
        short
    } else {
        format!("{:?}", f64::from(value))
    }
}

fn write_word(
    sink: &mut impl Write,
    word: impl std::fmt::Display,
    numbers: impl Iterator<Item = String>,
) -> Result<(), Problem> {
    Ok(writeln!(sink, "{word} {}", numbers.collect::<Vec<_>>().join(" "))?)
}

/// Cells that hold another delimiter are quoted too, so that detection finds the right one. The csv crate's writer
/// cannot be told to do that.
fn write_record(
    sink: &mut impl Write,
    delimiter: u8,
    cells: impl Iterator<Item = String>,
) -> Result<(), Problem> {
    let quote = |cell: String| {
        if cell.contains(['"', ',', ';', '\t', '|', '\n', '\r']) {
            format!("\"{}\"", cell.replace('"', "\"\""))
        } else {
            cell
        }
    };
    Ok(writeln!(
        sink,
        "{}",
        cells.map(quote).collect::<Vec<_>>().join(&char::from(delimiter).to_string())
    )?)
}
