//! Finding the array of records in a JSON document, and going through it, without holding the document in memory.

use crate::Columns;
use crate::columns::{TEXT, marks_optional_vectors};
use crate::guess::names_ids;
use serde::de::{self, Deserialize, DeserializeSeed, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::Value;
use std::fmt;

/// A value's outline: an object's fields, and an array's first item. It is small however long the arrays are.
pub(super) enum Form {
    Number,
    /// A string, a truth value or null.
    Plain,
    Object(Vec<(String, Form)>),
    Array(Option<Box<Form>>),
}

impl Form {
    /// The path and the first item of each array that is inside nothing but objects.
    fn arrays(&self) -> Vec<(Vec<String>, Option<&Self>)> {
        match self {
            Self::Array(first) => vec![(Vec::new(), first.as_deref())],
            Self::Object(fields) => {
                let mut all = Vec::new();
                for (key, form) in fields {
                    for (mut path, first) in form.arrays() {
                        path.insert(0, key.clone());
                        all.push((path, first));
                    }
                }
                all
            }
            Self::Number | Self::Plain => Vec::new(),
        }
    }

    /// The keys that lead to the records, if this is an object that only wraps them and is no record itself.
    pub fn path_to_records(&self, wanted: &Columns) -> Option<Vec<String>> {
        let Self::Object(fields) = self else { return None };
        let path_start = wanted.vector.as_ref().and_then(|path| path.split_once('.'));
        if path_start.is_some_and(|(outer, _)| fields.iter().any(|(key, _)| key == outer)) {
            return None;
        }
        // A record without a vector may have just one array, somewhere in its metadata.
        let has = |test: fn(&str) -> bool| fields.iter().any(|(key, _)| test(key));
        if has(marks_optional_vectors)
            || wanted.may_lack_vectors() && has(|key| names_ids(key) || key == TEXT)
        {
            return None;
        }
        let mut arrays = self.arrays();
        let is_bare = arrays.len() == 1 && !has(names_ids);
        if !is_bare {
            // Beside an array of vectors, any other array could be their ids. Records have their own.
            arrays.retain(|(_, first)| !matches!(first, None | Some(Self::Plain)));
            // Deeper ones describe the records, as the schema that pandas writes does.
            let least = arrays.iter().map(|(path, _)| path.len()).min()?;
            arrays.retain(|(path, _)| path.len() == least);
        }
        match <[_; 1]>::try_from(arrays).ok()? {
            [(path, Some(Self::Object(_)))] => Some(path),
            [(path, None | Some(Self::Array(_)))] if is_bare => Some(path),
            _ => None,
        }
    }
}

impl<'de> Deserialize<'de> for Form {
    fn deserialize<D: de::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self::Plain)
    }
}

macro_rules! visit {
    ($form:ident: $($method:ident($($kind:ty)?)),*) => {$(
        fn $method<E>(self $(, _: $kind)?) -> Result<Self, E> {
            Ok(Self::$form)
        }
    )*};
}

impl<'de> Visitor<'de> for Form {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    visit!(Number: visit_i64(i64), visit_u64(u64), visit_f64(f64));
    visit!(Plain: visit_unit(), visit_bool(bool), visit_str(&str));

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Self, A::Error> {
        let first = items.next_element()?;
        while items.next_element::<IgnoredAny>()?.is_some() {}
        Ok(Self::Array(first))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut fields: A) -> Result<Self, A::Error> {
        let entries = std::iter::from_fn(|| fields.next_entry().transpose());
        entries.collect::<Result<_, _>>().map(Self::Object)
    }
}

/// Streams an array's items to `take`, which says whether to go on. The keys of `path` lead to the array.
pub(super) struct Items<'a> {
    pub path: &'a [String],
    pub take: &'a mut dyn FnMut(Value) -> bool,
}

impl<'de> DeserializeSeed<'de> for Items<'_> {
    type Value = ();

    fn deserialize<D: de::Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Items<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an array of rows")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        while let Some(item) = items.next_element()? {
            if !(self.take)(item) {
                return Err(de::Error::custom("reading was stopped"));
            }
        }
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut fields: A) -> Result<(), A::Error> {
        while let Some(key) = fields.next_key::<String>()? {
            if self.path.first() == Some(&key) {
                fields.next_value_seed(Items { path: &self.path[1..], take: &mut *self.take })?;
            } else {
                fields.next_value::<IgnoredAny>()?;
            }
        }
        Ok(())
    }
}
