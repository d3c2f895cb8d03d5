//! The settings of an index and of a search, and what makes a vector acceptable.

use crate::codec::row;
use calico_pool::{Error, Result};
use std::borrow::Cow;

/// The most components that a vector may have.
pub const MAX_DIM: usize = 16_384;
const MAX_M: usize = 128;
pub(crate) const MAX_EF: usize = 1 << 16;
/// The recall of a search that asks for none, and for no effort either.
pub const DEFAULT_RECALL: f32 = 0.95;
/// Within these lengths, no sum of squares overflows an `f32` and no cosine divides by zero.
const LENGTHS: std::ops::RangeInclusive<f64> = 1e-15..=1e18;

/// How distance is measured. Smaller is nearer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Metric {
    /// The squared Euclidean distance.
    #[default]
    L2,
    /// One minus the cosine of the angle.
    Cosine,
    /// One minus the dot product.
    InnerProduct,
}

impl Metric {
    /// A distance from a vector with this `step` and squared length is `bias + weight * the other's
    /// squared length - scale * (its levels . the other)`. This gives the three.
    pub(crate) fn terms(self, step: f32, square: f32) -> (f32, f32, f32) {
        match self {
            Self::L2 => (square, 1.0, 2.0 * step),
            // Between unit vectors, one minus the cosine is half the squared distance.
            Self::Cosine => (square / 2.0, 0.5, step),
            Self::InnerProduct => (1.0, 0.0, step),
        }
    }
}

/// How an index finds the nearest vectors.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// It walks a layered graph. This is the fastest to search while it fits in memory.
    #[default]
    Hnsw,
    /// It scans the lists of the nearest centroids. This is the fastest on data larger than memory.
    Ivf,
    /// It scans everything, and is exact.
    Flat,
}

/// The type of number in which vectors are stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Dtype {
    /// Exactly as they are given.
    #[default]
    Float32,
    /// In half the space, rounded to 11 significant bits. No component may exceed 65,504.
    Float16,
}

impl Dtype {
    /// The bytes of a component.
    pub fn size(self) -> usize {
        if self == Self::Float16 { 2 } else { 4 }
    }
}

/// A name that is not one of a setting's values.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct ParseError(String);

impl ParseError {
    #[doc(hidden)]
    pub fn new(setting: &str, values: &[&str], name: &str) -> Self {
        Self(format!("the {setting} is one of {}, not {name:?}", values.join(", ")))
    }
}

/// Gives an enum the names by which users know its values, and the numbers under which they are stored.
macro_rules! named {
    ($type:ident, $what:literal, $($number:literal $name:literal $value:ident),+) => {
        impl $type {
            pub(crate) fn number(self) -> u32 {
                match self { $(Self::$value => $number),+ }
            }

            pub(crate) fn from_number(number: u32) -> Option<Self> {
                match number { $($number => Some(Self::$value),)+ _ => None }
            }
        }

        impl std::fmt::Display for $type {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(match self { $(Self::$value => $name),+ })
            }
        }

        impl std::str::FromStr for $type {
            type Err = ParseError;

            fn from_str(name: &str) -> Result<Self, ParseError> {
                match name {
                    $($name => Ok(Self::$value),)+
                    _ => Err(ParseError::new($what, &[$($name),+], name)),
                }
            }
        }
    };
}

named!(Metric, "metric", 0 "l2" L2, 1 "cosine" Cosine, 2 "ip" InnerProduct);
named!(Dtype, "dtype", 0 "float32" Float32, 1 "float16" Float16);
named!(Kind, "index", 0 "hnsw" Hnsw, 1 "ivf" Ivf, 2 "flat" Flat);

/// The settings of an index, fixed when it is created.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Config {
    /// The number of components of each vector.
    pub dim: usize,
    /// How distance is measured.
    pub metric: Metric,
    /// The kind of index.
    pub kind: Kind,
    /// Whether the kind was left to the database, which may then change it.
    pub automatic: bool,
    /// How vectors are stored.
    pub dtype: Dtype,
    /// HNSW: the links that a new node makes. A node keeps twice as many on the bottom layer.
    pub m: usize,
    /// HNSW: the width of the search for a new node's neighbours.
    pub ef_construction: usize,
}

/// Why a vector cannot be stored or searched for.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages describe the variants")]
pub enum BadVector {
    #[error("has {found} dimensions, not {expected}")]
    Dimension { found: usize, expected: usize },
    #[error("has {value} as component {component}, which must be a finite 32-bit float")]
    NotFinite { component: usize, value: f32 },
    #[error("has length {0:e}, over the limit of 1e18")]
    TooLong(f64),
    #[error("has length {0:e}, and cosine needs at least 1e-15")]
    TooShort(f64),
    #[error("has {value} as component {component}, and float16 holds at most 65504: use float32")]
    TooLargeForFloat16 { component: usize, value: f32 },
    #[error("is all zeros in float16, and cosine needs a direction: scale it up, or use float32")]
    TooSmallForFloat16,
}

impl Config {
    /// An HNSW index under L2, with `m` 16 and `ef_construction` 100.
    pub fn new(dim: usize) -> Self {
        Self {
            dim,
            metric: Metric::L2,
            kind: Kind::Hnsw,
            automatic: false,
            dtype: Dtype::Float32,
            m: 16,
            ef_construction: 100,
        }
    }

    /// Checks that every setting is within its limits.
    pub fn validate(&self) -> Result<()> {
        within("the dimension", self.dim, 1, MAX_DIM)?;
        within("m", self.m, 2, MAX_M)?;
        within("ef_construction", self.ef_construction, 1, MAX_EF)
    }

    /// Checks that an index with these settings can store `vector`, and gives it as it would be stored.
    pub fn as_stored<'v>(&self, vector: &'v [f32]) -> Result<Cow<'v, [f32]>, BadVector> {
        self.check_vector(vector)?;
        if self.dtype == Dtype::Float32 {
            return Ok(vector.into());
        }
        let (mut halves, mut rounded) = (vec![0; 2 * self.dim], vec![0.0; self.dim]);
        row::narrow(vector, &mut halves);
        row::widen(halves[..].into(), &mut rounded);
        match self.check_vector(&rounded) {
            Ok(()) => Ok(rounded.into()),
            Err(BadVector::NotFinite { component, .. }) => {
                Err(BadVector::TooLargeForFloat16 { component, value: vector[component] })
            }
            Err(_) => Err(BadVector::TooSmallForFloat16),
        }
    }

    /// Checks that an index with these settings can be searched for `vector`.
    pub fn check_vector(&self, vector: &[f32]) -> Result<(), BadVector> {
        if vector.len() != self.dim {
            return Err(BadVector::Dimension { found: vector.len(), expected: self.dim });
        }
        let quick = crate::kernels::squared_length(vector);
        if (1e-20..1e30).contains(&quick) {
            return Ok(());
        }
        if let Some(component) = vector.iter().position(|value| !value.is_finite()) {
            return Err(BadVector::NotFinite { component, value: vector[component] });
        }
        match vector.iter().map(|&value| f64::from(value).powi(2)).sum::<f64>().sqrt() {
            length if length > *LENGTHS.end() => Err(BadVector::TooLong(length)),
            length if length < *LENGTHS.start() && self.metric == Metric::Cosine => {
                Err(BadVector::TooShort(length))
            }
            _ => Ok(()),
        }
    }
}

fn within(what: &str, value: usize, min: usize, max: usize) -> Result<()> {
    if (min..=max).contains(&value) {
        return Ok(());
    }
    Err(Error::Invalid(format!("{what} must be from {min} to {max}, not {value}")))
}

/// The coarsest form of the vectors that an HNSW search measures on its way. If that proves too
/// coarse to rank the query's neighbours, the search is repeated on the next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Walk {
    /// One bit a component of each edge, if the graph keeps those and they fit in memory.
    #[default]
    Edges,
    /// Eight bits a component.
    Codes,
    /// Exact vectors, as in the paper.
    Exact,
}

/// The settings of one search.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Search {
    /// How many hits to return.
    pub k: usize,
    /// The effort: HNSW keeps this many candidates, or `k` if that is more. IVF scans about
    /// this many lists, and more in a large collection or for a large `k`.
    pub ef: usize,
    /// The share of the true nearest to find, on average over queries. If there is one, the index chooses `ef`. At 1 the
    /// search is exact.
    pub recall: Option<f32>,
    /// An exact search may leave out what is further than this.
    pub radius: f32,
    /// What HNSW measures.
    pub walk: Walk,
    /// Whether to go through all the vectors that pass the filter, in place of the graph or the nearest lists.
    pub scan: bool,
}

impl Search {
    /// A search for `k` hits with an `ef` of 64.
    pub fn new(k: usize) -> Self {
        Self { k, ef: 64, recall: None, radius: f32::INFINITY, walk: Walk::default(), scan: false }
    }

    /// Whether it may miss nothing.
    pub fn is_exact(&self) -> bool {
        self.recall == Some(1.0)
    }

    pub(crate) fn width(&self) -> usize {
        self.ef.max(self.k)
    }

    /// Checks that every setting is within its limits.
    pub fn validate(&self) -> Result<()> {
        if let Some(recall) = self.recall.filter(|&recall| !(recall > 0.0 && recall <= 1.0)) {
            return Err(Error::Invalid(format!(
                "recall must be above 0 and at most 1, not {recall}"
            )));
        }
        within("k", self.k, 1, MAX_EF)?;
        within("ef", self.ef, 1, MAX_EF)
    }
}
