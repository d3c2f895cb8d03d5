//! Choosing hits that are unlike those before them: maximal marginal relevance, in a vector's own distances.

use calico_request::{Match, UNNAMED};
use calico_vector::{Metric, measurer};

/// What hits are to differ in.
pub(super) struct Diversity<'a> {
    /// From 0 to 1.
    pub weight: f32,
    pub vector: &'a str,
    pub metric: Metric,
    /// Whether the candidates are ranked by their distances alone. Other scores are spread over the distances from
    /// the best row to the others.
    pub is_by_distance: bool,
}

impl Diversity<'_> {
    fn vector_of<'m>(&self, one: &'m Match) -> Option<&'m [f32]> {
        let vector =
            if self.vector == UNNAMED { one.vector.as_ref() } else { one.vectors.get(self.vector) };
        vector.map(Vec::as_slice)
    }

    /// The distance from `origin` to each of `others`, where both have the vector.
    fn distances(&self, origin: &Match, others: &[Match]) -> Vec<Option<f32>> {
        let measure = self.vector_of(origin).map(|vector| measurer(self.metric, vector));
        let distance =
            |other| Some(measure.as_ref()?(bytemuck::cast_slice(self.vector_of(other)?)));
        others.iter().map(distance).collect()
    }

    /// Chooses `k` of the candidates, which come best first. One that lacks the vector is unlike all others.
    pub fn choose(&self, mut open: Vec<Match>, k: usize) -> Vec<Match> {
        let Some(origin) = open.iter().position(|one| self.vector_of(one).is_some()) else {
            open.truncate(k);
            return open;
        };
        let distances = self.distances(&open[origin], &open);
        let own = distances[origin].unwrap_or_default();
        let spread =
            distances.iter().flatten().map(|distance| (distance - own).abs()).fold(0.0, f32::max);
        let best = open[0].score.max(f32::MIN_POSITIVE);
        let cost = |one: &Match| {
            one.distance
                .filter(|_| self.is_by_distance)
                .unwrap_or((1.0 - one.score / best) * spread)
        };
        // For each candidate, its cost and its distance from the nearest that is taken.
        let mut standings: Vec<(f32, Option<f32>)> =
            open.iter().map(|one| (cost(one), None)).collect();
        let (mut taken, mut next) = (Vec::new(), Some(0));
        while let Some(at) = next.filter(|_| taken.len() < k) {
            standings.remove(at);
            let latest = taken.push_mut(open.remove(at));
            for ((_, apart), distance) in standings.iter_mut().zip(self.distances(latest, &open)) {
                *apart = apart.iter().copied().chain(distance).reduce(f32::min);
            }
            let loss = |at: usize| {
                let (cost, apart) = standings[at];
                (1.0 - self.weight) * cost - self.weight * apart.unwrap_or(own + spread)
            };
            next = (0..open.len()).min_by(|&a, &b| loss(a).total_cmp(&loss(b)));
        }
        taken
    }
}
