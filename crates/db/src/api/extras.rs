//! Sparse vectors, multi-vectors and expiries in files and frames, where they are fields like those of the metadata.
//!
//! | field | value |
//! |---|---|
//! | `sparse:NAME` | `{"indices": [...], "values": [...]}`, or an object from indexes to weights |
//! | `multi:NAME` | a list of lists of numbers |
//! | `calico:expires` | milliseconds since 1970 |
//!
//! A vector's plain name serves too when it is read.

use calico_request::{Error, Result, Row, Schema, SparseVector, VectorKind, VectorSchema, expiry};
use serde_json::{Value, json};

const EXPIRES: &str = "calico:expires";

fn field(name: &str, settings: &VectorSchema) -> String {
    format!("{}:{name}", if settings.kind == VectorKind::Sparse { "sparse" } else { "multi" })
}

/// Moves them from a row into its metadata.
pub(super) fn put(schema: &Schema, row: &mut Row) {
    for (name, settings) in schema.vectors().filter(|(_, settings)| !settings.is_dense()) {
        if let Some(vector) = row.sparse.remove(name) {
            let (indices, values): (Vec<_>, Vec<_>) = vector.iter().unzip();
            row.metadata[field(name, settings)] = json!({"indices": indices, "values": values});
        } else if let Some(floats) = row.vectors.remove(name) {
            row.metadata[field(name, settings)] = floats.chunks(settings.dim).collect();
        }
    }
    if let Some(expires) = row.expires {
        row.metadata[EXPIRES] = expiry::to_millis(expires).into();
    }
}

fn sparse(value: &Value) -> Option<Vec<(u32, f32)>> {
    let weight = |value: &Value| Some(value.as_f64()? as f32);
    match (value["indices"].as_array(), value["values"].as_array()) {
        (Some(indices), Some(values)) if indices.len() == values.len() => {
            let pairs = indices.iter().zip(values);
            pairs.map(|(index, it)| Some((index.as_u64()?.try_into().ok()?, weight(it)?))).collect()
        }
        _ => value
            .as_object()?
            .iter()
            .map(|(index, it)| Some((index.parse().ok()?, weight(it)?)))
            .collect(),
    }
}

fn matrix(value: &Value, dim: usize) -> Option<Vec<f32>> {
    let mut floats = Vec::new();
    for vector in value.as_array().filter(|vectors| !vectors.is_empty())? {
        for number in vector.as_array().filter(|vector| vector.len() == dim)? {
            floats.push(number.as_f64()? as f32);
        }
    }
    Some(floats)
}

/// Moves them from a row's metadata into the row.
pub(super) fn take(schema: &Schema, row: &mut Row) -> Result<()> {
    let Some(fields) = row.metadata.as_object_mut().filter(|it| !it.is_empty()) else {
        return Ok(());
    };
    for (name, settings) in schema.vectors().filter(|(_, settings)| !settings.is_dense()) {
        let value = fields.remove(&field(name, settings)).or_else(|| fields.remove(name));
        let Some(value) = value.filter(|value| !value.is_null()) else { continue };
        let is_not = |what: &str| Error::invalid(format!("its vector {name:?} is not {what}"));
        if settings.kind == VectorKind::Sparse {
            let weights =
                sparse(&value).ok_or_else(|| is_not("an object with indices and values"))?;
            row.sparse.insert(name.to_owned(), SparseVector::new(weights)?);
        } else {
            let shape = format!("a list of lists of {} numbers", settings.dim);
            row.vectors.insert(
                name.to_owned(),
                matrix(&value, settings.dim).ok_or_else(|| is_not(&shape))?,
            );
        }
    }
    if let Some(value) = fields.remove(EXPIRES).filter(|value| !value.is_null()) {
        // pandas turns a column of integers with gaps into floats.
        let expires = value.as_f64().and_then(|millis| expiry::from_millis(millis as u64));
        row.expires = Some(expires.ok_or_else(|| {
            Error::invalid(format!("its {EXPIRES} is no number of milliseconds"))
        })?);
    }
    if fields.is_empty() {
        row.metadata = Value::Null;
    }
    Ok(())
}
