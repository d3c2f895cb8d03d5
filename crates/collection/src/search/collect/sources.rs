//! What the collectors ask of the rows.

use super::Ranked;
use calico_request::{Filter, Id, Query, Result, Row, Schema, VectorRef, VectorSchema};
use calico_vector::Metric;
use serde::{Deserialize, Serialize};

/// Names a candidate. Ids cost a record each, so they are used only where they are needed.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(in crate::search) enum Key {
    Row(u32),
    Id(Id),
}

impl Key {
    pub fn row(&self) -> Option<u32> {
        if let Self::Row(row) = self { Some(*row) } else { None }
    }

    pub fn id(&self) -> Option<&Id> {
        if let Self::Id(id) = self { Some(id) } else { None }
    }
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(in crate::search) struct Cost {
    /// Lower is better: a distance, or a negated score.
    pub value: f64,
    /// Its standard deviation, if it is an estimate.
    pub error: f32,
}

impl From<f64> for Cost {
    fn from(value: f64) -> Self {
        Self { value, error: 0.0 }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(in crate::search) struct Candidate {
    pub key: Key,
    pub cost: Cost,
}

/// One way in which a query ranks rows.
#[derive(Clone, Copy)]
pub(in crate::search) enum Source<'a> {
    Vector(&'a VectorSchema, VectorRef<'a>),
    Words,
}

impl<'a> Source<'a> {
    /// A query's vectors, then its words, and then the vector that reranks.
    pub fn all_of(query: &'a Query<'_>, schema: &'a Schema) -> Result<Vec<Self>> {
        let vector = |(settings, value)| Self::Vector(settings, value);
        let vectors = query.vectors_in(schema)?.into_iter().map(vector);
        let words = query.text.is_some().then_some(Self::Words);
        Ok(vectors.chain(words).chain(query.rerank_in(schema)?.map(vector)).collect())
    }

    pub fn is_dense(&self) -> bool {
        matches!(self, Self::Vector(settings, _) if settings.is_dense())
    }

    /// The distance that a cost stands for, unless it is that of words.
    pub fn distance(&self, cost: f64) -> Option<f32> {
        let Self::Vector(settings, _) = self else { return None };
        Some(if settings.is_dense() || settings.metric == Metric::L2 { cost } else { 1.0 + cost }
            as f32)
    }

    /// A row that this source alone ranks.
    pub fn rank(&self, key: Key, cost: f64) -> Ranked {
        let score = match self {
            Self::Vector(settings, _) if settings.metric == Metric::L2 => 1.0 / (1.0 + cost as f32),
            Self::Vector(settings, _) if settings.is_dense() => 1.0 - cost as f32,
            _ => -cost as f32,
        };
        Ranked { key, score, distance: self.distance(cost), group: None, cost }
    }
}

/// A request for candidates.
#[derive(Clone, Serialize, Deserialize)]
pub(in crate::search) struct Ask {
    /// Positions among the query's sources.
    pub sources: Vec<usize>,
    pub k: usize,
    /// Whether distances may be estimates, where exact ones would be read from disk.
    pub may_estimate: bool,
    /// The rows must pass this besides the query's filter.
    pub narrowing: Option<Filter>,
}

/// How much of a row is wanted. Each has what comes before it.
#[derive(Clone, Copy, PartialEq, PartialOrd, Serialize, Deserialize)]
pub(in crate::search) enum Detail {
    Metadata,
    Text,
    Vectors,
}

/// The rows of one query.
pub(in crate::search) trait Sources {
    /// For each source that is asked: its `k` best rows, or all that it finds, best first. More may follow that tie
    /// with the last. The ties that are left out have later ids.
    fn candidates(&self, ask: &Ask) -> Result<Vec<Vec<Candidate>>>;

    /// For each of some sources, the cost of each of some rows, unless it would not find that row.
    fn costs(
        &self,
        asked: &[(usize, Vec<Key>)],
        may_estimate: bool,
    ) -> Result<Vec<Vec<Option<Cost>>>>;

    /// The score by words that no text reaches.
    fn perfect_score(&self) -> Result<f64>;

    fn ids(&self, keys: &[Key]) -> Result<Vec<Option<Id>>>;

    fn rows(&self, keys: &[Key], detail: Detail) -> Result<Vec<Option<Row>>>;

    /// The first hits that the same query was given of the same rows, as far as they are known.
    fn recall(&self) -> Vec<Ranked> {
        Vec::new()
    }

    fn remember(&self, _given: &[Ranked]) -> Result<()> {
        Ok(())
    }

    /// Tells `explain` of a collector that has run.
    fn note(&self, _collector: &str) {}
}
