//! Choosing hits that are unlike those before them: maximal marginal relevance, in a vector's own distances.

use super::{Collector, Detail, Ranked};
use calico_request::Result;
use calico_vector::{Metric, measurer};

/// A candidate with the vector that hits are to differ in, if it has that.
type Open = (Ranked, Option<Vec<f32>>);

/// The distance from `origin` to each of `others`, where both have the vector.
fn distances(metric: Metric, origin: &Open, others: &[Open]) -> Vec<Option<f32>> {
    let measure = origin.1.as_ref().map(|vector| measurer(metric, vector));
    let distance = |other: &Open| Some(measure.as_ref()?(bytemuck::cast_slice(other.1.as_ref()?)));
    others.iter().map(distance).collect()
}

impl Collector<'_> {
    /// Chooses `k` of the best candidates. One that lacks the vector is unlike all others.
    pub(super) fn diverse(&self, k: usize) -> Result<Vec<Ranked>> {
        let (name, settings) = self.query.diverse_by(self.schema)?;
        let mut open = Vec::<Open>::new();
        for some in self.ranked(self.query.breadth(k), None)?.chunks(crate::READ_AHEAD) {
            let keys = Vec::from_iter(some.iter().map(|one| one.key.clone()));
            let rows = self.sources.rows(&keys, Detail::Vectors)?.into_iter();
            open.extend(
                some.iter().cloned().zip(rows.map(|row| Some(row?.get_vector(name)?.to_vec()))),
            );
        }
        self.sources.note("diversity");
        let Some(origin) = open.iter().position(|(_, vector)| vector.is_some()) else {
            return Ok(open.into_iter().take(k).map(|(one, _)| one).collect());
        };
        let from_origin = distances(settings.metric, &open[origin], &open);
        let own = from_origin[origin].unwrap_or_default();
        let spread =
            from_origin.iter().flatten().map(|distance| (distance - own).abs()).fold(0.0, f32::max);
        // Scores that are not that vector's distances are spread over the distances from the best row to the others.
        let is_by_distance = self.asked.len() == 1 && self.asked[0].is_dense();
        let best = open[0].0.score.abs().max(f32::MIN_POSITIVE);
        let cost = |one: &Ranked| {
            let by_score = (open[0].0.score - one.score) / best * spread;
            one.distance.filter(|_| is_by_distance).unwrap_or(by_score)
        };
        // For each candidate, its cost and its distance from the nearest that is taken.
        let mut standings: Vec<(f32, Option<f32>)> =
            open.iter().map(|(one, _)| (cost(one), None)).collect();
        let (mut taken, mut next, weight) = (Vec::new(), Some(0), self.query.diversity);
        while let Some(at) = next.filter(|_| taken.len() < k) {
            standings.remove(at);
            let latest = open.remove(at);
            for ((_, apart), distance) in
                standings.iter_mut().zip(distances(settings.metric, &latest, &open))
            {
                *apart = apart.iter().copied().chain(distance).reduce(f32::min);
            }
            taken.push(latest.0);
            let loss = |at: usize| {
                let (cost, apart) = standings[at];
                (1.0 - weight) * cost - weight * apart.unwrap_or(own + spread)
            };
            next = (0..open.len()).min_by(|&a, &b| loss(a).total_cmp(&loss(b)));
        }
        Ok(taken)
    }
}
