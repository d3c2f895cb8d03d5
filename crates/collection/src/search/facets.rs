//! Counting the rows that have each value of a field.
//!
//! The filter index has the rows of each value, so those that pass are counted in one pass over the field's terms. If
//! few rows pass, their records are read in its place. So are those of long strings, of which the index has only starts.

use super::judge::Judge;
use super::plan::RECORD;
use super::view::{READ_AHEAD, View};
use crate::indexed::Indexed;
use crate::rows::Extent;
use calico_request::filter::terms;
use calico_request::{EncodedRow, Filter, Result, expiry_of, parse_metadata};
use roaring::RoaringBitmap;
use serde_json::Value;
use std::collections::{BTreeMap, BTreeSet, HashSet};

type Counts = BTreeMap<Vec<u8>, u64>;

/// The commonest terms so far.
pub(super) struct Commonest {
    limit: usize,
    terms: Vec<(Vec<u8>, u64)>,
    /// The last that was kept, once there were too many.
    last: Option<(Vec<u8>, u64)>,
}

impl Commonest {
    pub fn new(limit: usize) -> Self {
        Self { limit, terms: Vec::new(), last: None }
    }

    #[inline]
    pub fn offer(&mut self, term: &[u8], count: u64) {
        if self
            .last
            .as_ref()
            .is_none_or(|(last, least)| count > *least || count == *least && *term < **last)
        {
            self.terms.push((term.to_vec(), count));
            if self.terms.len() / 2 > self.limit {
                self.settle();
                self.last = self.terms.last().cloned();
            }
        }
    }

    fn settle(&mut self) {
        self.terms.sort_unstable_by(|a, b| b.1.cmp(&a.1).then_with(|| a.0.cmp(&b.0)));
        self.terms.truncate(self.limit);
    }

    pub fn into_terms(mut self) -> Vec<(Vec<u8>, u64)> {
        self.settle();
        self.terms
    }

    pub fn into_values(self) -> Vec<(Value, u64)> {
        self.into_terms().into_iter().map(|(term, count)| (terms::value_of(&term), count)).collect()
    }
}

struct Facets<'a> {
    view: View<'a>,
    field: &'a str,
    judge: &'a Judge<'a>,
    merging: bool,
}

impl Facets<'_> {
    fn tally(&self, counts: &mut Counts, metadata: &[u8], is_due: fn(&[u8]) -> bool) {
        let values = terms::values(&parse_metadata(metadata).unwrap_or_default(), self.field);
        let terms =
            BTreeSet::from_iter(values.iter().map(|value| terms::spelled(self.field, value)));
        for term in terms.into_iter().filter(|term| is_due(term)) {
            *counts.entry(term).or_default() += 1;
        }
    }

    /// Counts some terms of these stored rows, which pass, and of the rows that no index shows.
    fn by_records(
        &self,
        rows: &RoaringBitmap,
        is_due: fn(&[u8]) -> bool,
        top: &mut Commonest,
    ) -> Result<()> {
        let (mut counts, mut counted, mut rest) = (Counts::new(), HashSet::new(), rows.iter());
        while let Some(indexed) = self.view.contents.indexed.as_ref().filter(|_| rest.len() > 0) {
            let some = Vec::from_iter(rest.by_ref().take(READ_AHEAD));
            for record in indexed.rows.records(&some, Extent::IdAndMetadata)?.into_iter().flatten()
            {
                if !self.merging
                    || !self.view.covers(record.id())? && counted.insert(record.id().to_vec())
                {
                    self.tally(&mut counts, record.json(), is_due);
                }
            }
        }
        if self.merging {
            self.view.unindexed_rows(&mut |row, is_seen| {
                if self.judge.passes(row) && is_seen()? && counted.insert(row.id.to_vec()) {
                    self.tally(&mut counts, row.metadata, is_due);
                }
                Ok(())
            })?;
        }
        counts.iter().for_each(|(term, &count)| top.offer(term, count));
        Ok(())
    }

    /// Counts all but the long strings, and gives the stored rows that have those, unless it gives up.
    fn by_index(
        &self,
        indexed: &Indexed,
        passing: Option<&RoaringBitmap>,
        top: &mut Commonest,
    ) -> Result<Option<RoaringBitmap>> {
        let (expired, mut extra) = (self.view.expired()?, Counts::new());
        let counting = indexed.scalars.begin_counting(
            self.field,
            (passing, expired.as_deref()),
            indexed.rows.end(),
        );
        let mut correct = |id: &Vec<u8>| {
            counting.leave_out(id, indexed.rows.find(id)?);
            if let Some(row) = self.view.overlay.get(id)?.flatten() {
                let row = EncodedRow::decode(&row)?;
                if !self.view.has_expired(expiry_of(row.metadata)) && self.judge.passes(row) {
                    self.tally(&mut extra, row.metadata, |term| !terms::is_long(term));
                }
            }
            Ok(())
        };
        if self.merging {
            self.view.covered_ids(|ids| ids.iter().try_for_each(&mut correct))?;
        }
        let budget = passing.map_or(u64::MAX, |rows| rows.len() * RECORD);
        indexed.scalars.count(&counting, extra, budget, |term, count| top.offer(term, count))
    }

    fn count(&self, limit: usize) -> Result<Commonest> {
        let mut top = Commonest::new(limit);
        let Some(planner) = self.view.planner() else {
            return self.by_records(&RoaringBitmap::new(), |_| true, &mut top).map(|()| top);
        };
        let passing = self.judge.filter.map(|filter| planner.rows(filter)).transpose()?;
        let long = self.by_index(planner.indexed, passing.as_deref(), &mut top)?;
        let is_due: fn(&[u8]) -> bool = if long.is_some() { terms::is_long } else { |_| true };
        let mut rows = match (long, passing) {
            (Some(long), Some(passing)) => long & &*passing,
            (Some(long), None) => long,
            (None, passing) => {
                top = Commonest::new(limit);
                passing.as_deref().cloned().unwrap_or_default()
            }
        };
        if let Some(expired) = self.view.expired()? {
            rows -= &*expired;
        }
        self.by_records(&rows, is_due, &mut top).map(|()| top)
    }
}

impl View<'_> {
    /// The commonest values of a field among the rows that pass, each with its count. The arguments have been checked.
    pub fn facets(
        &self,
        field: &str,
        filter: Option<&Filter>,
        limit: usize,
    ) -> Result<Vec<(Value, u64)>> {
        self.commonest(field, filter, limit).map(Commonest::into_values)
    }

    pub(super) fn commonest(
        &self,
        field: &str,
        filter: Option<&Filter>,
        limit: usize,
    ) -> Result<Commonest> {
        let judge = &self.judge(filter);
        self.merging_if_needed(|merging| Facets { view: *self, field, judge, merging }.count(limit))
    }
}
