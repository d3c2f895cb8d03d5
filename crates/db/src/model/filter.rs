//! Conditions on metadata, compiled to ranges of terms.

use super::terms::{self, MAX_FIELD, MAX_OPERAND};
use crate::error::{Error, Result};
use serde_json::Value;
use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

const MAX_DEPTH: usize = 16;
const MAX_OPERANDS: usize = 10_000;

/// A condition on a row's metadata.
///
/// `{"lang": "en"}` tests equality. `{"year": {"$gte": 2020}}` uses one or more of `$eq`, `$ne`,
/// `$gt`, `$gte`, `$lt`, `$lte`, `$in` and `$nin`. Several fields must all hold, and `$and` and `$or`
/// take lists of conditions.
///
/// Fields are the top-level ones. Values of different types are never equal or ordered. An array
/// passes if any of its items does. `$ne` and `$nin` pass exactly the rows that `$eq` and `$in` fail,
/// so also those without the field.
#[derive(Clone, Debug, PartialEq)]
pub struct Filter(pub(crate) Arc<Condition>);

#[derive(Debug, PartialEq)]
pub(crate) enum Condition {
    /// The row has a term in this range.
    Has(Range<Vec<u8>>),
    Not(Box<Condition>),
    All(Vec<Condition>),
    Any(Vec<Condition>),
}

impl Condition {
    pub fn holds(&self, terms: &BTreeSet<Vec<u8>>) -> bool {
        match self {
            Self::Has(range) => !range.is_empty() && terms.range(range.clone()).next().is_some(),
            Self::Not(condition) => !condition.holds(terms),
            Self::All(conditions) => conditions.iter().all(|condition| condition.holds(terms)),
            Self::Any(conditions) => conditions.iter().any(|condition| condition.holds(terms)),
        }
    }

    fn all(mut conditions: Vec<Self>) -> Self {
        if conditions.len() == 1 { conditions.remove(0) } else { Self::All(conditions) }
    }
}

impl Filter {
    /// Compiles a condition. It may nest 16 deep and have 10,000 parts, with strings of up to 255 bytes.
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

/// Above a term and all its keys, and below the next term.
fn after(term: &[u8]) -> Vec<u8> {
    [term, &[0xff]].concat()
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

    fn condition(&mut self, value: &Value, depth: usize) -> Result<Condition, String> {
        if depth > MAX_DEPTH {
            return Err(format!("it is nested deeper than the limit of {MAX_DEPTH}"));
        }
        self.count()?;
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
                _ if name.len() > MAX_FIELD => {
                    return Err(format!("a field's name is over the limit of {MAX_FIELD} bytes"));
                }
                _ if name.starts_with('$') => {
                    return Err(format!("{name} is not $and, $or or a field"));
                }
                field => match value.as_object().filter(|tests| !tests.is_empty()) {
                    Some(tests) => conditions.extend(self.tests(field, tests)?),
                    None => conditions.push(self.equal(field, value)?),
                },
            }
        }
        Ok(Condition::all(conditions))
    }

    fn tests(
        &mut self,
        field: &str,
        tests: &serde_json::Map<String, Value>,
    ) -> Result<Vec<Condition>, String> {
        let (mut conditions, mut bounds): (_, Option<Range<_>>) = (Vec::new(), None);
        for (operator, operand) in tests {
            let condition = match operator.as_str() {
                "$eq" | "$ne" => self.equal(field, operand)?,
                "$in" | "$nin" => {
                    let list = operand
                        .as_array()
                        .ok_or_else(|| format!("{operator} takes a list of values"))?;
                    Condition::Any(
                        list.iter()
                            .map(|item| self.equal(field, item))
                            .collect::<Result<_, _>>()?,
                    )
                }
                "$gt" | "$gte" | "$lt" | "$lte" => {
                    // Bounds become one range, so a narrow one between two wide ones stays cheap.
                    let Range { start, end } = self.bound(field, operator, operand)?;
                    bounds = Some(match bounds {
                        Some(other) => start.max(other.start)..end.min(other.end),
                        None => start..end,
                    });
                    continue;
                }
                _ => {
                    return Err(format!(
                        "{operator} is not one of $eq, $ne, $gt, $gte, $lt, $lte, $in and $nin"
                    ));
                }
            };
            conditions.push(if operator.starts_with("$n") {
                Condition::Not(Box::new(condition))
            } else {
                condition
            });
        }
        conditions.extend(bounds.map(Condition::Has));
        Ok(conditions)
    }

    fn term(&mut self, field: &str, operand: &Value) -> Result<Vec<u8>, String> {
        self.count()?;
        if operand.as_str().is_some_and(|text| text.len() > MAX_OPERAND) {
            return Err(format!("a string for {field:?} is over the limit of {MAX_OPERAND} bytes"));
        }
        terms::term(field, operand).ok_or_else(|| {
            format!("{field:?} can be compared only with a string, number, boolean or null")
        })
    }

    fn equal(&mut self, field: &str, operand: &Value) -> Result<Condition, String> {
        let term = self.term(field, operand)?;
        Ok(Condition::Has(term.clone()..after(&term)))
    }

    fn bound(
        &mut self,
        field: &str,
        operator: &str,
        operand: &Value,
    ) -> Result<Range<Vec<u8>>, String> {
        let term = self.term(field, operand)?;
        let ordered =
            terms::stem(field, operand).filter(|_| operand.is_number() || operand.is_string());
        let first = ordered.ok_or_else(|| format!("{operator} takes a number or a string"))?;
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
