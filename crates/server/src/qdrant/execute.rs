//! Running the stages of a query.

use super::output::{Extent, Found};
use super::scoring::{Examples, diverse};
use super::space::{Slot, Space, Vector};
use super::stage::{Ranking, Stage};
use super::{filter, listing};
use crate::failure::{Failure, Result};
use calico_request::MAX_MATCHES;
use calicodb::{Match, Query, Row};
use serde_json::Value;

/// A limit of the points that one answer or one stage has. A higher one is taken if the collection has no more.
pub(super) fn bounded(space: &Space, limit: usize) -> Result<usize> {
    if limit > MAX_MATCHES && space.rows.len()? > MAX_MATCHES {
        return Err(Failure::wrong(format_args!("limit and offset together may be {MAX_MATCHES}")));
    }
    Ok(limit.min(MAX_MATCHES))
}

impl Stage {
    /// Whether it asks the database more than once.
    pub fn has_steps(&self) -> bool {
        !self.sources.is_empty() || matches!(self.ranking, Ranking::Sample | Ranking::Order(_))
    }

    /// The best so many points that also pass the `outer` condition. They have at least that `extent`.
    pub fn run(
        &self,
        space: &Space,
        outer: &Value,
        limit: usize,
        extent: Extent,
    ) -> Result<Vec<Found>> {
        let mut condition = filter::all([outer.clone(), self.condition.clone()]);
        let limit = bounded(space, limit)?;
        let found = |source: &Stage, extent| source.run(space, &condition, source.limit, extent);
        if let Ranking::Fusion(fusion, weights) = &self.ranking {
            let sources = self.sources.iter().zip(weights);
            let sources = sources.map(|(it, &weight)| Ok((found(it, extent)?, weight)));
            let mut fused = fusion.fuse(sources.collect::<Result<_>>()?);
            fused.retain(|one| self.threshold.is_none_or(|threshold| one.score >= threshold));
            fused.truncate(limit);
            return Ok(fused);
        } else if !self.sources.is_empty() {
            let sources =
                self.sources.iter().map(|it| found(it, Extent::Id)).collect::<Result<Vec<_>>>()?;
            condition = filter::among(sources.iter().flatten().map(|one| &one.row.id));
        }
        let rows = match &self.ranking {
            Ranking::Nearest(slot, vector) => {
                return self.nearest(space, &condition, (slot, vector), limit, extent);
            }
            Ranking::Diverse(slot, vector, diversity, candidates) => {
                let count = candidates.unwrap_or(self.limit);
                let candidates =
                    self.nearest(space, &condition, (slot, vector), count, Extent::Vectors)?;
                return Ok(diverse(
                    slot,
                    &slot.stored(vector.clone()),
                    candidates,
                    *diversity,
                    limit,
                ));
            }
            Ranking::Recommend(slot, examples, sums) => {
                return self.scan(space, condition, (slot, examples, *sums), limit);
            }
            Ranking::Order(order) => return order.rows(space, &condition, limit, extent),
            Ranking::Sample => {
                let mut rows = listing::sample(space, &condition, limit)?;
                fastrand::shuffle(&mut rows);
                rows
            }
            Ranking::ById | Ranking::Fusion(..) => {
                listing::by_id(space, &condition, limit, extent)?
            }
        };
        Ok(rows.into_iter().map(Found::from).collect())
    }

    fn passes(&self, score: f32) -> bool {
        self.threshold.is_none_or(|it| if self.is_distance() { score < it } else { score > it })
    }

    fn nearest(
        &self,
        space: &Space,
        condition: &Value,
        (slot, vector): (&Slot, &Vector),
        limit: usize,
        extent: Extent,
    ) -> Result<Vec<Found>> {
        let query = match vector {
            _ if limit == 0 => return Ok(Vec::new()),
            Vector::Floats(floats) => Query::new().named_vector(&slot.name, floats),
            Vector::Sparse(vector) => Query::new().sparse(&slot.name, vector),
        };
        let query = match self.ef {
            _ if self.is_exact || !self.sources.is_empty() => query.recall(1.0),
            Some(ef) => query.ef(ef.min(MAX_MATCHES)),
            None => query,
        };
        let query = filter::compiled(condition)?.into_iter().fold(query, Query::filter);
        let found = |it: Match| {
            let score = if slot.is_distance() {
                it.distance.unwrap_or_default().max(0.0).sqrt()
            } else {
                it.score
            };
            let mut row = Row::new(it.id);
            row.metadata = it.metadata;
            row.vector = it.vector.unwrap_or_default();
            row.vectors = it.vectors;
            row.sparse = it.sparse;
            Found { row, score, order_value: None }
        };
        let matches = space.rows.query(&query.k(limit).vectors(extent == Extent::Vectors))?;
        Ok(matches.into_iter().map(found).filter(|one| self.passes(one.score)).collect())
    }

    /// No index knows these scores, so each point is measured.
    fn scan(
        &self,
        space: &Space,
        condition: Value,
        (slot, examples, sums): (&Slot, &Examples, bool),
        limit: usize,
    ) -> Result<Vec<Found>> {
        let condition = filter::compiled(&condition)?;
        let keep_best = |best: &mut Vec<Found>| {
            best.sort_by(|a, b| b.score.total_cmp(&a.score));
            best.truncate(limit);
        };
        let mut best = Vec::new();
        for row in condition.map_or_else(|| space.rows.rows(), |it| space.rows.rows_where(&it)) {
            let row = row?;
            let score = slot.of(&row).map(|vector| examples.score(slot, &vector, sums));
            best.extend(
                score.filter(|&it| self.passes(it)).map(|score| Found { score, ..row.into() }),
            );
            if best.len() > 2 * limit {
                keep_best(&mut best);
            }
        }
        keep_best(&mut best);
        Ok(best)
    }
}
