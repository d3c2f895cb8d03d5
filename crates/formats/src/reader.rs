//! Rows from a file of any format, and the checks that all formats share.

use crate::error::{Error, Problem, Result, refuse};
use crate::format::{Format, Layout};
use crate::input::Input;
use crate::row::{MAX_DIM, ReadOptions, Row, Source};
use crate::{binary, hdf5, parquet, text};
use serde_json::Value;
use std::io::Read;

/// Reads rows that all have the same length, and either all have ids or none.
pub struct Reader {
    name: String,
    options: ReadOptions,
    source: Box<dyn Source>,
    row: Row,
    count: u64,
    /// The first row's length, and whether it had an id.
    first: Option<(usize, bool)>,
}

impl Reader {
    /// Starts at the beginning of `input`.
    pub fn new(input: &Input, options: &ReadOptions) -> Result<Self> {
        let source =
            contain(|| open(input, options)).map_err(|problem| problem.in_file(input.name()))?;
        Ok(Self {
            name: input.name().to_owned(),
            options: options.clone(),
            source,
            row: Row::default(),
            count: 0,
            first: None,
        })
    }

    /// Starts again at the beginning of the same `input`.
    pub fn restart(self, input: &Input) -> Result<Self> {
        let Self { mut source, name, options, .. } = self;
        match source.restart(input).map_err(|problem| problem.in_file(&name))? {
            true => Ok(Self { name, options, source, row: Row::default(), count: 0, first: None }),
            false => Self::new(input, &options),
        }
    }

    /// The next row.
    pub fn read(&mut self) -> Result<Option<&Row>> {
        self.row.values.clear();
        (self.row.id, self.row.metadata, self.row.text) = (None, Value::Null, None);
        if !contain(|| self.source.read(&mut self.row))
            .map_err(|problem| problem.in_file(&self.name))?
        {
            return Ok(None);
        }
        self.count += 1;
        let (dim, has_id) = (self.row.values.len(), self.row.id.is_some());
        let first = *self.first.get_or_insert((dim, has_id));
        let problem = match self.row.values.iter().position(|&value| !(value as f32).is_finite()) {
            Some(at) => format!(
                "component {at} is {:e}, which is not a finite 32-bit float",
                self.row.values[at]
            ),
            None if dim != first.0 => {
                format!("it has {dim} dimensions, and the first row has {}", first.0)
            }
            None if !(1..=MAX_DIM).contains(&dim) => {
                format!("it has {dim} dimensions, and the limits are 1 and {MAX_DIM}")
            }
            None if has_id != first.1 => "some rows have an id and some do not".into(),
            None => return Ok(Some(&self.row)),
        };
        Err(self.error(problem))
    }

    /// An error about the last row, which names it. Rows count from 0, and lines from 1.
    pub fn error(&self, problem: impl std::fmt::Display) -> Error {
        let row = self.count.saturating_sub(1);
        let place = self
            .source
            .line()
            .map_or_else(|| format!("row {row}"), |line| format!("line {line} (row {row})"));
        Problem::Content(format!("{place}: {problem}")).in_file(&self.name)
    }

    /// The name of the metric that the file is meant for, if it says.
    pub fn metric(&self) -> Option<&'static str> {
        self.source.metric()
    }

    /// Which columns of a table were taken for what.
    pub fn describe(&self) -> Option<String> {
        self.source.describe()
    }
}

/// The decoders of Parquet and HDF5 may panic on a damaged file.
fn contain<T>(work: impl FnOnce() -> Result<T, Problem>) -> Result<T, Problem> {
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(work))
        .unwrap_or_else(|_| refuse!("it is damaged, and cannot be decoded"))
}

fn open(input: &Input, options: &ReadOptions) -> Result<Box<dyn Source>, Problem> {
    let mut start = Vec::new();
    input.bytes().take(4096).read_to_end(&mut start)?;
    let layout = match options.format.or_else(|| Format::of_path(&input.path)) {
        Some(format) => format.0,
        None if start.starts_with(binary::NPY_MAGIC) => Layout::Npy,
        None if start.starts_with(parquet::MAGIC) => Layout::Parquet,
        None if start.starts_with(hdf5::MAGIC) => Layout::Hdf5,
        None if text::is_text(&start) => Layout::Text,
        None => {
            refuse!("its format is not recognised: give --format as one of {}", Format::names())
        }
    };
    for (option, column) in
        [("--id-column", &options.id_column), ("--text-column", &options.text_column)]
    {
        if !Format(layout).keeps_ids() && column.is_some() {
            refuse!("{option} needs a CSV, TSV, JSON or Parquet file");
        }
    }
    match layout {
        Layout::Npy => binary::npy(input, &start),
        Layout::Vecs(element) => Ok(binary::vecs(input, element)),
        Layout::Bin(element) => binary::bin(input, element),
        Layout::Parquet => parquet::open(input, options),
        Layout::Hdf5 => hdf5::open(input, options),
        _ => text::open(input, &start, layout, options),
    }
}
