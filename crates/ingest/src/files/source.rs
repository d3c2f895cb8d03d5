//! What every format gives its rows through, and the checks that all formats share.

use super::MAX_DIM;
use super::error::{Error, Problem};
use super::format::Format;
use super::input::Input;
use crate::{Columns, Row, Summary};
use serde_json::Value;
use std::fmt;
use std::ops::ControlFlow;

/// How to read a file, where the file itself does not say. Everything is detected by default.
#[derive(Clone, Debug, Default)]
pub struct ReadOptions {
    /// The format, in place of the extension's.
    pub format: Option<Format>,
    /// The encoding of text without a byte-order mark, such as `windows-1252`. The default is UTF-8.
    pub encoding: Option<String>,
    /// Which columns, fields or arrays are what.
    pub columns: Columns,
    /// What the file is read for.
    pub part: Part,
    /// Whether a table's first row names the columns.
    pub header: Option<bool>,
    /// Whether quotes enclose a table's cells, or are ordinary characters.
    pub quotes: Option<bool>,
    /// The decimal mark: a point or a comma.
    pub decimal_mark: Option<char>,
}

/// What a file is read for. A data set of ann-benchmarks has a matrix for each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Part {
    /// Rows to add.
    #[default]
    Rows,
    /// Vectors to search for.
    Queries,
    /// The ids of each query's true neighbours, which are given as [`Row::unrounded`].
    Truth,
}

impl ReadOptions {
    /// The columns, in a file that has arrays of these names.
    pub(super) fn columns_among(&self, mut names: impl Iterator<Item: AsRef<str>>) -> Columns {
        let usual = match self.part {
            Part::Rows => "train",
            Part::Queries => "test",
            Part::Truth => "neighbors",
        };
        let Columns { vector, named, no_vectors, .. } = &self.columns;
        let is_open = vector.is_none() && named.is_empty() && !no_vectors;
        match is_open && names.any(|name| name.as_ref() == usual) {
            true => self.columns.clone().vector(usual),
            false => self.columns.clone(),
        }
    }
}

/// Where a row is. Rows count from 0, and lines from 1.
#[derive(Clone, Copy, Debug)]
pub struct Place<'a> {
    file: &'a str,
    row: u64,
    line: Option<u64>,
}

impl Place<'_> {
    fn problem(self, problem: impl fmt::Display) -> Problem {
        Problem::Content(match self.line {
            Some(line) => format!("line {line} (row {}): {problem}", self.row),
            None => format!("row {}: {problem}", self.row),
        })
    }

    /// An error about the row, which names it.
    pub fn error(self, problem: impl fmt::Display) -> Error {
        self.problem(problem).in_file(self.file)
    }
}

/// A file whose format and columns are known.
pub(super) trait Source {
    /// Gives every row, from the first.
    fn scan(&mut self, input: &Input, out: &mut Out<'_>) -> Result<(), Problem>;

    /// Adds the columns to a summary.
    fn describe(&self, _summary: &mut Summary) {}

    /// The settings of the collection that the file is meant for: an object, or null.
    fn settings(&self) -> Value {
        Value::Null
    }
}

/// A file without rows. Its columns, which may lack their types, do not matter.
pub(super) struct Empty;

impl Source for Empty {
    fn scan(&mut self, _: &Input, _: &mut Out<'_>) -> Result<(), Problem> {
        Ok(())
    }
}

pub(super) type Visit<'a> = &'a mut dyn FnMut(&mut Row, Place<'_>) -> ControlFlow<()>;

/// Takes a source's rows. Their unnamed vectors must all have the same length, and either all have ids or none.
pub(super) struct Out<'a> {
    file: &'a str,
    visit: Visit<'a>,
    row: Row,
    /// The rows so far.
    pub count: u64,
    /// The first vector's length, and whether the first row had an id.
    dim: Option<usize>,
    has_ids: Option<bool>,
}

impl<'a> Out<'a> {
    pub fn new(file: &'a str, part: Part, visit: Visit<'a>) -> Self {
        let row = Row { unrounded: (part == Part::Truth).then(Vec::new), ..Row::default() };
        Self { file, visit, row, count: 0, dim: None, has_ids: None }
    }

    /// Makes the next row with `fill`, checks it and passes it on.
    pub fn give(
        &mut self,
        line: Option<u64>,
        fill: impl FnOnce(&mut Row) -> Result<(), String>,
    ) -> Result<(), Problem> {
        let place = Place { file: self.file, row: self.count, line };
        self.row.clear();
        fill(&mut self.row)
            .and_then(|()| self.check())
            .map_err(|problem| place.problem(problem))?;
        self.count += 1;
        match (self.visit)(&mut self.row, place) {
            ControlFlow::Continue(()) => Ok(()),
            ControlFlow::Break(()) => Err(Problem::Stopped),
        }
    }

    fn check(&mut self) -> Result<(), String> {
        let has_id = self.row.id.is_some();
        if has_id != *self.has_ids.get_or_insert(has_id) {
            return Err("some rows have an id and some do not".into());
        } else if self.row.lacks_vector {
            return Ok(());
        }
        let vector = &self.row.vector;
        let dim = vector.len();
        let first = *self.dim.get_or_insert(dim);
        // A test that cannot end early is done many numbers at a time.
        let is_finite = vector.iter().fold(true, |all, value| all & value.is_finite());
        let bad = if is_finite { None } else { vector.iter().position(|value| !value.is_finite()) };
        Err(match bad {
            Some(at) => {
                format!("component {at} is {}, which is not a finite 32-bit float", vector[at])
            }
            None if dim != first => {
                format!("it has {dim} dimensions, and the first row has {first}")
            }
            None if !(1..=MAX_DIM).contains(&dim) => {
                format!("it has {dim} dimensions, and the limits are 1 and {MAX_DIM}")
            }
            None => return Ok(()),
        })
    }
}
