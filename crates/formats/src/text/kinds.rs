//! What each column of a table holds, which only the whole file can say.

use super::cells;
use super::columns::{Columns, Role};
use super::records::{Record, Records};
use crate::error::{Problem, excerpt, refuse};
use crate::row::ReadOptions;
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
    /// The length of each fraction's first spelling, by its digits without the zeros at the end.
    fractions: HashMap<String, usize>,
    /// It has `3.10` and `3.1`, or the like.
    has_versions: bool,
}

impl Evidence {
    fn note(&mut self, cell: &str, line: u64) {
        if cells::is_missing(cell) || self.not_truth && self.not_number == [true; 2] {
            return;
        }
        let numbers = MARKS.map(|mark| cells::quantity(cell, mark));
        (self.any, self.not_truth) = (true, self.not_truth || cells::truth(cell).is_none());
        self.not_number = [0, 1].map(|mark| self.not_number[mark] || numbers[mark].is_none());
        if let [Some(a), Some(b)] = &numbers
            && a != b
        {
            self.doubt.get_or_insert_with(|| (cell.to_owned(), line));
        }
        let digits = cell.trim_end_matches('0');
        if digits.split_once('.').is_some_and(|(whole, rest)| {
            !rest.is_empty()
                && [whole, rest].iter().all(|part| part.bytes().all(|byte| byte.is_ascii_digit()))
        }) {
            match self.fractions.get(digits) {
                Some(&len) => self.has_versions |= len != cell.len(),
                None if self.fractions.len() < MAX_FRACTIONS => {
                    _ = self.fractions.insert(digits.to_owned(), cell.len())
                }
                None => {}
            }
        }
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
    /// The file's decimal mark, if that is known.
    pub mark: Option<char>,
    /// The ids are all whole numbers, though some may be spelled as `1.0`.
    pub whole_ids: bool,
}

/// The mark that a record's vector shows beyond doubt.
fn mark_of_vector(record: &Record, columns: &Columns) -> Option<char> {
    let mark = |(cell, role): (&String, &Role)| match role {
        Role::List => cell.contains('.').then_some('.'),
        Role::Component if cell.contains('.') => Some('.'),
        Role::Component => {
            (cell.contains(',') && !cells::could_group_thousands(cell)).then_some(',')
        }
        _ => None,
    };
    record.cells.iter().zip(&columns.roles).find_map(mark)
}

impl Kinds {
    pub fn survey(
        mut records: Records,
        columns: &Columns,
        options: &ReadOptions,
        delimiter: u8,
    ) -> Result<Self, Problem> {
        let given = options.decimal_comma.then_some(',').or(options.decimal_point.then_some('.'));
        let (mut evidence, mut shown, mut whole_ids, mut last) =
            (Vec::from_iter(columns.roles.iter().map(|_| Evidence::default())), None, true, None);
        let only_vectors = !columns.roles.iter().any(|role| matches!(role, Role::Id | Role::Field));
        while !(only_vectors && shown.is_some())
            && let Some(record) = records.next()?
        {
            shown = shown.or_else(|| mark_of_vector(&record, columns));
            for ((cell, role), evidence) in
                record.cells.iter().zip(&columns.roles).zip(&mut evidence)
            {
                match role {
                    Role::Field => evidence.note(cell.trim(), record.line),
                    Role::Id => whole_ids = whole_ids && cells::whole_part(cell).is_some(),
                    _ => {}
                }
            }
            last = Some(record);
        }
        if let Some(last) = last
            && let Some(label) = last.filled().next().filter(|cell| cells::is_total(cell))
        {
            refuse!(
                "line {}: {} looks like a summary of the rows above: remove it, or make it an id by writing '{label}",
                last.line,
                excerpt(label)
            );
        }
        let mark = given
            .or(shown)
            .or(evidence.iter().find_map(Evidence::mark))
            .or((delimiter == b';').then_some(','));
        let of = evidence
            .iter()
            .zip(&columns.names)
            .map(|(evidence, name)| evidence.kind(name, mark))
            .collect::<Result<_, _>>()?;
        Ok(Self { of, mark, whole_ids })
    }
}
