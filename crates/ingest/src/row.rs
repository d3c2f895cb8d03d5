//! The row that every source gives.

use crate::numbers;
use serde_json::Value;
use std::collections::BTreeMap;

/// The start of `text`, quoted, for a message.
pub(crate) fn excerpt(text: &str) -> String {
    let shown: String = text.chars().take(40).collect();
    format!("{shown:?}{}", if shown.len() < text.len() { "..." } else { "" })
}

/// The start of a value's JSON, for a message.
pub(crate) fn shown(value: &Value) -> String {
    value.to_string().chars().take(40).collect()
}

/// A row's id in its source.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum RowId {
    /// An integer below 2^63.
    Number(u64),
    /// A string.
    Text(String),
}

impl RowId {
    pub(crate) fn of(id: Value) -> Result<Self, String> {
        // A column of integers becomes floats wherever it has had a gap.
        let whole = id.as_f64().filter(|id| id.fract() == 0.0 && id.abs() < 9e15);
        match (id.as_i64().or(whole.map(|id| id as i64)), id) {
            (_, Value::String(text)) => Ok(Self::Text(text)),
            (Some(number @ 0..), _) => Ok(Self::Number(number as u64)),
            (_, Value::Null) => Err("the id is missing: give every row one".into()),
            // MongoDB exports its ids so.
            (_, ref id) if let Some(text) = id["$oid"].as_str() => Ok(Self::Text(text.into())),
            (_, id) => Err(format!(
                "the id {} is no string, nor an integer from 0 to 2^63 - 1",
                shown(&id)
            )),
        }
    }
}

impl From<RowId> for Value {
    fn from(id: RowId) -> Self {
        match id {
            RowId::Number(id) => id.into(),
            RowId::Text(id) => id.into(),
        }
    }
}

/// A row of a file or a frame.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Row {
    /// Its id, if the source has ids.
    pub id: Option<RowId>,
    /// Its vector that has no name.
    pub vector: Vec<f32>,
    /// `vector` is empty by intent.
    pub lacks_vector: bool,
    /// The named vectors that it has.
    pub vectors: BTreeMap<String, Vec<f32>>,
    /// The vector before it was rounded to 32 bits, if that was asked for. Lists of neighbours need it.
    pub unrounded: Option<Vec<f64>>,
    /// An object, or null.
    pub metadata: Value,
    /// Its text, if it has one.
    pub text: Option<String>,
}

impl Row {
    /// Appends to the vector.
    pub fn extend<T: Copy + Into<f64>>(&mut self, numbers: impl Iterator<Item = T> + Clone) {
        if let Some(unrounded) = &mut self.unrounded {
            unrounded.extend(numbers.clone().map(T::into));
        }
        self.vector.extend(numbers.map(|number| number.into() as f32));
    }

    /// Appends one number to the vector.
    pub fn push(&mut self, number: f64) {
        self.extend(std::iter::once(number));
    }

    /// Appends a number, a list of numbers, or the text of either.
    pub fn push_value(&mut self, value: &Value) -> Result<(), String> {
        let not_a_number = |item: String| format!("{item} is not a number");
        match value {
            Value::Null => return Err("the vector is missing: leave such rows out".into()),
            Value::Number(number) => self.extend(number.as_f64().into_iter()),
            Value::Array(items) => {
                for item in items {
                    let number = item.as_f64().or_else(|| item.as_str()?.parse().ok());
                    self.push(number.ok_or_else(|| match item {
                        Value::Null => "the vector has a gap or a NaN: leave such rows out".into(),
                        Value::Array(_) => "it is a list of lists: give each vector a row".into(),
                        other => not_a_number(shown(other)),
                    })?);
                }
            }
            Value::String(text) if let Ok(number) = text.parse() => self.push(number),
            Value::String(text)
                if let Some(items) = numbers::list(text).or_else(|| numbers::bare_list(text)) =>
            {
                for item in items {
                    self.push(numbers::number(item).ok_or_else(|| not_a_number(excerpt(item)))?);
                }
            }
            other => return Err(format!("{} is not a list of numbers", shown(other))),
        }
        Ok(())
    }

    /// Empties it, and keeps its buffers.
    pub fn clear(&mut self) {
        self.id = None;
        self.vector.clear();
        self.lacks_vector = false;
        self.vectors.clear();
        if let Some(unrounded) = &mut self.unrounded {
            unrounded.clear();
        }
        self.metadata = Value::Null;
        self.text = None;
    }
}
