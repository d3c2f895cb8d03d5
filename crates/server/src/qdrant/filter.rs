//! Qdrant's filters as the database's.
//!
//! An ordinary test uses the index, but follows a dotted name into arrays, and takes 1 for 1.0 and a time for its other
//! spellings. Where that could pass more than Qdrant does, a `$path` beside it decides.

use super::space::Space;
use super::{path, tokenizer};
use crate::failure::{Failure, Result};
use crate::field::Field;
use calico_request::filter::{Path, Step, instant_of};
use calicodb::{Filter, Id};
use serde_json::{Map, Value, json};

/// Null if there is none.
pub(super) fn read(space: &Space, filter: &Field<'_>) -> Result<Value> {
    let condition =
        filter.maybe(|it| Reader { space, is_nested: false }.filter(it))?.unwrap_or_default();
    compiled(&condition).map_err(|failure| filter.wrong(failure.message))?;
    Ok(condition)
}

pub(super) fn compiled(condition: &Value) -> Result<Option<Filter>> {
    Ok((!condition.is_null()).then(|| Filter::new(condition)).transpose()?)
}

/// What passes all of some conditions. Null stands for none, in and out.
pub(super) fn all(conditions: impl IntoIterator<Item = Value>) -> Value {
    let mut parts = Vec::new();
    for mut condition in conditions.into_iter().filter(|condition| !condition.is_null()) {
        match condition.get_mut("$and").map(Value::take) {
            Some(Value::Array(inner)) => parts.extend(inner),
            _ => parts.push(condition),
        }
    }
    if parts.len() > 1 { json!({"$and": parts}) } else { parts.pop().unwrap_or_default() }
}

/// For where a condition cannot be left out.
pub(super) fn or_every(condition: Value) -> Value {
    if condition.is_null() { json!({"$id": {"$exists": true}}) } else { condition }
}

pub(super) fn among<'i>(ids: impl IntoIterator<Item = &'i Id>) -> Value {
    json!({"$id": {"$in": Vec::from_iter(ids)}})
}

pub(super) fn not(condition: Value) -> Value {
    json!({"$not": condition})
}

fn at(path: &Path, mut test: Value) -> Value {
    test["at"] = json!(path);
    json!({"$path": test})
}

/// Whether the index lacks a value at `path`, since a key with dots in it hides that.
pub(super) fn is_hidden(space: &Space, path: &Path) -> Result<bool> {
    match path::indexed(path).filter(|_| path.0.len() > 1) {
        Some(field) => Ok(space.rows.count(&Filter::new(&json!({"$hidden": field}))?)? > 0),
        None => Ok(false),
    }
}

/// Some value at `path` passes `exact`. That implies the ordinary test `indexed`, and if it `is_same` also follows from it.
/// There is no `space` for the items of an array, which no index has.
fn test(
    space: Option<&Space>,
    path: &Path,
    indexed: Value,
    is_same: bool,
    exact: Value,
) -> Result<Value> {
    Ok(match path::indexed(path) {
        Some(field) if is_same && path::plain(path).is_some() => json!({field: indexed}),
        Some(field)
            if let Some(space) = space
                && !is_hidden(space, path)? =>
        {
            all([json!({field: indexed}), at(path, exact)])
        }
        _ => at(path, exact),
    })
}

/// Some value at `path` is one of these.
pub(super) fn one_of(space: Option<&Space>, path: &Path, values: Vec<Value>) -> Result<Value> {
    let is_same = |value: &Value| {
        value.is_boolean() || value.as_str().is_some_and(|it| instant_of(it).is_none())
    };
    test(space, path, json!({"$in": values}), values.iter().all(is_same), json!({"$is": values}))
}

/// Some value at `path` is none of these.
pub(super) fn other_than(path: &Path, values: Vec<Value>) -> Value {
    at(path, json!({"$is_not": values}))
}

/// Some value at `path` passes ordinary `tests`, such as bounds.
pub(super) fn passes(space: Option<&Space>, path: &Path, tests: Value) -> Result<Value> {
    test(space, path, tests.clone(), true, json!({"$passes": tests}))
}

/// A time as a bound. As it is, a date would stand for its whole day.
pub(super) fn time(field: &Field<'_>) -> Result<Value> {
    let text = field.text().ok().filter(|text| instant_of(text).is_some());
    let text = text.ok_or_else(|| field.is_not("a number, or a time in RFC 3339"))?;
    Ok(if text.len() == "2020-01-01".len() { format!("{text}T00:00:00Z") } else { text.into() }
        .into())
}

struct Reader<'a> {
    space: &'a Space,
    /// Whether it is for the items of an array, which have neither ids nor vectors.
    is_nested: bool,
}

impl Reader<'_> {
    /// The collection, if its index has the values that are tested.
    fn indexed(&self) -> Option<&Space> {
        (!self.is_nested).then_some(self.space)
    }

    fn filter(&self, filter: &Field<'_>) -> Result<Value> {
        filter.only("must should must_not min_should")?;
        let each = |field: &Field<'_>| field.some(|it| self.condition(it));
        let mut parts = each(&filter.at("must"))?;
        let (should, must_not) = (each(&filter.at("should"))?, each(&filter.at("must_not"))?);
        parts.extend((!should.is_empty()).then(|| json!({"$or": should})));
        parts.extend((!must_not.is_empty()).then(|| not(json!({"$or": must_not}))));
        let least = filter.at("min_should");
        if least.is_given() {
            least.only("conditions min_count")?;
            let of = least.at("conditions").list(|it| self.condition(it))?;
            parts.push(json!({"$at_least": {"count": least.at("min_count").count(1)?, "of": of}}));
        }
        Ok(all(parts))
    }

    /// Never null.
    fn condition(&self, it: &Field<'_>) -> Result<Value> {
        let key_of = |name: &str| {
            it.only(name)?;
            path::read(&it.at(name).at("key"))
        };
        it.object()?;
        if it.has("key") {
            return self.field(it);
        } else if it.has("is_empty") {
            return Ok(at(&key_of("is_empty")?, json!({"$blank": true})));
        } else if it.has("is_null") {
            return Ok(at(&key_of("is_null")?, json!({"$null": true})));
        } else if it.has("has_id") && !self.is_nested {
            it.only("has_id")?;
            return Ok(among(it.at("has_id").list(|id| self.space.sought(id))?.iter().flatten()));
        } else if it.has("has_vector") && !self.is_nested {
            it.only("has_vector")?;
            let slot = self.space.slot(it.at("has_vector").text()?);
            return Ok(slot.map_or(json!({"$or": []}), |slot| json!({"$vector": slot.name})));
        } else if it.has("nested") {
            let (mut path, nested) = (key_of("nested")?, it.at("nested"));
            nested.only("key filter")?;
            path.0.pop_if(|step| *step == Step::Each);
            let inner = Reader { is_nested: true, ..*self }.filter(&nested.at("filter"))?;
            return Ok(at(
                &path,
                json!({"$item": if inner.is_null() { json!({}) } else { inner }}),
            ));
        }
        Ok(Some(self.filter(it)?).filter(|it| !it.is_null()).unwrap_or(json!({})))
    }

    /// Of several tests, any may hold.
    fn field(&self, it: &Field<'_>) -> Result<Value> {
        it.only("key match range values_count is_empty is_null")?;
        let (path, mut tests) = (path::read(&it.at("key"))?, Vec::new());
        tests.extend(it.at("match").maybe(|it| matching(self, &path, it))?);
        tests.extend(it.at("range").maybe(|it| passes(self.indexed(), &path, bounds(it, true)?))?);
        tests.extend(
            it.at("values_count")
                .maybe(|it| Ok(at(&path, json!({"$count": bounds(it, false)?}))))?,
        );
        for (name, operator) in [("is_empty", "$blank"), ("is_null", "$null")] {
            let test = at(&path, json!({operator: true}));
            tests.extend(
                it.at(name).maybe(Field::truth)?.map(|is| if is { test } else { not(test) }),
            );
        }
        match tests.len() {
            0 => Err(it.invalid("At least one field condition must be specified")),
            1 => Ok(tests.remove(0)),
            _ => Ok(json!({"$or": tests})),
        }
    }
}

fn matching(reader: &Reader<'_>, path: &Path, it: &Field<'_>) -> Result<Value> {
    let space = reader.indexed();
    let exact = |it: &Field<'_>| match it.value {
        Value::Bool(_) | Value::String(_) => Ok(it.value.clone()),
        Value::Number(number) if !number.is_f64() => Ok(it.value.clone()),
        _ => Err(it.is_not("a string, an integer or a boolean")),
    };
    let mut given = it.entries()?.filter(|(_, operand)| operand.is_given());
    let (Some((operator, operand)), None) = (given.next(), given.next()) else {
        return Err(it.is_not(
            "an object with one of: value any except text text_any phrase prefix substring",
        ));
    };
    let words = |test: &str| {
        Ok::<_, Failure>(at(
            path,
            json!({test: operand.text()?, "words": tokenizer::of(reader.space, path)?}),
        ))
    };
    Ok(match operator {
        "value" => one_of(space, path, vec![exact(&operand)?])?,
        "any" => one_of(space, path, operand.list(exact)?)?,
        "except" => other_than(path, operand.list(exact)?),
        "text" => words("$all")?,
        "text_any" => words("$any")?,
        "phrase" => words("$phrase")?,
        "prefix" => passes(space, path, json!({"$prefix": operand.text()?}))?,
        "substring" => passes(space, path, json!({"$contains": operand.text()?}))?,
        _ => return Err(operand.not_served()),
    })
}

fn bounds(it: &Field<'_>, takes_times: bool) -> Result<Value> {
    it.only("gt gte lt lte")?;
    let mut tests = Map::new();
    for (name, bound) in it.entries()?.filter(|(_, bound)| bound.is_given()) {
        let operand = match bound.value {
            _ if !takes_times => bound.count(0)?.into(),
            Value::Number(_) => bound.value.clone(),
            _ => time(&bound)?,
        };
        tests.insert(format!("${name}"), operand);
    }
    Ok(if tests.is_empty() { json!({"$gte": f64::MIN}) } else { tests.into() })
}
