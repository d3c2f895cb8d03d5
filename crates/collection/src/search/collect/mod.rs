//! The collectors. They know rows only through [`Sources`], so they serve one collection and several shards alike.
//!
//! Every ranking is by cost, and then by id.

mod diversity;
mod fusion;
mod groups;
mod highlights;
mod pages;
mod sources;

pub(super) use sources::{Ask, Candidate, Cost, Detail, Key, Source, Sources};

use calico_request::{Match, Query, Result, Schema};

/// A candidate with its place in the ranking.
#[derive(Clone)]
pub(super) struct Ranked {
    pub key: Key,
    pub score: f32,
    /// Its exact distance from the query's one vector, if that is known.
    pub distance: Option<f32>,
    /// Stands for its group, if it has one.
    pub group: Option<u64>,
    /// Lower is better.
    pub cost: f64,
}

pub(super) struct Collector<'a> {
    query: &'a Query<'a>,
    schema: &'a Schema,
    sources: &'a dyn Sources,
    /// The query's vectors and its words, and then the vector that reranks.
    asked: &'a [Source<'a>],
    /// How many of those find candidates.
    finders: usize,
}

impl<'a> Collector<'a> {
    pub fn new(
        query: &'a Query<'a>,
        schema: &'a Schema,
        asked: &'a [Source<'a>],
        sources: &'a dyn Sources,
    ) -> Self {
        let finders = asked.len() - usize::from(query.reranks());
        Self { query, schema, sources, asked, finders }
    }

    pub fn answer(&self) -> Result<Vec<Match>> {
        let page = self.page()?;
        let keys = Vec::from_iter(page.iter().map(|one| one.key.clone()));
        let rows = self
            .sources
            .rows(&keys, if self.query.vectors { Detail::Vectors } else { Detail::Text })?;
        let hit = |(one, row): (Ranked, Option<_>)| Some(Match::new(row?, one.score, one.distance));
        let mut hits = Vec::from_iter(page.into_iter().zip(rows).filter_map(hit));
        if self.query.highlight {
            self.sources.note("highlights");
            highlights::mark(self.query, self.schema.language, &mut hits)?;
        }
        Ok(hits)
    }

    /// The first so many hits, or the rows of the first so many groups.
    fn entries(&self, count: usize) -> Result<Vec<Ranked>> {
        match &self.query.group_by {
            Some(field) => self.groups(field, count),
            None if self.query.diversity > 0.0 => self.diverse(count),
            None => {
                let ranked = self.ranked(count, None)?;
                self.sources.note("top");
                Ok(ranked)
            }
        }
    }

    /// The `most` best rows, among those that also pass a `narrowing` filter.
    fn ranked(
        &self,
        most: usize,
        narrowing: Option<&calico_request::Filter>,
    ) -> Result<Vec<Ranked>> {
        let wanted = if self.query.reranks() { self.query.depth(most) } else { most };
        let ask =
            Ask { sources: vec![0], k: wanted, may_estimate: false, narrowing: narrowing.cloned() };
        let mut ranked = match self.finders {
            1 => {
                let found = self.sources.candidates(&ask)?.into_iter().flatten();
                found.map(|one| self.asked[0].rank(one.key, one.cost.value)).collect()
            }
            _ => self.fused(wanted, ask)?,
        };
        if let Some(radius) = self.query.radius {
            self.sources.note("radius");
            ranked.retain(|one| one.distance.is_some_and(|distance| distance <= radius));
        }
        self.settle(&mut ranked, wanted)?;
        if self.query.reranks() {
            self.rerank(&mut ranked)?;
            self.settle(&mut ranked, most)?;
        }
        Ok(ranked)
    }

    fn rerank(&self, ranked: &mut [Ranked]) -> Result<()> {
        self.sources.note("rerank");
        let keys = ranked.iter().map(|one| one.key.clone()).collect();
        let costs = self.sources.costs(&[(self.finders, keys)], false)?.into_iter().flatten();
        for (place, (one, cost)) in ranked.iter_mut().zip(costs).enumerate() {
            let (score, cost) =
                match cost.map(|it| self.asked[self.finders].rank(one.key.clone(), it.value)) {
                    Some(again) => (again.score, again.cost),
                    // Those that lack the vector keep their order, beyond every cost.
                    None => (f32::MIN, 1e300 * (place + 1) as f64),
                };
            (one.score, one.cost) = (score, cost);
        }
        Ok(())
    }

    /// Sorts them, and keeps the `most` best.
    fn settle(&self, ranked: &mut Vec<Ranked>, most: usize) -> Result<()> {
        ranked.sort_by(|a, b| a.cost.total_cmp(&b.cost));
        if let Some(last) = ranked.get(most - 1).map(|last| last.cost) {
            ranked.truncate(ranked.partition_point(|one| one.cost <= last));
        }
        let ties = ranked.chunk_by_mut(|a, b| a.cost == b.cost).filter(|ties| ties.len() > 1);
        self.sort_by_id(ties.collect(), |one| &one.key)?;
        ranked.truncate(most);
        Ok(())
    }

    /// Sorts each of some lists. Only their records have the ids of stored rows.
    fn sort_by_id<T: Clone>(&self, lists: Vec<&mut [T]>, key: fn(&T) -> &Key) -> Result<()> {
        let keys = Vec::from_iter(lists.iter().flat_map(|list| list.iter().map(key).cloned()));
        if keys.is_empty() {
            return Ok(());
        }
        let mut ids = self.sources.ids(&keys)?.into_iter();
        for list in lists {
            let mut named = Vec::from_iter(list.iter().cloned().zip(&mut ids));
            named.sort_by(|a, b| a.1.cmp(&b.1));
            list.iter_mut().zip(named).for_each(|(place, (one, _))| *place = one);
        }
        Ok(())
    }
}
