//! Candidates by a vector.

use super::collect::{Candidate, Cost, Key};
use super::plan::{Method, Planner};
use super::selection::Selection;
use super::source::{Found, Run, candidates_for};
use super::view::View;
use crate::dense::{Dense, Label};
use crate::indexed::Indexed;
use crate::scalar::Verdict;
use calico_pool::File;
use calico_request::{Hit, IdType, MAX_MATCHES, Query, Result, VectorSchema};
use calico_vector::{Kind, Prefetched, Search, measurer};
use roaring::RoaringBitmap;
use std::collections::BTreeMap;
use std::sync::OnceLock;

/// A selection of rows, as one of slots.
struct Slots<'a> {
    dense: &'a Dense,
    selection: &'a Selection,
    listed: OnceLock<RoaringBitmap>,
}

impl<'a> Slots<'a> {
    fn new(dense: &'a Dense, selection: &'a Selection) -> Self {
        Self { dense, selection, listed: OnceLock::new() }
    }
}

impl calico_vector::Filter for Slots<'_> {
    fn count(&self) -> usize {
        self.selection.count()
    }

    /// If the map cannot be read, the error comes again when a hit is named.
    fn contains(&self, slot: u32) -> bool {
        self.dense.map.row(slot).map_or(true, |row| self.selection.verdict(row) != Verdict::No)
    }

    fn contains_each(&self, slots: &[u32]) -> Vec<bool> {
        match self.dense.map.is_identity() {
            true => self.selection.may_pass(slots.iter().copied()),
            false => slots.iter().map(|&slot| self.contains(slot)).collect(),
        }
    }

    fn slots(&self) -> calico_pool::Result<&RoaringBitmap> {
        let rows = self.selection.possible()?;
        if self.dense.map.is_identity() {
            return Ok(rows);
        } else if let Some(slots) = self.listed.get() {
            return Ok(slots);
        }
        let slots = rows.iter().filter_map(|row| self.dense.map.slot(row).transpose());
        let slots = slots.collect::<calico_pool::Result<_>>()?;
        Ok(self.listed.get_or_init(|| slots))
    }
}

/// What a source by a vector is asked.
#[derive(Clone, Copy)]
pub(super) struct Near<'a> {
    pub settings: &'a VectorSchema,
    pub vector: &'a [f32],
    pub search: Search,
    /// Whether distances may be estimates, where exact ones would be read from disk.
    pub may_estimate: bool,
}

impl Run<'_> {
    /// As [`nearest`](Self::nearest). The index orders ties by the hashes of string ids, so an exact search gives them all.
    pub fn nearest_with_ties(&self, mut near: Near<'_>) -> Result<Vec<Candidate>> {
        if !near.search.is_exact() || self.view.contents.schema.id_type == IdType::Int {
            return self.nearest(near, None);
        }
        let k = near.search.k;
        near.search.k = (k + 1).min(MAX_MATCHES);
        loop {
            let mut found = self.nearest(near, None)?;
            let last = found.get(k - 1).map_or(f64::INFINITY, |last| last.cost.value);
            found.truncate(found.partition_point(|one| one.cost.value <= last));
            if found.len() < near.search.k || near.search.k == MAX_MATCHES {
                return Ok(found);
            }
            near.search.k = (4 * near.search.k).min(MAX_MATCHES);
        }
    }

    /// At least all rows within `radius`, as far as the limit allows.
    pub fn within(&self, mut near: Near<'_>, radius: f32) -> Result<Vec<Candidate>> {
        near.search.radius = radius;
        near.search.k = if near.search.is_exact() { MAX_MATCHES } else { 32 };
        loop {
            let (k, found) = (near.search.k, self.nearest(near, None)?);
            // The last hits of a search are the least sure, so some must lie outside.
            if k == MAX_MATCHES
                || found.get(k - k / 4).is_none_or(|it| it.cost.value > radius.into())
            {
                return Ok(found);
            }
            near.search.k = (4 * k).min(MAX_MATCHES);
        }
    }

    /// The nearest rows, nearest first. `prefetched` is what a batch has done of the search.
    pub fn nearest(
        &self,
        near: Near<'_>,
        mut prefetched: Option<Prefetched<'_, File>>,
    ) -> Result<Vec<Candidate>> {
        let (contents, number, k) = (self.view.contents, near.settings.number(), near.search.k);
        self.begin_source(contents.schema.numbered(number).map(|(name, _)| name));
        let mut best = match self.view.planner().zip(contents.dense(number)) {
            Some((planner, dense)) => self.stored(
                &planner,
                (k, candidates_for(self.selection, k), 2),
                |wanted, selection| {
                    let mut near = near;
                    near.search.k = wanted;
                    self.find(&planner, dense, near, selection, prefetched.take())
                },
            )?,
            None => Vec::new(),
        };
        if self.merging {
            let measure = measurer(near.settings.metric, near.vector);
            self.merge(&mut best, k, |row| {
                row.vector(number).map(|floats| measure(floats).into())
            })?;
        }
        self.note_source(|step| step.candidates = best.len());
        Ok(best)
    }

    fn find(
        &self,
        planner: &Planner<'_>,
        dense: &Dense,
        Near { vector, mut search, may_estimate, .. }: Near<'_>,
        selection: Option<&Selection>,
        prefetched: Option<Prefetched<'_, File>>,
    ) -> Result<Vec<Found>> {
        let passing = selection.map_or(dense.index.len(), Selection::count);
        search = dense.index.tuned(search, passing);
        let (methods, ef) =
            (planner.methods(dense, &search, self.judge.filter, passing), search.ef);
        let note = |ran: Method| {
            self.note(|trace| trace.estimates.cost += methods[0].1);
            self.note_source(|step| {
                step.method = name_of(ran, dense).into();
                step.ef = (ran == Method::Index).then_some(ef);
                step.costs =
                    methods.iter().map(|&(it, cost)| (name_of(it, dense).into(), cost)).collect();
            });
        };
        if let (Method::PartitionScan, Some((codes, selection))) =
            (methods[0].0, dense.codes.as_ref().zip(selection))
        {
            let rows = std::cell::RefCell::new(Vec::new());
            let slot_of = |row| {
                dense.map.known_slot(row).inspect(|&slot| rows.borrow_mut().push((slot, row)))
            };
            if let Some(hits) =
                codes.search(&dense.index, vector, &search, selection.possible()?, slot_of)?
            {
                note(Method::PartitionScan);
                let rows: foldhash::HashMap<_, _> = rows.into_inner().into_iter().collect();
                return Ok(hits.iter().map(|hit| exact(hit, rows[&hit.slot])).collect());
            }
        }
        dense.take_memory(0);
        let slots = selection.map(|selection| Slots::new(dense, selection));
        let slots = slots.as_ref().map(|slots| slots as &dyn calico_vector::Filter);
        search.scan = methods
            .iter()
            .find(|(it, _)| *it != Method::PartitionScan)
            .is_some_and(|it| it.0 == Method::Scan);
        let method = |scanned| if scanned { Method::Scan } else { Method::Index };
        if may_estimate
            && !self.merging
            && let Some(found) = dense.index.estimate(vector, &search, slots)?
        {
            note(method(found.scanned));
            let rows = dense.map.rows(found.hits.iter().map(|hit| hit.slot))?;
            let estimates = found.hits.iter().zip(rows);
            let found = |(hit, row): (&calico_vector::Estimate, u32)| Found {
                row,
                label: None,
                cost: Cost { value: hit.distance.into(), error: hit.deviation },
            };
            return Ok(estimates.map(found).collect());
        }
        let found = dense.index.search_on(prefetched, vector, &search, slots)?;
        note(method(found.scanned));
        if self.by_id && selection.is_none() && planner.indexed.id_type == IdType::Int {
            return Ok(found.hits.iter().map(|hit| exact(hit, 0)).collect());
        }
        let rows = dense.map.rows(found.hits.iter().map(|hit| hit.slot))?;
        Ok(found.hits.iter().zip(rows).map(|(hit, row)| exact(hit, row)).collect())
    }

    /// The distance of each of these rows that has the vector.
    pub fn distances(&self, near: Near<'_>, keys: &[Key]) -> Result<Vec<Option<Cost>>> {
        let (number, measure) =
            (near.settings.number(), measurer(near.settings.metric, near.vector));
        let stored = |indexed: &Indexed, rows: &[u32]| {
            let mut costs = vec![None; rows.len()];
            let Some(dense) = indexed.dense(number) else { return Ok(costs) };
            // The position of the row in each slot that is yet to be measured.
            let mut open = BTreeMap::new();
            for (at, &row) in rows.iter().enumerate() {
                open.extend(dense.slot(row)?.map(|slot| (slot, at)));
            }
            if near.may_estimate && !self.merging {
                for one in dense.index.estimates(near.vector, &open.keys().copied().collect())? {
                    let cost = Cost { value: one.distance.into(), error: one.deviation };
                    open.remove(&one.slot).inspect(|&at| costs[at] = Some(cost));
                }
            }
            for some in Vec::from_iter(open).chunks(super::READ_AHEAD) {
                let slots = Vec::from_iter(some.iter().map(|&(slot, _)| slot));
                for (&(_, at), distance) in
                    some.iter().zip(dense.index.distances(near.vector, &slots)?)
                {
                    costs[at] = distance.map(|distance| f64::from(distance).into());
                }
            }
            Ok(costs)
        };
        self.costs(keys, stored, |row| row.vector(number).map(|floats| measure(floats).into()))
    }
}

fn exact(hit: &calico_vector::Hit, row: u32) -> Found {
    Found { row, label: Some(Label(hit.label)), cost: f64::from(hit.distance).into() }
}

fn name_of(method: Method, dense: &Dense) -> &'static str {
    match method {
        Method::Index if dense.settings.index == Kind::Ivf => "lists",
        Method::Index => "graph",
        Method::Scan => "scan",
        Method::PartitionScan => "partition scan",
    }
}

/// Searches for ids and distances that share their settings. Their filter is planned once.
pub struct Searches<'a> {
    view: View<'a>,
    query: &'a Query<'a>,
    pub settings: &'a VectorSchema,
    selection: Option<Selection>,
}

impl<'a> Searches<'a> {
    /// For `count` searches with the settings of `query`, in the vector that has these `settings`.
    pub fn new(
        view: View<'a>,
        query: &'a Query<'a>,
        settings: &'a VectorSchema,
        count: usize,
    ) -> Result<Self> {
        Ok(Self { view, query, settings, selection: view.selection(query.filter.as_ref(), count)? })
    }

    /// The vector's index, unless the collection is small.
    pub fn index(&self) -> Option<&'a Dense> {
        self.view.contents.dense(self.settings.number()).map(|dense| &**dense)
    }

    pub fn is_filtered(&self) -> bool {
        self.selection.is_some()
    }

    /// Does together what the searches for these vectors gain from sharing.
    pub fn prefetch(&self, vectors: &[&[f32]]) -> Result<Vec<Option<Prefetched<'a, File>>>> {
        let Some(dense) = self.index().filter(|_| vectors.len() > 1) else {
            return Ok(vectors.iter().map(|_| None).collect());
        };
        dense.take_memory(0);
        let search =
            self.query.effort(candidates_for(self.selection.as_ref(), self.query.wanted()));
        let slots = self.selection.as_ref().map(|selection| Slots::new(dense, selection));
        Ok(dense.index.prefetch(vectors, &search, slots.as_ref().map(|slots| slots as _))?)
    }

    pub fn find(
        &self,
        vector: &[f32],
        mut prefetched: Option<Prefetched<'_, File>>,
    ) -> Result<Vec<Hit>> {
        let Self { view, query, settings, .. } = *self;
        let near =
            Near { settings, vector, search: query.effort(query.wanted()), may_estimate: false };
        let (judge, selection) = (&view.judge(query.filter.as_ref()), self.selection.as_ref());
        let candidates = view.merging_if_needed(|merging| {
            let run = Run { view, judge, selection, merging, by_id: true, trace: None };
            run.nearest(near, prefetched.take())
        })?;
        let hit = |Candidate { key, cost }| match key {
            Key::Id(id) => Some(Hit::new(id, cost.value as f32)),
            Key::Row(_) => None,
        };
        Ok(candidates.into_iter().filter_map(hit).take(query.wanted()).collect())
    }
}
