//! JSON records, one on each line or all in one array. Each is an array of numbers, or an object with one.

use super::lines::{Lines, MAX_LINE};
use crate::error::{Problem, excerpt, refuse};
use crate::row::{ReadOptions, Row, RowId, Source};
use serde::Deserialize;
use serde_json::{Map, Value};
use std::io::{BufRead, Read};

const VECTOR_NAMES: [&str; 5] = ["vector", "embedding", "values", "vec", "emb"];
/// What an export gives a row that has a text, and nothing else.
const EXPORTED: [&str; 4] = ["id", "vector", "metadata", "text"];

/// Takes out the field of that name, or else the one at that dotted path, in which a number is a place in an array.
fn take_out(fields: &mut Map<String, Value>, name: &str) -> Option<Value> {
    fields.remove(name).or_else(|| {
        let (first, rest) = name.split_once('.')?;
        let (mut steps, mut inner) = (rest.split('.').peekable(), fields.get_mut(first)?);
        loop {
            inner = match (steps.next()?, steps.peek(), inner) {
                (step, None, Value::Object(fields)) => return fields.remove(step),
                (step, None, other) => {
                    return Some(other.get_mut(step.parse::<usize>().ok()?)?.take());
                }
                (step, _, Value::Object(fields)) => fields.get_mut(step)?,
                (step, _, other) => other.get_mut(step.parse::<usize>().ok()?)?,
            };
        }
    })
}

/// Moves all but the vector into `row`.
fn take_fields(
    mut fields: Map<String, Value>,
    options: &ReadOptions,
    row: &mut Row,
) -> Result<Value, String> {
    let is_exported = fields.len() == EXPORTED.len()
        && EXPORTED.iter().all(|&name| fields.contains_key(name))
        && fields["text"].is_string();
    let mut named = |name: &Option<String>| {
        name.as_ref()
            .map(|name| {
                take_out(&mut fields, name).ok_or_else(|| format!("there is no field {name:?}"))
            })
            .transpose()
    };
    let (vector, id) = (named(&options.vector_columns)?, named(&options.id_column)?);
    let vector = vector.or_else(|| VECTOR_NAMES.iter().find_map(|&name| fields.remove(name)));
    let vector = vector.ok_or(
        "there is no field \"vector\": name it with --vector-columns, and a nested one as a.b.0.c",
    )?;
    row.id = id.or_else(|| fields.remove("id")).map(RowId::of).transpose()?;
    let text = options.text_column.as_deref().or(is_exported.then_some("text"));
    row.text = match text.and_then(|name| take_out(&mut fields, name)) {
        Some(Value::String(text)) => Some(text),
        None | Some(Value::Null) => None,
        Some(other) => {
            return Err(format!("the text {} is no string", excerpt(&other.to_string())));
        }
    };
    let keep = fields.get("metadata").is_some_and(Value::is_object);
    match fields.remove("metadata") {
        Some(Value::Object(inner)) => fields.extend(inner),
        None | Some(Value::Null) => {}
        Some(other) => drop(fields.insert("metadata".into(), other)),
    }
    if keep || !fields.is_empty() {
        row.metadata = fields.into();
    }
    Ok(vector)
}

fn take(record: Value, options: &ReadOptions, row: &mut Row) -> Result<(), String> {
    let vector = if let Value::Object(fields) = record {
        take_fields(fields, options, row)?
    } else {
        record
    };
    for item in vector.as_array().ok_or("the vector is not an array")? {
        row.values.push(
            item.as_f64()
                .ok_or_else(|| format!("{} is not a number", excerpt(&item.to_string())))?,
        );
    }
    Ok(())
}

struct Json {
    lines: Lines,
    options: ReadOptions,
    /// In one array: the records that have been read.
    records: Option<u64>,
    has_texts: bool,
    has_ended: bool,
}

/// The next byte that is not white space, which is left in place.
fn peek(input: &mut impl BufRead) -> std::io::Result<Option<u8>> {
    loop {
        match input.fill_buf()?.first() {
            Some(byte) if byte.is_ascii_whitespace() => input.consume(1),
            byte => return Ok(byte.copied()),
        }
    }
}

/// Whether the text starts as an array of objects or of arrays.
pub(super) fn is_array(mut lines: Lines) -> std::io::Result<bool> {
    let opens = peek(&mut lines.input)? == Some(b'[');
    lines.input.consume(usize::from(opens));
    Ok(opens && matches!(peek(&mut lines.input)?, Some(b'{' | b'[' | b']')))
}

pub(super) fn open(lines: Lines, options: &ReadOptions, is_array: bool) -> Box<dyn Source> {
    Box::new(Json {
        lines,
        options: options.clone(),
        records: is_array.then_some(0),
        has_texts: false,
        has_ended: false,
    })
}

impl Json {
    /// The record of that number in the array, which may be one line of any length.
    fn next_item(&mut self, number: u64) -> Result<Option<Value>, Problem> {
        let input = &mut self.lines.input;
        let before = peek(input)?;
        input.consume(usize::from(before.is_some()));
        let is_empty = number == 0 && peek(input)? == Some(b']');
        input.consume(usize::from(is_empty));
        match before {
            _ if is_empty || before == Some(b']') => {
                return peek(input)?
                    .map_or(Ok(None), |_| refuse!("something follows the array's {number} rows"));
            }
            Some(b',') => {}
            Some(b'[') if number == 0 => {}
            None => refuse!("it is truncated: the array is still open after {number} rows"),
            Some(_) => refuse!("row {number}: it is not JSON, since no comma comes before it"),
        }
        let mut limited = input.take(MAX_LINE as u64);
        match Value::deserialize(&mut serde_json::Deserializer::from_reader(&mut limited)) {
            Ok(record) => Ok(Some(record)),
            Err(_) if limited.limit() == 0 => {
                refuse!("row {number} is longer than the limit of {MAX_LINE} bytes")
            }
            Err(error) => refuse!("row {number}: it is not JSON in UTF-8: {error} of that row"),
        }
    }

    fn next_line(&mut self) -> Result<Option<Value>, Problem> {
        let Some(text) = self.lines.next_filled()? else { return Ok(None) };
        let parsed = serde_json::from_str(text).map_err(|error| {
            let near = text.get(error.column().saturating_sub(1)..).unwrap_or_default();
            format!("it is not JSON, at column {} near {}", error.column(), excerpt(near))
        });
        parsed.map(Some).or_else(|problem| refuse!("line {}: {problem}", self.lines.number))
    }
}

impl Source for Json {
    fn read(&mut self, row: &mut Row) -> Result<bool, Problem> {
        let record = match self.records {
            _ if self.has_ended => Ok(None),
            Some(number) => self.next_item(number),
            None => self.next_line(),
        };
        let Some(record) = record? else {
            self.has_ended = true;
            return match &self.options.text_column {
                Some(name) if !self.has_texts => refuse!("no row has a text in the field {name:?}"),
                _ => Ok(false),
            };
        };
        match (take(record, &self.options, row), self.records) {
            (Err(problem), Some(number)) => refuse!("row {number}: {problem}"),
            (Err(problem), None) => refuse!("line {}: {problem}", self.lines.number),
            (Ok(()), records) => {
                (self.records, self.has_texts) =
                    (records.map(|records| records + 1), self.has_texts || row.text.is_some())
            }
        }
        Ok(true)
    }

    fn line(&self) -> Option<u64> {
        self.records.is_none().then_some(self.lines.number)
    }
}
