//! CSV, TSV and other delimited text.

use super::cells::{self, Marks};
use super::columns::{Columns, Record, Role};
use super::lines::{Lines, MAX_LINE, SAMPLE_BYTES, SAMPLE_LINES, Text};
use crate::error::{Problem, excerpt, refuse};
use crate::row::{ReadOptions, Row, Source};
use serde_json::{Map, Value};

/// A space stands for any run of them. Earlier ones win a tie: `1,5;2,5` is two fractions.
const DELIMITERS: [u8; 5] = [b'\t', b';', b',', b'|', b' '];

/// Splits lines into cells. A quoted cell may go on over several lines.
struct Splitter {
    delimiter: u8,
    parser: csv_core::Reader,
    output: Vec<u8>,
}

impl Splitter {
    fn new(delimiter: u8) -> Self {
        Self {
            delimiter,
            parser: csv_core::ReaderBuilder::new().delimiter(delimiter).build(),
            output: Vec::new(),
        }
    }

    /// Adds a line's cells. Returns whether the record is complete.
    fn feed(&mut self, line: &str, cells: &mut Vec<String>) -> bool {
        if self.delimiter == b' ' {
            cells.extend(line.split_ascii_whitespace().map(str::to_owned));
            return true;
        }
        let (line, mut buffer) = (format!("{line}\n"), [0; 256]);
        let mut rest = line.as_bytes();
        while !rest.is_empty() {
            let (result, read, written) = self.parser.read_field(rest, &mut buffer);
            self.output.extend_from_slice(&buffer[..written]);
            rest = &rest[read..];
            if let csv_core::ReadFieldResult::Field { record_end } = result {
                cells.push(String::from_utf8_lossy(&self.output).into_owned());
                self.output.clear();
                if record_end {
                    return true;
                }
            }
        }
        cells.is_empty() && self.output.is_empty() && !line.contains('"')
    }
}

/// The first delimiter that splits most records into several cells, with numbers among them.
fn detect_delimiter(sample: &[String]) -> u8 {
    if let Some(&[delimiter]) =
        sample.first().and_then(|line| line.strip_prefix("sep=")).map(str::as_bytes)
    {
        return delimiter;
    }
    let fits = |&delimiter: &u8| {
        let (mut splitter, mut cells, mut with_digits, mut split) =
            (Splitter::new(delimiter), Vec::new(), 0, 0);
        for line in sample {
            if splitter.feed(line, &mut cells) {
                let has_numbers = cells
                    .iter()
                    .any(|cell| cells::number(cell).is_some() || cells::list(cell).is_some());
                with_digits += usize::from(
                    cells.iter().any(|cell| cell.contains(|letter: char| letter.is_ascii_digit())),
                );
                split += usize::from(has_numbers && (cells.len() > 1 || line.starts_with('"')));
                cells.clear();
            }
        }
        split > 0 && 3 * split >= with_digits
    };
    DELIMITERS.into_iter().find(fits).unwrap_or(b',')
}

struct Records {
    lines: Lines,
    splitter: Splitter,
}

impl Records {
    /// The next record that is not blank.
    fn next(&mut self) -> Result<Option<Record>, Problem> {
        let (mut record, mut bytes) =
            (Record { line: self.lines.number + 1, cells: Vec::new() }, 0);
        while self.lines.advance()? {
            let line = if bytes == 0 {
                self.lines.line.trim_matches(['\u{feff}', '\u{1a}'])
            } else {
                &self.lines.line
            };
            bytes += line.len() + 1;
            if bytes > MAX_LINE {
                break;
            } else if self.splitter.feed(line, &mut record.cells) {
                if record.width() > 0 {
                    return Ok(Some(record));
                }
                (record, bytes) = (Record { line: self.lines.number + 1, cells: Vec::new() }, 0);
            }
        }
        if bytes > 0 {
            refuse!("line {}: a quote is opened and never closed", record.line);
        }
        Ok(None)
    }
}

struct Table {
    records: Records,
    columns: Columns,
    marks: Marks,
    line: u64,
}

pub(super) fn open(
    text: &Text<'_>,
    lines: &[String],
    options: &ReadOptions,
) -> Result<Box<dyn Source>, Problem> {
    let delimiter = detect_delimiter(lines);
    let start = || Records { lines: text.lines(), splitter: Splitter::new(delimiter) };
    let (mut records, mut sample, mut bytes) = (start(), Vec::new(), 0);
    while sample.len() < SAMPLE_LINES
        && bytes < SAMPLE_BYTES
        && let Some(record) = records.next()?
    {
        bytes += record.cells.iter().map(|cell| cell.len() + 24).sum::<usize>()
            * usize::from(sample.len() > 4);
        sample.push(record);
    }
    let (columns, mut records, mut marks) =
        (Columns::infer(&sample, options)?, start(), Marks::default());
    for _ in 0..columns.skip {
        records.next()?;
    }
    let is_fraction = |cell: &String| {
        cell.contains(',') && cells::number(cell).is_some() && !cells::could_group_thousands(cell)
    };
    marks.comma_is_decimal = options.decimal_comma
        || delimiter == b';'
        || sample.iter().flat_map(|record| &record.cells).any(is_fraction);
    Ok(Box::new(Table { records, columns, marks, line: 0 }))
}

impl Table {
    fn take(
        &mut self,
        column: usize,
        cell: &str,
        row: &mut Row,
        metadata: &mut Map<String, Value>,
    ) -> Result<(), String> {
        let name = &self.columns.names[column];
        match self.columns.roles[column] {
            Role::Id => row.id = Some(cells::id(cell).ok_or("the id is missing")?),
            Role::Component => row.values.push(self.marks.parse(cell)?),
            Role::List => {
                for item in cells::list(cell)
                    .ok_or_else(|| format!("{} is not a list of numbers", excerpt(cell)))?
                {
                    row.values.push(self.marks.parse(item)?);
                }
            }
            _ if cell.trim().is_empty() => {}
            Role::Unused => {
                return Err(format!(
                    "{} is in a column that the first rows leave blank",
                    excerpt(cell)
                ));
            }
            _ if name == "metadata"
                && let Ok(Value::Object(fields)) = serde_json::from_str(cell) =>
            {
                metadata.extend(fields);
                row.metadata = Map::new().into();
            }
            role => {
                let typed = cells::typed(cell).filter(|_| role == Role::Typed);
                metadata.insert(name.clone(), typed.unwrap_or_else(|| cell.trim().into()));
            }
        }
        Ok(())
    }
}

impl Source for Table {
    fn read(&mut self, row: &mut Row) -> Result<bool, Problem> {
        let Some(record) = self.records.next()? else { return Ok(false) };
        let (line, width, mut metadata) = (record.line, self.columns.width, Map::new());
        self.line = line;
        let needed = self
            .columns
            .roles
            .iter()
            .rposition(|role| matches!(role, Role::Id | Role::Component | Role::List));
        if record.width() > width || needed >= Some(record.cells.len()) {
            refuse!("line {line} has {} cells, and the first row has {width}", record.width());
        }
        for column in 0..width {
            if let Err(problem) = self.take(column, record.cell(column), row, &mut metadata) {
                refuse!("line {line}, column {}: {problem}", column + 1);
            }
        }
        if !metadata.is_empty() {
            row.metadata = metadata.into();
        }
        Ok(true)
    }

    fn line(&self) -> Option<u64> {
        Some(self.line)
    }

    fn describe(&self) -> Option<String> {
        Some(self.columns.describe())
    }
}
