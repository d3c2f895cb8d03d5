//! Checking that a table's quotes enclose cells.
//!
//! Many programs write tab-separated text without quoting. A quote in such a file is an ordinary character, and
//! taking it for more would drop it, or swallow the rows up to the next one.

use super::cells;
use super::records::{Dialect, Record};
use crate::numbers::{is_list, number};
use crate::row::excerpt;

const OPTIONS: &str =
    "give --quotes yes if quotes enclose cells, or --quotes no if they are ordinary characters";

/// Why the quotes cannot be taken to enclose cells.
pub(super) enum Doubt {
    /// No program that quotes would have written this.
    Malformed(String),
    /// The file is well formed either way.
    Ambiguous(String),
}

pub(super) struct Quotes {
    dialect: Dialect,
    /// Whether the user has left it open what the quotes are.
    is_guess: bool,
    /// A column that has numbers in every row.
    vector: usize,
    columns: Vec<Usage>,
    /// Some cell is in quotes because it has to be, so the file's writer does quote.
    has_needed: bool,
    /// Some cell outside quotes has a comma or the like, so the writer does not quote for those.
    has_plain_separator: bool,
}

/// How a column of a TSV uses quotes.
#[derive(Clone, Default)]
struct Usage {
    /// It has text outside quotes.
    has_plain: bool,
    /// The line and the start of a cell that is in quotes for no reason.
    needless: Option<(u64, String)>,
    /// The same for one whose only reason is a separator, as in Excel's files.
    for_separator: Option<(u64, String)>,
}

/// Refuses a quote that is out of place. Each record must pass this before anything is concluded from it.
pub(super) fn check_form(record: &Record, dialect: Dialect, is_guess: bool) -> Result<(), Doubt> {
    let line = record.line;
    if record.has_open_quote {
        Err(Doubt::Malformed(format!(
            "line {line}: a quote is opened, and not closed at the end of a cell: mend it, or give \
             --quotes no if quotes are ordinary characters"
        )))
    } else if record.has_bare_quote && is_guess && dialect.delimiter == b'\t' {
        Err(Doubt::Malformed(format!("line {line} has a quote inside a cell: {OPTIONS}")))
    } else {
        Ok(())
    }
}

impl Quotes {
    pub fn new(dialect: Dialect, is_guess: bool, vector: usize, width: usize) -> Self {
        Self {
            dialect,
            is_guess,
            vector,
            columns: vec![Usage::default(); width],
            has_needed: false,
            has_plain_separator: false,
        }
    }

    /// Takes in the header, or a row of data.
    pub fn check(&mut self, record: &Record) -> Result<(), Doubt> {
        check_form(record, self.dialect, self.is_guess)?;
        if !self.is_guess || !self.dialect.has_quotes {
            return Ok(());
        }
        if let Some(&column) = record.quoted().iter().find(|&&at| self.hides_rows(record, at)) {
            return Err(Doubt::Ambiguous(format!(
                "line {}: the quote before {} runs over what look like whole rows: {OPTIONS}",
                record.line,
                excerpt(record.raw(column))
            )));
        }
        if self.dialect.delimiter != b'\t' {
            return Ok(());
        }
        for (column, usage) in self.columns.iter_mut().enumerate() {
            let cell = record.raw(column);
            let has_separator = || memchr::memchr3(b',', b';', b'|', cell.as_bytes()).is_some();
            if !record.is_quoted(column) {
                usage.has_plain = usage.has_plain || !cells::is_missing(cell.trim());
                self.has_plain_separator =
                    self.has_plain_separator || has_separator() && number(cell).is_none();
            } else if cell.contains(['"', '\t', '\n', '\r']) {
                self.has_needed = true;
            } else if !cell.is_empty() && cell.trim() == cell {
                let first =
                    if has_separator() { &mut usage.for_separator } else { &mut usage.needless };
                first.get_or_insert_with(|| (record.line, excerpt(cell)));
            }
        }
        Ok(())
    }

    /// Refuses a TSV in which the only quotes could as well be a text's own.
    pub fn finish(self) -> Result<(), Doubt> {
        for usage in self.columns.into_iter().filter(|usage| usage.has_plain && !self.has_needed) {
            let for_separator = usage.for_separator.filter(|_| self.has_plain_separator);
            if let Some((line, cell)) = usage.needless.or(for_separator) {
                return Err(Doubt::Ambiguous(format!(
                    "line {line}: {cell} is in quotes that it does not need, unlike others in its column: {OPTIONS}"
                )));
            }
        }
        Ok(())
    }

    /// Whether a quoted cell spans lines, of which the first and the last would each be a row by itself.
    fn hides_rows(&self, record: &Record, column: usize) -> bool {
        const BREAKS: [char; 2] = ['\n', '\r'];
        let (cell, delimiter) = (record.raw(column), char::from(self.dialect.delimiter));
        let Some(((head, _), (_, tail))) = cell.split_once(BREAKS).zip(cell.rsplit_once(BREAKS))
        else {
            return false;
        };
        let first = Vec::from_iter(record.cells.iter().take(column).chain(head.split(delimiter)));
        let last =
            Vec::from_iter(tail.split(delimiter).chain(record.cells.iter().skip(column + 1)));
        [first, last].iter().all(|cells| {
            let vector = cells.get(self.vector).copied().unwrap_or_default();
            cells.len() >= self.columns.len() && (number(vector).is_some() || is_list(vector))
        })
    }
}
