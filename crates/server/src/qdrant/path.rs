//! Qdrant's keys, such as `country.cities[].name`.

use crate::failure::Result;
use crate::field::Field;
use calico_request::filter::{Path, Step};

/// As deep as metadata may be nested.
const MAX_STEPS: usize = 32;

pub(super) fn read(key: &Field<'_>) -> Result<Path> {
    parse(key.text()?).ok_or_else(|| key.is_not("a JSON path, such as a.b[].c"))
}

pub(super) fn parse(mut rest: &str) -> Option<Path> {
    let mut steps = Vec::new();
    while steps.len() <= MAX_STEPS {
        if let Some(inside) = rest.strip_prefix('[').filter(|_| !steps.is_empty()) {
            let (index, after) = inside.split_once(']')?;
            steps.push(if index.is_empty() {
                Step::Each
            } else {
                Step::Index(index.parse().ok()?)
            });
            rest = after;
        } else {
            rest = if steps.is_empty() { rest } else { rest.strip_prefix('.')? };
            let is_plain = |it: char| it.is_alphanumeric() || it == '_' || it == '-';
            let (key, after) = match rest.strip_prefix('"') {
                Some(quoted) => quoted.split_once('"').filter(|(key, _)| !key.contains('\\'))?,
                None => Some(rest.split_at(rest.find(|it| !is_plain(it)).unwrap_or(rest.len())))
                    .filter(|(key, _)| !key.is_empty())?,
            };
            steps.push(Step::Key(key.to_owned()));
            rest = after;
        }
        if rest.is_empty() {
            return Some(Path(steps));
        }
    }
    None
}

/// The field of the index that has every value at a path, and perhaps others.
pub(super) fn indexed(path: &Path) -> Option<String> {
    // The index has nothing of an array directly inside another.
    let is_step_into_array = |step: &Step| !matches!(step, Step::Key(_));
    let is_too_deep = path.0.last().is_some_and(is_step_into_array)
        || path.0.windows(2).any(|pair| pair.iter().all(is_step_into_array));
    let keys = path
        .0
        .iter()
        .filter_map(|step| if let Step::Key(key) = step { Some(&**key) } else { None });
    let field = Vec::from_iter(keys).join(".");
    (!is_too_deep && (1..=255).contains(&field.len()) && !field.starts_with('$')).then_some(field)
}

/// The field of the index that has just the values at a path.
pub(super) fn plain(path: &Path) -> Option<String> {
    indexed(path).filter(|field| path.0.len() == 1 && !field.contains('.'))
}
