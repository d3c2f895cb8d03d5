//! A file's rows, and what every format gives them through.

use crate::error::{Problem, excerpt};
use crate::format::Format;
use crate::input::Input;
use serde_json::Value;

/// Rows longer than this are refused before any memory is set aside for them.
pub(crate) const MAX_DIM: usize = 16_384;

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
    /// The column or JSON field of the text.
    pub text_column: Option<String>,
    /// Which of an HDF5 file's matrices to read, unless `vector_columns` names one.
    pub part: Part,
    /// Whether a table's first row names the columns.
    pub header: Option<bool>,
    /// Whether `1,234` is a fraction.
    pub decimal_comma: bool,
    /// Whether it is a whole number.
    pub decimal_point: bool,
}

/// The matrices of a data set of ann-benchmarks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Part {
    /// `train`.
    #[default]
    Rows,
    /// `test`.
    Queries,
    /// `neighbors`.
    Truth,
}

/// A row's id in a file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RowId {
    /// Digits in their usual form, below 2^63.
    Number(u64),
    /// Anything else.
    Text(String),
}

impl RowId {
    /// From a string or a whole number, however that is spelled.
    pub(crate) fn of(id: Value) -> Result<Self, String> {
        let whole =
            id.as_f64().filter(|id| id.fract() == 0.0 && id.abs() < 9e15).map(|id| id as i64);
        match (id.as_i64().or(whole), id) {
            (_, Value::String(text)) => Ok(Self::Text(text)),
            (Some(number @ 0..), _) => Ok(Self::Number(number as u64)),
            (_, other) => Err(format!(
                "the id {} is no string, nor an integer from 0 to 2^63 - 1",
                excerpt(&other.to_string())
            )),
        }
    }

    pub(crate) fn to_json(&self) -> Value {
        match self {
            Self::Number(id) => (*id).into(),
            Self::Text(id) => id.as_str().into(),
        }
    }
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
    /// Its text, if it has one.
    pub text: Option<String>,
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

    /// Goes back to the first row, if that saves work over opening the file again.
    fn restart(&mut self, _input: &Input) -> Result<bool, Problem> {
        Ok(false)
    }

    /// The name of the metric that the file is meant for.
    fn metric(&self) -> Option<&'static str> {
        None
    }

    /// What was decided about the file's columns.
    fn describe(&self) -> Option<String> {
        None
    }
}
