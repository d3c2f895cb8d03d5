//! Decoding a text file into lines.

use crate::error::{Problem, refuse};
use crate::input::Input;
use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use std::io::{BufRead, BufReader, Read};

pub(super) const MAX_LINE: usize = 8 << 20;
/// Decisions about a file are made on this many of its first lines.
pub(super) const SAMPLE_LINES: usize = 200;
pub(super) const SAMPLE_BYTES: usize = 1 << 20;

/// UTF-16 that lacks a byte-order mark, known by the zero half of each ASCII character.
pub(super) fn unmarked_utf16(start: &[u8]) -> Option<&'static Encoding> {
    let ascii = |zero: usize| {
        start
            .chunks_exact(2)
            .filter(|pair| pair[zero] == 0 && matches!(pair[1 - zero], 9..127))
            .count()
    };
    [(1, UTF_16LE), (0, UTF_16BE)]
        .into_iter()
        .find(|&(zero, _)| ascii(zero) * 3 > start.len())
        .map(|(_, encoding)| encoding)
}

pub(crate) fn is_text(start: &[u8]) -> bool {
    !start.contains(&0) || Encoding::for_bom(start).is_some() || unmarked_utf16(start).is_some()
}

/// A file as UTF-8, with no byte-order mark.
pub(super) struct Text<'a> {
    pub input: &'a Input,
    pub encoding: Option<&'static Encoding>,
}

impl Text<'_> {
    pub fn lines(&self) -> Lines {
        let mut builder = DecodeReaderBytesBuilder::new();
        let decoded = builder
            .encoding(self.encoding)
            .utf8_passthru(true)
            .strip_bom(true)
            .bom_override(true)
            .build(self.input.bytes());
        Lines {
            input: BufReader::with_capacity(1 << 16, Box::new(decoded)),
            number: 0,
            line: String::new(),
            after_cr: false,
        }
    }

    /// The first lines that are not blank.
    pub fn sample(&self) -> Result<Vec<String>, Problem> {
        let (mut lines, mut sample, mut bytes) = (self.lines(), Vec::new(), 0);
        while sample.len() < SAMPLE_LINES
            && bytes < SAMPLE_BYTES
            && let Some(line) = lines.next_filled()?
        {
            bytes += line.len();
            sample.push(line.to_owned());
        }
        Ok(sample)
    }
}

/// Lines that end in LF, CRLF or CR, each checked for its length and its encoding.
pub(super) struct Lines {
    pub input: BufReader<Box<dyn Read>>,
    pub number: u64,
    pub line: String,
    after_cr: bool,
}

impl Lines {
    pub fn advance(&mut self) -> Result<bool, Problem> {
        let mut bytes = std::mem::take(&mut self.line).into_bytes();
        bytes.clear();
        if std::mem::take(&mut self.after_cr) && self.input.fill_buf()?.first() == Some(&b'\n') {
            self.input.consume(1);
        }
        loop {
            let buffer = self.input.fill_buf()?;
            if buffer.is_empty() && bytes.is_empty() {
                return Ok(false);
            }
            let end = buffer.iter().position(|byte| b"\r\n".contains(byte));
            let (len, done) = (end.unwrap_or(buffer.len()), end.is_some() || buffer.is_empty());
            self.after_cr = buffer.get(len) == Some(&b'\r');
            bytes.extend_from_slice(&buffer[..len]);
            self.input.consume(len + usize::from(end.is_some()));
            if bytes.len() > MAX_LINE {
                refuse!("line {} is longer than the limit of {MAX_LINE} bytes", self.number + 1);
            } else if done {
                break;
            }
        }
        self.number += 1;
        let Ok(line) = String::from_utf8(bytes) else {
            refuse!(
                "line {} is not UTF-8: name its encoding, as in --encoding windows-1252",
                self.number
            );
        };
        self.line = line;
        Ok(true)
    }

    /// The next line that is not blank, trimmed. Files that were joined may have marks in the middle.
    pub fn next_filled(&mut self) -> Result<Option<&str>, Problem> {
        fn trim(line: &str) -> &str {
            line.trim_matches([' ', '\u{feff}', '\u{1a}'])
        }
        while self.advance()? {
            if !trim(&self.line).trim().is_empty() {
                return Ok(Some(trim(&self.line)));
            }
        }
        Ok(None)
    }
}
