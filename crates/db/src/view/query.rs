//! Answering a query: finding candidates by meaning and by words, fusing them, and choosing among them.

use super::rows::Shown;
use crate::error::Result;
use crate::model::{Hit, Id, MAX_MATCHES, Match, Query};
use crate::store::collection::READ_AHEAD;
use calico_vector::{Lead, Metric};
use std::collections::BTreeMap;

struct Candidate {
    id: Id,
    score: f32,
    /// Nothing if it was found only by its words.
    distance: Option<f32>,
}

/// Maps the scores of a list, which has the best first, onto 0 to 1. A list that was cut off starts from its last,
/// since the rows that it lacks get 0 and may have been nearly as good. A whole one starts from its `floor`.
fn scaled(scores: &[f32], floor: Option<f32>) -> impl Iterator<Item = f32> {
    let [best, last] = [scores.first(), scores.last()].map(|score| score.copied().unwrap_or(0.0));
    let floor = floor.unwrap_or(last);
    scores
        .iter()
        .map(move |score| if best > floor { (score - floor) / (best - floor) } else { 1.0 })
}

/// The weighted sum of each row's two scaled scores, best first.
fn fuse(near: Vec<Hit>, worded: Vec<(Id, f32)>, query: &Query<'_>) -> Vec<Candidate> {
    let (closeness, scores): (Vec<_>, Vec<_>) = (
        near.iter().map(|hit| -hit.distance).collect(),
        worded.iter().map(|&(_, score)| score).collect(),
    );
    let mut fused = BTreeMap::new();
    for (hit, share) in near.into_iter().zip(scaled(&closeness, None)) {
        fused.insert(hit.id, ((1.0 - query.weight) * share, Some(hit.distance)));
    }
    for ((id, _), share) in
        worded.into_iter().zip(scaled(&scores, (scores.len() < query.breadth()).then_some(0.0)))
    {
        fused.entry(id).or_insert((0.0, None)).0 += query.weight * share;
    }
    let mut candidates: Vec<_> = fused
        .into_iter()
        .map(|(id, (score, distance))| Candidate { id, score, distance })
        .collect();
    candidates.sort_by(|a, b| b.score.total_cmp(&a.score));
    candidates
}

impl Shown<'_> {
    fn by_meaning(&self, vector: &[f32], query: &Query<'_>, k: usize) -> Result<Vec<Hit>> {
        let search = query.search(k);
        self.search(vector, Lead::default(), &search, self.matches(&search, 1)?.as_deref())
    }

    /// At least all rows within `radius`, as far as the limit allows.
    fn within(&self, vector: &[f32], query: &Query<'_>, radius: f32) -> Result<Vec<Hit>> {
        let mut k = 32;
        loop {
            let hits = self.by_meaning(vector, query, k)?;
            // The last hits of a search are the least sure, so some must lie outside.
            if k == MAX_MATCHES || hits.get(k - k / 4).is_none_or(|hit| hit.distance > radius) {
                return Ok(hits);
            }
            k = (4 * k).min(MAX_MATCHES);
        }
    }

    /// The candidates, best first, and how many of them are wanted.
    fn candidates(&self, query: &Query<'_>) -> Result<(Vec<Candidate>, usize)> {
        let (k, filter) = (query.wanted(), query.filter.as_ref());
        let breadth = if query.diversity > 0.0 { query.breadth() } else { k };
        let of_hit = |Hit { id, distance }| {
            let score = if self.contents.schema.metric == Metric::L2 {
                1.0 / (1.0 + distance)
            } else {
                1.0 - distance
            };
            Candidate { id, score, distance: Some(distance) }
        };
        Ok(match (query.vector, query.text, query.radius) {
            (Some(vector), Some(text), _) => {
                let near = (query.weight < 1.0)
                    .then(|| self.by_meaning(vector, query, query.breadth()))
                    .transpose()?;
                let worded = (query.weight > 0.0)
                    .then(|| self.by_words(text, query.breadth(), filter))
                    .transpose()?;
                (fuse(near.unwrap_or_default(), worded.unwrap_or_default(), query), k)
            }
            (Some(vector), None, Some(radius)) if query.k.is_none() && query.diversity == 0.0 => {
                (self.within(vector, query, radius)?.into_iter().map(of_hit).collect(), MAX_MATCHES)
            }
            (Some(vector), None, _) => {
                (self.by_meaning(vector, query, breadth)?.into_iter().map(of_hit).collect(), k)
            }
            (None, text, _) => {
                let worded = self.by_words(text.unwrap_or_default(), breadth, filter)?;
                (
                    worded
                        .into_iter()
                        .map(|(id, score)| Candidate { id, score, distance: None })
                        .collect(),
                    k,
                )
            }
        })
    }

    pub fn query(&self, query: &Query<'_>) -> Result<Vec<Match>> {
        let ((candidates, k), diverse) = (self.candidates(query)?, query.diversity > 0.0);
        let measure = query.vector.map(|vector| self.contents.index.measurer(vector));
        let is_outside = |distance: Option<f32>| {
            distance.zip(query.radius).is_some_and(|(distance, radius)| distance > radius)
        };
        let (mut matches, most) = (Vec::new(), if diverse { query.breadth() } else { k });
        let first = candidates.iter().take(most.min(READ_AHEAD)).map(|one| one.id.to_key());
        self.contents.load(&Vec::from_iter(first), query.vectors || diverse)?;
        for Candidate { id, score, distance } in
            candidates.into_iter().filter(|one| !is_outside(one.distance))
        {
            let with_vector = query.vectors || diverse || distance.is_none() && measure.is_some();
            let Some(row) = self.get(&id.to_key(), with_vector)? else { continue };
            let distance = distance.or_else(|| {
                measure.as_ref().map(|measure| measure(bytemuck::cast_slice(&row.vector)))
            });
            if !is_outside(distance) {
                matches.push(Match {
                    id,
                    text: row.text,
                    metadata: row.metadata,
                    distance,
                    score,
                    vector: Some(row.vector),
                });
            }
            if matches.len() == most {
                break;
            }
        }
        if diverse {
            matches = self.diversify(matches, query, k);
        }
        matches.iter_mut().filter(|_| !query.vectors).for_each(|found| found.vector = None);
        Ok(matches)
    }

    /// Maximal marginal relevance, in the collection's own distances. Scores by words are spread over the
    /// distances from the best row to the others.
    fn diversify(&self, mut open: Vec<Match>, query: &Query<'_>, k: usize) -> Vec<Match> {
        let (mut taken, mut apart, mut costs) =
            (Vec::new(), vec![f32::INFINITY; open.len()], Vec::new());
        let mut next = (!open.is_empty()).then_some(0);
        while let Some(at) = next.filter(|_| taken.len() < k) {
            let measure =
                self.contents.index.measurer(open[at].vector.as_deref().unwrap_or_default());
            for (apart, other) in apart.iter_mut().zip(&open) {
                *apart = apart.min(measure(bytemuck::cast_slice(
                    other.vector.as_deref().unwrap_or_default(),
                )));
            }
            if taken.is_empty() {
                let spread =
                    apart.iter().map(|distance| (distance - apart[0]).abs()).fold(0.0, f32::max);
                let by_score =
                    |one: &Match| (1.0 - one.score / open[0].score.max(f32::MIN_POSITIVE)) * spread;
                costs = open
                    .iter()
                    .map(|one| {
                        one.distance
                            .filter(|_| query.text.is_none())
                            .unwrap_or_else(|| by_score(one))
                    })
                    .collect();
            }
            taken.push(open.remove(at));
            apart.remove(at);
            costs.remove(at);
            let loss =
                |at: usize| (1.0 - query.diversity) * costs[at] - query.diversity * apart[at];
            next = (0..open.len()).min_by(|&a, &b| loss(a).total_cmp(&loss(b)));
        }
        taken
    }
}
