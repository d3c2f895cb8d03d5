//! Finding, from a table's first rows, where its data starts and what its columns are like.

use super::records::Record;
use crate::files::error::{Problem, refuse};
use crate::files::source::ReadOptions;
use crate::guess::{names_ids, names_vectors};
use crate::numbers::{bare_list, is_list, number, numbered};
use crate::row::excerpt;
use crate::{Column, Shape};

pub(super) struct Header {
    /// The records before the data: titles and the names of the columns.
    pub skip: usize,
    pub columns: Vec<Column>,
}

/// Whether most of a column's filled cells pass `test`.
fn mostly(rows: &[Record], column: usize, test: impl Fn(&str) -> bool) -> bool {
    let filled = rows.iter().map(|row| row.cell(column)).filter(|cell| !cell.is_empty());
    let (passing, all) =
        filled.fold((0, 0), |(passing, all), cell| (passing + usize::from(test(cell)), all + 1));
    passing > 0 && 2 * passing >= all
}

fn is_numeric(rows: &[Record], column: usize) -> bool {
    mostly(rows, column, |cell| number(cell).is_some())
}

/// Titles are the leading rows that are far emptier than the table, and are not numbers.
fn count_titles(sample: &[Record]) -> usize {
    let mut widths: Vec<_> =
        sample.iter().filter(|row| row.has_numbers()).map(|row| row.filled().count()).collect();
    widths.sort_unstable();
    let usual = widths.get(widths.len() / 2).copied().unwrap_or(0);
    let is_title = |(at, row): &(usize, &Record)| {
        let wordy =
            row.filled().next().is_some_and(|cell| number(cell).is_none() && !is_list(cell));
        let before_header = sample.get(at + 1).is_some_and(|next| !next.has_numbers());
        let filled = row.filled().count();
        wordy
            && if row.has_numbers() {
                before_header && filled < usual
            } else {
                before_header || (filled == 1 && usual > 1) || 2 * filled < usual
            }
    };
    sample.iter().enumerate().take_while(is_title).count()
}

fn is_header(first: &Record, rest: &[Record]) -> Result<bool, Problem> {
    if !first.has_numbers() {
        return Ok(true);
    }
    // pandas and spreadsheets number their columns.
    let numbers: Vec<_> = first.filled().filter(|cell| number(cell).is_some()).collect();
    let counts_from = |start: usize| {
        numbers.iter().zip(start..).all(|(cell, number)| *cell == number.to_string())
    };
    if numbers.len() < 2 || !(counts_from(0) || counts_from(1)) {
        return Ok(false);
    }
    let named = (0..first.width())
        .any(|column| number(first.cell(column)).is_none() && is_numeric(rest, column));
    let has_id = first.filled().any(names_ids);
    match (named || has_id, counts_from(0) && !rest.is_empty()) {
        (false, true) => refuse!(
            "line {} could be column numbers or a row: give --header yes or --header no",
            first.line
        ),
        (named, _) => Ok(named),
    }
}

/// Refuses a row of units, or any other row without numbers, between the names and the data. It could be a row that
/// lacks its vector, so it is not passed over.
fn check_no_units(above: &[Record], last: &Record) -> Result<(), Problem> {
    let is_usual =
        |name: &str| names_ids(name) || names_vectors(name) || numbered(name).1.is_some();
    let likeness = |row: &Record| {
        let names: std::collections::HashSet<_> = row.filled().collect();
        (names.iter().filter(|name| is_usual(name)).count(), names.len())
    };
    let is_names = |row: &&Record| {
        !row.has_numbers()
            && row.width() > 1
            && row.cells.len() >= last.width()
            && likeness(row) >= likeness(last)
    };
    match above.iter().rfind(is_names) {
        Some(names) => refuse!(
            "line {} has no numbers, and line {} already names the columns: give it its vector, or remove it \
             if it is an extra row such as one of units. It starts with {}",
            last.line,
            names.line,
            excerpt(last.filled().next().unwrap_or_default())
        ),
        None => Ok(()),
    }
}

fn shape(rows: &[Record], column: usize, name: &str) -> Shape {
    let has_fraction =
        |cell: &str| cell.contains('.') && cell.bytes().any(|it| it.is_ascii_digit());
    let is_spelled_out = |cell: &str| names_vectors(name) && bare_list(cell).is_some();
    // A list that is cut short, or has a word in it, must be reported and not left out.
    let is_damaged =
        |cell: &str| cell.starts_with('[') && cell.ends_with(']') && has_fraction(cell);
    if rows.iter().all(|row| row.cell(column).is_empty()) {
        Shape::Empty
    } else if is_numeric(rows, column) {
        Shape::Number
    } else if !mostly(rows, column, |cell| {
        is_list(cell) || is_spelled_out(cell) || is_damaged(cell)
    }) {
        Shape::Text
    } else if rows.iter().any(|row| has_fraction(row.cell(column))) {
        Shape::Floats
    } else {
        Shape::Integers
    }
}

impl Header {
    /// `None` if there are no rows of data. Unless every row `has_numbers`, only its width tells a title from a row.
    pub fn find(
        sample: &[Record],
        options: &ReadOptions,
        has_numbers: bool,
    ) -> Result<Option<Self>, Problem> {
        if !has_numbers {
            let filled = Vec::from_iter(sample.iter().map(|row| row.filled().count()));
            let Some(&most) = filled.iter().max() else { return Ok(None) };
            let titles = filled.iter().take_while(|&&count| 2 * count <= most).count();
            let is_header = || is_header(&sample[titles], &sample[titles + 1..]);
            let has_names = options.header.map_or_else(is_header, Ok)?;
            // Without a header, a short first row is one that lacks its vectors.
            return Ok(Self::of(sample, if has_names { titles } else { 0 }, has_names));
        }
        if sample.len() > 1 && !sample.iter().any(Record::has_numbers) {
            // The vectors may be in a form that only their column's name gives away.
            return Ok(Self::of(sample, 0, options.header.unwrap_or(true)));
        }
        let titles = count_titles(sample);
        let Some((first, rest)) = sample[titles..].split_first() else { return Ok(None) };
        let has_names = options.header.map_or_else(|| is_header(first, rest), Ok)?;
        // A sparse row of units is taken for a title, and then so are the names above it.
        let wordy = if first.has_numbers() { titles.checked_sub(1) } else { Some(titles) };
        if let Some(last) = wordy {
            check_no_units(&sample[..last], &sample[last])?;
        }
        Ok(Self::of(sample, titles, has_names))
    }

    fn of(sample: &[Record], titles: usize, has_names: bool) -> Option<Self> {
        let skip = titles + usize::from(has_names);
        let (first, rows) = (&sample[titles], &sample[skip..]);
        let widest = sample[titles..].iter().map(Record::width).max().unwrap_or(0);
        let column = |at| {
            let name = first.cell(at).trim_start_matches("# ");
            let is_unnamed = !has_names || name.is_empty();
            let name = if is_unnamed { format!("column{}", at + 1) } else { name.to_owned() };
            Column { is_unnamed, ..Column::new(&name, shape(rows, at, &name)) }
        };
        let mut columns = Vec::from_iter((0..first.cells.len().min(widest)).map(column));
        let is_used = |column: &&mut Column| !column.is_unnamed || column.shape != Shape::Empty;
        if let Some(leftmost) = columns.iter_mut().find(is_used) {
            leftmost.is_index = match has_names {
                true => leftmost.is_unnamed || leftmost.name == "Unnamed: 0",
                false => leftmost.shape == Shape::Text,
            };
        }
        (!rows.is_empty()).then_some(Self { skip, columns })
    }
}
