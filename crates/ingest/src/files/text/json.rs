//! JSON records: one after another, all in an array, or in an array inside one
//! object. Each record is an array of
//! numbers, or an object whose fields are its columns.

use super::json_stream::{Form, Items};
use super::lines::{BUFFER, MAX_RECORD, Text, for_each_line};
use super::python_json::{self, PythonJson};
use crate::files::error::{Problem, refuse};
use crate::files::input::Input;
use crate::files::matrix::describe_plain;
use crate::files::source::{Out, ReadOptions, Source};
use crate::numbers::numbered;
use crate::row::excerpt;
use crate::{Cells, Column, Columns, Origin, Plan, Role, Row, Shape, Summary};
use serde::de::{DeserializeSeed, IgnoredAny};
use serde_json::error::Category;
use serde_json::{Deserializer, Value};
use std::cell::Cell;
use std::io::{self, BufReader, Read};

/// Where the records are.
enum Framing {
    /// One on each line.
    Lines,
    /// One after another, each on several lines.
    Indented,
    /// In the array that these keys lead to.
    Array(Vec<String>),
}

struct Json {
    text: Text,
    framing: Framing,
    records: Records,
}

fn is_array_of_records(start: &str) -> bool {
    let inside = start.trim_start().strip_prefix('[');
    inside.is_some_and(|inside| inside.trim_start().starts_with(['{', '[', ']']))
}

pub(super) fn recognise(start: &str) -> bool {
    let first = start.trim_start().split(['\n', '\r']).next().unwrap_or_default();
    let is_object =
        start.trim_start().strip_prefix('{').is_some_and(|rest| rest.trim_start().starts_with('"'));
    is_object || is_array_of_records(start) || first.starts_with('[') && is_whole(first)
}

fn is_whole(line: &str) -> bool {
    serde_json::from_reader::<_, IgnoredAny>(PythonJson::new(line.as_bytes())).is_ok()
}

fn bytes(input: &Input, text: Text) -> io::Result<BufReader<impl Read + use<>>> {
    let decoded = BufReader::with_capacity(BUFFER, text.bytes(input)?);
    Ok(BufReader::with_capacity(BUFFER, PythonJson::new(decoded)))
}

/// What most likely made a text that is not JSON, and the cure.
fn advice(error: &serde_json::Error, near: &str) -> &'static str {
    let message = error.to_string();
    match near {
        _ if error.is_eof() => ": it is truncated, or a bracket is not closed",
        _ if message.starts_with("trailing comma") => ": remove the comma after the last item",
        _ if message.starts_with("invalid unicode") => {
            ": it is not UTF-8, so name its encoding, as in --encoding windows-1252"
        }
        _ if message.contains("surrogate") || message.contains("hex escape") => {
            ": a \\u escape is half of a character, so complete it or remove it"
        }
        _ if message.starts_with("control character") => {
            ": write a tab or the like in a string as an escape"
        }
        _ if near.starts_with(['/', '#']) => ": JSON has no comments, so remove it",
        _ if near.contains("nfinity") => ": JSON cannot hold infinity, so make it null",
        _ if near.starts_with('\'') => ": JSON's strings are in double quotes",
        _ if near == "," => ": remove the comma at the end of the line",
        _ => "",
    }
}

fn not_json(error: serde_json::Error) -> Problem {
    match error.classify() {
        Category::Io => Problem::Io(error.into()),
        _ => format!("it is not JSON: {error}{}", advice(&error, "")).into(),
    }
}

pub(super) fn open(
    input: &Input,
    text: Text,
    start: &str,
    options: &ReadOptions,
) -> Result<Box<dyn Source>, Problem> {
    let wanted = Columns { is_record: true, ..options.columns.clone() };
    let first = start.trim_start().split(['\n', '\r']).next().unwrap_or_default();
    let framing = if is_array_of_records(start) {
        Framing::Array(Vec::new())
    } else {
        // A first line that is cut off by the sample is one line all the same.
        let is_open = serde_json::from_reader::<_, IgnoredAny>(PythonJson::new(first.as_bytes()))
            .is_err_and(|error| error.is_eof() && first.len() < start.trim().len());
        let mut values = Deserializer::from_reader(bytes(input, text)?).into_iter::<Form>();
        let wrapper =
            values.next().and_then(Result::ok).and_then(|form| form.path_to_records(&wanted));
        match wrapper {
            Some(path) if values.next().is_none() => Framing::Array(path),
            _ if is_open => Framing::Indented,
            _ => Framing::Lines,
        }
    };
    let records = Records { wanted, ..Records::default() };
    Ok(Box::new(Json { text, framing, records }))
}

/// Makes rows of records, whose fields may differ from one to the next.
#[derive(Default)]
struct Records {
    /// What the user named. From the first record on, it also names the vector.
    wanted: Columns,
    /// The columns of the last record, and its plan.
    last: Option<(Vec<Column>, Plan)>,
    summary: Summary,
    /// The options that some record has had a field for.
    found: Vec<String>,
    /// Whether any row has had a text.
    has_texts: bool,
}

struct Fields(Vec<Value>);

impl Cells for Fields {
    fn value(&mut self, column: usize) -> Result<Option<Value>, String> {
        Ok(Some(self.0[column].take()))
    }

    fn is_null(&mut self, column: usize) -> bool {
        self.0[column].is_null()
    }
}

impl Records {
    fn plan(&mut self, columns: &[Column]) -> Result<Plan, String> {
        // A record may lack its text, and what is skipped.
        let has = |name: &String| {
            let outer = name.split_once(['.', ':']).map_or(&**name, |(outer, _)| outer);
            columns.iter().any(|it| it.name == *name || it.name.eq_ignore_ascii_case(outer))
        };
        let mut wanted = self.wanted.clone();
        wanted.skip.retain(has);
        let lacks_text = wanted.text.take_if(|name| !has(name)).is_some();
        let mut plan = Plan::new(columns.to_vec(), Origin::File, &wanted)?;
        for name in wanted.skip.into_iter().chain(wanted.text) {
            if !self.found.contains(&name) {
                self.found.push(name);
            }
        }
        for role in plan.roles.of.iter_mut().filter(|role| lacks_text && **role == Role::Text) {
            *role = Role::Field;
        }
        let vector = Vec::from_iter(plan.roles.vector.iter().map(|&at| &columns[at].name));
        if self.wanted.vector.is_none() {
            self.wanted.vector = match vector[..] {
                [first, .., last] => Some(format!("{first}:{last}")),
                _ => vector.first().map(|&name| name.clone()),
            };
        }
        plan.describe(&mut self.summary);
        Ok(plan)
    }

    fn fill(&mut self, record: Value, row: &mut Row) -> Result<(), String> {
        let Value::Object(fields) = record else {
            describe_plain(&mut self.summary);
            return match record {
                Value::Array(_) => row.push_value(&record),
                _ => Err("it is neither an object nor an array".into()),
            };
        };
        // An object's fields have no order, so `v2` comes before `v10`.
        let mut fields = Vec::from_iter(fields);
        fields.sort_by(|a, b| numbered(&a.0).cmp(&numbered(&b.0)));
        let column = |(name, value)| (Column::new(name, Shape::of(&value)), value);
        let (columns, values): (Vec<_>, _) = fields.into_iter().map(column).unzip();
        let plan = match self.last.take() {
            Some((last, plan)) if last == columns => plan,
            _ => self.plan(&columns)?,
        };
        plan.fill(&mut Fields(values), row)?;
        self.last = Some((columns, plan));
        self.has_texts |= row.text.is_some();
        Ok(())
    }

    /// Checks that what the user named was there at all.
    fn finish(&self) -> Result<(), Problem> {
        let Columns { text, skip, .. } = &self.wanted;
        if let Some(name) = skip.iter().chain(text).find(|name| !self.found.contains(name)) {
            refuse!("there is no column {name:?} in any row ({})", self.summary);
        } else if let Some(path) = text.as_ref().filter(|it| it.contains('.') && !self.has_texts) {
            refuse!("no row has a text in the field {path:?}");
        }
        Ok(())
    }
}

/// Counts down the bytes that are left for one record, so that an endless one is not taken into memory.
struct Limited<'a, R>(R, &'a Cell<usize>);

impl<R: Read> Read for Limited<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read(buffer)?;
        let too_long =
            || io::Error::other(format!("a row is longer than the limit of {MAX_RECORD} bytes"));
        self.1.set(self.1.get().checked_sub(count).ok_or_else(too_long)?);
        Ok(count)
    }
}

impl Json {
    fn scan_lines(&mut self, input: impl io::BufRead, out: &mut Out<'_>) -> Result<(), Problem> {
        for_each_line(input, |line, number| {
            let record = python_json::parse(line).or_else(|error| {
                let column = error.column();
                let near = line.get(column.saturating_sub(1)..).unwrap_or_default();
                let (advice, near) = (advice(&error, near), excerpt(near));
                refuse!("line {number}: it is not JSON, at column {column} near {near}{advice}")
            })?;
            out.give(Some(number), |row| self.records.fill(record, row))
        })
    }

    fn scan_document(&mut self, input: impl Read, out: &mut Out<'_>) -> Result<(), Problem> {
        let left = Cell::new(MAX_RECORD);
        let mut document = Deserializer::from_reader(BufReader::new(Limited(input, &left)));
        let mut give = |record| {
            left.set(MAX_RECORD);
            out.give(None, |row| self.records.fill(record, row))
        };
        let Framing::Array(path) = &self.framing else {
            return document.into_iter().try_for_each(|record| give(record.map_err(not_json)?));
        };
        let mut outcome = Ok(());
        let mut take = |record| {
            outcome = give(record);
            outcome.is_ok()
        };
        let parsed = Items { path, take: &mut take }.deserialize(&mut document);
        outcome?;
        parsed.and_then(|()| document.end()).map_err(not_json)
    }
}

impl Source for Json {
    fn scan(&mut self, input: &Input, out: &mut Out<'_>) -> Result<(), Problem> {
        match self.framing {
            Framing::Lines => {
                self.scan_lines(BufReader::with_capacity(BUFFER, self.text.bytes(input)?), out)?
            }
            _ => self.scan_document(bytes(input, self.text)?, out)?,
        }
        if out.count == 0 { Ok(()) } else { self.records.finish() }
    }

    fn describe(&self, summary: &mut Summary) {
        summary.join(&self.records.summary);
    }
}
