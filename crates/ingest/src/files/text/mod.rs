//! Text files, and telling which kind one is.

// Each of these uses only those that come before it.
mod cells;
mod lines;

mod json_stream;
mod python_json;
mod records;

mod header;
mod kinds;
mod quotes;

mod json;
mod table;
mod words;

pub(super) use cells::protect;

use super::error::{Problem, refuse};
use super::format::Layout;
use super::input::Input;
use super::source::{ReadOptions, Source};
use encoding_rs::Encoding;
use lines::Text;
use std::io::Read;

/// Decisions about a file are made on this many of its first bytes.
const SAMPLE_BYTES: usize = 1 << 20;
/// And on this many lines or records of those.
const SAMPLE_LINES: usize = 200;

/// Whether a file that starts so is not binary.
pub(super) fn is_text(start: &[u8], options: &ReadOptions) -> bool {
    options.encoding.is_some() || Encoding::for_bom(start).is_some() || !start.contains(&0)
}

pub(super) fn open(
    input: &Input,
    layout: Layout,
    options: &ReadOptions,
) -> Result<Box<dyn Source>, Problem> {
    let text = Text::new(options.encoding.as_deref())?;
    let mut start = Vec::new();
    text.bytes(input)?.take(SAMPLE_BYTES as u64).read_to_end(&mut start)?;
    let start = String::from_utf8_lossy(&start);
    let filled = start.split(['\n', '\r']).map(str::trim_ascii).filter(|line| !line.is_empty());
    let lines = Vec::from_iter(filled.take(SAMPLE_LINES));
    let first = lines.first().copied().unwrap_or_default();
    if first.starts_with("PK\x03\x04") {
        refuse!("it is a zip archive or a workbook, and not text: unpack it, or save it as CSV");
    } else if first.matches('\0').nth(1).is_some() || first.starts_with('\0') {
        refuse!(
            "line 1 has NUL bytes, so it is binary, UTF-32, or UTF-16 without a byte-order mark: \
             save it as UTF-8, or give --encoding utf-16le or utf-16be"
        );
    } else if first.starts_with("```") {
        refuse!("it starts with a code fence (```): remove that line, and the one at the end");
    }
    let columns = &options.columns;
    let names_columns = [&columns.id, &columns.vector, &columns.text].iter().any(|it| it.is_some())
        || !columns.named.is_empty()
        || columns.no_vectors;
    match layout {
        Layout::JsonLines | Layout::Json => json::open(input, text, &start, options),
        Layout::Text if json::recognise(&start) => json::open(input, text, &start, options),
        Layout::Word2Vec => words::open(text, &lines, options),
        Layout::Text if !names_columns && words::recognise(&lines) => {
            words::open(text, &lines, options)
        }
        _ => table::open(input, text, &start, options),
    }
}
