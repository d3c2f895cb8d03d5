//! Telling which kind of text a file is.

use super::lines::{Text, is_text, unmarked_utf16};
use super::{json, table, words};
use crate::error::{Problem, refuse};
use crate::format::Layout;
use crate::input::Input;
use crate::row::{ReadOptions, Source};
use encoding_rs::Encoding;
use std::io;

pub(crate) fn open(
    input: &Input,
    start: &[u8],
    layout: Layout,
    options: &ReadOptions,
) -> Result<Box<dyn Source>, Problem> {
    if start.starts_with(&[0xff, 0xfe, 0, 0]) || start.starts_with(&[0, 0, 0xfe, 0xff]) {
        refuse!("it is UTF-32: save it as UTF-8 or UTF-16");
    } else if !is_text(start) {
        refuse!("it is not text: line 1 has binary data");
    }
    let named = |label: &String| {
        Encoding::for_label(label.as_bytes())
            .ok_or_else(|| io::Error::other(format!("there is no encoding {label:?}")))
    };
    let encoding =
        options.encoding.as_ref().map(named).transpose()?.or_else(|| unmarked_utf16(start));
    let text =
        Text { input, encoding: encoding.filter(|&encoding| encoding != encoding_rs::UTF_8) };
    if matches!(layout, Layout::Json | Layout::JsonLines | Layout::Text)
        && json::is_array(text.lines())?
    {
        return Ok(json::open(text.lines(), options, true));
    }
    let sample = text.sample()?;
    let is_json = |line: &String| {
        line.starts_with(['{', '[']) && serde_json::from_str::<serde_json::Value>(line).is_ok()
    };
    let as_table = [&options.id_column, &options.vector_columns, &options.text_column]
        .iter()
        .any(|column| column.is_some());
    match layout {
        Layout::JsonLines | Layout::Json => Ok(json::open(text.lines(), options, false)),
        Layout::Text if sample.first().is_some_and(is_json) => {
            Ok(json::open(text.lines(), options, false))
        }
        Layout::Word2Vec => words::open(text.lines(), &sample),
        Layout::Text if !as_table && words::recognise(&sample) => {
            words::open(text.lines(), &sample)
        }
        _ => table::open(&text, &sample, options),
    }
}
