//! The settings of a collection.

use super::id::{Id, IdType};
use super::language::Language;
use super::metadata::check_metadata;
use crate::error::{Error, Result};
use calico_vector::{Config, Dtype, Kind, Metric};
use serde_json::{Value, json};

/// The settings of a collection. Only those of its index can change, by
/// [`reindex`](crate::Collection::reindex). Two are equal if their public fields are.
#[derive(Clone, Debug)]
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
    /// How vectors are stored.
    pub dtype: Dtype,
    /// Chooses stemming and stop words for the texts. Without one, words are only split and case-folded.
    pub language: Option<Language>,
    /// The kind that the database chose, if nobody named one. Setting `index` to another names that.
    chosen: Option<Kind>,
}

impl PartialEq for Schema {
    fn eq(&self, other: &Self) -> bool {
        self.to_json() == other.to_json()
    }
}

impl Schema {
    /// An [automatic](Self::with_automatic_index) index under L2, with `m` 16, `ef_construction` 100,
    /// integer ids and 32-bit floats.
    pub fn new(dim: usize) -> Self {
        Self::of(&Config::new(dim), IdType::Int, None).with_automatic_index()
    }

    /// Sets the metric.
    pub fn with_metric(self, metric: Metric) -> Self {
        Self { metric, ..self }
    }

    /// Names the kind of index, which then never changes by itself.
    pub fn with_index(self, index: Kind) -> Self {
        Self { index, chosen: None, ..self }
    }

    /// Leaves the kind of index to the database. It is a graph while the memory budget carries one,
    /// and becomes lists as it grows beyond that.
    pub fn with_automatic_index(self) -> Self {
        Self { index: Kind::Hnsw, chosen: Some(Kind::Hnsw), ..self }
    }

    /// Whether the kind of index is left to the database.
    pub fn is_automatic(&self) -> bool {
        self.chosen == Some(self.index)
    }

    pub(crate) fn as_lists(&self) -> Self {
        Self { index: Kind::Ivf, chosen: self.is_automatic().then_some(Kind::Ivf), ..*self }
    }

    /// Sets how vectors are stored.
    pub fn with_dtype(self, dtype: Dtype) -> Self {
        Self { dtype, ..self }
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

    /// Sets the language of the texts.
    pub fn with_language(self, language: Language) -> Self {
        Self { language: Some(language), ..self }
    }

    /// Whether all but the settings of the index are the same.
    pub(crate) fn has_rows_like(&self, other: &Self) -> bool {
        let of_rows = |one: &Self| (one.dim, one.metric, one.dtype, one.id_type, one.language);
        of_rows(self) == of_rows(other)
    }

    /// How this differs from what is `wanted`. Settings of the index count only where that departs from the defaults.
    pub(crate) fn differences(&self, wanted: &Self) -> Vec<String> {
        let (own, asked, usual) = (self.to_json(), wanted.to_json(), Self::new(1).to_json());
        let counts = |name: &str| match name {
            "index" => !wanted.is_automatic(),
            "m" | "ef_construction" => asked[name] != usual[name],
            _ => true,
        };
        let differing = own
            .as_object()
            .into_iter()
            .flatten()
            .filter(|&(name, value)| counts(name) && *value != asked[name]);
        differing
            .map(|(name, value)| format!("its {name} is {value}, not {}", asked[name]))
            .collect()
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
    pub(crate) fn row_size(
        &self,
        id: &Id,
        vector: &[f32],
        metadata: &Value,
    ) -> Result<usize, String> {
        self.config().as_stored(vector).map_err(|problem| problem.to_string())?;
        Ok(13 + id.check(self.id_type)? + 4 * vector.len() + check_metadata(metadata)?)
    }

    pub(crate) fn of(config: &Config, id_type: IdType, language: Option<Language>) -> Self {
        let Config { dim, metric, kind: index, m, ef_construction, dtype, automatic, .. } = *config;
        Self {
            dim,
            metric,
            index,
            m,
            ef_construction,
            id_type,
            dtype,
            language,
            chosen: automatic.then_some(index),
        }
    }

    pub(crate) fn config(&self) -> Config {
        let mut config = Config::new(self.dim);
        (config.metric, config.kind, config.m, config.ef_construction) =
            (self.metric, self.index, self.m, self.ef_construction);
        (config.dtype, config.automatic) = (self.dtype, self.is_automatic());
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
            "dtype": self.dtype.to_string(),
            "language": self.language.map(|language| language.to_string()),
        })
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut fields = self.to_json();
        fields["automatic"] = self.is_automatic().into();
        fields.to_string().into_bytes()
    }

    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let fields: Value = serde_json::from_slice(bytes).ok()?;
        let number = |name: &str| Some(fields[name].as_u64()? as usize);
        let index = fields["index"].as_str()?.parse().ok()?;
        // Format 1 has no `dtype`, `language` or `automatic`.
        Some(Self {
            dtype: fields["dtype"].as_str().map_or(Ok(Dtype::Float32), str::parse).ok()?,
            language: fields["language"].as_str().map(str::parse).transpose().ok()?,
            chosen: (fields["automatic"] == true).then_some(index),
            dim: number("dim")?,
            metric: fields["metric"].as_str()?.parse().ok()?,
            index,
            m: number("m")?,
            ef_construction: number("ef_construction")?,
            id_type: fields["id_type"].as_str()?.parse().ok()?,
        })
    }
}
