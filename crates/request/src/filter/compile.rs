//! Compiling a filter to ranges of terms and keys.

use super::condition::{Condition, TextTest, Wanted, WantedIds, WantedText, typed_key};
use super::path::{self, Path, PathTest};
use super::terms::{self, HIDDEN, MAX_FIELD, NUMBER, SPELLING, STRING};
use super::tokenizer::{Tokenizer, Words};
use super::{ID, time};
use crate::id::Id;
use serde::Deserialize;
use serde_json::Value;
use std::ops::Range;

const MAX_DEPTH: usize = 16;
const MAX_OPERANDS: usize = 10_000;
const MAX_STEPS: usize = 64;
const MAX_STRING: usize = 65_536;
/// Stands for the row's text where a field's name would.
const TEXT: &str = "$text";
/// The most tests of the text, and the most bytes in one.
const MAX_TEXT_TESTS: usize = 64;
const MAX_WORDS: usize = 4096;

pub(super) fn compile(condition: &Value) -> Result<Condition, String> {
    Compiler { parts: 0, text_tests: 0 }.condition(condition, 1)
}

struct Compiler {
    parts: usize,
    text_tests: usize,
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

fn within(field: &str, ranges: Vec<Range<Vec<u8>>>) -> Wanted {
    Wanted { field: field.to_owned(), ranges, part: None, filled: false, is_listed: false }
}

/// The test for a term in one of `ranges`, which are in order. Each type is tested by itself, as `adjust` says.
fn by_type(
    field: &str,
    mut ranges: Vec<Range<Vec<u8>>>,
    adjust: impl Fn(Wanted) -> Wanted,
) -> Condition {
    ranges.retain(|range| !range.is_empty());
    let test = |ranges: &[_]| Condition::Has(adjust(within(field, ranges.to_vec())));
    let types = ranges.chunk_by(|a, b| terms::stem_of(&a.start) == terms::stem_of(&b.start));
    match &Vec::from_iter(types)[..] {
        [] | [_] => test(&ranges),
        several => Condition::Any(several.iter().copied().map(test).collect()),
    }
}

fn ids_in(keys: Range<Vec<u8>>) -> Condition {
    Condition::Id(WantedIds::Within { keys, part: String::new() })
}

/// The test that a field is there, and if `filled`, that it is not empty either.
fn present(field: &str, filled: bool) -> Condition {
    match field {
        ID if filled => Condition::Not(Condition::Id(WantedIds::Listed(vec!["".into()])).into()),
        ID => ids_in(starting_with(Vec::new())),
        _ => {
            let any = within(field, vec![starting_with(terms::root(field))]);
            Condition::Has(Wanted { filled, ..any })
        }
    }
}

/// What passes every bound, among the terms or keys of one type. Those start with the first `stem` bytes of what
/// is `equal` to an operand. Nothing passes if an operand has no place among them.
fn between(
    bounds: &[(&str, &Value)],
    stem: usize,
    equal: impl Fn(&Value) -> Option<Range<Vec<u8>>>,
) -> Range<Vec<u8>> {
    // Above every term, even of a field whose name has 255 bytes.
    let mut passing = Vec::new()..vec![0xff; 2];
    for &(operator, operand) in bounds {
        let Some(equal) = equal(operand) else { return Range::default() };
        let first = equal.start[..stem].to_vec();
        let mut beyond = first.clone();
        beyond[stem - 1] += 1;
        let Range { start, end } = match operator {
            "$gt" => equal.end..beyond,
            "$gte" => equal.start..beyond,
            "$lt" => first..equal.start,
            _ => first..equal.end,
        };
        passing = start.max(passing.start)..end.min(passing.end);
    }
    passing
}

/// Bounds become one range, so a narrow one between two wide ones stays cheap. Times compare as instants if every
/// bound is one, and otherwise by their spelling.
fn bounded(field: &str, bounds: &[(&str, &Value)]) -> Condition {
    if field == ID {
        return ids_in(between(bounds, 1, |operand| Some(keys_equal_to(operand))));
    }
    let stem = field.len() + 2;
    let span = |operand: &Value| time::parse(operand.as_str()?);
    let strings = |kind: u8| {
        between(bounds, stem, |operand| {
            Some(starting_with(terms::string(field, kind, operand.as_str()?.as_bytes())))
        })
    };
    let numbers = between(bounds, stem, |operand| {
        Some(starting_with(terms::term(field, operand, 0)))
            .filter(|it| it.start[stem - 1] == NUMBER)
    });
    let times = match bounds.iter().all(|(_, operand)| span(operand).is_some()) {
        true => between(bounds, stem, |operand| {
            let span = span(operand)?;
            Some(terms::instant(field, span.first)..after(&terms::instant(field, span.last)))
        }),
        false => strings(SPELLING),
    };
    by_type(field, vec![numbers, strings(STRING), times], |wanted| wanted)
}

/// The least integer that is not below `number` or 0, and whether it equals it. It is `None` past the last id.
fn id_from(number: &Value) -> Option<(u64, bool)> {
    let float = number.as_f64().unwrap_or_default();
    match number.as_u64() {
        Some(integer) => Some((integer, true)),
        None if float >= u64::MAX as f64 => None,
        None => Some((float.ceil() as u64, float >= 0.0 && float.fract() == 0.0)),
    }
}

/// The id that equals `operand`, if there can be one.
fn id_equal_to(operand: &Value) -> Option<Id> {
    match operand {
        Value::String(text) => Some(Id::from(text.as_str())),
        Value::Number(_) if let Some((id, true)) = id_from(operand) => Some(Id::Int(id)),
        _ => None,
    }
}

/// The typed keys of the ids that equal a number or a string. If none does, it is empty where they would be.
fn keys_equal_to(operand: &Value) -> Range<Vec<u8>> {
    let equal = id_equal_to(operand);
    let start = match equal.clone().or_else(|| Some(Id::Int(id_from(operand)?.0))) {
        Some(id) => typed_key(&id),
        None => after(&typed_key(&Id::Int(u64::MAX))),
    };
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
                "$path" => conditions.push(self.path(value, depth)?),
                "$vector" => {
                    self.operand(name, value)?;
                    let vector = value.as_str().ok_or("$vector takes the name of a vector")?;
                    conditions.push(Condition::Vector(vector.into()));
                }
                "$at_least" => {
                    let given = value["count"].as_u64().zip(value["of"].as_array());
                    let (count, list) =
                        given.ok_or("$at_least takes a count, and a list of conditions as of")?;
                    let list = list.iter().map(|item| self.condition(item, depth + 1));
                    conditions
                        .push(Condition::AtLeast(count as usize, list.collect::<Result<_, _>>()?));
                }
                TEXT => conditions.extend(self.text_tests(value, depth)?),
                _ if name.len() > MAX_FIELD => {
                    return Err(format!("a field's name is over the limit of {MAX_FIELD} bytes"));
                }
                _ if name.starts_with('$') && name != ID && name != HIDDEN => {
                    return Err(format!(
                        "{name} is not $and, $or, $not, $id, $text, $path, $vector, $at_least, $hidden or a field"
                    ));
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
        let (mut conditions, mut bounds) = (Vec::new(), Vec::new());
        for (operator, operand) in tests {
            let takes = |what: &str| format!("{operator} for {field:?} takes {what}");
            let condition = match operator.as_str() {
                "$eq" | "$ne" => self.one_of(field, std::slice::from_ref(operand))?,
                "$in" | "$nin" => self
                    .one_of(field, operand.as_array().ok_or_else(|| takes("a list of values"))?)?,
                "$gt" | "$gte" | "$lt" | "$lte" => {
                    self.operand(field, operand)?;
                    if !operand.is_number() && !operand.is_string() {
                        return Err(format!("{operator} takes a number or a string"));
                    }
                    bounds.push((operator.as_str(), operand));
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
        if !bounds.is_empty() {
            conditions.push(bounded(field, &bounds));
        }
        Ok(conditions)
    }

    fn text_tests(&mut self, tests: &Value, depth: usize) -> Result<Vec<Condition>, String> {
        let tests = tests.as_object().filter(|tests| !tests.is_empty());
        let mut conditions = Vec::new();
        for (operator, operand) in
            tests.ok_or("$text takes tests, such as {\"$phrase\": \"disk full\"}")?
        {
            let test = match operator.as_str() {
                "$phrase" => TextTest::Phrase,
                "$all" => TextTest::All,
                "$any" => TextTest::Any,
                "$contains" => TextTest::Contains,
                "$not" => {
                    self.enter(depth + 1)?;
                    conditions
                        .push(Condition::Not(all(self.text_tests(operand, depth + 1)?).into()));
                    continue;
                }
                _ => {
                    return Err(format!(
                        "{operator} is not one of $phrase, $all, $any, $contains and $not, which $text takes"
                    ));
                }
            };
            let words =
                operand.as_array().filter(|_| matches!(test, TextTest::All | TextTest::Any));
            let words = words.map_or(std::slice::from_ref(operand), Vec::as_slice);
            let words: Option<Vec<_>> = words.iter().map(Value::as_str).collect();
            let text =
                words.ok_or_else(|| format!("{operator} for $text takes a string"))?.join(" ");
            self.text_tests += 1;
            if text.len() > MAX_WORDS {
                return Err(format!(
                    "{operator} has {} bytes, and the limit is {MAX_WORDS}",
                    text.len()
                ));
            } else if self.text_tests > MAX_TEXT_TESTS {
                return Err(format!(
                    "it has more than the limit of {MAX_TEXT_TESTS} tests of $text"
                ));
            }
            conditions.push(Condition::Text(WantedText { test, text }));
        }
        Ok(conditions)
    }

    fn path(&mut self, given: &Value, depth: usize) -> Result<Condition, String> {
        let path = Path::deserialize(&given["at"]).ok().filter(|path| path.0.len() <= MAX_STEPS);
        let path = path.ok_or_else(|| {
            format!("$path takes up to {MAX_STEPS} steps as at, such as [\"a\", 0]")
        })?;
        let mut tests = given
            .as_object()
            .into_iter()
            .flatten()
            .filter(|(name, _)| !["at", "words"].contains(&name.as_str()));
        let (Some((operator, operand)), None) = (tests.next(), tests.next()) else {
            return Err("$path takes one test".into());
        };
        let takes = |what: &str| format!("{operator} for $path takes {what}");
        let words = || {
            let text = operand.as_str().filter(|text| text.len() <= MAX_WORDS);
            let tokenizer = Option::<Tokenizer>::deserialize(&given["words"]);
            let tokenizer = tokenizer.map_err(|error| format!("the words of $path: {error}"))?;
            text.map(|text| Words::new(tokenizer.unwrap_or_default(), text))
                .ok_or_else(|| takes(&format!("a string of up to {MAX_WORDS} bytes")))
        };
        self.enter(depth + 1)?;
        let test = match operator.as_str() {
            "$is" | "$is_not" => {
                let listed = operand.as_array().ok_or_else(|| takes("a list of values"))?;
                listed.iter().try_for_each(|value| self.operand(operator, value))?;
                if operator == "$is" {
                    PathTest::Is(listed.clone())
                } else {
                    PathTest::IsNot(listed.clone())
                }
            }
            "$passes" | "$count" => {
                let tests =
                    operand.as_object().ok_or_else(|| takes("tests, such as {\"$gt\": 1}"))?;
                let test = all(self.tests(path::VALUE, tests, depth + 1)?).into();
                if operator == "$count" { PathTest::Count(test) } else { PathTest::Passes(test) }
            }
            "$item" => PathTest::Item(self.condition(operand, depth + 1)?.into()),
            "$all" => PathTest::All(words()?),
            "$any" => PathTest::Any(words()?),
            "$phrase" => PathTest::Phrase(words()?),
            "$blank" | "$null" | "$float" if *operand != true => return Err(takes("true")),
            "$blank" => PathTest::Blank,
            "$null" => PathTest::Null,
            "$float" => PathTest::Float,
            _ => {
                return Err(format!(
                    "{operator} is not one of $is, $is_not, $passes, $count, $item, $all, $any, $phrase, $blank, $null and $float, which $path takes"
                ));
            }
        };
        Ok(Condition::Path(path, test))
    }

    fn operand(&mut self, field: &str, operand: &Value) -> Result<(), String> {
        self.count()?;
        check_operand(field, operand)
    }

    /// The test for a string that starts with `text`, or that has it `anywhere`.
    fn substring(&mut self, field: &str, text: &str, anywhere: bool) -> Result<Condition, String> {
        self.operand(field, &text.into())?;
        if field == ID {
            let (prefix, part) = if anywhere { ("", text) } else { (text, "") };
            let keys = starting_with(typed_key(&prefix.into()));
            return Ok(Condition::Id(WantedIds::Within { keys, part: part.to_owned() }));
        }
        let mut part = None;
        let ranges = [STRING, SPELLING].map(|kind| {
            let mut start = terms::string(field, kind, text.as_bytes());
            start.truncate(start.len() - 2);
            part = anywhere.then(|| start.split_off(field.len() + 2));
            starting_with(start)
        });
        Ok(by_type(field, ranges.into(), |wanted| Wanted { part: part.clone(), ..wanted }))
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
        operands.iter().try_for_each(|operand| self.operand(field, operand))?;
        let terms = operands.iter().map(|operand| terms::term(field, operand, usize::MAX));
        let terms: std::collections::BTreeSet<_> = terms.collect();
        let ranges = terms.into_iter().map(starting_with).collect();
        Ok(by_type(field, ranges, |wanted| Wanted { is_listed: true, ..wanted }))
    }
}
