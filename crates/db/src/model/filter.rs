//! Conditions on metadata and ids, compiled to ranges of terms and keys.

use super::condition::{Condition, Wanted, WantedIds, typed_key};
use super::id::Id;
use super::terms::{self, MAX_FIELD};
use crate::error::{Error, Result};
use serde_json::Value;
use std::ops::Range;
use std::sync::Arc;

const MAX_DEPTH: usize = 16;
const MAX_OPERANDS: usize = 10_000;
const MAX_STRING: usize = 65_536;
/// Stands for the row's id where a field's name would.
const ID: &str = "$id";

/// A condition on a row's metadata and id.
///
/// `{"lang": "en"}` tests equality. `{"year": {"$gte": 2020}}` uses one or more of `$eq`, `$ne`,
/// `$gt`, `$gte`, `$lt`, `$lte`, `$in`, `$nin`, `$prefix`, `$contains` (a substring), `$exists`, `$empty`
/// (missing, null, `""` or `[]`) and `$not`. In place of a field, `$id` names the row's id.
/// Several fields must all hold. `$and` and `$or` take lists of conditions, and `$not` takes one.
///
/// `a.b` names the field `b` inside `a`, unless the row has a field of that very name. Values of different types are never equal or ordered. An array
/// passes if any of its items does. `$ne` and `$nin` pass exactly the rows that `$eq` and `$in` fail,
/// so also those without the field.
#[derive(Clone, Debug, PartialEq)]
pub struct Filter(pub(crate) Arc<Condition>);

impl Filter {
    /// Compiles a condition. It may nest 16 deep and have 10,000 parts, with strings of up to 65,536 bytes.
    /// A list of ids is one part, however long.
    pub fn new(condition: &Value) -> Result<Self> {
        let compiled = Compiler { parts: 0 }.condition(condition, 1);
        compiled
            .map(|condition| Self(Arc::new(condition)))
            .map_err(|problem| Error::invalid(format!("bad filter: {problem}")))
    }
}

struct Compiler {
    parts: usize,
}

/// Above all terms and keys that start with these bytes, and below any other.
fn after(start: &[u8]) -> Vec<u8> {
    [start, &[0xff]].concat()
}

fn starting_with(start: Vec<u8>) -> Range<Vec<u8>> {
    let end = after(&start);
    start..end
}

fn all(mut conditions: Vec<Condition>) -> Condition {
    if conditions.len() == 1 { conditions.remove(0) } else { Condition::All(conditions) }
}

fn within(field: &str, ranges: impl IntoIterator<Item = Range<Vec<u8>>>) -> Wanted {
    let ranges = ranges.into_iter().filter(|range| !range.is_empty()).collect();
    Wanted { field: field.to_owned(), ranges, part: None, deep: field.contains('.'), filled: false }
}

/// The test for a value in a range, of terms for a field and of typed keys for the id.
fn in_range(field: &str, range: Range<Vec<u8>>) -> Condition {
    match field {
        ID => Condition::Id(WantedIds::Within { keys: range, part: String::new() }),
        _ => Condition::Has(within(field, [range])),
    }
}

/// The test that a field is there, and if `filled`, that it is not empty either.
fn present(field: &str, filled: bool) -> Condition {
    match field {
        ID if filled => Condition::Not(Condition::Id(WantedIds::Listed(vec!["".into()])).into()),
        ID => in_range(ID, starting_with(Vec::new())),
        _ => {
            let any = within(field, [starting_with(terms::root(field))]);
            Condition::Has(Wanted { deep: true, filled, ..any })
        }
    }
}

/// The least integer id that is not below `number`, and whether it equals it. Past the last id it is 2^63.
fn id_from(number: &Value) -> (u64, bool) {
    let float = number.as_f64().unwrap_or_default();
    let (least, equal) = match number.as_u64() {
        Some(integer) => (integer, true),
        None => (float.ceil() as u64, float >= 0.0 && float.fract() == 0.0),
    };
    (least.min(1 << 63), equal && least < 1 << 63)
}

/// The id that equals `operand`, if there can be one.
fn id_equal_to(operand: &Value) -> Option<Id> {
    match operand {
        Value::String(text) => Some(Id::from(text.as_str())),
        Value::Number(_) if let (id, true) = id_from(operand) => Some(Id::Int(id)),
        _ => None,
    }
}

/// The typed keys of the ids that equal a number or a string. If none does, it is empty where they would be.
fn keys_equal_to(operand: &Value) -> Range<Vec<u8>> {
    let equal = id_equal_to(operand);
    let start = typed_key(&equal.clone().unwrap_or_else(|| Id::Int(id_from(operand).0)));
    let end = if equal.is_some() { [&start[..], &[0]].concat() } else { start.clone() };
    start..end
}

fn check_operand(field: &str, operand: &Value) -> Result<(), String> {
    if operand.as_str().is_some_and(|text| text.len() > MAX_STRING) {
        Err(format!("a string for {field:?} is over the limit of {MAX_STRING} bytes"))
    } else if terms::is_plain(operand) {
        Ok(())
    } else {
        Err(format!("{field:?} can be compared only with a string, number, boolean or null"))
    }
}

impl Compiler {
    fn count(&mut self) -> Result<(), String> {
        self.parts += 1;
        if self.parts > MAX_OPERANDS {
            Err(format!("it has more than the limit of {MAX_OPERANDS} parts"))
        } else {
            Ok(())
        }
    }

    fn enter(&mut self, depth: usize) -> Result<(), String> {
        if depth > MAX_DEPTH {
            return Err(format!("it is nested deeper than the limit of {MAX_DEPTH}"));
        }
        self.count()
    }

    fn condition(&mut self, value: &Value, depth: usize) -> Result<Condition, String> {
        self.enter(depth)?;
        let mut conditions = Vec::new();
        for (name, value) in
            value.as_object().ok_or("a condition is an object, such as {\"lang\": \"en\"}")?
        {
            match name.as_str() {
                "$and" | "$or" => {
                    let list = value
                        .as_array()
                        .ok_or_else(|| format!("{name} takes a list of conditions"))?;
                    let list = list
                        .iter()
                        .map(|item| self.condition(item, depth + 1))
                        .collect::<Result<Vec<_>, _>>()?;
                    if name == "$or" {
                        conditions.push(Condition::Any(list))
                    } else {
                        conditions.extend(list)
                    }
                }
                "$not" => conditions.push(Condition::Not(self.condition(value, depth + 1)?.into())),
                _ if name.len() > MAX_FIELD => {
                    return Err(format!("a field's name is over the limit of {MAX_FIELD} bytes"));
                }
                _ if name.starts_with('$') && name != ID => {
                    return Err(format!("{name} is not $and, $or, $not, $id or a field"));
                }
                field => match value.as_object().filter(|tests| !tests.is_empty()) {
                    Some(tests) => conditions.extend(self.tests(field, tests, depth)?),
                    None => conditions.push(self.one_of(field, std::slice::from_ref(value))?),
                },
            }
        }
        Ok(all(conditions))
    }

    fn tests(
        &mut self,
        field: &str,
        tests: &serde_json::Map<String, Value>,
        depth: usize,
    ) -> Result<Vec<Condition>, String> {
        let (mut conditions, mut bounds): (_, Option<Range<_>>) = (Vec::new(), None);
        for (operator, operand) in tests {
            let takes = |what: &str| format!("{operator} for {field:?} takes {what}");
            let condition = match operator.as_str() {
                "$eq" | "$ne" => self.one_of(field, std::slice::from_ref(operand))?,
                "$in" | "$nin" => self
                    .one_of(field, operand.as_array().ok_or_else(|| takes("a list of values"))?)?,
                "$gt" | "$gte" | "$lt" | "$lte" => {
                    // Bounds become one range, so a narrow one between two wide ones stays cheap.
                    let Range { start, end } = self.bound(field, operator, operand)?;
                    bounds = Some(match bounds {
                        Some(other) => start.max(other.start)..end.min(other.end),
                        None => start..end,
                    });
                    continue;
                }
                "$prefix" | "$contains" => {
                    let text = operand.as_str().ok_or_else(|| takes("a string"))?;
                    self.substring(field, text, operator == "$contains")?
                }
                "$exists" | "$empty" => {
                    self.count()?;
                    let asked = operand.as_bool().ok_or_else(|| takes("true or false"))?;
                    let about_emptiness = operator == "$empty";
                    let present = present(field, about_emptiness);
                    if asked == about_emptiness { Condition::Not(present.into()) } else { present }
                }
                "$not" => {
                    let tests = operand.as_object().filter(|tests| !tests.is_empty());
                    let tests = tests.ok_or_else(|| takes("tests, such as {\"$gt\": 1}"))?;
                    self.enter(depth + 1)?;
                    all(self.tests(field, tests, depth + 1)?)
                }
                _ if !operator.starts_with('$') => {
                    return Err(format!(
                        "{operator:?} is no operator: a nested field is named \"{field}.{operator}\""
                    ));
                }
                _ => {
                    return Err(format!(
                        "{operator} is not one of $eq, $ne, $gt, $gte, $lt, $lte, $in, $nin, $prefix, $contains, $exists, $empty and $not"
                    ));
                }
            };
            conditions.push(if operator.starts_with("$n") {
                Condition::Not(Box::new(condition))
            } else {
                condition
            });
        }
        conditions.extend(bounds.map(|bounds| in_range(field, bounds)));
        Ok(conditions)
    }

    fn term(&mut self, field: &str, operand: &Value) -> Result<Vec<u8>, String> {
        self.count()?;
        check_operand(field, operand)?;
        Ok(terms::term(field, operand, usize::MAX))
    }

    /// The test for a string that starts with `text`, or that has it `anywhere`.
    fn substring(&mut self, field: &str, text: &str, anywhere: bool) -> Result<Condition, String> {
        let mut start = self.term(field, &text.into())?;
        if field == ID {
            let (prefix, part) = if anywhere { ("", text) } else { (text, "") };
            let keys = starting_with(typed_key(&prefix.into()));
            return Ok(Condition::Id(WantedIds::Within { keys, part: part.to_owned() }));
        }
        start.truncate(start.len() - 2);
        let part = anywhere.then(|| start.split_off(field.len() + 2));
        Ok(Condition::Has(Wanted { part, ..within(field, [starting_with(start)]) }))
    }

    fn one_of(&mut self, field: &str, operands: &[Value]) -> Result<Condition, String> {
        if field == ID {
            self.count()?;
            operands.iter().try_for_each(|operand| check_operand(field, operand))?;
            let mut ids: Vec<_> = operands.iter().filter_map(id_equal_to).collect();
            ids.sort_unstable();
            ids.dedup();
            return Ok(Condition::Id(WantedIds::Listed(ids)));
        }
        let terms = operands.iter().map(|operand| self.term(field, operand));
        let terms = terms.collect::<Result<std::collections::BTreeSet<_>, _>>()?;
        Ok(Condition::Has(within(field, terms.into_iter().map(starting_with))))
    }

    fn bound(
        &mut self,
        field: &str,
        operator: &str,
        operand: &Value,
    ) -> Result<Range<Vec<u8>>, String> {
        let term = self.term(field, operand)?;
        if !operand.is_number() && !operand.is_string() {
            return Err(format!("{operator} takes a number or a string"));
        }
        // What equals the operand, and what all values of its type start with.
        let (equal, first) = if field == ID {
            let keys = keys_equal_to(operand);
            let tag = keys.start[..1].to_vec();
            (keys, tag)
        } else {
            (starting_with(term), terms::stem(field, operand))
        };
        let mut beyond = first.clone();
        beyond[first.len() - 1] += 1;
        Ok(match operator {
            "$gt" => equal.end..beyond,
            "$gte" => equal.start..beyond,
            "$lt" => first..equal.start,
            _ => first..equal.end,
        })
    }
}
