//! Terms: a metadata field and one of its values, as bytes that order like the values.
//!
//! ```text
//! name length: u8 | name | type: u8 | value
//! ```
//!
//! No term is a prefix of another, so more can follow one in a key.

use serde_json::{Number, Value};
use std::collections::BTreeSet;

pub(crate) const MAX_FIELD: usize = 255;
/// The longest string in a filter. A stored one is cut to a byte more, which still compares
/// correctly with any of them.
/// It is part of the format.
pub(crate) const MAX_OPERAND: usize = 255;

/// What all terms of a field and a type start with, or nothing for an array or an object.
pub(crate) fn stem(field: &str, value: &Value) -> Option<Vec<u8>> {
    let tag = match value {
        Value::Null => 0,
        Value::Bool(_) => 1,
        Value::Number(_) => 2,
        Value::String(_) => 3,
        Value::Array(_) | Value::Object(_) => return None,
    };
    Some([&[field.len() as u8], field.as_bytes(), &[tag]].concat())
}

pub(crate) fn term(field: &str, value: &Value) -> Option<Vec<u8>> {
    let mut term = stem(field, value)?;
    match value {
        Value::Bool(truth) => term.push(u8::from(*truth)),
        Value::Number(number) => push_number(&mut term, number),
        Value::String(text) => {
            for &byte in text.as_bytes().iter().take(MAX_OPERAND + 1) {
                term.extend_from_slice(&[byte, 0xff][..1 + usize::from(byte == 0)]);
            }
            term.extend([0, 0]);
        }
        _ => {}
    }
    Some(term)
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

/// The terms of a row's top-level fields. An array gives one for each of its plain items.
pub(crate) fn of(metadata: &Value) -> BTreeSet<Vec<u8>> {
    let mut terms = BTreeSet::new();
    for (field, value) in metadata.as_object().into_iter().flatten() {
        let items = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
        terms.extend(items.iter().filter_map(|item| term(field, item)));
    }
    terms
}
