//! A question by meaning, by words or by both, and its answers.

use super::filter::Filter;
use super::id::Id;
use super::schema::Schema;
use super::search::Search;
use crate::error::{Error, Result};
use serde_json::Value;

const MAX_QUERY_TEXT: usize = 65_536;
/// The most rows that a query gives, or chooses among.
pub(crate) const MAX_MATCHES: usize = 65_536;
/// Choosing for diversity compares each row that is taken with every candidate.
const MAX_DIVERSE: usize = 4096;
const DEFAULT_K: usize = 10;

/// What [`Collection::query`](crate::Collection::query) is to find: the rows that are nearest to a vector,
/// those that best match a text, or those that do best on both.
#[derive(Clone, Debug)]
#[must_use]
pub struct Query<'a> {
    pub(crate) vector: Option<&'a [f32]>,
    pub(crate) text: Option<&'a str>,
    pub(crate) k: Option<usize>,
    pub(crate) filter: Option<Filter>,
    ef: Option<usize>,
    pub(crate) weight: f32,
    pub(crate) radius: Option<f32>,
    pub(crate) diversity: f32,
    candidates: Option<usize>,
    pub(crate) vectors: bool,
}

impl Default for Query<'_> {
    fn default() -> Self {
        Self::new()
    }
}

impl<'a> Query<'a> {
    /// A query that still needs a [`vector`](Self::vector), a [`text`](Self::text) or both.
    pub fn new() -> Self {
        Self {
            vector: None,
            text: None,
            k: None,
            filter: None,
            ef: None,
            weight: 0.5,
            radius: None,
            diversity: 0.0,
            candidates: None,
            vectors: false,
        }
    }

    /// Asks by meaning.
    pub fn vector(self, vector: &'a [f32]) -> Self {
        Self { vector: Some(vector), ..self }
    }

    /// Asks by words, ranked with BM25. A row needs only one of them. The text has up to 65,536 bytes,
    /// and none of it is syntax.
    pub fn text(self, text: &'a str) -> Self {
        Self { text: Some(text), ..self }
    }

    /// The most rows to give. The default is 10, or with a [`radius`](Self::radius) alone the limit of 65,536.
    pub fn k(self, k: usize) -> Self {
        Self { k: Some(k), ..self }
    }

    /// Considers only the rows that pass `filter`.
    pub fn filter(self, filter: Filter) -> Self {
        Self { filter: Some(filter), ..self }
    }

    /// The effort of the search by meaning, as in [`Search::ef`].
    pub fn ef(self, ef: usize) -> Self {
        Self { ef: Some(ef), ..self }
    }

    /// The text's share of the score where there is a vector too, from 0 to 1. The default is 0.5.
    pub fn weight(self, weight: f32) -> Self {
        Self { weight, ..self }
    }

    /// Gives only rows that are no further from the vector than this.
    pub fn radius(self, radius: f32) -> Self {
        Self { radius: Some(radius), ..self }
    }

    /// Prefers rows that are unlike those before them (maximal marginal relevance), from 0 to 1.
    pub fn diversity(self, diversity: f32) -> Self {
        Self { diversity, ..self }
    }

    /// How many rows are found by meaning and by words before they are fused, or chosen among for
    /// diversity. The default is four times `k`, and at least 20.
    pub fn candidates(self, candidates: usize) -> Self {
        Self { candidates: Some(candidates), ..self }
    }

    /// Gives each row's vector too.
    pub fn vectors(self, vectors: bool) -> Self {
        Self { vectors, ..self }
    }

    pub(crate) fn wanted(&self) -> usize {
        self.k.unwrap_or(DEFAULT_K)
    }

    pub(crate) fn breadth(&self) -> usize {
        let most = if self.diversity > 0.0 { MAX_DIVERSE } else { MAX_MATCHES };
        self.candidates
            .unwrap_or(self.wanted().saturating_mul(4).clamp(20, most))
            .max(self.wanted())
    }

    pub(crate) fn search(&self, k: usize) -> Search {
        let search = self.ef.into_iter().fold(Search::new(k), Search::ef);
        self.filter.clone().into_iter().fold(search, Search::filter)
    }

    pub(crate) fn validate(&self, schema: &Schema) -> Result<()> {
        self.search(self.wanted()).validate()?;
        self.vector.map_or(Ok(()), |vector| schema.check_query(vector))?;
        let (breadth, bytes) = (self.breadth(), self.text.map_or(0, str::len));
        Err(Error::invalid(match self {
            Self { vector: None, text: None, .. } => {
                "a query needs a vector, a text or both".into()
            }
            Self { vector: None, radius: Some(_), .. } => "a radius needs a vector".into(),
            Self { radius: Some(radius), .. } if radius.is_nan() => {
                "the radius is not a number".into()
            }
            Self { weight, .. } if !(0.0..=1.0).contains(weight) => {
                format!("weight must be from 0 to 1, not {weight}")
            }
            Self { diversity, .. } if !(0.0..=1.0).contains(diversity) => {
                format!("diversity must be from 0 to 1, not {diversity}")
            }
            _ if bytes > MAX_QUERY_TEXT => {
                format!("the query's text has {bytes} bytes, and the limit is {MAX_QUERY_TEXT}")
            }
            _ if self.diversity > 0.0 && breadth > MAX_DIVERSE => format!(
                "with diversity, the limit for k and candidates is {MAX_DIVERSE}, not {breadth}"
            ),
            _ if breadth > MAX_MATCHES => {
                format!("the limit for candidates is {MAX_MATCHES}, not {breadth}")
            }
            _ => return Ok(()),
        }))
    }
}

/// A row that a query found.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Match {
    /// Its id.
    pub id: Id,
    /// Its text, if it has one.
    pub text: Option<String>,
    /// Its metadata: an object, or null for none.
    pub metadata: Value,
    /// Its exact distance from the query's vector, if that has one.
    pub distance: Option<f32>,
    /// Higher is better. By words it is BM25, and by both a share from 0 to 1. By meaning it is the cosine or
    /// the inner product, and under L2 it is 1 / (1 + distance).
    pub score: f32,
    /// Its vector, if that was [asked for](Query::vectors).
    pub vector: Option<Vec<f32>>,
}
