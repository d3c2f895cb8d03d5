//! From what an index finds to the candidates that a reader sees. Every source goes through this.

use super::plan::{LAST_ROUND, Planner};
use super::selection::Selection;
use super::view::View;
use crate::dense::Label;
use crate::indexed::Indexed;
use crate::rows::Extent;
use crate::scalar::Verdict;
use calico_request::{EncodedRow, Explanation, Filter, Id, MAX_MATCHES, Result};
use std::cell::RefCell;

/// A source that finds too few tries at most this often, once it asks for all the candidates that it may.
const MAX_ROUNDS: u32 = LAST_ROUND + 2;
/// The most records that are in hand at a time.
const TOGETHER: usize = 256;

/// Names a candidate. Ids cost a record each, so they are used only where they are needed.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Key {
    Row(u32),
    Id(Id),
}

#[derive(Clone)]
pub(super) struct Candidate {
    pub key: Key,
    /// Lower is better: a distance, or a negated score.
    pub cost: f64,
    /// The standard deviation of that, if it is an estimate.
    pub error: f32,
}

/// A stored row that an index has found.
#[derive(Clone, Copy)]
pub(super) struct Found {
    /// It may be anything if the label gives the id and there is no selection.
    pub row: u32,
    pub label: Option<Label>,
    pub cost: f64,
    pub error: f32,
}

/// What a source asks for at first, to be left with `k`.
pub(super) fn candidates_for(selection: Option<&Selection>, k: usize) -> usize {
    selection.map_or(k, |it| it.candidates_for(k)).min(MAX_MATCHES)
}

/// One attempt at a query.
#[derive(Clone, Copy)]
pub(super) struct Run<'a> {
    pub view: View<'a>,
    pub filter: Option<&'a Filter>,
    pub selection: Option<&'a Selection>,
    /// Whether rows are hidden or added.
    pub merging: bool,
    /// Whether candidates are named by their ids. They are if it is merging.
    pub by_id: bool,
    pub trace: Option<&'a RefCell<Explanation>>,
}

impl<'a> View<'a> {
    pub(super) fn planner(&self) -> Option<Planner<'a>> {
        Some(Planner { host: &self.contents.host, indexed: self.contents.indexed.as_ref()? })
    }

    /// The stored rows that so many `searches` look among at first. It is `None` for all.
    pub(super) fn select(
        &self,
        filter: Option<&Filter>,
        searches: usize,
    ) -> Result<Option<Selection>> {
        self.planner().map_or(Ok(None), |it| it.select(filter, self.overlay.hidden(), searches, 0))
    }
}

impl Run<'_> {
    pub fn note(&self, note: impl FnOnce(&mut Explanation)) {
        if let Some(trace) = self.trace {
            note(&mut trace.borrow_mut());
        }
    }

    /// The `k` best stored rows that pass the filter and that the reader sees, best first. `find` gives so many of
    /// the best in a selection.
    pub fn stored(
        &self,
        planner: &Planner<'_>,
        k: usize,
        mut find: impl FnMut(usize, Option<&Selection>) -> Result<Vec<Found>>,
    ) -> Result<Vec<Candidate>> {
        let (mut sharper, mut round) = (None, 0);
        let mut wanted = candidates_for(self.selection, k);
        loop {
            let selection = sharper.as_ref().or(self.selection);
            let found = find(wanted, selection)?;
            let admitted = self.admit(planner.indexed, &found, k, selection)?;
            round += 1;
            self.note(|trace| {
                trace.plan.filter = selection.map_or(Vec::new(), |it| it.steps.clone());
                trace.estimates.passing =
                    selection.map_or(trace.estimates.rows, |it| it.count() as u64);
            });
            self.note_source(|step| step.rounds = round as usize);
            let is_last = wanted == MAX_MATCHES && round >= MAX_ROUNDS;
            if admitted.len() >= k || found.len() < wanted || is_last {
                return Ok(admitted);
            }
            // Finding all the covered rows costs more than a second round does.
            let hidden = match self.merging && round > 1 {
                true => Some(self.view.covered_rows()?),
                false => self.view.overlay.hidden(),
            };
            sharper = planner.select(self.filter, hidden, 1, round)?;
            let is_settled =
                !self.merging && round == 1 && sharper.as_ref().is_some_and(|it| !it.has_doubt());
            wanted = if is_settled { k } else { (2 * wanted + 8).min(MAX_MATCHES) };
        }
    }

    /// The first `k` of what was `found` that pass and are not covered. It reads only the records that it must.
    fn admit(
        &self,
        indexed: &Indexed,
        mut found: &[Found],
        k: usize,
        selection: Option<&Selection>,
    ) -> Result<Vec<Candidate>> {
        let (id_type, mut admitted) = (indexed.id_type, Vec::with_capacity(k.min(found.len())));
        let is_doubtful =
            |one: &Found| selection.is_some_and(|it| it.verdict(one.row) != Verdict::Yes);
        let id_of = |one: &Found| one.label.and_then(|label| label.id(id_type));
        let mut needs_record = Vec::new();
        while admitted.len() < k && !found.is_empty() {
            let count = (k - admitted.len()).max(k.min(8)).min(TOGETHER).min(found.len());
            let some = found.split_off(..count).unwrap_or_default();
            needs_record.clear();
            needs_record.extend(
                some.iter().map(|one| is_doubtful(one) || self.by_id && id_of(one).is_none()),
            );
            let rows =
                some.iter().zip(&needs_record).filter(|(_, needs)| **needs).map(|(one, _)| one.row);
            let mut records =
                indexed.rows.records(&Vec::from_iter(rows), Extent::IdAndMetadata)?.into_iter();
            self.note(|trace| trace.plan.records += records.len());
            for (one, &needs_record) in some.iter().zip(&needs_record) {
                let mut id = id_of(one);
                if needs_record {
                    let record = records.next().flatten().filter(|record| {
                        one.label.is_none_or(|label| label.may_belong_to(record.id(), id_type))
                            && (!is_doubtful(one)
                                || self.view.passes(record.id(), record.json(), self.filter))
                    });
                    let Some(record) = record else { continue };
                    id = Some(self.view.id(record.id()));
                }
                let key = match id.filter(|_| self.by_id) {
                    Some(id) if self.merging && self.view.covers(&id.to_key())? => continue,
                    Some(id) => Key::Id(id),
                    None => Key::Row(one.row),
                };
                admitted.push(Candidate { key, cost: one.cost, error: one.error });
            }
        }
        admitted.truncate(k);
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
            best.sort_by(|a, b| a.cost.total_cmp(&b.cost));
            best.truncate(k);
            best.get(k - 1).map_or(f64::INFINITY, |last| last.cost)
        };
        let (mut worst, mut seen) = (settle(best), 0);
        self.view.unindexed_rows(&mut |row, is_seen| {
            seen += 1;
            if let Some(cost) = cost_of(row).filter(|&cost| cost <= worst)
                && self.view.passes(row.id, row.metadata, self.filter)
                && is_seen()?
            {
                best.push(Candidate { key: Key::Id(self.view.id(row.id)), cost, error: 0.0 });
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
