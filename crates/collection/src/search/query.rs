//! A query of one collection: its sources, as the collectors ask them.

use super::collect::{Ask, Candidate, Collector, Cost, Detail, Key, Ranked, Source, Sources};
use super::nearest::Near;
use super::source::Run;
use super::view::View;
use super::words::Words;
use crate::pages::Given;
use crate::text::Counts;
use calico_request::{Explanation, Id, Match, Query, Result, Row, VectorRef};
use std::cell::{RefCell, RefMut};
use std::hash::{Hash, Hasher};

impl View<'_> {
    /// The query has been validated.
    pub fn query(&self, query: &Query<'_>) -> Result<Vec<Match>> {
        self.answer(query, None)
    }

    /// Answers the query, and says how.
    pub fn explain(&self, query: &Query<'_>) -> Result<Explanation> {
        let trace = RefCell::default();
        let hits = self.answer(query, Some(&trace))?.len();
        let mut explanation: Explanation = trace.into_inner();
        explanation.hits = hits;
        Ok(explanation)
    }

    fn answer(
        &self,
        query: &Query<'_>,
        trace: Option<&RefCell<Explanation>>,
    ) -> Result<Vec<Match>> {
        let schema = &self.contents.schema;
        let (asked, judge) = (Source::all_of(query, schema)?, self.judge(query.filter.as_ref()));
        self.merging_if_needed(|merging| {
            let run =
                Run { view: *self, judge: &judge, selection: None, merging, by_id: merging, trace };
            run.note(|trace| {
                *trace = Explanation::default();
                trace.estimates.rows = self.planner().map_or(0, |it| it.indexed.rows.len().into());
            });
            Collector::new(query, schema, &asked, &Local::new(run, query, &asked, None)).answer()
        })
    }
}

pub(super) struct Local<'a> {
    /// It has no selection.
    run: Run<'a>,
    query: &'a Query<'a>,
    asked: &'a [Source<'a>],
    /// Those of all shards, if this is one.
    counts: Option<&'a Counts>,
    words: RefCell<Option<Words>>,
    /// That of the stored rows, and how many of them have expired.
    version: (Option<(u64, u64)>, Option<u64>),
}

impl<'a> Local<'a> {
    pub fn new(
        run: Run<'a>,
        query: &'a Query<'a>,
        asked: &'a [Source<'a>],
        counts: Option<&'a Counts>,
    ) -> Self {
        let version = run.view.planner().map(|planner| planner.indexed.scalars.version());
        let expired = run.view.expired().ok().flatten().map(|rows| rows.len());
        Self { run, query, asked, counts, words: RefCell::default(), version: (version, expired) }
    }

    fn words(&self) -> Result<RefMut<'_, Words>> {
        let mut words = self.words.borrow_mut();
        let known = match words.take() {
            Some(known) => known,
            None => self.run.words(self.query.text.as_deref().unwrap_or_default(), self.counts)?,
        };
        Ok(RefMut::map(words, |words| words.insert(known)))
    }

    fn near(&self, source: Source<'a>, k: usize, may_estimate: bool) -> Option<Near<'a>> {
        let Source::Vector(settings, VectorRef::Floats(vector)) = source else { return None };
        let search = self.query.effort(k);
        settings.is_dense().then_some(Near { settings, vector, search, may_estimate })
    }

    fn find(&self, run: Run<'_>, source: Source<'a>, ask: &Ask) -> Result<Vec<Candidate>> {
        let radius = self.query.radius.filter(|_| self.query.is_for_all());
        match (source, self.near(source, ask.k, ask.may_estimate), radius) {
            (_, Some(near), Some(radius)) => run.within(near, radius),
            (_, Some(near), None) => run.nearest_with_ties(near),
            (Source::Vector(settings, value), ..) => run.by_tree(settings, value, ask.k),
            (Source::Words, ..) => run.by_words(&mut *self.words()?, ask.k),
        }
    }

    /// Stands for this query on the stored rows, or else on those of the reader's moment, if it has one.
    fn hash(&self, of_stored: bool) -> Option<u64> {
        let mut hasher = self.run.view.contents.host.pages.hasher();
        if of_stored {
            self.version.hash(&mut hasher);
        } else if !self.run.view.overlay.hash_moment(&mut hasher) {
            return None;
        }
        self.run.view.contents.schema.revision().hash(&mut hasher);
        self.query.hash_ranking(&mut hasher);
        Some(hasher.finish())
    }
}

impl Sources for Local<'_> {
    fn candidates(&self, ask: &Ask) -> Result<Vec<Vec<Candidate>>> {
        let (view, own) = (self.run.view, self.query.filter.as_ref());
        let both = own.zip(ask.narrowing.as_ref()).map(|(own, more)| own.and(more));
        let judge = view.judge(both.as_ref().or(own).or(ask.narrowing.as_ref()));
        let selection = view.selection(judge.filter, 1)?;
        let run = Run { judge: &judge, selection: selection.as_ref(), ..self.run };
        ask.sources.iter().map(|&source| self.find(run, self.asked[source], ask)).collect()
    }

    fn costs(
        &self,
        asked: &[(usize, Vec<Key>)],
        may_estimate: bool,
    ) -> Result<Vec<Vec<Option<Cost>>>> {
        let of = |&(source, ref keys): &(usize, Vec<Key>)| match (
            self.asked[source],
            self.near(self.asked[source], 1, may_estimate),
        ) {
            (_, Some(near)) => self.run.distances(near, keys),
            (Source::Vector(settings, value), _) => self.run.tree_costs(settings, value, keys),
            (Source::Words, _) => self.run.word_costs(&mut *self.words()?, keys),
        };
        asked.iter().map(of).collect()
    }

    fn perfect_score(&self) -> Result<f64> {
        Ok(self.words()?.scorer.perfect)
    }

    fn ids(&self, keys: &[Key]) -> Result<Vec<Option<Id>>> {
        self.run.ids(keys)
    }

    fn rows(&self, keys: &[Key], detail: Detail) -> Result<Vec<Option<Row>>> {
        self.run.fetch(keys, detail)
    }

    fn recall(&self) -> Vec<Ranked> {
        let pages = &self.run.view.contents.host.pages;
        let given = self.hash(!self.run.by_id).map(|hash| pages.recall(hash));
        let is_grouped = self.query.group_by.is_some();
        let ranked = |Given { row, id, entry, score, distance }| {
            let (key, group) = (id.map_or(Key::Row(row), Key::Id), is_grouped.then_some(entry));
            Ranked { key, score, distance, group, cost: (-score).into() }
        };
        given.into_iter().flatten().map(ranked).collect()
    }

    /// A snapshot's hits are also kept by their ids, since its next page may have to merge.
    fn remember(&self, given: &[Ranked]) -> Result<()> {
        let Run { view, by_id, merging, .. } = self.run;
        let keep = |hash, ids: Vec<Option<Id>>| {
            let hits = given.iter().zip(ids).map(|(one, id)| {
                let (row, entry) = (one.key.row().unwrap_or(0), one.group.unwrap_or(0));
                Given { row, id, entry, score: one.score, distance: one.distance }
            });
            // An attempt that should have merged is about to be repeated.
            if merging || !view.needs_merging() {
                view.contents.host.pages.remember(hash, hits.collect());
            }
        };
        if let Some(hash) = self.hash(false) {
            let ids = self.run.ids(&Vec::from_iter(given.iter().map(|one| one.key.clone())))?;
            if ids.iter().all(Option::is_some) {
                keep(hash, ids);
            }
        }
        if let Some(hash) = self.hash(true).filter(|_| !by_id) {
            keep(hash, vec![None; given.len()]);
        }
        Ok(())
    }

    fn note(&self, collector: &str) {
        self.run.note(|trace| {
            if trace.plan.collectors.iter().all(|known| known != collector) {
                trace.plan.collectors.push(collector.into());
            }
        });
    }
}
