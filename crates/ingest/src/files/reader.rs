//! Rows from a file of any format.

use super::element::Element;
use super::error::{Error, Problem, Result, refuse};
use super::format::{Format, Layout};
use super::input::Input;
use super::source::{Out, Part, Place, ReadOptions, Source};
use super::{archive, batches, hdf5, matrix, text};
use crate::{Row, Summary};
use serde_json::Value;
use std::io::Read;
use std::ops::ControlFlow::{self, Break, Continue};

/// How files start.
const MAGIC: [(&[u8], Layout); 6] = [
    (matrix::NPY_MAGIC, Layout::Npy),
    (b"PAR1", Layout::Parquet),
    (batches::ARROW_MAGIC, Layout::Arrow),
    (b"\xff\xff\xff\xff", Layout::Arrow),
    (b"\x89HDF\r\n\x1a\n", Layout::Hdf5),
    (b"PK\x03\x04", Layout::Npz),
];

/// A file that can be read as often as needed. Between readings, it holds no descriptor of a regular file.
pub struct Reader {
    input: Input,
    part: Part,
    source: Box<dyn Source>,
}

impl Reader {
    /// Finds the format and the columns.
    pub fn new(input: Input, options: &ReadOptions) -> Result<Self> {
        let source = open(&input, options).map_err(|problem| problem.in_file(input.name()))?;
        Ok(Self { input, part: options.part, source })
    }

    /// What it reads.
    pub fn input(&self) -> &Input {
        &self.input
    }

    /// Calls `visit` with every row from the first. Their unnamed vectors have one length, and all have ids or none.
    pub fn for_each<E: From<Error>>(
        &mut self,
        mut visit: impl FnMut(&mut Row, Place<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        self.until(|row, place| visit(row, place).map(Continue))
    }

    /// The same, until `visit` breaks.
    pub fn until<E: From<Error>>(
        &mut self,
        mut visit: impl FnMut(&mut Row, Place<'_>) -> Result<ControlFlow<()>, E>,
    ) -> Result<(), E> {
        let mut outcome = Ok(());
        let mut visit = |row: &mut Row, place: Place<'_>| {
            visit(row, place).unwrap_or_else(|error| {
                outcome = Err(error);
                Break(())
            })
        };
        let name = self.input.name();
        match self.source.scan(&self.input, &mut Out::new(name, self.part, &mut visit)) {
            Ok(()) | Err(Problem::Stopped) => outcome,
            Err(problem) => Err(problem.in_file(name).into()),
        }
    }

    /// The settings of the collection that the file is meant for: an object, or null if it does not say.
    pub fn settings(&self) -> Value {
        self.source.settings()
    }

    /// Adds its columns to a summary. JSON's are known once it has been read.
    pub fn describe(&self, summary: &mut Summary) {
        self.source.describe(summary);
    }
}

fn open(input: &Input, options: &ReadOptions) -> Result<Box<dyn Source>, Problem> {
    let mut start = Vec::new();
    input.bytes()?.take(4096).read_to_end(&mut start)?;
    let named = options.format.or_else(|| Format::of_path(input.path()));
    let by_magic = MAGIC.iter().find(|(magic, _)| start.starts_with(magic));
    let layout = match (named, by_magic) {
        (Some(Format(layout)), _) | (None, Some(&(_, layout))) => layout,
        _ if text::is_text(&start, options) => Layout::Text,
        // big-ann-benchmarks gives these files no extension, or `.bin`.
        _ if options.part == Part::Truth => Layout::Bin(Element::I32),
        _ => refuse!(
            "its format is not recognised: give --format as one of {}, or --encoding if it is text",
            Format::names()
        ),
    };
    match layout {
        Layout::Npy => matrix::npy(input, options),
        Layout::Vecs(element) => matrix::vecs(element, options),
        Layout::Bin(element) => matrix::bin(input, element, options),
        Layout::Npz => archive::npz(input, options),
        Layout::Safetensors => archive::safetensors(input, options),
        Layout::Parquet => batches::parquet(input, options),
        Layout::Arrow => batches::arrow(input, &start, options),
        Layout::Hdf5 => hdf5::open(input, options),
        Layout::Table(_) | Layout::JsonLines | Layout::Json | Layout::Text | Layout::Word2Vec => {
            text::open(input, layout, options)
        }
    }
}
