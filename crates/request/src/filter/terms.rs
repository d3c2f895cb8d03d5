//! Terms: a metadata field and one of its values, as bytes that order like the values.
//!
//! ```text
//! name length: u8 | name | type: u8 | value
//! ```
//!
//! No term is a prefix of another, so more can follow one in a key. A nested field is named by its dotted path.
//! A string that spells a time has two terms, of types of their own: its spelling and its instant.

use super::time;
use crate::metadata::{expiry_of, parse_metadata};
use serde_json::{Map, Number, Value};
use std::collections::BTreeSet;

pub(crate) const MAX_FIELD: usize = 255;
/// The index has only so many bytes of a string. It is part of the format.
pub(super) const CUT: usize = 256;
/// A field that every row has by itself: the dotted names of its nested fields that a top-level one hides.
pub(super) const HIDDEN: &str = "$hidden";

const TRUTH: u8 = 1;
pub(super) const NUMBER: u8 = 2;
pub(super) const STRING: u8 = 3;
/// The type of a field that is there and has no plain value: an object, or an array of none.
const HOLLOW: u8 = 4;
pub(crate) const SPELLING: u8 = 5;
pub(crate) const INSTANT: u8 = 6;
/// The type of a row's expiry. Its field is one that no filter can name.
const EXPIRY: u8 = 7;
/// The types by which rows are ordered, and those whose values are counted.
pub(crate) const ORDERED: [u8; 4] = [TRUTH, NUMBER, STRING, INSTANT];
const COUNTED: [u8; 4] = [TRUTH, NUMBER, STRING, SPELLING];

/// What all terms of a field start with.
pub(super) fn root(field: &str) -> Vec<u8> {
    let mut root = Vec::with_capacity(field.len() + 32);
    root.push(field.len() as u8);
    root.extend_from_slice(field.as_bytes());
    root
}

/// What all terms of a field and a type start with.
pub(crate) fn stem(field: &str, kind: u8) -> Vec<u8> {
    let mut stem = root(field);
    stem.push(kind);
    stem
}

/// The stem that a term starts with.
pub fn stem_of(term: &[u8]) -> &[u8] {
    let len = term.first().map_or(0, |&name| usize::from(name) + 2);
    &term[..len.min(term.len())]
}

/// The term that equal values have, with up to `most` bytes of a string.
pub(super) fn term(field: &str, value: &Value, most: usize) -> Vec<u8> {
    match value {
        Value::Null => stem(field, 0),
        Value::Bool(truth) => [&stem(field, TRUTH)[..], &[u8::from(*truth)]].concat(),
        Value::Number(number) => {
            let mut term = stem(field, NUMBER);
            push_number(&mut term, number);
            term
        }
        Value::String(text) => match time::parse(text) {
            Some(span) => instant(field, span.first),
            None => string(field, STRING, &text.as_bytes()[..text.len().min(most)]),
        },
        Value::Array(_) | Value::Object(_) => stem(field, HOLLOW),
    }
}

/// That term, and for a time also that of its spelling.
pub(super) fn all_of(field: &str, value: &Value, most: usize) -> impl Iterator<Item = Vec<u8>> {
    let term = term(field, value, most);
    let time = value.as_str().filter(|_| term[field.len() + 1] == INSTANT);
    [Some(term), time.map(|text| string(field, SPELLING, text.as_bytes()))].into_iter().flatten()
}

pub(super) fn string(field: &str, kind: u8, text: &[u8]) -> Vec<u8> {
    let mut term = stem(field, kind);
    for part in text.split_inclusive(|&byte| byte == 0) {
        term.extend_from_slice(part);
        term.extend(part.ends_with(&[0]).then_some(0xff));
    }
    term.extend([0, 0]);
    term
}

/// Nine bytes hold the nanoseconds of ten thousand years either way.
pub(super) fn instant(field: &str, nanoseconds: i128) -> Vec<u8> {
    [&stem(field, INSTANT), &(nanoseconds + (1 << 71)).to_be_bytes()[7..]].concat()
}

/// The nearest float and then what it misses, so that 1 equals 1.0 and large integers stay apart.
fn push_number(term: &mut Vec<u8>, number: &Number) {
    let float = number.as_f64().unwrap_or_default() + 0.0;
    // No wider integers, which serde_json has only with a feature that another build may lack.
    let integer = number.as_i64().map(i128::from).or(number.as_u64().map(i128::from));
    let rest = integer.map_or(0, |integer| integer - float as i128);
    let bits = float.to_bits();
    term.extend((if float < 0.0 { !bits } else { bits | 1 << 63 }).to_be_bytes());
    term.extend(((rest + 0x8000) as u16).to_be_bytes());
}

pub(super) fn is_plain(value: &Value) -> bool {
    !value.is_array() && !value.is_object()
}

/// Goes through a row's fields.
struct Walk<'a> {
    top: &'a Map<String, Value>,
    /// Whether to look inside the objects at a path.
    enters: &'a dyn Fn(&str) -> bool,
    visit: &'a mut dyn FnMut(&str, &Value),
}

impl Walk<'_> {
    fn field(&mut self, path: &str, value: &Value, hidden: bool) {
        let items = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
        if hidden {
            (self.visit)(HIDDEN, &path.into());
        } else if items.iter().any(is_plain) {
            items.iter().filter(|item| is_plain(item)).for_each(|item| (self.visit)(path, item));
        } else {
            (self.visit)(path, value);
        }
        if (self.enters)(path) {
            for (name, inner) in items.iter().filter_map(Value::as_object).flatten() {
                let path = format!("{path}.{name}");
                if path.len() <= MAX_FIELD {
                    // A top-level field with a dot in its name comes before a nested one.
                    self.field(&path, inner, self.top.contains_key(&path));
                }
            }
        }
    }
}

/// Calls `visit` with each field's path and each of its plain values, or with the field itself if it has none.
pub(super) fn walk(
    metadata: &Value,
    enters: &dyn Fn(&str) -> bool,
    visit: &mut dyn FnMut(&str, &Value),
) {
    if let Some(top) = metadata.as_object() {
        let mut walk = Walk { top, enters, visit };
        top.iter().for_each(|(field, value)| walk.field(field, value, false));
    }
}

/// The terms of a row whose metadata is stored as these bytes, unless those are malformed.
pub fn of(stored: &[u8]) -> Option<BTreeSet<Vec<u8>>> {
    let mut terms = BTreeSet::from_iter(expiry_of(stored).map(expiry));
    let metadata = parse_metadata(stored)?;
    walk(&metadata, &|_| true, &mut |path, value| terms.extend(all_of(path, value, CUT)));
    Some(terms)
}

/// The term of the rows that expire at that millisecond.
pub fn expiry(millis: u64) -> Vec<u8> {
    [&stem("$expires", EXPIRY)[..], &millis.to_be_bytes()].concat()
}

/// The millisecond of such a term.
pub fn expiry_in(term: &[u8]) -> Option<u64> {
    term.last_chunk().filter(|_| kind_of(term) == EXPIRY).map(|&it| u64::from_be_bytes(it))
}

pub(crate) fn kind_of(term: &[u8]) -> u8 {
    stem_of(term).last().copied().unwrap_or_default()
}

/// Calls `visit` with each value of one field, or with the field itself if it has none.
pub(super) fn walk_field(metadata: &Value, field: &str, mut visit: impl FnMut(&Value)) {
    let enters = |path: &str| {
        field == HIDDEN || field.strip_prefix(path).is_some_and(|rest| rest.starts_with('.'))
    };
    walk(metadata, &enters, &mut |path, value| {
        if path == field {
            visit(value);
        }
    });
}

/// The booleans, numbers and strings in a field.
pub fn values(metadata: &Value, field: &str) -> Vec<Value> {
    let mut values = Vec::new();
    walk_field(metadata, field, |value| {
        if is_plain(value) && !value.is_null() {
            values.push(value.clone());
        }
    });
    values
}

/// The term that equal values have, with all of a string.
pub fn whole(field: &str, value: &Value) -> Vec<u8> {
    term(field, value, usize::MAX)
}

/// The same, but that of a time is its spelling's. [`value_of`] gives the value back.
pub fn spelled(field: &str, value: &Value) -> Vec<u8> {
    all_of(field, value, usize::MAX).last().unwrap_or_default()
}

/// What those terms of a field start with, in order.
pub fn spelled_stems(field: &str) -> [Vec<u8>; 4] {
    COUNTED.map(|kind| stem(field, kind))
}

/// Whether it is that of a string so long that the index may have only its start.
pub fn is_long(term: &[u8]) -> bool {
    term.len() >= stem_of(term).len() + CUT + 2
}

/// The value of a term that [`spelled`] gave. A whole number is an integer.
pub fn value_of(term: &[u8]) -> Value {
    let bytes = &term[stem_of(term).len()..];
    match (kind_of(term), bytes.split_first_chunk()) {
        (TRUTH, _) => (bytes == [1]).into(),
        (NUMBER, Some((&bits, &[high, low]))) => {
            let bits = u64::from_be_bytes(bits);
            let float = f64::from_bits(if bits >> 63 == 1 { bits ^ 1 << 63 } else { !bits });
            let rest = i128::from(u16::from_be_bytes([high, low])) - 0x8000;
            let integer = (float.fract() == 0.0).then(|| (float as i128).saturating_add(rest));
            let signed = integer.and_then(|it| i64::try_from(it).ok()).map(Value::from);
            let unsigned = || integer.and_then(|it| u64::try_from(it).ok()).map(Value::from);
            signed.or_else(unsigned).unwrap_or(float.into())
        }
        _ => {
            let escaped = &bytes[..bytes.len().saturating_sub(2)];
            let text = Vec::from_iter(escaped.iter().copied().filter(|&byte| byte != 0xff));
            String::from_utf8_lossy(&text).into()
        }
    }
}

/// The first of a row's `terms` that is of this field.
pub fn first_of<'t>(terms: &'t BTreeSet<Vec<u8>>, field: &str) -> Option<&'t [u8]> {
    let root = root(field);
    terms.iter().find(|term| term.starts_with(&root)).map(Vec::as_slice)
}
