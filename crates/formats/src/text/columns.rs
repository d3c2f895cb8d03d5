//! Deciding, from a table's first rows, where its data starts and what each column is.

use super::cells::{self, is_list};
use super::records::Record;
use crate::error::{Problem, excerpt, refuse};
use crate::row::ReadOptions;
use std::collections::BTreeMap;

const ID_NAMES: [&str; 2] = ["id", "_id"];
/// The last words of names that suggest a column of whole vectors.
const VECTOR_NAMES: [&str; 6] = ["embedding", "embeddings", "emb", "vector", "vectors", "vec"];

/// A name's stem, and the digits that it ends with.
fn split_number(name: &str) -> (&str, &str) {
    name.split_at(name.trim_end_matches(|letter: char| letter.is_ascii_digit()).len())
}

fn names_vectors(name: &str) -> bool {
    let last = name.rsplit(|letter: char| !letter.is_alphanumeric()).next().unwrap_or_default();
    VECTOR_NAMES.iter().any(|known| known.eq_ignore_ascii_case(last))
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    Id,
    Component,
    /// A whole vector in one cell.
    List,
    /// The row's text.
    Text,
    /// Metadata.
    Field,
    /// Blank in the first rows, and without a name.
    Unused,
}

pub(super) struct Columns {
    /// The records before the data: titles and the header.
    pub skip: usize,
    pub names: Vec<String>,
    pub roles: Vec<Role>,
    /// The cells that a row has, if there is no header to say so.
    pub width: usize,
}

/// Whether most of a column's filled cells pass `test`.
fn mostly(rows: &[Record], column: usize, test: impl Fn(&str) -> bool) -> bool {
    let filled = rows.iter().map(|row| row.cell(column).trim()).filter(|cell| !cell.is_empty());
    let (passing, all) =
        filled.fold((0, 0), |(passing, all), cell| (passing + usize::from(test(cell)), all + 1));
    passing > 0 && 2 * passing >= all
}

fn is_numeric(rows: &[Record], column: usize) -> bool {
    mostly(rows, column, |cell| cells::number(cell).is_some())
}

/// Titles are the leading rows that are far emptier than the table, and are not numbers.
fn count_titles(sample: &[Record]) -> usize {
    let mut widths: Vec<_> =
        sample.iter().filter(|row| row.has_numbers()).map(|row| row.filled().count()).collect();
    widths.sort_unstable();
    let usual = widths.get(widths.len() / 2).copied().unwrap_or(0);
    let is_title = |(at, row): &(usize, &Record)| {
        let wordy =
            row.filled().next().is_some_and(|cell| cells::number(cell).is_none() && !is_list(cell));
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
    let numbers: Vec<_> = first.filled().filter(|cell| cells::number(cell).is_some()).collect();
    let counts_from = |start: usize| {
        numbers.iter().zip(start..).all(|(cell, number)| *cell == number.to_string())
    };
    if numbers.len() < 2 || !(counts_from(0) || counts_from(1)) {
        return Ok(false);
    }
    let named = (0..first.width())
        .any(|column| cells::number(first.cell(column)).is_none() && is_numeric(rest, column));
    let has_id = first.filled().any(|cell| ID_NAMES.contains(&cell.to_lowercase().as_str()));
    match (named || has_id, counts_from(0) && !rest.is_empty()) {
        (false, true) => refuse!(
            "line {} could be column numbers or a row: give --header yes or --header no",
            first.line
        ),
        (named, _) => Ok(named),
    }
}

impl Columns {
    pub fn infer(sample: &[Record], options: &ReadOptions) -> Result<Self, Problem> {
        let titles = count_titles(sample);
        let (first, rest) = match sample[titles..].split_first() {
            Some(split) => split,
            None => {
                return Ok(Self { skip: titles, names: Vec::new(), roles: Vec::new(), width: 0 });
            }
        };
        let header = options.header.map_or_else(|| is_header(first, rest), Ok)?;
        let rows = if header { rest } else { &sample[titles..] };
        let width =
            first.cells.len().min(sample[titles..].iter().map(Record::width).max().unwrap_or(0));
        let name = |column| match first.cell(column).trim().trim_start_matches("# ") {
            name if header && !name.is_empty() => name.to_owned(),
            _ => format!("column{}", column + 1),
        };
        let role = |column| {
            let is_blank = rows.iter().all(|row| row.cell(column).trim().is_empty());
            if is_blank && (!header || first.cell(column).trim().is_empty()) {
                Role::Unused
            } else {
                Role::Field
            }
        };
        let mut columns = Self {
            skip: titles + usize::from(header),
            names: (0..width).map(name).collect(),
            roles: (0..width).map(role).collect(),
            width,
        };

        let mut seen = BTreeMap::new();
        for (column, name) in columns.names.iter().enumerate() {
            if let Some(other) = seen.insert(name, column) {
                refuse!(
                    "line {}: columns {} and {} are both named {}: rename one",
                    first.line,
                    other + 1,
                    column + 1,
                    excerpt(name)
                );
            }
        }

        let unnamed = |column| header && matches!(first.cell(column).trim(), "" | "Unnamed: 0");
        let leftmost = columns.roles.iter().position(|&role| role != Role::Unused);
        let id = match &options.id_column {
            Some(wanted) => Some(columns.find(wanted)?),
            None if header => columns
                .names
                .iter()
                .position(|name| ID_NAMES.contains(&name.to_lowercase().as_str()))
                .or(leftmost.filter(|&column| unnamed(column))),
            None => leftmost
                .filter(|&column| !is_numeric(rows, column) && !mostly(rows, column, is_list)),
        };
        if let Some(index) = leftmost.filter(|&column| unnamed(column)) {
            columns.roles[index] = Role::Field;
        }
        let is_export = header
            && columns.names.ends_with(&["metadata", "text"].map(String::from))
            && columns.names.starts_with(&["id", "v0"].map(String::from));
        let text = options
            .text_column
            .as_deref()
            .or(is_export.then_some("text"))
            .map(|wanted| columns.find(wanted))
            .transpose()?;
        let id = id.filter(|&id| options.id_column.is_some() || Some(id) != text);
        let free = |column: &usize| {
            let is_index = Some(*column) == leftmost && unnamed(*column);
            !is_index && ![id, text].contains(&Some(*column))
        };
        let candidates: Vec<_> = match &options.vector_columns {
            Some(range) => columns.find_range(range)?.filter(free).collect(),
            None => (0..width).filter(free).collect(),
        };
        let lists = columns.lists(rows, &candidates, options.vector_columns.is_some());
        let (vector, role) = match lists[..] {
            [_] => (lists, Role::List),
            [a, b, ..] => refuse!(
                "both {} and {} hold vectors: choose with --vector-columns",
                columns.names[a],
                columns.names[b]
            ),
            [] if options.vector_columns.is_some() => (candidates, Role::Component),
            [] => {
                (columns.in_order(columns.components(rows, candidates, header))?, Role::Component)
            }
        };
        if let Some(row) = rows.first().filter(|_| vector.is_empty()) {
            refuse!(
                "line {} has no numbers for a vector: it starts with {}",
                row.line,
                excerpt(row.cell(0))
            );
        }
        vector.into_iter().for_each(|column| columns.roles[column] = role);
        text.into_iter().for_each(|column| columns.roles[column] = Role::Text);
        id.into_iter().for_each(|column| columns.roles[column] = Role::Id);
        Ok(columns)
    }

    /// The columns that have whole vectors, or likely should. Taking numbers from elsewhere because those cannot be
    /// read would go unnoticed.
    fn lists(&self, rows: &[Record], candidates: &[usize], named: bool) -> Vec<usize> {
        let has_digits = |cell: &str| cell.contains(|letter: char| letter.is_ascii_digit());
        let has_family = candidates
            .iter()
            .filter(|&&column| !split_number(&self.names[column]).1.is_empty())
            .count()
            > 1;
        let is_likely = |&column: &usize| {
            let by_name = (named && candidates.len() == 1 || names_vectors(&self.names[column]))
                && !is_numeric(rows, column);
            let by_shape = || {
                mostly(rows, column, |cell| {
                    cell.starts_with('[') && has_digits(cell) && cell.contains('.')
                })
            };
            mostly(rows, column, is_list)
                || by_name && (!has_family || mostly(rows, column, has_digits))
                || !has_family && by_shape()
        };
        candidates.iter().copied().filter(is_likely).collect()
    }

    /// The largest family of names like `v0`, `v1`, or failing that every column of numbers. A gap
    /// between such columns is one too, so that a bad one is reported and not left out.
    fn components(&self, rows: &[Record], candidates: Vec<usize>, header: bool) -> Vec<usize> {
        let mut families: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for &column in
            candidates.iter().filter(|&&column| header && self.roles[column] != Role::Unused)
        {
            let (stem, digits) = split_number(&self.names[column]);
            families
                .entry(stem.to_lowercase())
                .or_default()
                .extend((!digits.is_empty()).then_some(column));
        }
        let numbers = |family: &Vec<usize>| {
            family.len() > 1 && family.iter().any(|&column| is_numeric(rows, column))
        };
        families.into_values().filter(numbers).max_by_key(Vec::len).unwrap_or_else(|| {
            let numeric: Vec<_> =
                candidates.iter().copied().filter(|&column| is_numeric(rows, column)).collect();
            let between = |column: &usize| {
                !header && numeric.first() < Some(column) && Some(column) < numeric.last()
            };
            candidates
                .into_iter()
                .filter(|column| numeric.binary_search(column).is_ok() || between(column))
                .collect()
        })
    }

    /// Numbered names that do not ascend, as `v1, v10, v2` do not, may or may not mean their order.
    fn in_order(&self, columns: Vec<usize>) -> Result<Vec<usize>, Problem> {
        let numbered = |&column: &usize| {
            let name = &self.names[column];
            let (stem, digits) = split_number(name);
            Some((stem, digits.parse::<u64>().ok()?, name))
        };
        let names: Vec<_> = columns.iter().filter_map(numbered).collect();
        match names.windows(2).find(|pair| pair[0].0 == pair[1].0 && pair[0].1 > pair[1].1) {
            Some(pair) => refuse!(
                "column {} comes before {}: sort them, or keep their order with --vector-columns FIRST:LAST",
                pair[0].2,
                pair[1].2
            ),
            None => Ok(columns),
        }
    }

    fn find(&self, wanted: &str) -> Result<usize, Problem> {
        let (count, position) =
            (self.names.len(), if wanted == "last" { Ok(-1) } else { wanted.parse::<isize>() });
        let by_name = || {
            self.names
                .iter()
                .position(|name| name == wanted)
                .or_else(|| self.names.iter().position(|name| name.eq_ignore_ascii_case(wanted)))
        };
        let found = match position {
            Ok(position @ 1..) => Some(position as usize - 1),
            Ok(position @ ..=-1) => count.checked_add_signed(position),
            _ => by_name(),
        };
        match found.filter(|&column| column < count) {
            Some(column) => Ok(column),
            None => refuse!(
                "there is no column {wanted:?}: give a name, or a position from 1 to {count}"
            ),
        }
    }

    fn find_range(&self, range: &str) -> Result<std::ops::RangeInclusive<usize>, Problem> {
        let (first, last) = range.split_once(':').unwrap_or((range, range));
        Ok(self.find(first)?..=self.find(last)?)
    }

    /// `kind` says what a column of metadata holds.
    pub fn describe(&self, kind: impl Fn(usize) -> &'static str) -> String {
        let named = |wanted: &[Role]| {
            let columns = (0..self.width).filter(|&column| wanted.contains(&self.roles[column]));
            let names: Vec<_> = columns
                .map(|column| match &self.names[column] {
                    name if wanted == [Role::Field] && name != "metadata" => {
                        format!("{name} ({})", kind(column))
                    }
                    name => name.clone(),
                })
                .collect();
            match &names[..] {
                [] => "none".to_owned(),
                [first, _, _, _, _, .., last] if wanted != [Role::Field] || names.len() > 100 => {
                    format!("{first} to {last}")
                }
                _ => names.join(", "),
            }
        };
        let text = if self.roles.contains(&Role::Text) {
            format!("; text: {}", named(&[Role::Text]))
        } else {
            String::new()
        };
        format!(
            "ids: {}; vector: {}{text}; metadata: {}",
            named(&[Role::Id]),
            named(&[Role::Component, Role::List]),
            named(&[Role::Field])
        )
    }
}
