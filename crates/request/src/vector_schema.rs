//! The settings of one of a collection's vectors.

use crate::error::{Error, Result};
use crate::sparse::SparseVector;
use calico_vector::{Config, Dtype, Kind, Metric};
use std::borrow::Cow;

/// The most vectors and components of one row's multi-vector.
const MAX_MULTI: usize = 4096;
const MAX_MULTI_COMPONENTS: usize = 4 << 20;
/// The most weights of a sparse query, and vectors of a multi-vector one.
const MAX_SPARSE_QUERY: usize = 4096;
const MAX_MULTI_QUERY: usize = 1024;

/// What a row has for one of a collection's vectors.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum VectorKind {
    /// `dim` floats.
    Dense,
    /// A [`SparseVector`]. It is searched exactly, by the inner product.
    Sparse,
    /// 1 to 4,096 vectors of `dim` floats, one after another. It is searched exactly, by MaxSim: each of the query's
    /// vectors is measured against the row's nearest, and those measures are added up.
    Multi,
}

/// The value of one vector.
#[doc(hidden)]
#[derive(Clone, Copy, Debug)]
pub enum VectorRef<'a> {
    Floats(&'a [f32]),
    Sparse(&'a SparseVector),
}

/// The settings of one of a collection's vectors. Only those of its index can change, by `reindex`. Two are equal if
/// their public fields are.
#[derive(Clone, Debug)]
#[non_exhaustive]
#[must_use]
pub struct VectorSchema {
    /// What its values are. Only a named vector can be other than dense, and the settings from `index` on are for
    /// dense ones.
    pub kind: VectorKind,
    /// The number of components, up to 16,384. It is 0 for a sparse vector.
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

    /// A [sparse](VectorKind::Sparse) vector.
    pub fn sparse() -> Self {
        Self { kind: VectorKind::Sparse, metric: Metric::InnerProduct, ..Self::new(0) }
    }

    /// A [multi-vector](VectorKind::Multi) under the inner product.
    pub fn multi(dim: usize) -> Self {
        Self { kind: VectorKind::Multi, metric: Metric::InnerProduct, ..Self::new(dim) }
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
        let usual = match self.kind {
            VectorKind::Dense => return Ok(self.config().validate()?),
            VectorKind::Sparse => Self::sparse(),
            VectorKind::Multi => Self::multi(self.dim).with_metric(self.metric),
        };
        match self.kind {
            VectorKind::Multi if self.config() == usual.config() => Ok(self.config().validate()?),
            VectorKind::Multi => Err(Error::invalid("a multi-vector takes only dim and metric")),
            _ if self.config() == usual.config() => Ok(()),
            _ => Err(Error::invalid("a sparse vector takes no other settings")),
        }
    }

    /// Checks that this vector can be searched for `query`.
    pub fn check_query(&self, query: &[f32]) -> Result<()> {
        self.check_asked(VectorRef::Floats(query))
    }
}

#[doc(hidden)]
impl VectorSchema {
    /// Stands for the vector in the log and in the names of its files. A collection never uses one twice.
    pub fn number(&self) -> u32 {
        self.number
    }

    pub fn is_dense(&self) -> bool {
        self.kind == VectorKind::Dense
    }

    /// A value as it is stored, or what is wrong with it.
    pub fn encode<'v>(&self, value: VectorRef<'v>) -> Result<Cow<'v, [u8]>, String> {
        match (self.kind, value) {
            (VectorKind::Dense, VectorRef::Floats(floats)) => {
                Ok(match self.config().as_stored(floats).map_err(|it| it.to_string())? {
                    Cow::Borrowed(floats) => bytemuck::cast_slice(floats).into(),
                    Cow::Owned(floats) => bytemuck::cast_slice(&floats).to_vec().into(),
                })
            }
            (VectorKind::Multi, VectorRef::Floats(floats)) => {
                self.check_matrix(floats, MAX_MULTI)?;
                Ok(bytemuck::cast_slice(floats).into())
            }
            (VectorKind::Sparse, VectorRef::Sparse(vector)) => Ok(vector.as_bytes().into()),
            (VectorKind::Sparse, _) => Err("is not sparse".into()),
            _ => Err("is sparse".into()),
        }
    }

    /// Checks a value as the log has it.
    pub fn check_stored(&self, bytes: &[u8]) -> Result<(), String> {
        match self.kind {
            VectorKind::Sparse => SparseVector::from_bytes(bytes).check(),
            _ => self.encode(VectorRef::Floats(&bytemuck::pod_collect_to_vec(bytes))).map(drop),
        }
    }

    fn check_matrix(&self, floats: &[f32], most: usize) -> Result<(), String> {
        let (config, count) = (self.config(), floats.len().div_ceil(self.dim));
        let most = most.min(MAX_MULTI_COMPONENTS / self.dim);
        if !(1..=most).contains(&count) {
            return Err(format!(
                "has {count} vectors, and must have from 1 to the limit of {most}"
            ));
        }
        for (at, vector) in floats.chunks(self.dim).enumerate() {
            config
                .check_vector(vector)
                .map_err(|problem| format!("{problem}, in its vector {at}"))?;
        }
        Ok(())
    }

    pub fn check_asked(&self, query: VectorRef<'_>) -> Result<()> {
        let checked = match (self.kind, query) {
            (VectorKind::Dense, VectorRef::Floats(floats)) => {
                self.config().check_vector(floats).map_err(|problem| problem.to_string())
            }
            (VectorKind::Multi, VectorRef::Floats(floats)) => {
                self.check_matrix(floats, MAX_MULTI_QUERY)
            }
            (_, VectorRef::Sparse(vector)) if vector.len() > MAX_SPARSE_QUERY => {
                Err(format!("has {} weights, and the limit is {MAX_SPARSE_QUERY}", vector.len()))
            }
            _ => self.encode(query).map(drop),
        };
        checked.map_err(|problem| Error::invalid(format!("the query {problem}")))
    }

    pub fn as_lists(&self) -> Self {
        Self { index: Kind::Ivf, chosen: self.is_automatic().then_some(Kind::Ivf), ..*self }
    }

    /// Whether all but the settings of the index are the same.
    pub fn has_values_like(&self, other: &Self) -> bool {
        (self.kind, self.dim, self.metric, self.dtype)
            == (other.kind, other.dim, other.metric, other.dtype)
    }

    pub fn of(config: &Config, number: u32) -> Self {
        let Config { dim, metric, kind: index, m, ef_construction, dtype, automatic, .. } = *config;
        let chosen = automatic.then_some(index);
        Self {
            kind: VectorKind::Dense,
            dim,
            metric,
            index,
            m,
            ef_construction,
            dtype,
            chosen,
            number,
        }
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
