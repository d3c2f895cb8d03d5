//! Points as they are answered.

use super::space::{Slot, Space, Vector, shown};
use super::{path, payload};
use crate::failure::{Failure, Result};
use crate::field::Field;
use calico_request::filter::Path;
use calicodb::{Id, Row, UNNAMED, VectorKind};
use serde::Serialize;
use serde_json::{Map, Value};
use std::collections::BTreeMap;

#[derive(Clone, Serialize)]
#[serde(untagged)]
pub(super) enum Vectors {
    Dense(Vec<f32>),
    Multi(Vec<Vec<f32>>),
    Sparse { indices: Vec<u32>, values: Vec<f32> },
    Named(BTreeMap<String, Vectors>),
}

/// Qdrant's `Record`, or with a score its `ScoredPoint`.
#[derive(Clone, Serialize)]
pub(crate) struct Point {
    id: Id,
    #[serde(skip_serializing_if = "Option::is_none")]
    version: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    score: Option<f32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    payload: Option<Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    vector: Option<Vectors>,
    #[serde(skip_serializing_if = "Option::is_none")]
    order_value: Option<Value>,
}

/// A row that was found.
#[derive(Clone)]
pub(super) struct Found {
    pub row: Row,
    pub score: f32,
    pub order_value: Option<Value>,
}

impl From<Row> for Found {
    /// Where nothing is measured, Qdrant gives this score.
    fn from(row: Row) -> Self {
        Self { row, score: 1.0, order_value: None }
    }
}

/// The bytes of the rows that an answer repeats, as one with many values can be in many places.
#[derive(Default)]
pub(super) struct Copies(usize);

impl Copies {
    const LIMIT: usize = 64 << 20;

    /// Comes before each copy.
    pub fn count(&mut self, row: &Row) -> Result<()> {
        self.0 += row.footprint();
        if self.0 > Self::LIMIT {
            return Err(Failure::wrong(format_args!(
                "the answer repeats more than {} bytes of points: lower its limit",
                Self::LIMIT
            )));
        }
        Ok(())
    }
}

/// How much of a row has to be read.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Extent {
    Id,
    Payload,
    Vectors,
}

/// Which parts of a point are wanted.
pub(super) struct Output {
    /// Some paths, and whether they are those to include.
    payload: Option<(Vec<Path>, bool)>,
    vectors: Option<Vec<Slot>>,
}

impl Output {
    /// From the fields of a request. It says whether the payload is wanted `by_default`.
    pub fn read(space: &Space, request: &Field<'_>, by_default: bool) -> Result<Self> {
        let wanted = request.at("with_payload");
        let payload = match wanted.value {
            Value::Null => by_default.then(|| (Vec::new(), false)),
            Value::Bool(all) => all.then(|| (Vec::new(), false)),
            Value::Array(_) => Some((wanted.list(path::read)?, true)),
            _ if wanted.has("exclude") => Some((wanted.at("exclude").list(path::read)?, false)),
            _ if wanted.has("include") => Some((wanted.at("include").list(path::read)?, true)),
            _ => {
                return Err(
                    wanted.is_not("true, false, some keys, or an object with include or exclude")
                );
            }
        };
        let wanted =
            request.at(if request.has("with_vectors") { "with_vectors" } else { "with_vector" });
        let vectors = match wanted.value {
            Value::Null | Value::Bool(false) => None,
            Value::Bool(true) => {
                Some(space.schema().vectors().filter_map(|(name, _)| space.slot(name)).collect())
            }
            _ => {
                let mut slots = BTreeMap::new();
                wanted.list(|name| {
                    space
                        .named(name.text()?, name)
                        .map(|slot| _ = slots.insert(slot.name.clone(), slot))
                })?;
                Some(slots.into_values().collect())
            }
        };
        Ok(Self { payload, vectors })
    }

    pub fn extent(&self) -> Extent {
        match self {
            Self { vectors: Some(_), .. } => Extent::Vectors,
            Self { payload: Some(_), .. } => Extent::Payload,
            _ => Extent::Id,
        }
    }

    pub fn record(&self, found: impl Into<Found>) -> Point {
        let Found { row, order_value, .. } = found.into();
        let vector = self.vectors.as_ref().map(|slots| vectors(slots, &row));
        let payload = self.payload.as_ref().map(|(paths, included)| {
            let mut all = if row.metadata.is_null() { Map::new().into() } else { row.metadata };
            if *included || !paths.is_empty() {
                payload::select(&mut all, paths, *included);
            }
            all
        });
        Point { id: row.id, version: None, score: None, payload, vector, order_value }
    }

    pub fn scored(&self, found: Found) -> Point {
        Point { version: Some(0), score: Some(found.score), ..self.record(found) }
    }
}

fn vectors(slots: &[Slot], row: &Row) -> Vectors {
    let value = |slot: &Slot| {
        let value = match slot.of(row)? {
            Vector::Floats(all) if slot.settings.kind == VectorKind::Multi => {
                Vectors::Multi(all.chunks(slot.settings.dim).map(<[f32]>::to_vec).collect())
            }
            Vector::Floats(floats) => Vectors::Dense(floats),
            Vector::Sparse(vector) => {
                let (indices, values) = vector.iter().unzip();
                Vectors::Sparse { indices, values }
            }
        };
        Some((shown(&slot.name).to_owned(), value))
    };
    let mut named = BTreeMap::from_iter(slots.iter().filter_map(value));
    let is_alone = named.len() == 1 && !matches!(named.get(UNNAMED), Some(Vectors::Sparse { .. }));
    is_alone.then(|| named.remove(UNNAMED)).flatten().unwrap_or(Vectors::Named(named))
}
