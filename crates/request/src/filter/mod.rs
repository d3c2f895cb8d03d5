//! Conditions on a row's metadata, id and text.

mod compile;
mod condition;
mod path;
pub mod terms;
mod time;
mod tokenizer;

pub use condition::{Condition, Subject, TextTest, Wanted, WantedIds, WantedText};
pub use path::{Path, PathTest, Step};
pub use time::{instant_of, time_at};

use crate::binary::Json;
use crate::error::{Error, Result};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::sync::Arc;

/// Stands for the row's id where a field's name would.
pub(crate) const ID: &str = "$id";

/// A condition on a row's metadata, id and text.
///
/// `{"lang": "en"}` tests equality. `{"year": {"$gte": 2020}}` uses one or more of `$eq`, `$ne`,
/// `$gt`, `$gte`, `$lt`, `$lte`, `$in`, `$nin`, `$prefix`, `$contains` (a substring), `$exists`, `$empty`
/// (missing, null, `""` or `[]`) and `$not`. In place of a field, `$id` names the row's id.
/// Several fields must all hold. `$and` and `$or` take lists of conditions, and `$not` takes one.
///
/// `{"$text": {"$phrase": "no such file"}}` tests the row's text. `$phrase` wants those words in that order, `$all`
/// and `$any` want them anywhere, and `$contains` wants that very substring. Each takes up to 4,096 bytes.
///
/// `{"$vector": "image"}` wants the row to have that vector, and `{"$at_least": {"count": 2, "of": [...]}}` wants so many
/// conditions to hold. `$path` tests the values at an exact path, as the manual's page on queries says.
///
/// `a.b` names the field `b` inside `a`, unless the row has a field of that very name. `{"$hidden": "a.b"}` finds the rows
/// that have both. Values of different types are never equal or ordered. Strings that spell a time in ISO 8601 compare as instants, and a date as a bound is its
/// whole day. An array passes if any of its items does. `$ne` and `$nin` pass exactly the rows that `$eq` and `$in`
/// fail, so also those without the field.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(into = "Json<Value>", try_from = "Json<Value>")]
pub struct Filter(Arc<(Condition, Value)>);

impl Filter {
    /// Compiles a condition. It may nest 16 deep and have 10,000 parts, with strings of up to 65,536 bytes.
    /// A list of ids is one part, however long.
    pub fn new(condition: &Value) -> Result<Self> {
        Ok(Self(Arc::new((compiled(condition)?, condition.clone()))))
    }

    #[doc(hidden)]
    pub fn condition(&self) -> &Condition {
        &self.0.0
    }

    /// What passes both, for use in this process. The limits are those of each.
    #[doc(hidden)]
    pub fn and(&self, other: &Self) -> Self {
        let both = Condition::All(vec![self.condition().clone(), other.condition().clone()]);
        Self(Arc::new((both, serde_json::json!({"$and": [self.0.1, other.0.1]}))))
    }
}

impl PartialEq for Filter {
    fn eq(&self, other: &Self) -> bool {
        self.condition() == other.condition()
    }
}

#[doc(hidden)]
impl TryFrom<Json<Value>> for Filter {
    type Error = Error;

    fn try_from(Json(condition): Json<Value>) -> Result<Self> {
        Ok(Self(Arc::new((compiled(&condition)?, condition))))
    }
}

#[doc(hidden)]
impl From<Filter> for Json<Value> {
    fn from(filter: Filter) -> Self {
        Self(filter.0.1.clone())
    }
}

fn compiled(condition: &Value) -> Result<Condition> {
    compile::compile(condition).map_err(|problem| Error::invalid(format!("bad filter: {problem}")))
}

/// Checks the name of a field that an `argument` is about.
pub(crate) fn check_field(argument: &str, field: &str) -> Result<()> {
    if (1..=terms::MAX_FIELD).contains(&field.len()) && !field.starts_with('$') {
        return Ok(());
    }
    Err(Error::invalid(format!(
        "{argument} names a field of the metadata: 1 to {} bytes that do not start with $",
        terms::MAX_FIELD
    )))
}
