//! A question by meaning, by words or by both, and its answers.

use crate::error::{Error, Result};
use crate::filter::Filter;
use crate::id::Id;
use crate::rows::Row;
use crate::schema::{Schema, describe};
use crate::vector_schema::VectorSchema;
use calico_vector::{DEFAULT_RECALL, Walk};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::borrow::Cow;
use std::collections::BTreeMap;

const MAX_QUERY_TEXT: usize = 65_536;
/// The most rows that a query gives, or chooses among.
pub const MAX_MATCHES: usize = 65_536;
/// Choosing for diversity compares each row that is taken with every candidate.
const MAX_DIVERSE: usize = 4096;
const DEFAULT_K: usize = 10;

/// What `Collection::query` is to find: the rows that are nearest to some vectors, those that best match a text,
/// or those that do best on all.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default)]
#[must_use]
pub struct Query<'a> {
    vector: Option<Cow<'a, [f32]>>,
    named: Vec<(String, Cow<'a, [f32]>)>,
    #[doc(hidden)]
    pub using: Option<String>,
    #[doc(hidden)]
    pub text: Option<Cow<'a, str>>,
    #[doc(hidden)]
    pub k: Option<usize>,
    #[doc(hidden)]
    pub filter: Option<Filter>,
    ef: Option<usize>,
    recall: Option<f32>,
    pub(crate) exact_walk: bool,
    #[doc(hidden)]
    pub weight: f32,
    #[doc(hidden)]
    pub radius: Option<f32>,
    #[doc(hidden)]
    pub diversity: f32,
    candidates: Option<usize>,
    #[doc(hidden)]
    pub vectors: bool,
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
            named: Vec::new(),
            using: None,
            text: None,
            k: None,
            filter: None,
            ef: None,
            recall: None,
            exact_walk: false,
            weight: 0.5,
            radius: None,
            diversity: 0.0,
            candidates: None,
            vectors: false,
        }
    }

    /// Asks by meaning.
    pub fn vector(self, vector: &'a [f32]) -> Self {
        Self { vector: Some(vector.into()), ..self }
    }

    /// Names the vector that [`vector`](Self::vector) and [`diversity`](Self::diversity) are for. Without this it is
    /// the unnamed one, or else the only one.
    pub fn using(self, name: &str) -> Self {
        Self { using: Some(name.to_owned()), ..self }
    }

    /// Asks by one more of the collection's vectors. They count equally in the score.
    pub fn named_vector(mut self, name: &str, vector: &'a [f32]) -> Self {
        self.named.push((name.to_owned(), vector.into()));
        self
    }

    /// Asks by words, ranked with BM25. A row needs only one of them. The text has up to 65,536 bytes,
    /// and none of it is syntax.
    pub fn text(self, text: &'a str) -> Self {
        Self { text: Some(text.into()), ..self }
    }

    /// The most rows to give. The default is 10, or with a [`radius`](Self::radius) alone the limit of 65,536.
    pub fn k(self, k: usize) -> Self {
        Self { k: Some(k), ..self }
    }

    /// Considers only the rows that pass `filter`.
    pub fn filter(self, filter: Filter) -> Self {
        Self { filter: Some(filter), ..self }
    }

    /// The recall of the search by meaning, as in [`Search::recall`](crate::Search::recall). With a
    /// [`radius`](Self::radius) and no `k`, the default is 1.
    pub fn recall(self, recall: f32) -> Self {
        Self { recall: Some(recall), ..self }
    }

    /// A fixed effort in its place, as in [`Search::ef`](crate::Search::ef).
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

    /// Gives each row's vectors too.
    pub fn vectors(self, vectors: bool) -> Self {
        Self { vectors, ..self }
    }
}

#[doc(hidden)]
impl Query<'_> {
    pub fn wanted(&self) -> usize {
        self.k.unwrap_or(DEFAULT_K)
    }

    pub fn breadth(&self) -> usize {
        let most = if self.diversity > 0.0 { MAX_DIVERSE } else { MAX_MATCHES };
        self.candidates
            .unwrap_or(self.wanted().saturating_mul(4).clamp(20, most))
            .max(self.wanted())
    }

    /// Whether it asks for every row within its radius.
    pub fn is_for_all(&self) -> bool {
        let has_one_source =
            self.text.is_none() && self.named.len() + usize::from(self.vector.is_some()) == 1;
        self.radius.is_some() && self.k.is_none() && self.diversity == 0.0 && has_one_source
    }

    /// The same query, but that it misses nothing.
    pub fn exact(self) -> Self {
        Self { ef: None, recall: Some(1.0), ..self }
    }

    pub fn validate_effort(&self) -> Result<()> {
        if self.ef.is_some() && self.recall.is_some() {
            return Err(Error::invalid(
                "give recall or ef, and not both: ef is a fixed effort in place of a recall",
            ));
        }
        Ok(self.effort(self.wanted()).validate()?)
    }

    /// The settings for finding `k` rows in a vector index.
    pub fn effort(&self, k: usize) -> calico_vector::Search {
        let mut search = calico_vector::Search::new(k);
        search.ef = self.ef.unwrap_or(search.ef);
        let default = if self.is_for_all() { 1.0 } else { DEFAULT_RECALL };
        search.recall = self.ef.is_none().then(|| self.recall.unwrap_or(default));
        search.walk = if self.exact_walk { Walk::Exact } else { Walk::default() };
        search
    }

    /// Each of its vectors, with the settings of the one that it is for.
    pub fn vectors_in<'s>(&self, schema: &'s Schema) -> Result<Vec<(&'s VectorSchema, &[f32])>> {
        let first = self.vector.as_ref().map(|vector| (self.using.as_deref(), vector));
        let named = self.named.iter().map(|(name, vector)| (Some(&**name), vector));
        let mut found = Vec::<(&VectorSchema, _)>::new();
        for (name, vector) in first.into_iter().chain(named) {
            let (name, settings) = schema.resolve(name)?;
            if found.iter().any(|(other, _)| other.number == settings.number) {
                return Err(Error::invalid(format!("the {} is given twice", describe(name))));
            }
            settings.check_query(vector)?;
            found.push((settings, &**vector));
        }
        Ok(found)
    }

    /// The name and the settings of the vector by which hits are to be diverse.
    pub fn diverse_by<'s>(&self, schema: &'s Schema) -> Result<(&'s str, &'s VectorSchema)> {
        let first = self.named.first().filter(|_| self.vector.is_none()).map(|(name, _)| &**name);
        schema.resolve(self.using.as_deref().or(first))
    }

    pub fn validate(&self, schema: &Schema) -> Result<()> {
        self.validate_effort()?;
        let vectors = self.vectors_in(schema)?.len();
        if self.diversity > 0.0 || self.using.is_some() {
            self.diverse_by(schema)?;
        }
        let (breadth, bytes) = (self.breadth(), self.text.as_deref().map_or(0, str::len));
        Err(Error::invalid(match self {
            Self { text: None, .. } if vectors == 0 => {
                "a query needs a vector, a text or both".into()
            }
            Self { radius: Some(_), .. } if vectors == 0 => "a radius needs a vector".into(),
            Self { radius: Some(_), .. } if vectors > 1 => "a radius is for just one vector".into(),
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
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Match {
    /// Its id.
    pub id: Id,
    /// Its text, if it has one.
    pub text: Option<String>,
    /// Its metadata: an object, or null for none.
    pub metadata: Value,
    /// Its exact distance from the query's vector, if that has just one, and the row has it too.
    pub distance: Option<f32>,
    /// Higher is better. By words it is BM25, and fused it is a share from 0 to 1. By meaning it is the cosine or
    /// the inner product, and under L2 it is 1 / (1 + distance).
    pub score: f32,
    /// Its unnamed vector, if it has one and that was [asked for](Query::vectors).
    pub vector: Option<Vec<f32>>,
    /// Its named vectors, if they were asked for.
    pub vectors: BTreeMap<String, Vec<f32>>,
}

impl Match {
    #[doc(hidden)]
    pub fn new(row: Row, score: f32, distance: Option<f32>) -> Self {
        let Row { id, vector, vectors, metadata, text } = row;
        let vector = Some(vector).filter(|vector| !vector.is_empty());
        Self { id, text, metadata, distance, score, vector, vectors }
    }
}
