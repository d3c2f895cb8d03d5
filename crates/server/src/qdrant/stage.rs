//! Reading a query of Qdrant's, which is a tree of stages. Each ranks the points that those below it have found.

use super::filter;
use super::listing::Order;
use super::output::Copies;
use super::scoring::{Examples, Fusion};
use super::space::{Slot, Space, Vector, no_point, shown};
use crate::failure::Result;
use crate::field::Field;
use calicodb::Id;
use serde_json::Value;

/// The most stages of one query, and the most examples of one stage.
const MAX_STAGES: usize = 64;
const MAX_EXAMPLES: usize = 1024;
/// Choosing for diversity compares each point that is taken with every candidate.
const MAX_CANDIDATES: usize = 4096;

pub(super) const FIELDS: &str =
    "prefetch query using filter params score_threshold limit lookup_from";

pub(super) enum Ranking {
    ById,
    Nearest(Slot, Vector),
    /// With the diversity, and the number of candidates.
    Diverse(Slot, Vector, f32, Option<usize>),
    /// With whether the similarities are added up.
    Recommend(Slot, Examples, bool),
    Order(Order),
    Sample,
    /// With each source's weight.
    Fusion(Fusion, Vec<f32>),
}

pub(super) struct Stage {
    pub sources: Vec<Stage>,
    pub ranking: Ranking,
    pub condition: Value,
    pub ef: Option<usize>,
    pub is_exact: bool,
    pub threshold: Option<f32>,
    pub limit: usize,
}

impl Stage {
    /// Gives the query of a request, which finds none of the points that it has as examples.
    pub fn read(space: &Space, request: &Field<'_>) -> Result<Self> {
        let mut reader =
            Reader { space, examples: Vec::new(), stages: 0, copies: Copies::default() };
        let mut stage = reader.stage(request)?;
        if !reader.examples.is_empty() {
            stage.condition =
                filter::all([stage.condition, filter::not(filter::among(&reader.examples))]);
        }
        Ok(stage)
    }

    /// Whether a lower score is a better one.
    pub fn is_distance(&self) -> bool {
        matches!(&self.ranking, Ranking::Nearest(slot, _) | Ranking::Diverse(slot, ..) if slot.is_distance())
    }
}

struct Reader<'a> {
    space: &'a Space,
    examples: Vec<Id>,
    stages: usize,
    copies: Copies,
}

impl Reader<'_> {
    fn stage(&mut self, it: &Field<'_>) -> Result<Stage> {
        self.stages += 1;
        if self.stages > MAX_STAGES {
            return Err(it.invalid(format_args!("a query may have {MAX_STAGES} stages")));
        }
        let sources = it
            .at("prefetch")
            .some(|source| source.only(FIELDS).and_then(|()| self.stage(source)))?;
        self.lookup(&it.at("lookup_from"))?;
        let params = it.at("params");
        params.maybe(|it| it.only("hnsw_ef exact quantization indexed_only acorn"))?;
        let stage = Stage {
            ranking: self.ranking(it, sources.len())?,
            sources,
            condition: filter::read(self.space, &it.at("filter"))?,
            ef: params.at("hnsw_ef").maybe(|it| it.count(1))?,
            is_exact: params.at("exact").maybe(Field::truth)? == Some(true),
            threshold: it.at("score_threshold").maybe(Field::float)?,
            limit: it.at("limit").count_or(1, 10)?,
        };
        match stage.ranking {
            Ranking::ById if !stage.sources.is_empty() => {
                Err(it.wrong("prefetches need a query that merges them"))
            }
            Ranking::ById | Ranking::Order(_) if stage.threshold.is_some() => {
                Err(it.at("score_threshold").wrong("this query gives no scores"))
            }
            _ => Ok(stage),
        }
    }

    fn ranking(&mut self, stage: &Field<'_>, sources: usize) -> Result<Ranking> {
        let query = stage.at("query");
        let slot = || self.space.using(&stage.at("using"));
        let kinds = ["nearest", "recommend", "order_by", "sample", "fusion", "rrf", "dbsf"];
        let Some(kind) = kinds.into_iter().find(|kind| query.has(kind)) else {
            if query.value.is_object() && !query.has("indices") {
                query.only("")?;
            }
            let nearest = |query: &Field<'_>| {
                let slot = slot()?;
                self.input(stage, &slot, query).map(|vector| Ranking::Nearest(slot, vector))
            };
            return Ok(query.maybe(nearest)?.unwrap_or(Ranking::ById));
        };
        query.only(if kind == "nearest" { "nearest mmr" } else { kind })?;
        let it = query.at(kind);
        match kind {
            "nearest" => self.nearest(stage, slot()?, &query),
            "recommend" => self.recommend(stage, slot()?, &it),
            "order_by" => Order::read(&it).map(Ranking::Order),
            "sample" => it.word("random").map(|_| Ranking::Sample),
            _ if sources == 0 => Err(it.wrong("a fusion needs prefetches")),
            _ if stage.has("using") => Err(it.wrong("a fusion takes no `using`")),
            _ => fusion(&it, kind, sources),
        }
    }

    fn nearest(&mut self, stage: &Field<'_>, slot: Slot, query: &Field<'_>) -> Result<Ranking> {
        let (vector, mmr) = (self.input(stage, &slot, &query.at("nearest"))?, query.at("mmr"));
        if !mmr.is_given() {
            return Ok(Ranking::Nearest(slot, vector));
        }
        mmr.only("diversity candidates_limit")?;
        let diversity = mmr.at("diversity").maybe(Field::float)?.unwrap_or(0.5);
        let candidates = mmr.at("candidates_limit").maybe(|it| it.count(0))?;
        if !(0.0..=1.0).contains(&diversity) {
            return Err(mmr.at("diversity").invalid("must be from 0 to 1"));
        } else if candidates.unwrap_or(stage.at("limit").count_or(1, 10)?) > MAX_CANDIDATES {
            return Err(mmr
                .at("candidates_limit")
                .invalid(format_args!("the limit is {MAX_CANDIDATES}")));
        }
        Ok(Ranking::Diverse(slot, vector, diversity, candidates))
    }

    fn recommend(&mut self, stage: &Field<'_>, slot: Slot, it: &Field<'_>) -> Result<Ranking> {
        it.only("positive negative strategy")?;
        let mut read = |name| match it.at(name) {
            some if !some.is_given() => Ok(Vec::new()),
            some if some.items()?.len() > MAX_EXAMPLES => {
                Err(some.invalid(format_args!("the limit is {MAX_EXAMPLES} examples")))
            }
            some => some.list(|example| self.input(stage, &slot, example)),
        };
        let Examples { positive, negative } =
            Examples { positive: read("positive")?, negative: read("negative")? };
        match it.at("strategy").maybe(|it| it.word("average_vector best_score sum_scores"))? {
            _ if positive.is_empty() && negative.is_empty() => {
                Err(it.invalid("it has no examples"))
            }
            None | Some("average_vector") if positive.is_empty() => {
                Err(it.at("positive").wrong("an average needs a positive example"))
            }
            None | Some("average_vector") => {
                let average = Examples { positive, negative }
                    .average(&slot)
                    .map_err(|error| it.blame(error))?;
                Ok(Ranking::Nearest(slot, average))
            }
            Some(strategy) => {
                let [positive, negative] = [positive, negative]
                    .map(|all| all.into_iter().map(|it| slot.stored(it)).collect());
                Ok(Ranking::Recommend(
                    slot,
                    Examples { positive, negative },
                    strategy == "sum_scores",
                ))
            }
        }
    }

    /// The collection whose points are the examples.
    fn lookup(&self, from: &Field<'_>) -> Result<Space> {
        let find = |from: &Field<'_>| {
            from.only("collection vector")?;
            Space::find(self.space.rows.database(), from.at("collection").text()?)
        };
        Ok(from.maybe(find)?.unwrap_or_else(|| self.space.clone()))
    }

    /// A vector, or the id of a point that has it.
    fn input(&mut self, stage: &Field<'_>, slot: &Slot, it: &Field<'_>) -> Result<Vector> {
        if it.value.is_array() || it.value.is_object() {
            return slot.read(it);
        }
        let from = stage.at("lookup_from");
        let space = self.lookup(&from)?;
        let name = from.at("vector").maybe(Field::text)?.unwrap_or(shown(&slot.name));
        let (source, id) = (space.named(name, &from)?, space.id(it)?);
        let row = space.rows.get(&id)?.ok_or_else(|| no_point(&id))?;
        self.copies.count(&row)?;
        let lacking = || {
            crate::failure::Failure::not_found(format_args!(
                "Vector with name {name:?} for point {id}"
            ))
        };
        let vector = source.of(&row).ok_or_else(lacking)?;
        if (source.settings.kind, source.settings.dim) != (slot.settings.kind, slot.settings.dim) {
            let (expected, got) = (slot.settings.dim, source.settings.dim);
            return Err(from.wrong(format_args!(
                "Vector dimension error: expected dim: {expected}, got {got}"
            )));
        } else if space.rows.name() == self.space.rows.name() {
            self.examples.push(id);
        }
        Ok(vector)
    }
}

fn fusion(it: &Field<'_>, kind: &str, sources: usize) -> Result<Ranking> {
    let by_ranks = match kind {
        "fusion" => it.word("rrf dbsf")? == "rrf",
        "rrf" => it.only("k weights").map(|()| true)?,
        _ => it.only("weights").map(|()| false)?,
    };
    let weights = it.at("weights").maybe(Field::floats)?.unwrap_or(vec![1.0; sources]);
    if weights.len() != sources || weights.iter().any(|weight| !weight.is_finite()) {
        return Err(it.at("weights").wrong(format_args!(
            "there must be a finite weight for each of {sources} prefetches"
        )));
    }
    let fusion = if by_ranks {
        Fusion::Ranks(it.at("k").count_or(1, 2)? as f32)
    } else {
        Fusion::Distributions
    };
    Ok(Ranking::Fusion(fusion, weights))
}
