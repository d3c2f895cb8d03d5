//! Decoding a text file, and its lines.

use crate::files::error::{Problem, refuse};
use crate::files::input::Input;
use encoding_rs::{Encoding, UTF_8};
use encoding_rs_io::DecodeReaderBytesBuilder;
use std::io::{self, BufRead, Read};

/// The longest line or record. It has room for a row's longest text, with escapes.
pub(super) const MAX_RECORD: usize = 40 << 20;
pub(super) const BUFFER: usize = 1 << 16;
/// A byte-order mark, which joined files have in the middle, and the end mark of DOS.
pub(super) const STRAY_MARKS: [char; 2] = ['\u{feff}', '\u{1a}'];

pub(super) fn not_utf8(line: u64) -> Problem {
    format!("line {line} is not UTF-8: name its encoding, as in --encoding windows-1252").into()
}

/// How a file's bytes become UTF-8.
#[derive(Clone, Copy)]
pub(super) struct Text(Option<&'static Encoding>);

impl Text {
    pub fn new(label: Option<&str>) -> Result<Self, Problem> {
        let Some(label) = label else { return Ok(Self(None)) };
        match Encoding::for_label(label.as_bytes()) {
            Some(encoding) => Ok(Self((encoding != UTF_8).then_some(encoding))),
            None => refuse!("there is no encoding {label:?}"),
        }
    }

    /// The content without a byte-order mark. What should be UTF-8 is left as it is, for the reader to check.
    pub fn bytes(self, input: &Input) -> io::Result<impl Read + use<>> {
        let mut builder = DecodeReaderBytesBuilder::new();
        builder.encoding(self.0).utf8_passthru(true).strip_bom(true).bom_override(true);
        Ok(builder.build(input.bytes()?))
    }
}

/// Calls `visit` with each line that is not blank, trimmed, and its number. Lines end in LF, CRLF or CR.
pub(super) fn for_each_line(
    mut input: impl BufRead,
    mut visit: impl FnMut(&str, u64) -> Result<(), Problem>,
) -> Result<(), Problem> {
    let (mut line, mut number, mut is_after_cr) = (Vec::new(), 1, false);
    loop {
        let buffer = input.fill_buf()?;
        let has_ended = buffer.is_empty();
        let end = memchr::memchr2(b'\n', b'\r', buffer);
        let ending = end.map(|end| buffer[end]);
        line.extend_from_slice(&buffer[..end.unwrap_or(buffer.len())]);
        let used = end.map_or(buffer.len(), |end| end + 1);
        input.consume(used);
        if line.len() > MAX_RECORD {
            refuse!("line {number} is longer than the limit of {MAX_RECORD} bytes");
        } else if ending.is_none() && !has_ended {
            continue;
        }
        let text = str::from_utf8(&line).map_err(|_| not_utf8(number))?;
        let text = text.trim_matches(STRAY_MARKS).trim_ascii();
        if !text.trim().is_empty() {
            visit(text, number)?;
        }
        if has_ended {
            return Ok(());
        }
        let completes_crlf = is_after_cr && line.is_empty() && ending == Some(b'\n');
        number += u64::from(!completes_crlf);
        is_after_cr = ending == Some(b'\r');
        line.clear();
    }
}
