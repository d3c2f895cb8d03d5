//! Listing and counting the rows that pass a filter, as one reader sees them.

use super::plan::Planner;
use super::view::View;
use crate::rows::{Extent, number_in};
use calico_request::{Filter, Keys, Result};
use roaring::RoaringBitmap;
use serde_json::Value;
use std::sync::Arc;

/// The least and the most ids that are found in one step.
const STEP: (usize, usize) = (256, 1 << 16);
/// Reading a row's id from its record costs about as much as passing over this many ids in order.
const IDS_PER_RECORD: u64 = 64;

/// How far a listing has come, at one snapshot.
#[derive(Clone, Debug)]
pub struct Listing {
    pub filter: Option<Filter>,
    /// The ids that are yet to be looked at.
    rest: Option<Keys>,
    step: usize,
    /// The stored rows that pass, and which numbering of the rows that is in.
    passing: Option<(u64, Arc<RoaringBitmap>)>,
}

impl Listing {
    pub fn new(filter: Option<&Filter>) -> Self {
        Self { filter: filter.cloned(), rest: Some(Keys::default()), step: STEP.0, passing: None }
    }

    pub fn has_ended(&self) -> bool {
        self.rest.is_none()
    }

    /// The next stored ids among `keys` that pass, in order, and whether those are all.
    fn stored_ids(&mut self, planner: &Planner<'_>, keys: &Keys) -> Result<(Vec<Vec<u8>>, bool)> {
        let (store, numbering) = (&planner.indexed.rows, planner.indexed.scalars.version().0);
        if let Some(filter) = &self.filter
            && self.passing.as_ref().is_none_or(|(known, _)| *known != numbering)
        {
            self.passing = Some((numbering, planner.rows(filter)?));
        }
        let (rows, mut ids) = (self.passing.as_ref().map(|(_, rows)| &**rows), Vec::new());
        let is_narrow = |rows: &&RoaringBitmap| {
            let passed_over =
                u64::from(store.end()) * rows.len().min(self.step as u64) / rows.len().max(1);
            rows.len() <= STEP.1 as u64 && IDS_PER_RECORD * rows.len() <= passed_over
        };
        if let Some(rows) = rows.filter(is_narrow) {
            for some in Vec::from_iter(rows).chunks(super::READ_AHEAD) {
                let records = store.records(some, Extent::IdAndMetadata)?.into_iter().flatten();
                ids.extend(
                    records.map(|record| record.id().to_vec()).filter(|id| *id >= keys.start),
                );
            }
            ids.sort_unstable();
            return Ok((ids, true));
        }
        let mut cursor = keys.cursor(false);
        while ids.len() < self.step {
            let Some((id, value)) = cursor.next(&store.ids)? else { return Ok((ids, true)) };
            if rows.is_none_or(|rows| rows.contains(number_in(value))) {
                ids.push(id.to_vec());
            }
        }
        Ok((ids, false))
    }
}

impl View<'_> {
    /// The next ids of a listing, in order. There may be none before it has ended.
    pub fn next_ids(&self, listing: &mut Listing) -> Result<Vec<Vec<u8>>> {
        let Some(keys) = listing.rest.take() else { return Ok(Vec::new()) };
        let (stored, is_all) = match self.planner() {
            Some(planner) => listing.stored_ids(&planner, &keys)?,
            None => (Vec::new(), true),
        };
        listing.step = (4 * listing.step).min(STEP.1);
        if let Some(last) = stored.last().filter(|_| !is_all) {
            listing.rest.insert(keys.clone()).skip_past(last, false);
        }
        if !self.needs_merging() {
            return Ok(stored);
        }
        let mut ids = Vec::new();
        for id in stored {
            if !self.covers(&id)? {
                ids.push(id);
            }
        }
        self.unindexed_rows(&mut |row, is_seen| {
            let is_due = *row.id >= *keys.start
                && listing.rest.as_ref().is_none_or(|rest| *row.id < *rest.start);
            if is_due && self.passes(row.id, row.metadata, listing.filter.as_ref()) && is_seen()? {
                ids.push(row.id.to_vec());
            }
            Ok(())
        })?;
        ids.sort_unstable();
        ids.dedup();
        Ok(ids)
    }

    /// Calls `visit` with all ids that pass, some at a time.
    pub fn each_passing(&self, filter: &Filter, mut visit: impl FnMut(Vec<Vec<u8>>)) -> Result<()> {
        let mut listing = Listing { step: STEP.1, ..Listing::new(Some(filter)) };
        while !listing.has_ended() {
            visit(self.next_ids(&mut listing)?);
        }
        Ok(())
    }

    pub fn count(&self, filter: &Filter) -> Result<usize> {
        self.merging_if_needed(|merging| match self.planner().filter(|_| !merging) {
            Some(planner) => {
                let store = &planner.indexed.rows;
                let counts_free = filter.condition().holds(None, &Value::Null);
                let free = if counts_free { store.end().saturating_sub(store.len()) } else { 0 };
                Ok(planner.rows(filter)?.len().saturating_sub(free.into()) as usize)
            }
            None => {
                let mut count = 0;
                self.each_passing(filter, |ids| count += ids.len()).map(|()| count)
            }
        })
    }
}
