//! Listing and counting the rows that pass a filter, as one reader sees them.

use super::plan::Planner;
use super::view::View;
use crate::rows::NumberedId;
use calico_request::{Filter, Keys, Result};
use roaring::RoaringBitmap;
use serde_json::Value;
use std::sync::Arc;

/// The least and the most ids that are found in one step.
const STEP: (usize, usize) = (256, 1 << 16);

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
    fn stored_ids(
        &mut self,
        planner: &Planner<'_>,
        keys: &Keys,
    ) -> Result<(Vec<NumberedId>, bool)> {
        let (store, numbering) = (&planner.indexed.rows, planner.indexed.scalars.version().0);
        if let Some(filter) = &self.filter
            && self.passing.as_ref().is_none_or(|(known, _)| *known != numbering)
        {
            self.passing = Some((numbering, planner.rows(filter)?));
        }
        store.first_ids(self.passing.as_ref().map(|(_, rows)| &**rows), (keys, false), self.step)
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
        if let Some((last, _)) = stored.last().filter(|_| !is_all) {
            listing.rest.insert(keys.clone()).skip_past(last, false);
        }
        let expired = self.expired()?.unwrap_or_default();
        let stored = stored.into_iter().filter(|&(_, row)| !expired.contains(row));
        let stored = Vec::from_iter(stored.map(|(id, _)| id));
        if !self.needs_merging() {
            return Ok(stored);
        }
        let (mut ids, judge) = (Vec::new(), self.judge(listing.filter.as_ref()));
        for id in stored {
            if !self.covers(&id)? {
                ids.push(id);
            }
        }
        self.unindexed_rows(&mut |row, is_seen| {
            let is_due = *row.id >= *keys.start
                && listing.rest.as_ref().is_none_or(|rest| *row.id < *rest.start);
            if is_due && judge.passes(row) && is_seen()? {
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
                let counts_free = filter.condition().holds(&(None, &Value::Null));
                let free = if counts_free { store.end().saturating_sub(store.len()) } else { 0 };
                let rows = planner.rows(filter)?;
                let expired = self.expired()?.map_or(0, |expired| rows.intersection_len(&expired));
                Ok(rows.len().saturating_sub(expired + u64::from(free)) as usize)
            }
            None => {
                let mut count = 0;
                self.each_passing(filter, |ids| count += ids.len()).map(|()| count)
            }
        })
    }
}
