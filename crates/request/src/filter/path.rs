//! Tests of the values at an exact path in the metadata. No index decides them, so they read the row's record.

use super::condition::Condition;
use super::tokenizer::Words;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

/// The name under which a [`Condition`] is given one value.
pub(super) const VALUE: &str = "value";

/// One step into a value. In JSON it is a string, a number or null.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Step {
    /// To a field of an object.
    Key(String),
    /// To an item of an array.
    Index(usize),
    /// To every item of an array.
    Each,
}

/// Unlike a dotted name, it goes into an array only where it says so.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Path(pub Vec<Step>);

fn items_of(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}

impl Path {
    fn values<'v>(&self, root: &'v Value) -> Vec<&'v Value> {
        self.0.iter().fold(vec![root], |values, step| match step {
            Step::Key(key) => values.iter().filter_map(|value| value.get(key)).collect(),
            Step::Index(at) => values.iter().filter_map(|value| value.get(at)).collect(),
            Step::Each => values.iter().filter_map(|value| value.as_array()).flatten().collect(),
        })
    }

    /// The values that it leads to, with the items of an array in its place.
    pub fn items<'v>(&self, root: &'v Value) -> Vec<&'v Value> {
        self.values(root).into_iter().flat_map(items_of).collect()
    }
}

/// What is asked of the values at a path, or of their items.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[allow(missing_docs, reason = "the names say it")]
pub enum PathTest {
    /// An item is one of these, and of its very type: 1 is not 1.0.
    Is(Vec<Value>),
    /// An item is none of these, nor null.
    IsNot(Vec<Value>),
    /// An item passes, as the only field of a row.
    Passes(Box<Condition>),
    /// The length of a value passes. Null and a missing value have 0, and any other that is no array has 1.
    Count(Box<Condition>),
    /// An object in an array passes, as if it were a row's metadata.
    Item(Box<Condition>),
    /// A string has all of these words.
    All(Words),
    Any(Words),
    Phrase(Words),
    /// Every value is null or `[]`.
    Blank,
    Null,
    Float,
}

impl PathTest {
    pub(super) fn holds(&self, path: &Path, metadata: &Value) -> bool {
        let values = path.values(metadata);
        let mut items = values.iter().copied().flat_map(items_of);
        let takes = |condition: &Condition, fields: &Value| condition.holds(&(None, fields));
        let mut texts = items.clone().filter_map(Value::as_str);
        match self {
            Self::Is(listed) => items.any(|item| listed.contains(item)),
            Self::IsNot(listed) => items.any(|item| !item.is_null() && !listed.contains(item)),
            Self::Passes(test) => items.any(|item| {
                !item.is_array() && !item.is_object() && takes(test, &json!({VALUE: item}))
            }),
            Self::Count(test) => {
                let len = |value: &&Value| if value.is_null() { 0 } else { items_of(value).len() };
                let mut lens = values.iter().map(len).chain(values.is_empty().then_some(0));
                lens.any(|len| takes(test, &json!({VALUE: len})))
            }
            Self::Item(test) => {
                let mut inside = values.iter().filter_map(|value| value.as_array()).flatten();
                inside.any(|item| item.is_object() && takes(test, item))
            }
            Self::All(words) | Self::Phrase(words) if words.wanted.is_empty() => false,
            Self::All(words) => texts.any(|text| words.count_in(text) == words.wanted.len()),
            Self::Any(words) => texts.any(|text| words.count_in(text) > 0),
            Self::Phrase(words) => texts.any(|text| words.is_phrase_in(text)),
            Self::Blank => values.iter().all(|value| value.is_null() || items_of(value).is_empty()),
            Self::Null => items.any(Value::is_null),
            Self::Float => items.any(Value::is_f64),
        }
    }

    /// About the memory that it takes, if each part takes so much.
    pub(super) fn footprint(&self, part: usize) -> usize {
        match self {
            Self::Is(listed) | Self::IsNot(listed) => {
                listed.iter().map(|value| part + 2 * value.as_str().map_or(0, str::len)).sum()
            }
            Self::Passes(test) | Self::Count(test) | Self::Item(test) => test.footprint(),
            Self::All(words) | Self::Any(words) | Self::Phrase(words) => {
                words.wanted.iter().map(|word| part + 2 * word.len()).sum()
            }
            Self::Blank | Self::Null | Self::Float => 0,
        }
    }
}
