//! CSV, TSV and other delimited text.

use super::cells::{self, Marks};
use super::header::Header;
use super::kinds::{Kind, Kinds, Survey};
use super::lines::Text;
use super::quotes::{Doubt, Quotes, check_form};
use super::records::{Dialect, Record, Records};
use super::{SAMPLE_BYTES, SAMPLE_LINES};
use crate::columns::{ID, METADATA, NO_VECTOR, PREFIX, TEXT, VECTOR, marks_optional_vectors};
use crate::files::error::{Problem, refuse};
use crate::files::input::Input;
use crate::files::source::{Empty, Out, ReadOptions, Source};
use crate::numbers::{bare_list, list};
use crate::row::excerpt;
use crate::{Cells, Origin, Plan, Role, Row, Shape, Summary};
use serde_json::Value;
use std::io::Read;

struct Table {
    text: Text,
    dialect: Dialect,
    /// The records before the data.
    skip: usize,
    plan: Plan,
    kinds: Kinds,
    /// It has an export's header, so an apostrophe may protect an id or a text.
    is_export: bool,
}

enum Failure {
    Quotes(Doubt),
    Other(Problem),
}

impl From<Doubt> for Failure {
    fn from(doubt: Doubt) -> Self {
        Self::Quotes(doubt)
    }
}

impl<T: Into<Problem>> From<T> for Failure {
    fn from(problem: T) -> Self {
        Self::Other(problem.into())
    }
}

pub(super) fn open(
    input: &Input,
    text: Text,
    start: &str,
    options: &ReadOptions,
) -> Result<Box<dyn Source>, Problem> {
    let names = start.lines().next().unwrap_or_default();
    let may_lack_vectors =
        options.columns.may_lack_vectors() || names.contains(NO_VECTOR) || names.contains(PREFIX);
    let dialect = Dialect::detect(start, options.quotes, !may_lack_vectors);
    // A program that quotes the names of the columns does use quotes.
    let mut first = Records::new(start.as_bytes(), dialect);
    let has_quoted_names = first.next().ok().flatten().is_some_and(|first| {
        !first.has_numbers() && !first.has_open_quote && first.quoted().len() > 1
    });
    let may_lack_quotes =
        dialect.delimiter == b'\t' && options.quotes.is_none() && !has_quoted_names;
    match survey(input, text, dialect, options) {
        Ok(table) => Ok(table),
        Err(Failure::Other(problem)) => Err(problem),
        Err(Failure::Quotes(Doubt::Malformed(message))) if may_lack_quotes => {
            let unquoted = survey(input, text, Dialect { has_quotes: false, ..dialect }, options);
            unquoted.map_err(|failure| match failure {
                Failure::Other(problem) => format!("{message}. Without quoting, {problem}").into(),
                Failure::Quotes(_) => message.into(),
            })
        }
        Err(Failure::Quotes(Doubt::Malformed(message) | Doubt::Ambiguous(message))) => {
            Err(message.into())
        }
    }
}

/// The records after the first `skip`.
fn records(
    (input, text): (&Input, Text),
    dialect: Dialect,
    skip: usize,
) -> Result<Records<impl Read + use<>>, Problem> {
    let mut records = Records::new(text.bytes(input)?, dialect);
    for _ in 0..skip {
        records.next()?;
    }
    Ok(records)
}

/// Finds the columns from the first rows, and what they hold from all.
fn survey(
    input: &Input,
    text: Text,
    dialect: Dialect,
    options: &ReadOptions,
) -> Result<Box<dyn Source>, Failure> {
    let mut first = records((input, text), dialect, 0)?;
    let (mut sample, mut bytes) = (Vec::new(), 0);
    while sample.len() < SAMPLE_LINES
        && (bytes < SAMPLE_BYTES || sample.len() < 5)
        && let Some(record) = first.next()?
    {
        check_form(record, dialect, options.quotes.is_none())?;
        bytes += record.cells.as_slice().len() + 8 * record.cells.len();
        sample.push(record.clone());
    }
    let Some(Header { skip, columns }) = Header::find(&sample, options, dialect.has_numbers)?
    else {
        return Ok(Box::new(Empty));
    };
    let names = Vec::from_iter(columns.iter().map(|column| &*column.name));
    let is_export = is_export(&names);
    let line = sample[skip.saturating_sub(1)].line;
    let plan = Plan::new(columns, Origin::Delimited, &options.columns);
    let mut plan = plan.map_err(|problem| format!("line {line}: {problem}"))?;

    let roles = &plan.roles.of;
    let vector = roles.iter().position(|&role| role == Role::Vector).unwrap_or(0);
    let needed = roles.iter().rposition(|role| matches!(role, Role::Id | Role::Vector));
    let is_guess = options.quotes.is_none() && !is_export;
    let mut quotes = Quotes::new(dialect, is_guess, vector, roles.len());
    let has_names = plan.columns.iter().any(|column| !column.is_unnamed);
    let header = has_names.then(|| &sample[skip - 1]);
    if let Some(header) = header {
        quotes.check(header)?;
    }
    let mut survey = Survey::new(&plan);
    let mut records = records((input, text), dialect, skip)?;
    while let Some(record) = records.next()? {
        if header.is_some_and(|header| header.filled().eq(record.filled()) && !header.has_numbers())
        {
            let cure = "remove it, or import the files that were joined by their own names";
            return Err(format!("line {} repeats the header: {cure}", record.line).into());
        }
        quotes.check(record)?;
        check_width(record, dialect, roles.len(), needed.unwrap_or(0))?;
        survey.note(record, &plan);
    }
    quotes.finish()?;
    let kinds = survey.finish(&plan, options.decimal_mark, dialect.delimiter)?;
    for ((column, kind), role) in plan.columns.iter_mut().zip(&kinds.of).zip(&plan.roles.of) {
        if *role == Role::Field && column.shape != Shape::Empty {
            column.shape = kind.shape();
        }
    }
    Ok(Box::new(Table { text, dialect, skip, plan, kinds, is_export }))
}

fn is_export(names: &[&str]) -> bool {
    match names.strip_suffix(&[TEXT]).unwrap_or(names) {
        [ID, "v0", .., METADATA] => true,
        [ID, VECTOR, METADATA] => false,
        [ID, VECTOR, rest @ .., METADATA] | [ID, rest @ .., METADATA] => {
            rest.iter().all(|name| marks_optional_vectors(name))
        }
        _ => false,
    }
}

/// A row may leave out metadata at its end, but not the column that is `needed`.
fn check_width(
    record: &Record,
    dialect: Dialect,
    width: usize,
    needed: usize,
) -> Result<(), Problem> {
    let (line, found) = (record.line, record.width());
    let cure = match char::from(dialect.delimiter) {
        delimiter if found > width => format!("put any cell that has a {delimiter:?} in quotes"),
        _ if record.cells.len() <= needed => "complete it or remove it".to_owned(),
        _ => return Ok(()),
    };
    let start = excerpt(record.cell(0));
    refuse!(
        "line {line} has {found} cells, and the first row has {width}: it starts with {start}, so {cure}"
    )
}

struct TableRow<'a> {
    table: &'a Table,
    record: &'a Record,
    marks: &'a mut Marks,
}

impl Cells for TableRow<'_> {
    fn value(&mut self, column: usize) -> Result<Option<Value>, String> {
        let (Table { plan, kinds, is_export, .. }, record) = (self.table, self.record);
        let (raw, trimmed) = (record.raw(column), record.cell(column));
        // Spaces inside quotes are meant.
        let written = if record.is_quoted(column) { raw } else { trimmed };
        let protected = cells::unprotected(raw).filter(|_| *is_export);
        let described = &plan.columns[column];
        Ok(match (plan.roles.of[column], protected) {
            (Role::Id | Role::Text, Some(text)) => Some(text.into()),
            (Role::Text, None) => (!raw.is_empty()).then(|| raw.into()),
            _ if trimmed.is_empty() => None,
            (Role::Id, None) => {
                let digits = cells::whole_part(trimmed).filter(|_| kinds.has_whole_ids);
                let number = cells::canonical_integer(digits.unwrap_or(written));
                Some(number.map_or_else(|| written.into(), Value::from))
            }
            _ if described.is_unnamed && described.shape == Shape::Empty => {
                let cell = excerpt(raw);
                return Err(format!("it has {cell}, and the first rows leave it blank: name it"));
            }
            _ if described.name == METADATA
                && let Ok(fields @ Value::Object(_)) = serde_json::from_str(raw) =>
            {
                Some(fields)
            }
            _ if kinds.of[column] == Kind::Text => Some(written.into()),
            _ => kinds.of[column].value(trimmed),
        })
    }

    fn is_null(&mut self, column: usize) -> bool {
        cells::is_missing(self.record.cell(column))
    }

    fn numbers(&mut self, column: usize, row: &mut Row) -> Result<(), String> {
        let cell = self.record.raw(column);
        if !self.table.kinds.has_lists[column] {
            return self.marks.parse(cell).map(|number| row.push(number));
        }
        let Some(items) = list(cell).or_else(|| bare_list(cell)) else {
            return Err(format!(
                "{} is not a list of numbers: mend it, or name another column with --vector-columns",
                excerpt(cell)
            ));
        };
        items.into_iter().try_for_each(|item| self.marks.parse(item).map(|number| row.push(number)))
    }
}

impl Source for Table {
    fn scan(&mut self, input: &Input, out: &mut Out<'_>) -> Result<(), Problem> {
        let mut records = records((input, self.text), self.dialect, self.skip)?;
        let mut marks = Marks::new(self.kinds.mark);
        while let Some(record) = records.next()? {
            let mut cells = TableRow { table: self, record, marks: &mut marks };
            out.give(Some(record.line), |row| self.plan.fill(&mut cells, row))?;
        }
        Ok(())
    }

    fn describe(&self, summary: &mut Summary) {
        self.plan.describe(summary);
        for (column, warning) in self.plan.columns.iter().zip(&self.kinds.warnings) {
            if let Some(warning) = warning {
                summary.warn(&column.name, warning);
            }
        }
    }
}
