//! Conditions on metadata, compiled to ranges of terms.

use super::condition::{Condition, Wanted};
use super::terms::{self, MAX_FIELD};
use crate::error::{Error, Result};
use serde_json::Value;
use std::ops::Range;
use std::sync::Arc;

const MAX_DEPTH: usize = 16;
const MAX_OPERANDS: usize = 10_000;
const MAX_STRING: usize = 65_536;

/// A condition on a row's metadata.
///
/// `{"lang": "en"}` tests equality. `{"year": {"$gte": 2020}}` uses one or more of `$eq`, `$ne`,
/// `$gt`, `$gte`, `$lt`, `$lte`, `$in`, `$nin`, `$prefix`, `$contains` (a substring), `$exists` and `$not`.
/// Several fields must all hold. `$and` and `$or` take lists of conditions, and `$not` takes one.
///
/// `a.b` names the field `b` inside `a`, unless the row has a field of that very name. Values of different types are never equal or ordered. An array
/// passes if any of its items does. `$ne` and `$nin` pass exactly the rows that `$eq` and `$in` fail,
/// so also those without the field.
#[derive(Clone, Debug, PartialEq)]
pub struct Filter(pub(crate) Arc<Condition>);

impl Filter {
    /// Compiles a condition. It may nest 16 deep and have 10,000 parts, with strings of up to 65,536 bytes.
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
    Wanted { field: field.to_owned(), ranges, part: None, deep: field.contains('.') }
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
                _ if name.starts_with('$') => {
                    return Err(format!("{name} is not $and, $or, $not or a field"));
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
                    operand.as_str().ok_or_else(|| takes("a string"))?;
                    let mut start = self.term(field, operand)?;
                    start.truncate(start.len() - 2);
                    let part = (operator == "$contains").then(|| start.split_off(field.len() + 2));
                    Condition::Has(Wanted { part, ..within(field, [starting_with(start)]) })
                }
                "$exists" => {
                    self.count()?;
                    let any = within(field, [starting_with(terms::root(field))]);
                    let exists = Condition::Has(Wanted { deep: true, ..any });
                    let wanted = operand.as_bool().ok_or_else(|| takes("true or false"))?;
                    if wanted { exists } else { Condition::Not(exists.into()) }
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
                        "{operator} is not one of $eq, $ne, $gt, $gte, $lt, $lte, $in, $nin, $prefix, $contains, $exists and $not"
                    ));
                }
            };
            conditions.push(if operator.starts_with("$n") {
                Condition::Not(Box::new(condition))
            } else {
                condition
            });
        }
        conditions.extend(bounds.map(|bounds| Condition::Has(within(field, [bounds]))));
        Ok(conditions)
    }

    fn term(&mut self, field: &str, operand: &Value) -> Result<Vec<u8>, String> {
        self.count()?;
        if operand.as_str().is_some_and(|text| text.len() > MAX_STRING) {
            Err(format!("a string for {field:?} is over the limit of {MAX_STRING} bytes"))
        } else if terms::is_plain(operand) {
            Ok(terms::term(field, operand, usize::MAX))
        } else {
            Err(format!("{field:?} can be compared only with a string, number, boolean or null"))
        }
    }

    fn one_of(&mut self, field: &str, operands: &[Value]) -> Result<Condition, String> {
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
        let (term, first) = (self.term(field, operand)?, terms::stem(field, operand));
        if !operand.is_number() && !operand.is_string() {
            return Err(format!("{operator} takes a number or a string"));
        }
        let mut beyond = first.clone();
        beyond[first.len() - 1] += 1;
        Ok(match operator {
            "$gt" => after(&term)..beyond,
            "$gte" => term..beyond,
            "$lt" => first..term,
            _ => first..after(&term),
        })
    }
}
