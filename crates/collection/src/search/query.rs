//! A whole query: candidates from its sources, their ranking, and then the hits' records.

use super::diversity::Diversity;
use super::fusion::{Ranked, Scaled, fuse};
use super::nearest::Near;
use super::source::{Candidate, Key, Run};
use super::view::{READ_AHEAD, View};
use crate::rows::Extent;
use calico_request::{Explanation, MAX_MATCHES, Match, Query, Result, Row};
use calico_vector::Metric;
use std::cell::RefCell;
use std::collections::BTreeMap;

/// A fused candidate's exact vector is read if its score is within so many deviations of the last hit's. Lists have
/// the same margin for their own hits.
const DEVIATIONS: f32 = 1.1;

impl View<'_> {
    /// The query has been validated.
    pub fn query(&self, query: &Query<'_>) -> Result<Vec<Match>> {
        self.run(query, None)
    }

    /// Answers the query, and says how.
    pub fn explain(&self, query: &Query<'_>) -> Result<Explanation> {
        let trace = RefCell::default();
        let hits = self.run(query, Some(&trace))?.len();
        let mut explanation: Explanation = trace.into_inner();
        explanation.hits = hits;
        Ok(explanation)
    }

    fn run(&self, query: &Query<'_>, trace: Option<&RefCell<Explanation>>) -> Result<Vec<Match>> {
        let filter = query.filter.as_ref();
        let selection = self.select(filter, 1)?;
        self.merging_if_needed(|merging| {
            let run = Run {
                view: *self,
                filter,
                selection: selection.as_ref(),
                merging,
                by_id: merging,
                trace,
            };
            run.note(|trace| {
                *trace = Explanation::default();
                trace.estimates.rows = self.planner().map_or(0, |it| it.indexed.rows.len().into());
            });
            run.answer(query)
        })
    }
}

impl Run<'_> {
    fn collect_by(&self, collector: &str) {
        self.note(|trace| trace.plan.collectors.push(collector.into()));
    }

    fn answer(&self, query: &Query<'_>) -> Result<Vec<Match>> {
        let (schema, is_diverse) = (&self.view.contents.schema, query.diversity > 0.0);
        let (mut k, text) = (query.wanted(), query.text.as_deref());
        let mut most = if is_diverse { query.breadth() } else { k };
        let near = |(settings, vector)| Near {
            settings,
            vector,
            search: query.effort(most),
            may_estimate: false,
        };
        let vectors: Vec<_> = query.vectors_in(schema)?.into_iter().map(near).collect();
        let mut ranked = match (&vectors[..], text, query.radius) {
            (&[near], None, Some(radius)) if query.is_for_all() => {
                (k, most) = (MAX_MATCHES, MAX_MATCHES);
                by_distance(self.within(near, radius)?, near)
            }
            (&[near], None, _) => by_distance(self.nearest(near, None)?, near),
            ([], text, _) => by_score(self.by_words(text.unwrap_or_default(), most)?),
            _ => self.fused(query, &vectors, most)?,
        };
        if let Some(radius) = query.radius {
            self.collect_by("radius");
            ranked.retain(|one| one.distance.is_some_and(|distance| distance <= radius));
        }
        // Ties are in the order of their ids, which only their records have.
        let is_by_distance = vectors.len() == 1 && text.is_none();
        let last = ranked.get(most - 1).map_or(f32::MIN, |last| last.score);
        ranked.truncate(ranked.partition_point(|one| one.score >= last).min(2 * most));
        let mut hits = self.fetch(ranked, query.vectors || is_diverse)?;
        if !is_by_distance {
            hits.sort_by(|a, b| b.score.total_cmp(&a.score).then_with(|| a.id.cmp(&b.id)));
        }
        hits.truncate(most);
        self.collect_by(if is_diverse { "diversity" } else { "top" });
        if is_diverse {
            let (vector, settings) = query.diverse_by(schema)?;
            let diversity = Diversity {
                weight: query.diversity,
                vector,
                metric: settings.metric,
                is_by_distance,
            };
            hits = diversity.choose(hits, k);
        }
        for hit in hits.iter_mut().filter(|_| !query.vectors) {
            hit.vector = None;
            hit.vectors.clear();
        }
        Ok(hits)
    }

    /// At least all rows within `radius`, as far as the limit allows.
    fn within(&self, mut near: Near<'_>, radius: f32) -> Result<Vec<Candidate>> {
        near.search.radius = radius;
        near.search.k = if near.search.is_exact() { MAX_MATCHES } else { 32 };
        loop {
            let (k, found) = (near.search.k, self.nearest(near, None)?);
            // The last hits of a search are the least sure, so some must lie outside.
            if k == MAX_MATCHES || found.get(k - k / 4).is_none_or(|one| one.cost > radius.into()) {
                return Ok(found);
            }
            near.search.k = (4 * k).min(MAX_MATCHES);
        }
    }

    /// At least the `most` best by several sources. Exact vectors are read only for those.
    fn fused(&self, query: &Query<'_>, vectors: &[Near<'_>], most: usize) -> Result<Vec<Ranked>> {
        let (breadth, text) = (query.breadth(), query.text.as_deref());
        let text_weight = if text.is_some() { query.weight } else { 0.0 };
        let (weight, mut sources) = ((1.0 - text_weight) / vectors.len() as f32, Vec::new());
        for mut near in vectors.iter().copied() {
            near.search.k = breadth;
            near.may_estimate = query.radius.is_none() && most < breadth;
            let found = if weight > 0.0 { self.nearest(near, None)? } else { Vec::new() };
            sources.push(Scaled::from_last(found, weight));
        }
        if let Some(text) = text.filter(|_| text_weight > 0.0) {
            let found = self.by_words(text, breadth)?;
            let scaled = if found.len() < breadth { Scaled::from_zero } else { Scaled::from_last };
            sources.push(scaled(found, text_weight));
        }
        self.collect_by("fusion");
        let ranked = fuse(&sources);
        let last = ranked
            .get(most - 1)
            .filter(|_| query.radius.is_none())
            .map_or(f32::MIN, |last| last.score);
        let finalists = ranked.into_iter().filter(|one| one.score + DEVIATIONS * one.error >= last);
        let mut finalists: BTreeMap<_, Option<f32>> =
            finalists.map(|one| (one.key, None)).collect();

        for (&near, source) in vectors.iter().zip(&mut sources) {
            let own: BTreeMap<_, _> = source.candidates.iter().map(|one| (&one.key, one)).collect();
            let is_due =
                |key: &&Key| own.get(key).map_or(vectors.len() == 1, |one| one.error > 0.0);
            let due: Vec<_> = finalists.keys().filter(is_due).collect();
            let measured = due.iter().copied().cloned().zip(self.distances(near, &due)?);
            let measured: BTreeMap<_, _> = measured.collect();
            for one in &mut source.candidates {
                if let Some(&Some(distance)) = measured.get(&one.key) {
                    (one.cost, one.error) = (distance.into(), 0.0);
                }
            }
            if vectors.len() == 1 {
                let known =
                    source.candidates.iter().map(|one| (one.key.clone(), Some(one.cost as f32)));
                for (key, distance) in known.chain(measured) {
                    finalists.entry(key).and_modify(|it| *it = distance);
                }
            }
        }
        let ranked = fuse(&sources).into_iter();
        Ok(ranked
            .filter_map(|one| Some(Ranked { distance: *finalists.get(&one.key)?, ..one }))
            .collect())
    }

    /// Reads the rows, each group of them in one round.
    fn fetch(&self, ranked: Vec<Ranked>, with_vectors: bool) -> Result<Vec<Match>> {
        let (contents, mut hits) = (self.view.contents, Vec::with_capacity(ranked.len()));
        self.note(|trace| trace.plan.records += ranked.len());
        for some in ranked.chunks(READ_AHEAD) {
            let (mut numbers, mut ids) = (Vec::new(), Vec::new());
            for one in some {
                match &one.key {
                    Key::Row(row) => numbers.push(*row),
                    Key::Id(id) => ids.push(id.to_key()),
                }
            }
            let rows: Vec<Option<Row>> = match contents.indexed.as_ref().filter(|_| !self.by_id) {
                Some(indexed) => {
                    if with_vectors {
                        indexed.load_vectors(&numbers)?;
                    }
                    let schema = with_vectors.then_some(&contents.schema);
                    let records =
                        numbers.iter().zip(indexed.rows.records(&numbers, Extent::Whole)?);
                    let rows = records.map(|(&row, it)| {
                        it.map(|it| indexed.to_row(row, &it, schema)).transpose()
                    });
                    rows.collect::<Result<_>>()?
                }
                None => {
                    contents.load(&ids, with_vectors)?;
                    ids.iter().map(|id| self.view.get(id, with_vectors)).collect::<Result<_>>()?
                }
            };
            let found = some.iter().zip(rows);
            hits.extend(
                found.filter_map(|(one, row)| Some(Match::new(row?, one.score, one.distance))),
            );
        }
        Ok(hits)
    }
}

fn by_distance(candidates: Vec<Candidate>, near: Near<'_>) -> Vec<Ranked> {
    let rank = |Candidate { key, cost, .. }| {
        let distance = cost as f32;
        let score = if near.settings.metric == Metric::L2 {
            1.0 / (1.0 + distance)
        } else {
            1.0 - distance
        };
        Ranked { key, score, error: 0.0, distance: Some(distance) }
    };
    candidates.into_iter().map(rank).collect()
}

fn by_score(candidates: Vec<Candidate>) -> Vec<Ranked> {
    let rank = |Candidate { key, cost, .. }| Ranked {
        key,
        score: -cost as f32,
        error: 0.0,
        distance: None,
    };
    candidates.into_iter().map(rank).collect()
}
