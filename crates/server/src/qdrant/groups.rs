//! Qdrant's groups. Unlike in the database's own, a point is in the group of each of its strings and integers.

use super::execute::bounded;
use super::filter;
use super::output::{Copies, Extent, Found};
use super::space::Space;
use super::stage::{Ranking, Stage};
use crate::failure::Result;
use calico_request::MAX_MATCHES;
use calico_request::filter::Path;
use serde_json::Value;
use std::collections::HashMap;

/// The most groups. Each is a part of a filter.
pub(super) const MAX_GROUPS: usize = 4096;
/// How often prefetches are run to fill the groups.
const MAX_ROUNDS: usize = 10;

pub(super) struct Group {
    pub id: Value,
    pub hits: Vec<Found>,
}

pub(super) struct Grouping {
    pub path: Path,
    pub count: usize,
    pub size: usize,
}

impl Grouping {
    /// Takes points in the order of their ranking. Each further round asks only for those that some group has room for.
    pub fn run(&self, space: &Space, stage: &mut Stage, extent: Extent) -> Result<Vec<Group>> {
        // As in Qdrant, the sources find more to fill the groups with.
        stage.sources.iter_mut().for_each(|source| widen(source, self.size));
        // A fusion's scores and a diverse choice depend on what else was found.
        let is_narrowed = !matches!(
            stage.ranking,
            Ranking::Diverse(..) | Ranking::Order(_) | Ranking::Fusion(..)
        );
        let (has_sources, mut rounds) = (!stage.sources.is_empty(), 0);
        let wanted = bounded(space, self.count.saturating_mul(self.size))?;
        let mut limit = if is_narrowed { (2 * wanted).min(MAX_MATCHES) } else { MAX_MATCHES };
        let (mut groups, mut places, mut seen) = (Vec::<Group>::new(), HashMap::new(), Vec::new());
        let (mut narrowing, mut copies) = (Value::Null, Copies::default());
        loop {
            let found = stage.run(
                space,
                &narrowing,
                limit,
                if extent == Extent::Id { Extent::Payload } else { extent },
            )?;
            rounds += 1;
            let has_ended = match has_sources {
                _ if !is_narrowed => true,
                true => found.is_empty() || rounds == MAX_ROUNDS,
                false => found.len() < limit,
            };
            for one in found {
                let is_id = |value: &&Value| value.is_string() || value.is_i64() || value.is_u64();
                let values = self.path.items(&one.row.metadata);
                // One value of another type leaves the point out.
                let (has_groups, mut is_placed) = (values.iter().all(is_id), false);
                for &id in values.iter().filter(|_| has_groups) {
                    if groups.len() < self.count && !places.contains_key(id) {
                        places.insert(id.clone(), groups.len());
                        groups.push(Group { id: id.clone(), hits: Vec::new() });
                    }
                    let Some(hits) = places.get(id).map(|&place| &mut groups[place].hits) else {
                        continue;
                    };
                    if hits.len() < self.size && hits.iter().all(|hit| hit.row.id != one.row.id) {
                        if std::mem::replace(&mut is_placed, true) {
                            copies.count(&one.row)?;
                        }
                        hits.push(one.clone());
                    }
                }
                seen.push(one.row.id);
            }
            let ids = |are_full: bool| {
                Vec::from_iter(
                    groups
                        .iter()
                        .filter(|it| (it.hits.len() == self.size) == are_full)
                        .map(|it| it.id.clone()),
                )
            };
            let useful = match groups.len() == self.count {
                _ if has_ended => break,
                true if ids(false).is_empty() => break,
                true => filter::one_of(Some(space), &self.path, ids(false))?,
                false => filter::other_than(&self.path, ids(true)),
            };
            narrowing = filter::all([useful, filter::not(filter::among(&seen))]);
            limit = (2 * limit).min(MAX_MATCHES);
        }
        if has_sources && rounds > 1 {
            // A later round may have found better points.
            let sign = if stage.is_distance() { 1.0 } else { -1.0 };
            let order = |a: &Found, b: &Found| (sign * a.score).total_cmp(&(sign * b.score));
            groups.iter_mut().for_each(|group| group.hits.sort_by(order));
            groups.sort_by(|a, b| order(&a.hits[0], &b.hits[0]));
        }
        Ok(groups)
    }
}

fn widen(stage: &mut Stage, times: usize) {
    stage.limit = stage.limit.saturating_mul(times).min(MAX_MATCHES.max(stage.limit));
    stage.sources.iter_mut().for_each(|source| widen(source, times));
}
