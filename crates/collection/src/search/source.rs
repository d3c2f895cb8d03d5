//! From what an index finds to the candidates that a reader sees. Every source goes through this.

use super::collect::{Candidate, Cost, Detail, Key};
use super::judge::Judge;
use super::plan::{LAST_ROUND, Planner};
use super::selection::Selection;
use super::view::View;
use crate::dense::Label;
use crate::indexed::Indexed;
use crate::rows::Extent;
use crate::scalar::Verdict;
use calico_request::{EncodedRow, Explanation, Filter, Id, Keys, MAX_MATCHES, Result, Row};
use std::cell::RefCell;

/// A source that finds too few tries at most this often, once it asks for all the candidates that it may.
const MAX_ROUNDS: u32 = LAST_ROUND + 2;
/// The most records that are in hand at a time.
const TOGETHER: usize = 256;
/// Postings give so many times the candidates where some are in doubt. Those cost little until their records are read.
const SPARE_CANDIDATES: usize = 32;
/// And so many times more in each further round.
const EXACT_GROWTH: usize = 8;
/// Up to so many rows that tie with the last candidate are left to the collectors.
const FEW_TIES: usize = 32;

/// A stored row that an index has found.
#[derive(Clone, Copy)]
pub(super) struct Found {
    /// It may be anything if the label gives the id and there is no selection.
    pub row: u32,
    pub label: Option<Label>,
    pub cost: Cost,
}

impl Found {
    pub fn exact(row: u32, cost: f64) -> Self {
        Self { row, label: None, cost: cost.into() }
    }
}

/// What a source asks for at first, to be left with `k`.
pub(super) fn candidates_for(selection: Option<&Selection>, k: usize) -> usize {
    selection.map_or(k, |it| it.candidates_for(k)).min(MAX_MATCHES)
}

/// One attempt at a query.
#[derive(Clone, Copy)]
pub(super) struct Run<'a> {
    pub view: View<'a>,
    pub judge: &'a Judge<'a>,
    pub selection: Option<&'a Selection>,
    /// Whether rows are hidden or added.
    pub merging: bool,
    /// Whether candidates are named by their ids. They are if it is merging.
    pub by_id: bool,
    pub trace: Option<&'a RefCell<Explanation>>,
}

impl<'a> View<'a> {
    pub(super) fn planner(&self) -> Option<Planner<'a>> {
        Some(Planner {
            host: &self.contents.host,
            schema: &self.contents.schema,
            indexed: self.contents.indexed.as_ref()?,
        })
    }

    /// The stored rows that so many `searches` look among at first. It is `None` for all.
    pub(super) fn selection(
        &self,
        filter: Option<&Filter>,
        searches: usize,
    ) -> Result<Option<Selection>> {
        let Some(planner) = self.planner() else { return Ok(None) };
        planner.select(filter, self.hidden(self.overlay.hidden())?, searches, 0)
    }
}

impl Run<'_> {
    pub fn note(&self, note: impl FnOnce(&mut Explanation)) {
        if let Some(trace) = self.trace {
            note(&mut trace.borrow_mut());
        }
    }

    /// As [`stored`](Self::stored), where `find` also gives all rows that tie with its last.
    pub fn stored_exactly(
        &self,
        planner: &Planner<'_>,
        k: usize,
        mut find: impl FnMut(usize, Option<&Selection>) -> Result<Vec<Found>>,
    ) -> Result<Vec<Candidate>> {
        let has_doubt = self.selection.is_some_and(Selection::has_doubt);
        let first = if has_doubt { (SPARE_CANDIDATES * k).min(MAX_MATCHES) } else { k };
        self.stored(planner, (k, first, EXACT_GROWTH), |wanted, selection| {
            let mut found = find(wanted, selection)?;
            if found.len() > wanted + FEW_TIES {
                let last = found[wanted - 1].cost.value;
                let ties = found.split_off(found.partition_point(|one| one.cost.value < last));
                let (rows, missing) =
                    (ties.iter().map(|one| one.row).collect(), wanted - found.len());
                let (ids, _) = planner.indexed.rows.first_ids(
                    Some(&rows),
                    (&Keys::default(), false),
                    missing,
                )?;
                let first = ids.iter().take(missing).map(|&(_, row)| Found::exact(row, last));
                // Some were deleted meanwhile, and too few would mean that the source has ended.
                if ids.len() < missing { found.extend(ties) } else { found.extend(first) }
            }
            Ok(found)
        })
    }

    /// The `k` best stored rows that pass the filter and that the reader sees, best first, and any that were found to
    /// tie with the last. `find` gives so many of the best in a selection, and is asked for `wanted` at first and then for
    /// `growth` times as many.
    pub fn stored(
        &self,
        planner: &Planner<'_>,
        (k, mut wanted, growth): (usize, usize, usize),
        mut find: impl FnMut(usize, Option<&Selection>) -> Result<Vec<Found>>,
    ) -> Result<Vec<Candidate>> {
        let (mut sharper, mut round, mut failed) = (None, 0, foldhash::HashSet::default());
        loop {
            let selection = sharper.as_ref().or(self.selection);
            let mut found = find(wanted, selection)?;
            let has_ended = found.len() < wanted;
            found.retain(|one| round == 0 || !failed.contains(&one.row));
            let admitted = self.admit(planner.indexed, &found, k, (selection, &mut failed))?;
            round += 1;
            self.note(|trace| {
                trace.plan.filter = selection.map_or(Vec::new(), |it| it.steps.clone());
                trace.estimates.passing =
                    selection.map_or(trace.estimates.rows, |it| it.count() as u64);
            });
            self.note_source(|step| step.rounds = round as usize);
            let is_last = wanted == MAX_MATCHES && round >= MAX_ROUNDS;
            if admitted.len() >= k || has_ended || is_last {
                return Ok(admitted);
            }
            // Finding all the covered rows costs more than a second round does.
            let hidden = match self.merging && round > 1 {
                true => Some(self.view.covered_rows()?),
                false => self.view.overlay.hidden(),
            };
            sharper = planner.select(self.judge.filter, self.view.hidden(hidden)?, 1, round)?;
            let is_settled =
                !self.merging && round == 1 && sharper.as_ref().is_some_and(|it| !it.has_doubt());
            wanted = if is_settled { k } else { (growth * wanted + 8).min(MAX_MATCHES) };
        }
    }

    /// The first `k` of what was `found` that pass and are not covered, with their ties. It reads only the records that it
    /// must, and notes those that have `failed` the filter.
    fn admit(
        &self,
        indexed: &Indexed,
        mut found: &[Found],
        k: usize,
        (selection, failed): (Option<&Selection>, &mut foldhash::HashSet<u32>),
    ) -> Result<Vec<Candidate>> {
        let (id_type, mut admitted) = (indexed.id_type, Vec::with_capacity(k.min(found.len())));
        let is_doubtful =
            |one: &Found| selection.is_some_and(|it| it.verdict(one.row) != Verdict::Yes);
        let id_of = |one: &Found| one.label.and_then(|label| label.id(id_type));
        let mut needs_record = Vec::new();
        loop {
            let count = match admitted.get(k - 1) {
                Some(Candidate { cost, .. }) => {
                    found.partition_point(|one| one.cost.value <= cost.value)
                }
                None => (k - admitted.len()).max(k.min(8)).min(found.len()),
            };
            let count = count.min(TOGETHER);
            if count == 0 {
                break;
            }
            let some = found.split_off(..count).unwrap_or_default();
            needs_record.clear();
            needs_record.extend(
                some.iter().map(|one| is_doubtful(one) || self.by_id && id_of(one).is_none()),
            );
            let rows =
                some.iter().zip(&needs_record).filter(|(_, needs)| **needs).map(|(one, _)| one.row);
            let extent = if some.iter().any(is_doubtful) {
                self.judge.extent()
            } else {
                Extent::IdAndMetadata
            };
            let mut records = indexed.rows.records(&Vec::from_iter(rows), extent)?.into_iter();
            self.note(|trace| trace.plan.records += records.len());
            for (one, &needs_record) in some.iter().zip(&needs_record) {
                let mut id = id_of(one);
                if needs_record {
                    let record = records.next().flatten().filter(|record| {
                        one.label.is_none_or(|label| label.may_belong_to(record.id(), id_type))
                    });
                    let Some(record) = record else { continue };
                    if is_doubtful(one) && !self.judge.passes_record(indexed, one.row, &record)? {
                        failed.insert(one.row);
                        continue;
                    }
                    id = Some(self.view.id(record.id()));
                }
                let key = match id.filter(|_| self.by_id) {
                    Some(id) if self.merging && self.view.covers(&self.view.key(&id))? => continue,
                    Some(id) => Key::Id(id),
                    None => Key::Row(one.row),
                };
                admitted.push(Candidate { key, cost: one.cost });
            }
        }
        let last = admitted.get(k - 1).map_or(f64::INFINITY, |last| last.cost.value);
        admitted.truncate(admitted.partition_point(|one| one.cost.value <= last));
        Ok(admitted)
    }

    /// Adds to the `best` so far the rows that no index shows, and keeps `k`. `cost_of` gives `None` for a row that
    /// this source does not find.
    pub fn merge(
        &self,
        best: &mut Vec<Candidate>,
        k: usize,
        mut cost_of: impl FnMut(EncodedRow<'_>) -> Option<f64>,
    ) -> Result<()> {
        if !self.merging {
            return Ok(());
        }
        // A row that changed after the index was asked comes again, at the same cost or nearly.
        let settle = |best: &mut Vec<Candidate>| {
            best.sort_by(|a, b| a.key.cmp(&b.key));
            best.dedup_by(|a, b| a.key == b.key);
            best.sort_by(|a, b| a.cost.value.total_cmp(&b.cost.value));
            best.truncate(k);
            best.get(k - 1).map_or(f64::INFINITY, |last| last.cost.value)
        };
        let (mut worst, mut seen) = (settle(best), 0);
        self.view.unindexed_rows(&mut |row, is_seen| {
            seen += 1;
            if let Some(cost) = cost_of(row).filter(|&cost| cost <= worst)
                && self.judge.passes(row)
                && is_seen()?
            {
                best.push(Candidate { key: Key::Id(self.view.id(row.id)), cost: cost.into() });
                if best.len() >= 2 * k {
                    worst = settle(best);
                }
            }
            Ok(())
        })?;
        settle(best);
        self.note(|trace| trace.plan.unindexed_rows = seen);
        Ok(())
    }

    /// The cost of each of some rows. `stored` gives those of stored rows, by their numbers in ascending order.
    pub fn costs(
        &self,
        keys: &[Key],
        stored: impl FnOnce(&Indexed, &[u32]) -> Result<Vec<Option<Cost>>>,
        mut unindexed: impl FnMut(EncodedRow<'_>) -> Option<f64>,
    ) -> Result<Vec<Option<Cost>>> {
        let (contents, mut costs) = (self.view.contents, vec![None; keys.len()]);
        if let Some(indexed) = &contents.indexed {
            let mut rows = Vec::with_capacity(keys.len());
            for (at, key) in keys.iter().enumerate() {
                match key {
                    Key::Row(row) => rows.push((*row, at)),
                    Key::Id(id) => {
                        rows.extend(indexed.rows.find(&self.view.key(id))?.map(|row| (row, at)))
                    }
                }
            }
            rows.sort_unstable();
            let found = stored(indexed, &Vec::from_iter(rows.iter().map(|&(row, _)| row)))?;
            rows.iter().zip(found).for_each(|(&(_, at), cost)| costs[at] = cost);
        }
        for (key, cost) in keys.iter().zip(&mut costs).filter(|_| self.merging) {
            let Key::Id(id) = key else { continue };
            let small =
                contents.is_small().then(|| contents.encoded(&self.view.key(id))).transpose()?;
            if let Some(row) = self.view.overlay.get(&self.view.key(id))?.or(small) {
                *cost = row
                    .as_deref()
                    .map(EncodedRow::decode)
                    .transpose()?
                    .and_then(&mut unindexed)
                    .map(Cost::from);
            }
        }
        Ok(costs)
    }

    pub fn ids(&self, keys: &[Key]) -> Result<Vec<Option<Id>>> {
        let Some(indexed) = self.view.contents.indexed.as_ref().filter(|_| !self.by_id) else {
            return Ok(keys.iter().map(|key| key.id().cloned()).collect());
        };
        let mut ids = Vec::with_capacity(keys.len());
        for some in keys.chunks(TOGETHER) {
            let rows = Vec::from_iter(some.iter().filter_map(Key::row));
            let records = indexed.rows.records(&rows, Extent::IdAndMetadata)?.into_iter();
            ids.extend(records.map(|record| Some(self.view.id(record?.id()))));
        }
        Ok(ids)
    }

    /// Reads the rows, each group of them in one round.
    pub fn fetch(&self, keys: &[Key], detail: Detail) -> Result<Vec<Option<Row>>> {
        let (contents, with_vectors) = (self.view.contents, detail == Detail::Vectors);
        let mut rows = Vec::with_capacity(keys.len());
        self.note(|trace| trace.plan.records += keys.len());
        for some in keys.chunks(TOGETHER) {
            let Some(indexed) = contents.indexed.as_ref().filter(|_| !self.by_id) else {
                let ids =
                    Vec::from_iter(some.iter().filter_map(Key::id).map(|id| self.view.key(id)));
                contents.load(&ids, with_vectors)?;
                ids.iter()
                    .try_for_each(|id| self.view.get(id, with_vectors).map(|it| rows.push(it)))?;
                continue;
            };
            let numbers = Vec::from_iter(some.iter().filter_map(Key::row));
            if with_vectors {
                indexed.load_vectors(&numbers)?;
            }
            let extent =
                if detail == Detail::Metadata { Extent::IdAndMetadata } else { Extent::Whole };
            for (&number, record) in numbers.iter().zip(indexed.rows.records(&numbers, extent)?) {
                let row = record.map(|record| match with_vectors {
                    true => indexed.to_row(number, &record, Some(&contents.schema)),
                    false => record.to_row(indexed.id_type, extent),
                });
                rows.push(row.transpose()?);
            }
        }
        Ok(rows)
    }

    /// Starts the step of a source: for that vector, or for words.
    pub fn begin_source(&self, vector: Option<&str>) {
        self.note(|trace| {
            let step = trace.plan.sources.push_mut(Default::default());
            step.vector = vector.map(str::to_owned);
            step.method = "none".into();
        });
    }

    pub fn note_source(&self, note: impl FnOnce(&mut calico_request::SourceStep)) {
        self.note(|trace| trace.plan.sources.last_mut().map_or((), note));
    }
}
