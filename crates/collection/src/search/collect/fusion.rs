//! Fusing several sources into one ranking. Each finds some candidates, and every candidate is then scored by all.

use super::{Ask, Candidate, Collector, Cost, Key, Ranked, Source};
use calico_request::{Fusion, MAX_MATCHES, Result, VectorKind, VectorRef};
use calico_vector::Metric;
use std::collections::BTreeMap;

/// A candidate's exact vector is read if its score is within so many deviations of the last hit's. Lists have
/// the same margin for their own hits.
const DEVIATIONS: f64 = 1.1;
/// At least so many hits are decided so, so that the first does not depend on how many are wanted.
const LEAST_FINALISTS: usize = 10;
/// A similarity is its own share down to this, and that of an inner product up to this. Beyond, it bends towards 0 or 1.
const LOW: f64 = 1.0 / 16.0;
const HIGH: f64 = 3.0 / 4.0;
/// The constant of reciprocal rank fusion, as Cormack, Clarke and Büttcher chose it.
const RANK_OFFSET: f64 = 60.0;

/// Turns a source's costs into shares of a perfect match, from 0 to 1. It depends on the query, and on no candidate.
struct Scale {
    /// The similarity is `offset - cost / unit`. For unit vectors that is their cosine, under every metric.
    offset: f64,
    unit: f64,
    is_vector: bool,
    is_unbounded: bool,
}

impl Scale {
    fn new(source: &Source<'_>, perfect_score: f64) -> Self {
        let Source::Vector(settings, value) = source else {
            return Self {
                offset: 0.0,
                unit: perfect_score,
                is_vector: false,
                is_unbounded: false,
            };
        };
        let square = |value: f32| f64::from(value).powi(2);
        let (square, count): (f64, _) = match value {
            VectorRef::Floats(all) => {
                (all.iter().copied().map(square).sum(), all.len() / settings.dim)
            }
            VectorRef::Sparse(vector) => (vector.iter().map(|(_, weight)| square(weight)).sum(), 1),
        };
        let square = if square > 0.0 { square } else { 1.0 };
        let (offset, unit) = match (settings.metric, settings.kind) {
            (Metric::L2, _) => (1.0, 2.0 * square),
            (Metric::Cosine, VectorKind::Dense) => (1.0, 1.0),
            (Metric::Cosine, _) => (0.0, count as f64),
            (_, VectorKind::Dense) => (1.0 / square, square),
            _ => (0.0, square),
        };
        Self {
            offset,
            unit,
            is_vector: true,
            is_unbounded: settings.metric == Metric::InnerProduct,
        }
    }

    fn share(&self, cost: f64) -> f64 {
        match self.offset - cost / self.unit {
            low if low < LOW && self.is_vector => LOW * LOW / (2.0 * LOW - low),
            high if high > HIGH && self.is_unbounded => {
                1.0 - (1.0 - HIGH).powi(2) / (high + 1.0 - 2.0 * HIGH)
            }
            share => share,
        }
    }
}

/// What is known of a candidate's cost in one source.
#[derive(Clone, Copy)]
enum Known {
    Unasked,
    Lacking,
    Has(Cost),
}

impl Known {
    fn cost(self) -> Option<Cost> {
        if let Self::Has(cost) = self { Some(cost) } else { None }
    }
}

type Table = BTreeMap<Key, Vec<Known>>;

/// The score of one candidate, and its standard deviation.
fn score(known: &[Known], scales: &[(f64, Scale)]) -> (f64, f64) {
    let (mut score, mut error) = (0.0, 0.0);
    for (known, (weight, scale)) in known.iter().zip(scales) {
        if let Known::Has(cost) = known {
            let share = scale.share(cost.value);
            score += weight * share;
            error += weight * (scale.share(cost.value - f64::from(cost.error)) - share);
        }
    }
    (score, error)
}

/// The score of each candidate by its ranks among them. Those that tie have the same rank.
fn reciprocal_ranks(table: &Table, scales: &[(f64, Scale)]) -> Vec<f64> {
    let mut scores = vec![0.0; table.len()];
    for (source, (weight, _)) in scales.iter().enumerate() {
        let costs = || table.values().map(|known| Some(known[source].cost()?.value));
        let mut sorted = Vec::from_iter(costs().flatten());
        sorted.sort_by(f64::total_cmp);
        for (score, cost) in scores.iter_mut().zip(costs()) {
            let better = cost.map(|cost| sorted.partition_point(|&other| other < cost) as f64);
            *score +=
                better.map_or(0.0, |it| weight * (RANK_OFFSET + 1.0) / (RANK_OFFSET + 1.0 + it));
        }
    }
    scores
}

impl Collector<'_> {
    /// At least the `most` best, in no order. Exact vectors are read only for those.
    pub(super) fn fused(&self, most: usize, mut ask: Ask) -> Result<Vec<Ranked>> {
        let (query, asked) = (self.query, &self.asked[..self.finders]);
        let vectors = asked.len() - usize::from(query.text.is_some());
        let text_weight = if query.text.is_some() { f64::from(query.weight) } else { 0.0 };
        let perfect_score = if text_weight > 0.0 { self.sources.perfect_score()? } else { 1.0 };
        let weight =
            |at| if at < vectors { (1.0 - text_weight) / vectors as f64 } else { text_weight };
        let scales =
            asked.iter().enumerate().map(|(at, it)| (weight(at), Scale::new(it, perfect_score)));
        let scales = Vec::from_iter(scales);
        let by_rank = query.fusion == Fusion::Rrf;
        ask.sources = (0..asked.len()).filter(|&at| weight(at) > 0.0).collect();
        ask.k = query.depth(most);
        ask.may_estimate = query.radius.is_none() && !by_rank && !query.effort(1).is_exact();
        loop {
            let (mut table, unseen) = self.gather(&ask, &scales)?;
            self.sources.note(if by_rank { "rrf" } else { "fusion" });
            if query.radius.is_none() && !by_rank {
                let mut scores =
                    Vec::from_iter(table.values().map(|known| score(known, &scales).0));
                scores.sort_by(|a, b| b.total_cmp(a));
                let last = scores.get(most.max(LEAST_FINALISTS) - 1).copied().unwrap_or(f64::MIN);
                table.retain(|_, known| {
                    let (score, error) = score(known, &scales);
                    score + DEVIATIONS * error >= last
                });
            }
            self.complete(&mut table, false, |at, known| match known {
                Known::Unasked => at == 0 && vectors == 1,
                known => known.cost().is_some_and(|cost| cost.error > 0.0),
            })?;
            let scores = match by_rank {
                true => reciprocal_ranks(&table, &scales),
                false => table.values().map(|known| score(known, &scales).0).collect(),
            };
            let rank = |((key, known), score): ((Key, Vec<Known>), f64)| {
                let cost = known[0].cost().filter(|_| vectors == 1);
                let distance = cost.and_then(|cost| asked[0].distance(cost.value));
                Ranked { key, score: score as f32, distance, group: None, cost: -score }
            };
            let ranked = Vec::from_iter(table.into_iter().zip(scores).map(rank));
            // This is Fagin's threshold algorithm.
            let is_sure = |one: &&Ranked| {
                -one.cost > unseen
                    && query.radius.is_none_or(|it| one.distance.is_some_and(|own| own <= it))
            };
            let is_settled = unseen == 0.0 || ranked.iter().filter(is_sure).count() >= most;
            if is_settled || !query.fuses_exactly() || ask.k == MAX_MATCHES {
                return Ok(ranked);
            }
            ask.k = (4 * ask.k).min(MAX_MATCHES);
        }
    }

    /// The candidates with their costs, and the most that any other row can score.
    fn gather(&self, ask: &Ask, scales: &[(f64, Scale)]) -> Result<(Table, f64)> {
        let (mut table, mut unseen, mut is_cut) = (Table::new(), 0.0, vec![false; scales.len()]);
        for (&source, mut found) in ask.sources.iter().zip(self.sources.candidates(ask)?) {
            if let Some(last) = found.get(ask.k - 1).map(|last| last.cost.value) {
                is_cut[source] = true;
                unseen += scales[source].0 * scales[source].1.share(last);
                if found.len() > ask.k {
                    let first = found.partition_point(|one| one.cost.value < last);
                    self.sort_by_id(vec![&mut found[first..]], |one| &one.key)?;
                    found.truncate(ask.k);
                }
            }
            for Candidate { key, cost } in found {
                table.entry(key).or_insert_with(|| vec![Known::Unasked; scales.len()])[source] =
                    Known::Has(cost);
            }
        }
        self.complete(&mut table, ask.may_estimate, |at, known| {
            is_cut[at] && matches!(known, Known::Unasked)
        })?;
        Ok((table, unseen))
    }

    /// Asks each source for the costs that are due.
    fn complete(
        &self,
        table: &mut Table,
        may_estimate: bool,
        is_due: impl Fn(usize, Known) -> bool,
    ) -> Result<()> {
        let due = |source: usize| {
            let rows = table.iter().filter(|(_, known)| is_due(source, known[source]));
            (source, Vec::from_iter(rows.map(|(key, _)| key.clone())))
        };
        let asked = Vec::from_iter((0..self.finders).map(due).filter(|(_, keys)| !keys.is_empty()));
        if asked.is_empty() {
            return Ok(());
        }
        for ((source, _), costs) in asked.iter().zip(self.sources.costs(&asked, may_estimate)?) {
            let rows = table.values_mut().filter(|known| is_due(*source, known[*source]));
            for (known, cost) in rows.zip(costs) {
                known[*source] = cost.map_or(Known::Lacking, Known::Has);
            }
        }
        Ok(())
    }
}
