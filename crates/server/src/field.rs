//! Reading a request's JSON so that each error names its field.
//!
//! Qdrant's unions have no tags, and a derived reader could only say that no variant fits.

use crate::failure::{Failure, Result};
use hyper::StatusCode;
use serde_json::{Map, Value};
use std::fmt::{self, Display};

#[derive(Clone, Copy)]
enum Step<'a> {
    Key(&'a str),
    Index(usize),
}

/// A part of a body. One that is missing is null.
#[derive(Clone, Copy)]
pub(crate) struct Field<'a> {
    pub value: &'a Value,
    parent: Option<(&'a Field<'a>, Step<'a>)>,
}

impl Display for Field<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.parent {
            None => f.write_str("body"),
            Some((Field { parent: None, .. }, Step::Key(key))) => write!(f, "{key:.100}"),
            Some((parent, Step::Key(key))) => write!(f, "{parent}.{key:.100}"),
            Some((parent, Step::Index(index))) => write!(f, "{parent}[{index}]"),
        }
    }
}

impl<'a> Field<'a> {
    pub fn root(value: &'a Value) -> Self {
        Self { value, parent: None }
    }

    pub fn at<'b>(&'b self, key: &'b str) -> Field<'b> {
        Field { value: &self.value[key], parent: Some((self, Step::Key(key))) }
    }

    pub fn is_given(&self) -> bool {
        !self.value.is_null()
    }

    pub fn has(&self, key: &str) -> bool {
        self.at(key).is_given()
    }

    /// What `read` makes of it, if it is given.
    pub fn maybe<T>(&self, read: impl FnOnce(&Self) -> Result<T>) -> Result<Option<T>> {
        self.is_given().then(|| read(self)).transpose()
    }

    /// It is not of the type that is `expected`.
    pub fn is_not(&self, expected: &str) -> Failure {
        let problem = if self.is_given() { "must be" } else { "is missing, and must be" };
        Failure::new(
            StatusCode::BAD_REQUEST,
            format!("Format error in JSON body: {self} {problem} {expected}"),
        )
    }

    /// It has the right type, and a value that is not allowed.
    pub fn invalid(&self, problem: impl Display) -> Failure {
        let message = format!("Validation error in JSON body: [{self}: {problem}]");
        Failure::new(StatusCode::UNPROCESSABLE_ENTITY, message)
    }

    /// It does not suit the collection.
    pub fn wrong(&self, problem: impl Display) -> Failure {
        Failure::wrong(format_args!("{problem} (at {self})"))
    }

    /// Names this field in the database's refusal of its value.
    pub fn blame(&self, error: calicodb::Error) -> Failure {
        if error.kind() == calicodb::ErrorKind::Invalid { self.wrong(error) } else { error.into() }
    }

    pub fn not_served(&self) -> Failure {
        Failure::new(StatusCode::BAD_REQUEST, format!("Not served: Calico does not support {self}"))
    }

    pub fn object(&self) -> Result<&'a Map<String, Value>> {
        self.value.as_object().ok_or_else(|| self.is_not("an object"))
    }

    /// Checks that it is an object with no other fields than these, which are apart by spaces. Any other might be meant
    /// to change the result.
    pub fn only(&self, known: &str) -> Result<()> {
        let is_unknown = |(key, value): &(&String, &Value)| {
            !value.is_null() && !known.split(' ').any(|it| it == *key)
        };
        self.object()?
            .iter()
            .find(is_unknown)
            .map_or(Ok(()), |(key, _)| Err(self.at(key).not_served()))
    }

    pub fn entries(&self) -> Result<impl Iterator<Item = (&str, Field<'_>)>> {
        Ok(self.object()?.keys().map(|key| (&**key, self.at(key))))
    }

    pub fn items(&self) -> Result<impl ExactSizeIterator<Item = Field<'_>>> {
        let items = self.value.as_array().ok_or_else(|| self.is_not("an array"))?;
        Ok(items
            .iter()
            .enumerate()
            .map(|(at, value)| Field { value, parent: Some((self, Step::Index(at))) }))
    }

    /// What `read` makes of each item of an array.
    pub fn list<T>(&self, mut read: impl FnMut(&Field<'_>) -> Result<T>) -> Result<Vec<T>> {
        self.items()?.map(|item| read(&item)).collect()
    }

    /// The same, but one item may stand alone, and none may be missing.
    pub fn some<T>(&self, mut read: impl FnMut(&Field<'_>) -> Result<T>) -> Result<Vec<T>> {
        match self.value {
            Value::Null => Ok(Vec::new()),
            Value::Array(_) => self.list(read),
            _ => Ok(vec![read(self)?]),
        }
    }

    pub fn text(&self) -> Result<&'a str> {
        self.value.as_str().ok_or_else(|| self.is_not("a string"))
    }

    pub fn string(&self) -> Result<String> {
        self.text().map(str::to_owned)
    }

    /// One of some words, which are apart by spaces.
    pub fn word(&self, words: &str) -> Result<&'a str> {
        let known = self.value.as_str().filter(|word| words.split(' ').any(|it| it == *word));
        known.ok_or_else(|| self.is_not(&format!("one of: {words}")))
    }

    pub fn truth(&self) -> Result<bool> {
        self.value.as_bool().ok_or_else(|| self.is_not("true or false"))
    }

    pub fn float(&self) -> Result<f32> {
        Ok(self.value.as_f64().ok_or_else(|| self.is_not("a number"))? as f32)
    }

    pub fn floats(&self) -> Result<Vec<f32>> {
        let mut floats = Vec::with_capacity(self.items()?.len());
        self.items()?.try_for_each(|item| item.float().map(|float| floats.push(float)))?;
        Ok(floats)
    }

    /// An integer from `least` on.
    pub fn count(&self, least: usize) -> Result<usize> {
        match self.value.as_u64().and_then(|count| usize::try_from(count).ok()) {
            Some(count) if count >= least => Ok(count),
            Some(count) => {
                Err(self.invalid(format_args!("value {count} invalid, must be {least} or larger")))
            }
            None => Err(self.is_not("an integer from 0 on")),
        }
    }

    /// The same, or the `default` if it is not given.
    pub fn count_or(&self, least: usize, default: usize) -> Result<usize> {
        Ok(self.maybe(|it| it.count(least))?.unwrap_or(default))
    }

    /// One of the database's own types.
    pub fn decoded<T: serde::de::DeserializeOwned>(&self) -> Result<T> {
        serde_path_to_error::deserialize(self.value).map_err(|error| {
            let message =
                format!("Format error in JSON body: {self}.{}: {}", error.path(), error.inner());
            Failure::new(StatusCode::BAD_REQUEST, message)
        })
    }
}
