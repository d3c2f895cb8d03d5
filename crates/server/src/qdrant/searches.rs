//! The query API, and the older search.

use super::groups::{Grouping, MAX_GROUPS};
use super::matrix::Matrix;
use super::output::{Copies, Extent, Output, Point};
use super::path;
use super::space::Space;
use super::stage::{FIELDS, Ranking, Stage};
use crate::encoded::{Encoded, encoded};
use crate::failure::Result;
use crate::field::Field;
use serde::Serialize;
use serde_json::{Value, json};

const OUTPUT: &str = "with_payload with_vector with_vectors";
/// The most queries of one batch, and the most bytes of their answers.
const MAX_BATCH: usize = 1024;
const MAX_ANSWERS: usize = 64 << 20;

#[derive(Serialize)]
pub(crate) struct Points {
    points: Vec<Point>,
}

pub(crate) fn query(space: &Space, request: &Field<'_>) -> Result<Points> {
    request.only(&format!("{FIELDS} {OUTPUT} offset"))?;
    let (stage, output) = (Stage::read(space, request)?, Output::read(space, request, false)?);
    let offset = request.at("offset").count_or(0, 0)?;
    // A sample of the whole collection has no first page to skip.
    let is_sample = matches!(stage.ranking, Ranking::Sample) && stage.sources.is_empty();
    let offset = if is_sample { 0 } else { offset };
    let run = |space: &Space| {
        stage.run(space, &Value::Null, stage.limit.saturating_add(offset), output.extent())
    };
    let found = if stage.has_steps() { space.at_one_moment(run) } else { run(space) }?;
    Ok(Points { points: found.into_iter().skip(offset).map(|one| output.scored(one)).collect() })
}

/// Answers each of a request's `searches`.
pub(crate) fn batch<T: Serialize>(
    space: &Space,
    request: &Field<'_>,
    answer: fn(&Space, &Field<'_>) -> Result<T>,
) -> Result<Encoded> {
    request.only("searches")?;
    let searches = request.at("searches");
    if searches.items()?.len() > MAX_BATCH {
        return Err(searches.invalid(format_args!("the limit is {MAX_BATCH} searches")));
    }
    let mut bytes = 0;
    let answers = searches.list(|search| {
        let Encoded(one) = encoded(answer(space, search)?)?;
        bytes += one.len();
        if bytes > MAX_ANSWERS {
            return Err(
                search.invalid(format_args!("a batch's answers may have {MAX_ANSWERS} bytes"))
            );
        }
        Ok(one)
    })?;
    Ok(Encoded([b"[", &answers.join(&b',')[..], b"]"].concat()))
}

/// `/points/search` is a query by one vector, which may come with its name.
pub(crate) fn search(space: &Space, request: &Field<'_>) -> Result<Vec<Point>> {
    request.only(&format!("vector filter params limit top offset score_threshold {OUTPUT}"))?;
    let (vector, mut same) = (request.at("vector"), request.object()?.clone());
    same.remove("vector");
    let limit = request.at(if request.has("top") { "top" } else { "limit" }).count(1)?;
    same.remove("top");
    same.insert("limit".into(), limit.into());
    let values = if vector.has("name") { vector.at("vector") } else { vector };
    space.using(&vector.at("name"))?.read(&values)?;
    same.insert("using".into(), vector.at("name").value.clone());
    same.insert("query".into(), values.value.clone());
    Ok(query(space, &Field::root(&same.into()))?.points)
}

#[derive(Serialize)]
pub(crate) struct Groups {
    groups: Vec<Group>,
}

#[derive(Serialize)]
struct Group {
    id: Value,
    hits: Vec<Point>,
    #[serde(skip_serializing_if = "Option::is_none")]
    lookup: Option<Point>,
}

pub(crate) fn groups(space: &Space, request: &Field<'_>) -> Result<Groups> {
    request.only(&format!("{FIELDS} {OUTPUT} group_by group_size with_lookup"))?;
    let (mut stage, output) = (Stage::read(space, request)?, Output::read(space, request, false)?);
    let (path, size) =
        (path::read(&request.at("group_by"))?, request.at("group_size").count_or(1, 3)?);
    if stage.limit > MAX_GROUPS && space.rows.len()? > MAX_GROUPS {
        return Err(request.at("limit").invalid(format_args!("the limit is {MAX_GROUPS} groups")));
    }
    let lookup = request.at("with_lookup").maybe(|it| {
        let name = if it.value.is_string() {
            *it
        } else {
            it.only(&format!("collection {OUTPUT}")).map(|()| it.at("collection"))?
        };
        let other = Space::find(space.rows.database(), name.text()?)?;
        Ok((Output::read(&other, it, true)?, other))
    })?;
    let mut copies = Copies::default();
    let mut look_up = |id: &Value| {
        let Some((output, other)) = &lookup else { return Ok(None) };
        let ids = Vec::from_iter(other.sought(&Field::root(id)).ok().flatten());
        let rows = other.rows.get_many_with(&ids, output.extent() == Extent::Vectors)?;
        let row = rows.into_iter().flatten().next();
        row.map(|row| copies.count(&row).map(|()| output.record(row))).transpose()
    };
    let grouping = Grouping { path, count: stage.limit, size };
    let mut groups = Vec::new();
    for group in space.at_one_moment(|space| grouping.run(space, &mut stage, output.extent()))? {
        let hits = group.hits.into_iter().map(|one| output.scored(one)).collect();
        groups.push(Group { lookup: look_up(&group.id)?, id: group.id, hits });
    }
    Ok(Groups { groups })
}

pub(crate) fn matrix_pairs(space: &Space, request: &Field<'_>) -> Result<Value> {
    let Matrix { ids, cells } = space.at_one_moment(|space| Matrix::of(space, request))?;
    let pairs =
        cells.iter().map(|&(a, b, score)| json!({"a": ids[a], "b": ids[b], "score": short(score)}));
    Ok(json!({"pairs": Vec::from_iter(pairs)}))
}

pub(crate) fn matrix_offsets(space: &Space, request: &Field<'_>) -> Result<Value> {
    let Matrix { ids, cells } = space.at_one_moment(|space| Matrix::of(space, request))?;
    let (rows, (columns, scores)): (Vec<_>, (Vec<_>, Vec<_>)) =
        cells.iter().map(|&(a, b, it)| (a, (b, short(it)))).unzip();
    Ok(json!({"offsets_row": rows, "offsets_col": columns, "scores": scores, "ids": ids}))
}

/// With no more digits than a 32-bit float has.
fn short(score: f32) -> f64 {
    score.to_string().parse().unwrap_or_default()
}
