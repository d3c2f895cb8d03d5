//! Splitting delimited text into records of cells.

use super::cells;
use super::lines::{Lines, MAX_LINE};
use crate::error::{Problem, refuse};

/// A space stands for any run of them. Earlier ones win a tie: `1,5;2,5` is two fractions.
const DELIMITERS: [u8; 5] = [b'\t', b';', b',', b'|', b' '];

pub(super) struct Record {
    pub line: u64,
    pub cells: Vec<String>,
}

impl Record {
    pub fn cell(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", String::as_str)
    }

    /// The cells up to the last that is not blank.
    pub fn width(&self) -> usize {
        self.cells.iter().rposition(|cell| !cell.trim().is_empty()).map_or(0, |last| last + 1)
    }

    pub fn filled(&self) -> impl Iterator<Item = &str> {
        self.cells.iter().map(|cell| cell.trim()).filter(|cell| !cell.is_empty())
    }

    pub fn has_numbers(&self) -> bool {
        self.filled().any(|cell| cells::number(cell).is_some() || cells::is_list(cell))
    }
}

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
pub(super) fn detect_delimiter(sample: &[String]) -> u8 {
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

pub(super) struct Records {
    lines: Lines,
    splitter: Splitter,
}

impl Records {
    pub fn new(lines: Lines, delimiter: u8) -> Self {
        Self { lines, splitter: Splitter::new(delimiter) }
    }

    /// The next record that is not blank.
    pub fn next(&mut self) -> Result<Option<Record>, Problem> {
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
