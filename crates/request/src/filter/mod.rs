//! Conditions on a row's metadata and id.

mod compile;
mod condition;
pub mod terms;
mod time;

pub use condition::{Condition, Wanted, WantedIds};

use crate::error::{Error, Result};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::sync::Arc;

/// A condition on a row's metadata and id.
///
/// `{"lang": "en"}` tests equality. `{"year": {"$gte": 2020}}` uses one or more of `$eq`, `$ne`,
/// `$gt`, `$gte`, `$lt`, `$lte`, `$in`, `$nin`, `$prefix`, `$contains` (a substring), `$exists`, `$empty`
/// (missing, null, `""` or `[]`) and `$not`. In place of a field, `$id` names the row's id.
/// Several fields must all hold. `$and` and `$or` take lists of conditions, and `$not` takes one.
///
/// `a.b` names the field `b` inside `a`, unless the row has a field of that very name. Values of different types are
/// never equal or ordered. Strings that spell a time in ISO 8601 compare as instants, and a date as a bound is its
/// whole day. An array passes if any of its items does. `$ne` and `$nin` pass exactly the rows that `$eq` and `$in`
/// fail, so also those without the field.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(into = "Value", try_from = "Value")]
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
}

impl PartialEq for Filter {
    fn eq(&self, other: &Self) -> bool {
        self.condition() == other.condition()
    }
}

impl TryFrom<Value> for Filter {
    type Error = Error;

    fn try_from(condition: Value) -> Result<Self> {
        Ok(Self(Arc::new((compiled(&condition)?, condition))))
    }
}

impl From<Filter> for Value {
    fn from(filter: Filter) -> Self {
        filter.0.1.clone()
    }
}

fn compiled(condition: &Value) -> Result<Condition> {
    compile::compile(condition).map_err(|problem| Error::invalid(format!("bad filter: {problem}")))
}
