//! What each column of a table holds, which only the whole file can say.

use super::records::Record;
use super::{SAMPLE_LINES, cells};
use crate::files::error::{Problem, refuse};
use crate::row::excerpt;
use crate::{Column, Plan, Role, Shape};
use serde_json::Value;
use std::collections::HashMap;

/// The decimal marks.
const MARKS: [char; 2] = ['.', ','];
/// How many different fractions a column is searched for two spellings of one.
const MAX_FRACTIONS: usize = 1 << 12;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Truth,
    /// With that decimal mark.
    Number(char),
    Text,
}

impl Kind {
    pub fn shape(self) -> Shape {
        match self {
            Self::Truth => Shape::Truth,
            Self::Number(_) => Shape::Number,
            Self::Text => Shape::Text,
        }
    }

    /// Nothing if the value is missing.
    pub fn value(self, cell: &str) -> Option<Value> {
        match self {
            Self::Truth => cells::truth(cell).map(Value::Bool),
            Self::Number(mark) => cells::quantity(cell, mark).map(Value::Number),
            Self::Text => Some(cell.into()),
        }
    }
}

/// What the cells of one column have shown.
#[derive(Default)]
struct Evidence {
    any: bool,
    not_truth: bool,
    /// For each mark, that a cell is no number with it.
    not_number: [bool; 2],
    /// A cell that is another number with each mark, and its line.
    doubt: Option<(String, u64)>,
    /// Each fraction's first spelling, by the bits of its value.
    fractions: HashMap<u64, String>,
    /// Two spellings have one value, as `3.10` and `3.1` do, or two that differ past the 17th digit.
    has_versions: bool,
    /// The first cell that is no number, and its line.
    first_text: Option<(String, u64)>,
    /// Of the first cells, how many there are, and how many are numbers with or without a unit.
    sampled: usize,
    numeric: usize,
}

impl Evidence {
    fn note(&mut self, cell: &str, line: u64) {
        let is_settled =
            self.not_truth && self.not_number == [true; 2] && self.sampled == SAMPLE_LINES;
        if is_settled || cells::is_missing(cell) {
            return;
        }
        let numbers = MARKS.map(|mark| cells::quantity(cell, mark));
        if numbers == [None, None] {
            self.first_text.get_or_insert_with(|| (cell.to_owned(), line));
        }
        if self.sampled < SAMPLE_LINES {
            self.sampled += 1;
            self.numeric += usize::from(numbers != [None, None] || cells::has_unit(cell));
        }
        (self.any, self.not_truth) = (true, self.not_truth || cells::truth(cell).is_none());
        self.not_number = [0, 1].map(|mark| self.not_number[mark] || numbers[mark].is_none());
        if let [Some(a), Some(b)] = &numbers
            && a != b
        {
            self.doubt.get_or_insert_with(|| (cell.to_owned(), line));
        }
        let is_digits = |part: &str| part.bytes().all(|byte| byte.is_ascii_digit());
        let unsigned = cell.trim_start_matches('-').trim_end_matches('0');
        if let Some((whole, fraction)) = unsigned.split_once('.')
            && !fraction.is_empty()
            && is_digits(whole)
            && is_digits(fraction)
            && let Ok(value) = cell.parse::<f64>()
        {
            match self.fractions.get(&value.to_bits()) {
                Some(first) => {
                    let [first, cell] = [first, cell].map(|it| it.trim_start_matches(['-', '0']));
                    self.has_versions |= first != cell;
                }
                None if self.fractions.len() < MAX_FRACTIONS => {
                    self.fractions.insert(value.to_bits(), cell.to_owned());
                }
                None => {}
            }
        }
    }

    /// Why a column of text cannot be filtered by range, if it looks as if it could.
    fn warning(&self) -> Option<String> {
        let (cell, line) = self.first_text.as_ref()?;
        let is_code = cell.bytes().all(|byte| byte.is_ascii_digit());
        let cure = if cells::is_local_date(cell) {
            "to filter it by time, write dates as 2024-01-31"
        } else if 2 * self.numeric > self.sampled && !is_code {
            "to filter it by number, leave only numbers in it"
        } else {
            return None;
        };
        Some(format!("is stored as text, since line {line} has {}: {cure}", excerpt(cell)))
    }

    /// The mark, if only one fits.
    fn mark(&self) -> Option<char> {
        (self.not_number[0] != self.not_number[1]).then(|| MARKS[usize::from(self.not_number[0])])
    }

    fn kind(&self, name: &str, file_mark: Option<char>) -> Result<Kind, Problem> {
        let is_version = name.to_lowercase().ends_with("version") && !self.fractions.is_empty();
        Ok(match (self.mark().or(file_mark), &self.doubt) {
            _ if self.any && !self.not_truth => Kind::Truth,
            _ if !self.any || self.not_number == [true; 2] || self.has_versions || is_version => {
                Kind::Text
            }
            (None, Some((cell, line))) if cell.contains(',') => {
                refuse!(
                    "line {line}, column {name}: {} could be a fraction or thousands: give --decimal-comma or --decimal-point",
                    excerpt(cell)
                )
            }
            (mark, _) => Kind::Number(mark.unwrap_or('.')),
        })
    }
}

pub(super) struct Kinds {
    pub of: Vec<Kind>,
    pub warnings: Vec<Option<String>>,
    /// For each column, whether it is a vector's and has lists.
    pub has_lists: Vec<bool>,
    /// The file's decimal mark, if that is known.
    pub mark: Option<char>,
    /// The ids are all whole numbers, though some may be spelled as `1.0`.
    pub has_whole_ids: bool,
}

/// What the rows have shown so far.
pub(super) struct Survey {
    evidence: Vec<Evidence>,
    has_lists: Vec<bool>,
    /// The decimal mark that a vector has shown beyond doubt.
    mark: Option<char>,
    has_whole_ids: bool,
    /// The last row's line and label, if it looks like a sum of the others.
    total: Option<(u64, String)>,
}

impl Survey {
    pub fn new(plan: &Plan) -> Self {
        let has_lists = |(at, column): (usize, &Column)| {
            column.shape.is_list()
                || plan.roles.is_whole_vector(at) && column.shape != Shape::Number
        };
        Self {
            evidence: plan.columns.iter().map(|_| Evidence::default()).collect(),
            has_lists: plan.columns.iter().enumerate().map(has_lists).collect(),
            mark: None,
            has_whole_ids: true,
            total: None,
        }
    }

    pub fn note(&mut self, record: &Record, plan: &Plan) {
        for (column, role) in plan.roles.of.iter().enumerate() {
            match role {
                Role::Field => self.evidence[column].note(record.cell(column), record.line),
                Role::Id => self.has_whole_ids &= cells::whole_part(record.cell(column)).is_some(),
                Role::Vector if self.mark.is_none() => {
                    let cell = record.raw(column);
                    let is_fraction = || {
                        !self.has_lists[column]
                            && cell.contains(',')
                            && !cells::could_group_thousands(cell)
                    };
                    self.mark =
                        cell.contains('.').then_some('.').or_else(|| is_fraction().then_some(','));
                }
                _ => {}
            }
        }
        let label = record.filled().next().filter(|cell| cells::is_total(cell));
        self.total = label.map(|label| (record.line, label.to_owned()));
    }

    /// `given` is the decimal mark that the user named.
    pub fn finish(self, plan: &Plan, given: Option<char>, delimiter: u8) -> Result<Kinds, Problem> {
        let Self { evidence, has_lists, mark, has_whole_ids, total } = self;
        if let Some((line, label)) = total {
            refuse!(
                "line {line}: {} looks like a summary of the rows above: remove it, or if it is a row, move it up",
                excerpt(&label)
            );
        }
        let mark = given
            .or(mark)
            .or(evidence.iter().find_map(Evidence::mark))
            .or((delimiter == b';').then_some(','));
        let kinds =
            evidence.iter().zip(&plan.columns).map(|(it, column)| it.kind(&column.name, mark));
        let warnings = evidence.iter().map(Evidence::warning).collect();
        Ok(Kinds { warnings, of: kinds.collect::<Result<_, _>>()?, has_lists, mark, has_whole_ids })
    }
}
