//! Payload indexes. Every field has one already, so a request for one is only noted.

use super::space::Space;
use super::{filter, listing, path, registry, tokenizer};
use crate::failure::Result;
use crate::field::Field;
use calico_request::filter::time_at;
use serde_json::{Map, Value, json};

const TYPES: &str = "keyword integer float geo text bool datetime uuid";
/// The settings that leave every result as it is.
const TUNING: &str =
    "type is_tenant is_principal on_disk memory enable_hnsw lookup range prefix phrase_matching";

pub(crate) fn create(space: &Space, request: &Field<'_>) -> Result<()> {
    request.only("field_name field_schema field_type")?;
    let name = request.at("field_name");
    let schema = request.at(if request.has("field_type") { "field_type" } else { "field_schema" });
    let path = path::read(&name)?;
    if schema.value.is_object() {
        schema.at("type").word(TYPES)?;
        schema.only(&format!("{TUNING} {}", tokenizer::FIELDS))?;
        tokenizer::read(&schema)?;
    } else {
        schema.word(TYPES)?;
    }
    if schema.at("is_tenant").maybe(Field::truth)? == Some(true)
        && let Some(field) = path::indexed(&path).filter(|_| space.schema().partition_by.is_none())
    {
        space.rows.partition_by(&field)?;
    }
    let name = name.text()?;
    registry::change_settings(&space.rows, |settings| {
        settings["indexes"][name] = schema.value.clone()
    })
}

pub(crate) fn delete(space: &Space, name: &str) -> Result<()> {
    registry::change_settings(&space.rows, |settings| {
        settings["indexes"].as_object_mut().map(|indexes| indexes.remove(name));
    })
}

/// Each index that was asked for, with the number of points that have a value of its type.
pub(super) fn describe(space: &Space, settings: &Value) -> Result<Map<String, Value>> {
    let mut all = Map::new();
    for (name, schema) in settings["indexes"].as_object().into_iter().flatten() {
        let data_type = if schema.is_object() { &schema["type"] } else { schema };
        let tests = match data_type.as_str() {
            Some("integer" | "float") => json!({"$gte": f64::MIN}),
            Some("bool") => json!({"$in": [true, false]}),
            Some("datetime") => json!({"$gte": time_at(i64::MIN)}),
            Some("geo") => json!({"$in": []}),
            _ => json!({"$prefix": ""}),
        };
        let points = path::parse(name)
            .map(|path| listing::count(space, &filter::passes(Some(space), &path, tests)?))
            .transpose()?;
        let mut index = json!({"data_type": data_type, "points": points.unwrap_or(0)});
        if schema.is_object() {
            index["params"] = schema.clone();
        }
        all.insert(name.clone(), index);
    }
    Ok(all)
}
