//! Rows from a file of any format, and the checks that all formats share.

use crate::format::{Format, Layout};
use crate::input::Input;
use crate::{Error, MAX_DIM, Problem, Result, binary, refuse, text};
use serde_json::Value;
use std::io::Read;

/// How to read a file, where the file itself does not say. Everything is detected by default.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ReadOptions {
    /// The format, in place of the extension's.
    pub format: Option<Format>,
    /// The encoding of text without a byte-order mark, such as `windows-1252`. The default is UTF-8.
    pub encoding: Option<String>,
    /// The column or JSON field of the ids: a name, a position from 1, or one from the end such as -1.
    pub id_column: Option<String>,
    /// The column or JSON field of the vector, or a range of columns as `FIRST:LAST`.
    pub vector_columns: Option<String>,
    /// Whether a table's first row names the columns.
    pub header: Option<bool>,
    /// Whether `1,234` is a fraction.
    pub decimal_comma: bool,
}

/// A row's id in a file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RowId {
    /// Digits in their usual form, below 2^63.
    Number(u64),
    /// Anything else.
    Text(String),
}

/// A row of a file.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Row {
    /// Its id, if the file has ids.
    pub id: Option<RowId>,
    /// Its numbers. Each is within the range of a 32-bit float.
    pub values: Vec<f64>,
    /// An object, or null.
    pub metadata: Value,
}

impl Row {
    /// The numbers as 32-bit floats.
    pub fn vector(&self) -> impl Iterator<Item = f32> {
        self.values.iter().map(|&value| value as f32)
    }
}

pub(crate) trait Source {
    /// Fills `row`, which is empty, unless the file has ended.
    fn read(&mut self, row: &mut Row) -> Result<bool, Problem>;

    /// The line of the last row, in a text file.
    fn line(&self) -> Option<u64> {
        None
    }

    /// What was decided about the file's columns.
    fn describe(&self) -> Option<String> {
        None
    }
}

/// Reads rows that all have the same length, and either all have ids or none.
pub struct Reader {
    name: String,
    source: Box<dyn Source>,
    row: Row,
    count: u64,
    /// The first row's length, and whether it had an id.
    first: Option<(usize, bool)>,
}

impl Reader {
    /// Starts at the beginning of `input`.
    pub fn new(input: &Input, options: &ReadOptions) -> Result<Self> {
        let source = open(input, options).map_err(|problem| problem.in_file(input.name()))?;
        Ok(Self {
            name: input.name().to_owned(),
            source,
            row: Row::default(),
            count: 0,
            first: None,
        })
    }

    /// The next row.
    pub fn read(&mut self) -> Result<Option<&Row>> {
        self.row.values.clear();
        (self.row.id, self.row.metadata) = (None, Value::Null);
        if !self.source.read(&mut self.row).map_err(|problem| problem.in_file(&self.name))? {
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

    /// Which columns of a table were taken for what.
    pub fn describe(&self) -> Option<String> {
        self.source.describe()
    }
}

fn open(input: &Input, options: &ReadOptions) -> Result<Box<dyn Source>, Problem> {
    let mut start = Vec::new();
    input.bytes().take(4096).read_to_end(&mut start)?;
    let layout = match options.format.or_else(|| Format::of_path(&input.path)) {
        Some(format) => format.0,
        None if start.starts_with(binary::NPY_MAGIC) => Layout::Npy,
        None if text::is_text(&start) => Layout::Text,
        None => {
            refuse!("its format is not recognised: give --format as one of {}", Format::names())
        }
    };
    if !Format(layout).keeps_ids() && options.id_column.is_some() {
        refuse!("--id-column needs a CSV, TSV or JSON Lines file");
    }
    match layout {
        Layout::Npy => binary::npy(input, &start),
        Layout::Vecs(element) => Ok(binary::vecs(input, element)),
        Layout::Bin(element) => binary::bin(input, element),
        _ => text::open(input, &start, layout, options),
    }
}
