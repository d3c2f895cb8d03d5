//! Getting, listing and counting points.

use super::execute::bounded;
use super::listing::{self, Order};
use super::output::{Extent, Output, Point};
use super::space::{Space, no_point};
use super::{filter, path, registry};
use crate::failure::Result;
use crate::field::Field;
use calico_request::MAX_MATCHES;
use calicodb::{Id, IdType};
use serde::Serialize;
use serde_json::{Value, json};
use std::collections::{HashMap, HashSet};

/// `id` is from the address.
pub(crate) fn point(space: &Space, id: &str) -> Result<Point> {
    let number = id.parse::<u64>().ok().filter(|_| space.schema().id_type != IdType::Str);
    let request = json!({"id": number.map_or(json!(id), Value::from), "with_vector": true});
    let request = Field::root(&request);
    let id = space.id(&request.at("id"))?;
    Ok(Output::read(space, &request, true)?
        .record(space.rows.get(&id)?.ok_or_else(|| no_point(&id))?))
}

pub(crate) fn points(space: &Space, request: &Field<'_>) -> Result<Vec<Point>> {
    request.only("ids with_payload with_vector with_vectors")?;
    let (output, mut seen) = (Output::read(space, request, true)?, HashSet::new());
    let ids = request.at("ids").list(|id| space.sought(id))?;
    let ids = Vec::from_iter(ids.into_iter().flatten().filter(|id| seen.insert(id.clone())));
    if ids.len() > MAX_MATCHES {
        return Err(request.at("ids").invalid(format_args!("the limit is {MAX_MATCHES} ids")));
    }
    let rows = space.rows.get_many_with(&ids, output.extent() == Extent::Vectors)?;
    Ok(rows.into_iter().flatten().map(|row| output.record(row)).collect())
}

#[derive(Serialize)]
pub(crate) struct Page {
    points: Vec<Point>,
    next_page_offset: Option<Id>,
}

pub(crate) fn scroll(space: &Space, request: &Field<'_>) -> Result<Page> {
    request.only("offset limit filter order_by with_payload with_vector with_vectors")?;
    let (output, condition) =
        (Output::read(space, request, true)?, filter::read(space, &request.at("filter"))?);
    let (limit, offset) =
        (bounded(space, request.at("limit").count_or(1, 10)?)?, request.at("offset"));
    if let Some(order) = request.at("order_by").maybe(Order::read)? {
        if offset.is_given() {
            return Err(offset.wrong("Cannot use an `offset` when using `order_by`. Use `order_by.start_from` and a filter of the ids seen"));
        }
        let found =
            space.at_one_moment(|space| order.rows(space, &condition, limit, output.extent()))?;
        return Ok(Page {
            points: found.into_iter().map(|one| output.record(one)).collect(),
            next_page_offset: None,
        });
    }
    // Integers come before UUIDs.
    let from = offset.maybe(|offset| match space.id(offset)? {
        id @ Id::Int(_) => Ok(json!({"$id": {"$not": {"$lt": id}}})),
        id => Ok(json!({"$id": {"$gte": id}})),
    })?;
    let mut rows = listing::by_id(
        space,
        &filter::all([condition, from.unwrap_or_default()]),
        limit + 1,
        output.extent(),
    )?;
    let next_page_offset = (rows.len() > limit).then(|| rows.remove(limit).id);
    Ok(Page { points: rows.into_iter().map(|row| output.record(row)).collect(), next_page_offset })
}

pub(crate) fn count(space: &Space, request: &Field<'_>) -> Result<Value> {
    request.only("filter exact")?;
    request.at("exact").maybe(Field::truth)?;
    Ok(json!({"count": listing::count(space, &filter::read(space, &request.at("filter"))?)?}))
}

/// Qdrant counts booleans, integers and strings, or under an index for UUIDs just those, in one spelling.
pub(crate) fn facet(space: &Space, request: &Field<'_>) -> Result<Value> {
    request.only("key limit filter exact")?;
    let (path, limit) =
        (path::read(&request.at("key"))?, request.at("limit").count_or(1, 10)?.min(MAX_MATCHES));
    let condition = filter::read(space, &request.at("filter"))?;
    let passing = filter::compiled(&condition)?;
    let index = registry::index(&space.rows, &path)?;
    let has_uuids = index == "uuid" || index["type"] == "uuid";
    let counted = |it: &Value| match it {
        _ if has_uuids => Some(uuid::Uuid::try_parse(it.as_str()?).ok()?.to_string().into()),
        _ => (it.is_string() || it.is_boolean() || it.is_i64() || it.is_u64()).then(|| it.clone()),
    };
    let by_index = path::plain(&path)
        .filter(|_| !has_uuids)
        .map(|field| space.rows.facets(&field, passing.as_ref(), limit))
        .transpose()?;
    // The index counts 1.0 as 1, and floats too.
    let has_floats = || {
        let float = filter::all([
            filter::passes(Some(space), &path, json!({"$gte": f64::MIN}))?,
            json!({"$path": {"at": path, "$float": true}}),
        ]);
        listing::by_id(space, &filter::all([float, condition.clone()]), 1, Extent::Id)
            .map(|rows| !rows.is_empty())
    };
    let counts = match by_index {
        Some(counts) if !counts.iter().any(|(value, _)| value.is_number()) || !has_floats()? => {
            counts
        }
        _ => {
            let mut counts = HashMap::<Value, u64>::new();
            for row in passing.map_or_else(|| space.rows.rows(), |it| space.rows.rows_where(&it)) {
                let row = row?;
                for value in HashSet::<_>::from_iter(
                    path.items(&row.metadata).into_iter().filter_map(counted),
                ) {
                    *counts.entry(value).or_default() += 1;
                }
            }
            let mut counts = Vec::from_iter(counts);
            counts.sort_by_cached_key(|(value, count)| {
                (!count, calico_request::filter::terms::spelled("", value))
            });
            counts
        }
    };
    let hits = counts
        .into_iter()
        .take(limit)
        .map(|(value, count)| json!({"value": value, "count": count}));
    Ok(json!({"hits": Vec::from_iter(hits)}))
}
