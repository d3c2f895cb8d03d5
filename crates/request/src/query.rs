//! A question by meaning, by words or by both, and its answers.

use crate::error::{Error, Result};
use crate::filter::{Filter, check_field};
use crate::id::Id;
use crate::row::Row;
use crate::schema::{Schema, describe};
use crate::sparse::SparseVector;
use crate::vector_schema::{VectorRef, VectorSchema};
use calico_vector::{DEFAULT_RECALL, Walk};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::borrow::Cow;
use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};
use std::ops::Range;

const MAX_QUERY_TEXT: usize = 65_536;
/// The most rows that a query gives, or chooses among.
pub const MAX_MATCHES: usize = 65_536;
/// Choosing for diversity compares each row that is taken with every candidate.
const MAX_DIVERSE: usize = 4096;
const DEFAULT_K: usize = 10;
/// The most hits or groups that a query skips.
const MAX_OFFSET: usize = 10_000;
/// The most groups up to the last that is given.
const MAX_GROUPS: usize = 1024;
/// What each source gives to fusion or to reranking, while no more hits than that are wanted.
const CANDIDATES: usize = 100;

/// How the searches of a query are joined into one ranking.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Fusion {
    /// The weighted mean of a row's scores, each as a share of a perfect one. It depends on no other candidate.
    #[default]
    Score,
    /// Reciprocal rank fusion: the weighted mean of 61 / (60 + rank).
    Rrf,
}

impl std::str::FromStr for Fusion {
    type Err = calico_vector::ParseError;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        match name {
            "score" => Ok(Self::Score),
            "rrf" => Ok(Self::Rrf),
            _ => Err(Self::Err::new("fusion", &["score", "rrf"], name)),
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Asked<'a> {
    Floats(Cow<'a, [f32]>),
    Sparse(Cow<'a, SparseVector>),
}

impl Asked<'_> {
    fn value(&self) -> VectorRef<'_> {
        match self {
            Self::Floats(floats) => VectorRef::Floats(floats),
            Self::Sparse(vector) => VectorRef::Sparse(vector),
        }
    }
}

/// What `Collection::query` is to find: the rows that are nearest to some vectors, those that best match a text,
/// or those that do best on all.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[must_use]
pub struct Query<'a> {
    vector: Option<Cow<'a, [f32]>>,
    named: Vec<(String, Asked<'a>)>,
    rerank: Option<(String, Asked<'a>)>,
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
    #[doc(hidden)]
    pub fusion: Fusion,
    #[doc(hidden)]
    pub offset: usize,
    #[doc(hidden)]
    pub group_by: Option<String>,
    #[doc(hidden)]
    pub per_group: usize,
    #[doc(hidden)]
    pub highlight: bool,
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
            rerank: None,
            fusion: Fusion::Score,
            offset: 0,
            group_by: None,
            per_group: 1,
            highlight: false,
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
        self.named.push((name.to_owned(), Asked::Floats(vector.into())));
        self
    }

    /// The same for a sparse vector, with up to 4,096 weights. It finds only rows that share an index with it.
    pub fn sparse(mut self, name: &str, vector: &'a SparseVector) -> Self {
        self.named.push((name.to_owned(), Asked::Sparse(Cow::Borrowed(vector))));
        self
    }

    /// Orders the [`candidates`](Self::candidates) by one more vector, such as a multi-vector, which gives them their
    /// scores. Those that lack it come last.
    pub fn rerank(self, name: &str, vector: &'a [f32]) -> Self {
        Self { rerank: Some((name.to_owned(), Asked::Floats(vector.into()))), ..self }
    }

    /// The same by a sparse vector.
    pub fn rerank_sparse(self, name: &str, vector: &'a SparseVector) -> Self {
        Self { rerank: Some((name.to_owned(), Asked::Sparse(Cow::Borrowed(vector)))), ..self }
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
        Self { radius: Some(radius.clamp(f32::MIN, f32::MAX)), ..self }
    }

    /// Prefers rows that are unlike those before them (maximal marginal relevance), from 0 to 1.
    pub fn diversity(self, diversity: f32) -> Self {
        Self { diversity, ..self }
    }

    /// How several searches are joined.
    pub fn fusion(self, fusion: Fusion) -> Self {
        Self { fusion, ..self }
    }

    /// Skips so many hits or groups, up to 10,000. While the rows stay the same, the pages of a query with one `k`
    /// neither repeat nor skip a hit.
    pub fn offset(self, offset: usize) -> Self {
        Self { offset, ..self }
    }

    /// Gives the best rows of the best `k` groups, one group after another. A group is the rows that have the same
    /// value in this field of their metadata, or none. `k` and `offset` together may be up to 1,024.
    pub fn group_by(self, field: &str) -> Self {
        Self { group_by: Some(field.to_owned()), ..self }
    }

    /// The most rows of each group. The default is 1.
    pub fn per_group(self, per_group: usize) -> Self {
        Self { per_group, ..self }
    }

    /// Gives each hit its [`highlights`](Match::highlights).
    pub fn highlight(self, highlight: bool) -> Self {
        Self { highlight, ..self }
    }

    /// How many rows each search gives to fusion, and how many are reranked or chosen among for diversity. The default
    /// is 100, or four times `k` if that is over 100. For diversity it is four times `k`, and at least 20.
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

    /// The candidates of each source, where `hits` are wanted.
    pub fn depth(&self, hits: usize) -> usize {
        let usual =
            if hits <= CANDIDATES { CANDIDATES } else { hits.saturating_mul(4).min(MAX_MATCHES) };
        self.candidates.unwrap_or(usual).max(hits)
    }

    /// The rows among which so many diverse `hits` are chosen.
    pub fn breadth(&self, hits: usize) -> usize {
        self.candidates.unwrap_or(hits.saturating_mul(4).clamp(20, MAX_DIVERSE)).max(hits)
    }

    /// Feeds `hasher` all that decides its ranking, and so not which page it is.
    pub fn hash_ranking(&self, hasher: &mut impl Hasher) {
        for (name, vector) in self.named.iter().chain(&self.rerank) {
            name.hash(hasher);
            match vector {
                Asked::Floats(floats) => bytemuck::cast_slice::<_, u8>(floats).hash(hasher),
                Asked::Sparse(vector) => vector.as_bytes().hash(hasher),
            }
        }
        self.vector.as_deref().map(bytemuck::cast_slice::<_, u8>).hash(hasher);
        let numbers = [self.recall, self.radius, Some(self.weight), Some(self.diversity)];
        (numbers.map(|it| it.map(f32::to_bits)), self.k, self.ef, self.candidates).hash(hasher);
        (&self.using, &self.text, &self.group_by, self.per_group, self.named.len()).hash(hasher);
        (self.filter.as_ref().map(Filter::condition), self.fusion == Fusion::Rrf).hash(hasher);
    }

    /// The most hits or groups that it may be asked for.
    pub fn most_wanted(&self) -> usize {
        match self.group_by {
            Some(_) => MAX_GROUPS.min(MAX_MATCHES / 4 / self.per_group),
            None if self.diversity > 0.0 => MAX_DIVERSE,
            None => MAX_MATCHES,
        }
    }

    /// Whether fusion has to find the very best rows, however many candidates that takes.
    pub fn fuses_exactly(&self) -> bool {
        self.effort(1).is_exact() && self.fusion == Fusion::Score && self.candidates.is_none()
    }

    pub fn reranks(&self) -> bool {
        self.rerank.is_some()
    }

    pub fn has_vectors(&self) -> bool {
        self.vector.is_some() || !self.named.is_empty()
    }

    /// Whether it asks for every row within its radius.
    pub fn is_for_all(&self) -> bool {
        let has_one_source =
            self.text.is_none() && self.named.len() + usize::from(self.vector.is_some()) == 1;
        let is_plain = self.diversity == 0.0 && self.group_by.is_none() && self.rerank.is_none();
        self.radius.is_some() && self.k.is_none() && is_plain && has_one_source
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
    pub fn vectors_in<'s>(
        &self,
        schema: &'s Schema,
    ) -> Result<Vec<(&'s VectorSchema, VectorRef<'_>)>> {
        let first = self.vector.as_ref().map(|it| (self.using.as_deref(), VectorRef::Floats(it)));
        let named = self.named.iter().map(|(name, vector)| (Some(&**name), vector.value()));
        let mut found = Vec::<(&VectorSchema, _)>::new();
        for (name, vector) in first.into_iter().chain(named) {
            let (name, settings) = schema.resolve(name)?;
            if found.iter().any(|(other, _)| other.number == settings.number) {
                return Err(Error::invalid(format!("the {} is given twice", describe(name))));
            }
            settings.check_asked(vector)?;
            found.push((settings, vector));
        }
        Ok(found)
    }

    /// The same for the vector that reranks.
    pub fn rerank_in<'s>(
        &self,
        schema: &'s Schema,
    ) -> Result<Option<(&'s VectorSchema, VectorRef<'_>)>> {
        let Some((name, vector)) = &self.rerank else { return Ok(None) };
        let (_, settings) = schema.resolve(Some(name))?;
        settings.check_asked(vector.value())?;
        Ok(Some((settings, vector.value())))
    }

    /// The name and the settings of the vector by which hits are to be diverse.
    pub fn diverse_by<'s>(&self, schema: &'s Schema) -> Result<(&'s str, &'s VectorSchema)> {
        let first = self.named.first().filter(|_| self.vector.is_none()).map(|(name, _)| &**name);
        schema.resolve(self.using.as_deref().or(first))
    }

    pub fn check_text(&self) -> Result<()> {
        match self.text.as_deref().map_or(0, str::len) {
            ..=MAX_QUERY_TEXT => Ok(()),
            bytes => Err(Error::invalid(format!(
                "the query's text has {bytes} bytes, and the limit is {MAX_QUERY_TEXT}"
            ))),
        }
    }

    pub fn validate(&self, schema: &Schema) -> Result<()> {
        self.validate_effort()?;
        let vectors = self.vectors_in(schema)?.len();
        self.rerank_in(schema)?;
        self.group_by.as_ref().map_or(Ok(()), |field| check_field("group_by", field))?;
        let is_diverse = self.diversity > 0.0;
        self.using.as_deref().map(|name| schema.resolve(Some(name))).transpose()?;
        if is_diverse && !self.diverse_by(schema)?.1.is_dense() {
            return Err(Error::invalid("diversity is by a dense vector: name one with using"));
        }
        self.check_text()?;
        let end = self.wanted().saturating_add(self.offset);
        let breadth = if is_diverse { self.breadth(end) } else { self.depth(end) };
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
            Self { offset, .. } if *offset > MAX_OFFSET => {
                format!("the limit for offset is {MAX_OFFSET}, not {offset}")
            }
            Self { group_by: None, per_group, .. } if *per_group != 1 => {
                "per_group needs group_by".into()
            }
            Self { group_by: Some(_), .. } if is_diverse => {
                "give group_by or diversity, and not both".into()
            }
            Self { group_by: Some(_), .. } if end > MAX_GROUPS => {
                format!(
                    "with group_by, the limit for k and offset together is {MAX_GROUPS}, not {end}"
                )
            }
            Self { group_by: Some(_), per_group, .. }
                if !(1..=MAX_MATCHES / 4 / end).contains(per_group) =>
            {
                let most = MAX_MATCHES / 4 / end;
                format!(
                    "for {end} groups, per_group must be from 1 to the limit of {most}, not {per_group}"
                )
            }
            _ if is_diverse && breadth > MAX_DIVERSE => format!(
                "with diversity, the limit for k and candidates is {MAX_DIVERSE}, not {breadth}"
            ),
            _ if end > MAX_MATCHES => {
                format!("the limit for k and offset together is {MAX_MATCHES}, not {end}")
            }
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
    #[serde(with = "crate::binary")]
    pub metadata: Value,
    /// Its exact distance from the query's vector, if that has just one, and the row has it too.
    pub distance: Option<f32>,
    /// Higher is better. By words it is BM25, and fused it is a share from 0 to 1. By meaning it is the cosine or
    /// the inner product, or for a multi-vector their sum. Under L2 it is 1 / (1 + distance).
    pub score: f32,
    /// Its unnamed vector, if it has one and that was [asked for](Query::vectors).
    pub vector: Option<Vec<f32>>,
    /// Its named vectors, if they were asked for.
    pub vectors: BTreeMap<String, Vec<f32>>,
    /// Its sparse vectors, if vectors were asked for.
    pub sparse: BTreeMap<String, SparseVector>,
    /// If they were [asked for](Query::highlight): the bytes of its text that match the query's words or its filter,
    /// in order.
    pub highlights: Option<Vec<Range<usize>>>,
}

impl Match {
    #[doc(hidden)]
    pub fn new(row: Row, score: f32, distance: Option<f32>) -> Self {
        let Row { id, vector, vectors, sparse, metadata, text, .. } = row;
        let vector = Some(vector).filter(|vector| !vector.is_empty());
        Self { id, text, metadata, distance, score, vector, vectors, sparse, highlights: None }
    }
}
