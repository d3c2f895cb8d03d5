//! Rows from a file of any format, and the checks that all formats share.

use crate::binary;
use crate::error::{Error, Problem, Result, refuse};
use crate::format::{Format, Layout};
use crate::input::Input;
use crate::row::{MAX_DIM, ReadOptions, Row, Source};
use crate::text;
use serde_json::Value;
use std::io::Read;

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
