//! The settings of one of a collection's vectors.

use crate::error::{Error, Result};
use calico_vector::{Config, Dtype, Kind, Metric};

/// The settings of one of a collection's vectors. Only those of its index can change, by `reindex`. Two are equal if
/// their public fields are.
#[derive(Clone, Debug)]
#[non_exhaustive]
#[must_use]
pub struct VectorSchema {
    /// The number of components, up to 16,384.
    pub dim: usize,
    /// How distance is measured.
    pub metric: Metric,
    /// The kind of index.
    pub index: Kind,
    /// HNSW: the links that a new node makes, from 2 to 128.
    pub m: usize,
    /// HNSW: the width of the search for a new node's neighbours.
    pub ef_construction: usize,
    /// How the vectors are stored.
    pub dtype: Dtype,
    /// The kind that the database chose, if nobody named one. Setting `index` to another names that.
    pub(crate) chosen: Option<Kind>,
    pub(crate) number: u32,
}

impl PartialEq for VectorSchema {
    fn eq(&self, other: &Self) -> bool {
        self.to_json() == other.to_json()
    }
}

impl VectorSchema {
    /// An [automatic](Self::with_automatic_index) index under L2, with `m` 16, `ef_construction` 100 and
    /// 32-bit floats.
    pub fn new(dim: usize) -> Self {
        Self::of(&Config::new(dim), 0).with_automatic_index()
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

    /// Sets how the vectors are stored.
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

    /// Whether the kind of index is left to the database.
    pub fn is_automatic(&self) -> bool {
        self.chosen == Some(self.index)
    }

    /// Checks that every setting is within its limits.
    pub fn validate(&self) -> Result<()> {
        Ok(self.config().validate()?)
    }

    /// Checks that this vector can be searched for `query`.
    pub fn check_query(&self, query: &[f32]) -> Result<()> {
        self.config()
            .check_vector(query)
            .map_err(|problem| Error::invalid(format!("the query {problem}")))
    }
}

#[doc(hidden)]
impl VectorSchema {
    /// Stands for the vector in the log and in the names of its files. A collection never uses one twice.
    pub fn number(&self) -> u32 {
        self.number
    }

    pub fn as_lists(&self) -> Self {
        Self { index: Kind::Ivf, chosen: self.is_automatic().then_some(Kind::Ivf), ..*self }
    }

    /// Whether all but the settings of the index are the same.
    pub fn has_values_like(&self, other: &Self) -> bool {
        (self.dim, self.metric, self.dtype) == (other.dim, other.metric, other.dtype)
    }

    pub fn of(config: &Config, number: u32) -> Self {
        let Config { dim, metric, kind: index, m, ef_construction, dtype, automatic, .. } = *config;
        let chosen = automatic.then_some(index);
        Self { dim, metric, index, m, ef_construction, dtype, chosen, number }
    }

    pub fn config(&self) -> Config {
        let mut config = Config::new(self.dim);
        config.metric = self.metric;
        config.kind = self.index;
        config.m = self.m;
        config.ef_construction = self.ef_construction;
        config.dtype = self.dtype;
        config.automatic = self.is_automatic();
        config
    }
}
