//! Changing a payload, and choosing parts of it.

use calico_request::filter::{Path, Step};
use serde_json::{Map, Value};

/// Gives the objects at a path these `fields`, making whatever is missing on the way. A null removes its field.
pub(super) fn set(value: &mut Value, steps: &[Step], fields: &Map<String, Value>) {
    let is_object = steps.first().is_none_or(|step| matches!(step, Step::Key(_)));
    if is_object && !value.is_object() {
        *value = Map::new().into();
    } else if !is_object && !value.is_array() {
        *value = Vec::<Value>::new().into();
    }
    match (steps.split_first(), value) {
        (None, Value::Object(own)) => {
            for (name, field) in fields {
                match field {
                    Value::Null => own.remove(name),
                    _ => own.insert(name.clone(), field.clone()),
                };
            }
        }
        (Some((Step::Key(key), rest)), value) => set(&mut value[key], rest, fields),
        (Some((step, rest)), value) => children(value, step).for_each(|it| set(it, rest, fields)),
        (None, _) => {}
    }
}

fn children<'v>(value: &'v mut Value, step: &Step) -> std::slice::IterMut<'v, Value> {
    let one = |child: Option<&'v mut Value>| child.map_or(&mut [][..], std::slice::from_mut);
    match (step, value) {
        (Step::Key(key), value) => one(value.get_mut(key)),
        (Step::Index(index), value) => one(value.get_mut(index)),
        (Step::Each, Value::Array(items)) => items,
        (Step::Each, _) => &mut [],
    }
    .iter_mut()
}

/// An index at the end removes nothing, since doing so twice would remove two items.
pub(super) fn remove(value: &mut Value, steps: &[Step]) {
    match (steps, value) {
        ([Step::Key(key)], Value::Object(fields)) => _ = fields.remove(key),
        ([Step::Each], Value::Array(items)) => items.clear(),
        ([step, rest @ ..], value) => children(value, step).for_each(|it| remove(it, rest)),
        ([], _) => {}
    }
}

/// Leaves what lies at one of the `paths` if they are `included`, and otherwise all else.
pub(super) fn select(value: &mut Value, paths: &[Path], included: bool) {
    narrow(value, &Vec::from_iter(paths.iter().map(|path| &path.0[..])), included);
}

fn narrow(value: &mut Value, paths: &[&[Step]], included: bool) {
    let keeps = |child: &mut Value, is_step: &dyn Fn(&Step) -> bool| {
        let leading_here =
            paths.iter().filter_map(|path| path.split_first().filter(|(step, _)| is_step(step)));
        let rests = Vec::from_iter(leading_here.map(|(_, rest)| rest));
        if rests.is_empty() || rests.iter().any(|rest| rest.is_empty()) {
            return rests.is_empty() != included;
        }
        narrow(child, &rests, included);
        true
    };
    match value {
        Value::Object(fields) => fields.retain(|name, child| {
            keeps(child, &|step| matches!(step, Step::Key(key) if key == name))
        }),
        Value::Array(items) => items.retain_mut(|child| keeps(child, &|step| *step == Step::Each)),
        _ => {}
    }
}
