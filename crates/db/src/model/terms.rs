//! Terms: a metadata field and one of its values, as bytes that order like the values.
//!
//! ```text
//! name length: u8 | name | type: u8 | value
//! ```
//!
//! No term is a prefix of another, so more can follow one in a key. A nested field is named by its dotted path.

use serde_json::{Map, Number, Value};
use std::collections::BTreeSet;

pub(crate) const MAX_FIELD: usize = 255;
/// The index has only so many bytes of a string. It is part of the format.
pub(super) const CUT: usize = 256;

/// The type of a field that is there and has no plain value: an object, or an array of none.
const HOLLOW: u8 = 4;

/// What all terms of a field start with.
pub(super) fn root(field: &str) -> Vec<u8> {
    let mut root = Vec::with_capacity(field.len() + 32);
    root.push(field.len() as u8);
    root.extend_from_slice(field.as_bytes());
    root
}

/// What all terms of a field and a type start with.
pub(super) fn stem(field: &str, value: &Value) -> Vec<u8> {
    let mut stem = root(field);
    stem.push(match value {
        Value::Null => 0,
        Value::Bool(_) => 1,
        Value::Number(_) => 2,
        Value::String(_) => 3,
        Value::Array(_) | Value::Object(_) => HOLLOW,
    });
    stem
}

/// The term, with up to `most` bytes of a string.
pub(super) fn term(field: &str, value: &Value, most: usize) -> Vec<u8> {
    let mut term = stem(field, value);
    match value {
        Value::Bool(truth) => term.push(u8::from(*truth)),
        Value::Number(number) => push_number(&mut term, number),
        Value::String(text) => {
            push_escaped(&mut term, &text.as_bytes()[..text.len().min(most)]);
            term.extend([0, 0]);
        }
        _ => {}
    }
    term
}

pub(super) fn push_escaped(term: &mut Vec<u8>, text: &[u8]) {
    for part in text.split_inclusive(|&byte| byte == 0) {
        term.extend_from_slice(part);
        term.extend(part.ends_with(&[0]).then_some(0xff));
    }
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
        if !hidden && items.iter().any(is_plain) {
            items.iter().filter(|item| is_plain(item)).for_each(|item| (self.visit)(path, item));
        } else if !hidden {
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

/// A row's terms. Unless the index is `deep`, it has only the plain values of top-level fields, as format 1 had.
pub(crate) fn of(metadata: &Value, deep: bool) -> BTreeSet<Vec<u8>> {
    let mut terms = BTreeSet::new();
    walk(metadata, &|_| deep, &mut |path, value| {
        terms.extend((deep || is_plain(value)).then(|| term(path, value, CUT)))
    });
    terms
}
