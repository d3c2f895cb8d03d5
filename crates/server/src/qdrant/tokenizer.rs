//! The settings of an index for text, which decide what a `match` of text takes for a word.

use super::registry;
use super::space::Space;
use crate::failure::Result;
use crate::field::Field;
use calico_request::filter::Path;
use serde_json::{Value, json};

pub(super) const FIELDS: &str = "tokenizer lowercase ascii_folding min_token_len max_token_len";

/// An index's settings, as the `words` of a `$path`.
pub(super) fn read(schema: &Field<'_>) -> Result<Value> {
    if schema.at("ascii_folding").maybe(Field::truth)? == Some(true) {
        return Err(schema.at("ascii_folding").not_served());
    }
    let kind = schema.at("tokenizer").maybe(|it| it.word("word whitespace prefix"))?;
    Ok(json!({
        "whitespace": kind == Some("whitespace"),
        "prefix": kind == Some("prefix"),
        "keep_case": schema.at("lowercase").maybe(Field::truth)? == Some(false),
        "min": schema.at("min_token_len").count_or(0, 0)?,
        "max": schema.at("max_token_len").maybe(|it| it.count(0))?,
    }))
}

/// The same for the index of a path. Without one they are the defaults.
pub(super) fn of(space: &Space, path: &Path) -> Result<Value> {
    read(&Field::root(&registry::index(&space.rows, path)?))
}
