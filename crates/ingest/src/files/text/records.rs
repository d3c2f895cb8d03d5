//! Splitting delimited text into records of cells.
//!
//! The csv crate splits. It forgives any use of quotes, so each record is then compared with the bytes that it came
//! from. That tells which cells were in quotes, and whether any quote was out of place.

use super::SAMPLE_LINES;
use super::lines::{BUFFER, MAX_RECORD, STRAY_MARKS, not_utf8};
use crate::files::error::{Problem, refuse};
use crate::numbers::{is_list, list, number};
use csv::StringRecord;
use std::io::{self, Read};

/// A space stands for any run of them. Earlier ones win a tie: `1,5;2,5` is two fractions.
const DELIMITERS: [u8; 5] = [b'\t', b';', b',', b'|', b' '];

/// How a file is split.
#[derive(Clone, Copy)]
pub(super) struct Dialect {
    pub delimiter: u8,
    /// Whether quotes enclose cells.
    pub has_quotes: bool,
    /// A space follows each delimiter, and belongs to no cell.
    pub is_padded: bool,
    /// Every row has a vector, so a line without numbers is no row.
    pub has_numbers: bool,
}

#[derive(Clone, Default)]
pub(super) struct Record {
    pub line: u64,
    pub cells: StringRecord,
    /// The places of the cells that were in quotes, in order.
    quoted: Vec<usize>,
    /// A quote was opened, and not closed at the end of a cell.
    pub has_open_quote: bool,
    /// A cell that was not in quotes has one.
    pub has_bare_quote: bool,
}

impl Record {
    /// A cell as it is written.
    pub fn raw(&self, column: usize) -> &str {
        let cell = self.cells.get(column).unwrap_or_default();
        if column == 0 && !self.is_quoted(0) { cell.trim_matches(STRAY_MARKS) } else { cell }
    }

    /// A cell without the spaces around it.
    pub fn cell(&self, column: usize) -> &str {
        self.raw(column).trim()
    }

    pub fn is_quoted(&self, column: usize) -> bool {
        self.quoted.binary_search(&column).is_ok()
    }

    /// The places of the cells that were in quotes.
    pub fn quoted(&self) -> &[usize] {
        &self.quoted
    }

    /// The cells up to the last that is not blank.
    pub fn width(&self) -> usize {
        let last = (0..self.cells.len()).rfind(|&column| !self.cell(column).is_empty());
        last.map_or(0, |last| last + 1)
    }

    pub fn filled(&self) -> impl Iterator<Item = &str> {
        (0..self.cells.len()).map(|column| self.cell(column)).filter(|cell| !cell.is_empty())
    }

    pub fn has_numbers(&self) -> bool {
        self.filled().any(|cell| number(cell).is_some() || is_list(cell))
    }

    /// Compares the cells with their `source`. `None` if they do not come from well-formed quoting.
    fn match_quotes(&mut self, mut source: &[u8]) -> Option<()> {
        for (column, cell) in self.cells.iter().enumerate() {
            if let Some(inside) = source.strip_prefix(b"\"") {
                self.quoted.push(column);
                source = inside;
                for (at, piece) in cell.split('"').enumerate() {
                    let escape: &[u8] = if at == 0 { b"" } else { b"\"\"" };
                    source = source.strip_prefix(escape)?.strip_prefix(piece.as_bytes())?;
                }
                source = source.strip_prefix(b"\"")?;
            } else {
                self.has_bare_quote |= cell.contains('"');
                source = source.get(cell.len()..)?;
            }
            source = source.get(1..).unwrap_or_default();
        }
        Some(())
    }
}

/// Passes bytes on to the csv crate, and keeps those of the record that it is reading.
struct Tap<R> {
    input: R,
    dialect: Dialect,
    kept: Vec<u8>,
    /// The bytes at the start of `kept` that earlier records took.
    spent: usize,
    /// The last byte, and whether it was between quotes. They matter only for dropping padding.
    last: (u8, bool),
}

impl<R> Tap<R> {
    /// Drops the space after each delimiter, which would hide an opening quote. Gives the new length.
    fn unpad(&mut self, bytes: &mut [u8]) -> usize {
        let mut len = 0;
        for at in 0..bytes.len() {
            let (byte, (previous, is_in_quotes)) = (bytes[at], self.last);
            self.last = (byte, is_in_quotes ^ (byte == b'"' && self.dialect.has_quotes));
            if byte != b' ' || previous != self.dialect.delimiter || is_in_quotes {
                bytes[len] = byte;
                len += 1;
            }
        }
        len
    }
}

impl<R: Read> Read for Tap<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.kept.drain(..std::mem::take(&mut self.spent));
        // An endless record is cut off here, and refused once it is split.
        while self.kept.len() <= MAX_RECORD {
            let count = self.input.read(buffer)?;
            let len = if self.dialect.is_padded { self.unpad(&mut buffer[..count]) } else { count };
            if len > 0 || count == 0 {
                self.kept.extend_from_slice(&buffer[..len]);
                return Ok(len);
            }
        }
        Ok(0)
    }
}

pub(super) struct Records<R> {
    reader: csv::Reader<Tap<R>>,
    record: Record,
    /// The line that the next byte is on, and whether the last was a carriage return.
    line: u64,
    is_after_cr: bool,
}

impl<R: Read> Records<R> {
    pub fn new(input: R, dialect: Dialect) -> Self {
        let tap = Tap { input, dialect, kept: Vec::new(), spent: 0, last: (0, false) };
        let reader = csv::ReaderBuilder::new()
            .delimiter(dialect.delimiter)
            .quoting(dialect.has_quotes)
            .has_headers(false)
            .flexible(true)
            .buffer_capacity(BUFFER)
            .from_reader(tap);
        Self { reader, record: Record::default(), line: 1, is_after_cr: false }
    }

    /// The next record that is not blank.
    pub fn next(&mut self) -> Result<Option<&Record>, Problem> {
        while self.advance()? {
            if self.record.width() > 0 || self.record.has_open_quote {
                return Ok(Some(&self.record));
            }
        }
        Ok(None)
    }

    fn advance(&mut self) -> Result<bool, Problem> {
        let start = self.reader.position().byte();
        let outcome = self.reader.read_record(&mut self.record.cells);
        let len = (self.reader.position().byte() - start) as usize;
        let tap = self.reader.get_mut();
        let is_cut_off = tap.kept.len() - tap.spent > MAX_RECORD;
        let source = &tap.kept[tap.spent..][..len];
        tap.spent += len;
        let blank = source.iter().take_while(|byte| matches!(byte, b'\n' | b'\r')).count();
        let (blank, source) = source.split_at(blank);
        let record = &mut self.record;
        for part in [blank, source] {
            record.line = self.line;
            for at in memchr::memchr2_iter(b'\n', b'\r', part) {
                let is_after_cr =
                    at.checked_sub(1).map_or(self.is_after_cr, |at| part[at] == b'\r');
                self.line += u64::from(part[at] == b'\r' || !is_after_cr);
            }
            self.is_after_cr = part.last().map_or(self.is_after_cr, |&last| last == b'\r');
        }
        let line = record.line;
        match outcome.map_err(csv::Error::into_kind) {
            Err(csv::ErrorKind::Io(error)) => return Err(error.into()),
            _ if is_cut_off => refuse!(
                "line {line}: the row is longer than the limit of {MAX_RECORD} bytes, or a quote is \
                 never closed: if quotes are ordinary characters here, give --quotes no"
            ),
            Err(_) => return Err(not_utf8(line)),
            Ok(false) => return Ok(false),
            Ok(true) => {}
        }
        record.quoted.clear();
        record.has_bare_quote = false;
        let has_quotes = tap.dialect.has_quotes && memchr::memchr(b'"', source).is_some();
        record.has_open_quote = has_quotes && record.match_quotes(source).is_none();
        if tap.dialect.delimiter == b' ' {
            record.cells = record.cells.iter().flat_map(str::split_ascii_whitespace).collect();
        }
        Ok(true)
    }
}

impl Dialect {
    /// Judges by the `start` of a file. Quotes are taken to enclose cells, unless `quotes` says otherwise.
    pub fn detect(start: &str, quotes: Option<bool>, has_numbers: bool) -> Self {
        let first =
            start.trim_start_matches(['\n', '\r']).split(['\n', '\r']).next().unwrap_or_default();
        let with = |delimiter: u8| {
            let mut rest = first.split(char::from(delimiter)).skip(1).peekable();
            let is_padded = rest.peek().is_some() && rest.all(|cell| cell.starts_with(' '));
            let has_quotes = delimiter != b' ' && quotes != Some(false);
            let is_padded = is_padded && !start.starts_with('"');
            Self { delimiter, has_quotes, is_padded, has_numbers }
        };
        if let Some(&[delimiter]) = first.strip_prefix("sep=").map(str::as_bytes) {
            return with(delimiter);
        }
        let fit = |dialect: &Self| match dialect.delimiter {
            // Tabs often come with quotes that enclose nothing.
            b'\t' => dialect.fit(start).max(Self { has_quotes: false, ..*dialect }.fit(start)),
            _ => dialect.fit(start),
        };
        let mut best = (Fit::No, with(b','));
        for dialect in DELIMITERS.map(with) {
            let fit = fit(&dialect);
            // Any text splits at spaces, so they count only if nothing else does.
            if fit > best.0 && (dialect.delimiter != b' ' || best.0 == Fit::No) {
                best = (fit, dialect);
            }
            if best.0 == Fit::Evenly {
                break;
            }
        }
        best.1
    }

    fn fit(self, start: &str) -> Fit {
        let mut records = Records::new(start.as_bytes(), self);
        let (mut widths, mut with_digits, mut split) = (Vec::new(), 0, 0);
        while widths.len() < SAMPLE_LINES
            && let Ok(Some(record)) = records.next()
        {
            let has_numbers =
                record.filled().any(|cell| number(cell).is_some() || list(cell).is_some());
            let is_split = record.cells.len() > 1 || record.is_quoted(0);
            with_digits +=
                usize::from(record.cells.as_slice().bytes().any(|it| it.is_ascii_digit()));
            // Without numbers to go by, spaces would split any text.
            let is_row = has_numbers || !self.has_numbers && self.delimiter != b' ';
            split += usize::from(is_row && is_split && !record.has_open_quote);
            widths.push(record.cells.len());
        }
        let like_first = widths.iter().filter(|&width| Some(width) == widths.first()).count();
        if split == 0 || 3 * split < with_digits {
            Fit::No
        } else if widths[0] > 1 && 2 * like_first > widths.len() {
            Fit::Evenly
        } else {
            Fit::Unevenly
        }
    }
}

/// Whether a delimiter splits most records into several cells with numbers among them, and into as many as the first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fit {
    No,
    Unevenly,
    Evenly,
}
