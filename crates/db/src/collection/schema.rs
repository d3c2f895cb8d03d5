//! The settings of a collection.

use super::rows::{Id, check_metadata};
use crate::error::{Error, Result};
use calico_vector::{Config, Kind, Metric, ParseError};
use serde_json::{Value, json};

/// What a collection's ids are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum IdType {
    /// Integers from 0 to 2^63 - 1.
    #[default]
    Int,
    /// Strings of up to 1,024 bytes.
    Str,
}

impl std::fmt::Display for IdType {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(if *self == Self::Int { "int" } else { "str" })
    }
}

impl std::str::FromStr for IdType {
    type Err = ParseError;

    fn from_str(name: &str) -> Result<Self, ParseError> {
        match name {
            "int" => Ok(Self::Int),
            "str" => Ok(Self::Str),
            _ => Err(ParseError::new("id type", &["int", "str"], name)),
        }
    }
}

/// The settings of a collection, fixed when it is created.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
#[must_use]
pub struct Schema {
    /// The number of components of each vector, up to [`MAX_DIM`](crate::MAX_DIM).
    pub dim: usize,
    /// How distance is measured.
    pub metric: Metric,
    /// The kind of index.
    pub index: Kind,
    /// HNSW: the links that a new node makes, from 2 to 128.
    pub m: usize,
    /// HNSW: the width of the search for a new node's neighbours.
    pub ef_construction: usize,
    /// What the ids are.
    pub id_type: IdType,
}

impl Schema {
    /// An HNSW index under L2, with `m` 16, `ef_construction` 100 and integer ids.
    pub fn new(dim: usize) -> Self {
        Self::of(&Config::new(dim), IdType::Int)
    }

    /// Sets the metric.
    pub fn with_metric(self, metric: Metric) -> Self {
        Self { metric, ..self }
    }

    /// Sets the kind of index.
    pub fn with_index(self, index: Kind) -> Self {
        Self { index, ..self }
    }

    /// Sets `m`.
    pub fn with_m(self, m: usize) -> Self {
        Self { m, ..self }
    }

    /// Sets `ef_construction`.
    pub fn with_ef_construction(self, ef_construction: usize) -> Self {
        Self { ef_construction, ..self }
    }

    /// Sets the type of the ids.
    pub fn with_id_type(self, id_type: IdType) -> Self {
        Self { id_type, ..self }
    }

    /// Checks that every setting is within its limits.
    pub fn validate(&self) -> Result<()> {
        Ok(self.config().validate()?)
    }

    /// Checks that a collection with this schema would take a row.
    pub fn check_row(&self, id: &Id, vector: &[f32], metadata: &Value) -> Result<()> {
        self.row_size(id, vector, metadata)
            .map(drop)
            .map_err(|problem| Error::invalid(format!("the row {problem}")))
    }

    /// Checks that a collection with this schema would take a query.
    pub fn check_query(&self, query: &[f32]) -> Result<()> {
        self.config()
            .check_vector(query)
            .map_err(|problem| Error::invalid(format!("the query {problem}")))
    }

    /// The bytes that a row takes in a batch, or what is wrong with it.
    pub(super) fn row_size(
        &self,
        id: &Id,
        vector: &[f32],
        metadata: &Value,
    ) -> Result<usize, String> {
        self.config().check_vector(vector).map_err(|problem| problem.to_string())?;
        Ok(13 + id.check(self.id_type)? + 4 * vector.len() + check_metadata(metadata)?)
    }

    pub(super) fn of(config: &Config, id_type: IdType) -> Self {
        let Config { dim, metric, kind: index, m, ef_construction, .. } = *config;
        Self { dim, metric, index, m, ef_construction, id_type }
    }

    pub(super) fn config(&self) -> Config {
        let mut config = Config::new(self.dim);
        (config.metric, config.kind, config.m, config.ef_construction) =
            (self.metric, self.index, self.m, self.ef_construction);
        config
    }

    /// Every setting with its name.
    pub fn to_json(&self) -> Value {
        json!({
            "dim": self.dim,
            "metric": self.metric.to_string(),
            "index": self.index.to_string(),
            "m": self.m,
            "ef_construction": self.ef_construction,
            "id_type": self.id_type.to_string(),
        })
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        self.to_json().to_string().into_bytes()
    }

    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let fields: Value = serde_json::from_slice(bytes).ok()?;
        let number = |name: &str| Some(fields[name].as_u64()? as usize);
        Some(Self {
            dim: number("dim")?,
            metric: fields["metric"].as_str()?.parse().ok()?,
            index: fields["index"].as_str()?.parse().ok()?,
            m: number("m")?,
            ef_construction: number("ef_construction")?,
            id_type: fields["id_type"].as_str()?.parse().ok()?,
        })
    }
}
