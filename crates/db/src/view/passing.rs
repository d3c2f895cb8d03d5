//! Listing and counting the rows that pass a filter, as one reader sees them.

use super::rows::Shown;
use crate::error::Result;
use crate::model::{Filter, Keys};
use calico_pool::View;
use serde_json::Value;

/// The least and the most ids that are found in one step.
const STEP: (usize, usize) = (256, 1 << 16);
/// Finding a slot's id costs about as much as passing over this many ids in order.
const IDS_PER_SLOT: u64 = 64;

/// How far a listing has come.
#[derive(Debug)]
pub(crate) struct Passing {
    pub filter: Filter,
    /// The ids that are yet to be looked at.
    rest: Option<Keys>,
    step: usize,
}

impl Passing {
    pub fn new(filter: &Filter) -> Self {
        Self { filter: filter.clone(), rest: Some(Keys::default()), step: STEP.0 }
    }

    pub fn has_ended(&self) -> bool {
        self.rest.is_none()
    }
}

impl Shown<'_> {
    /// The stored ids among `keys` that pass, in order, and whether those are all.
    fn stored_ids(
        &self,
        filter: &Filter,
        keys: &Keys,
        wanted: usize,
    ) -> Result<(Vec<Vec<u8>>, bool)> {
        let (contents, slots) = (self.contents, self.contents.matches(filter)?);
        let passed_over = u64::from(contents.index.slots()) * (wanted as u64).min(slots.len())
            / slots.len().max(1);
        if slots.len() <= STEP.1 as u64 && IDS_PER_SLOT * slots.len() <= passed_over {
            let ids = contents.ids_in(&Vec::from_iter(&*slots))?.into_iter().flatten();
            let mut ids: Vec<_> =
                ids.map(|id| id.to_key()).filter(|id| *id >= keys.start).collect();
            ids.sort_unstable();
            return Ok((ids, true));
        }
        let (mut cursor, mut ids) = (keys.cursor(false), Vec::new());
        while ids.len() < wanted {
            let Some((id, place)) = cursor.next(&contents.ids)? else { return Ok((ids, true)) };
            ids.extend(slots.contains(View::from(place).u32(0)).then(|| id.to_vec()));
        }
        Ok((ids, false))
    }

    /// The next ids of a listing, in order, and how far it has come with them.
    pub fn passing(&self, from: &Passing) -> Result<(Vec<Vec<u8>>, Passing)> {
        let mut next =
            Passing { filter: from.filter.clone(), rest: None, step: (4 * from.step).min(STEP.1) };
        let Some(keys) = &from.rest else { return Ok((Vec::new(), next)) };
        let (stored, all) = self.stored_ids(&from.filter, keys, from.step)?;
        if let Some(last) = stored.last().filter(|_| !all) {
            next.rest.insert(keys.clone()).skip_past(last, false);
        }
        if self.overlay.is_empty() {
            return Ok((stored, next));
        }
        let mut ids = Vec::new();
        for id in stored {
            ids.extend(self.overlay.has(&id)?.is_none().then_some(id));
        }
        self.overlay.rows(|row, is_taken| {
            let is_due = *row.id >= *keys.start
                && next.rest.as_ref().is_none_or(|rest| *row.id < *rest.start);
            ids.extend(
                (is_due && self.passes(row, Some(&from.filter)) && is_taken()?)
                    .then(|| row.id.to_vec()),
            );
            Ok(())
        })?;
        ids.sort_unstable();
        ids.dedup();
        Ok((ids, next))
    }

    /// Calls `visit` with all ids that pass, some at a time.
    pub fn each_passing(
        &self,
        filter: &Filter,
        mut visit: impl FnMut(Vec<Vec<u8>>) -> Result<()>,
    ) -> Result<()> {
        let mut listing = Passing { step: STEP.1, ..Passing::new(filter) };
        while !listing.has_ended() {
            let ids;
            (ids, listing) = self.passing(&listing)?;
            visit(ids)?;
        }
        Ok(())
    }

    pub fn count(&self, filter: &Filter) -> Result<usize> {
        let (index, slots) = (&self.contents.index, self.contents.matches(filter)?.len() as usize);
        let free = if filter.0.holds(None, &Value::Null) {
            (index.slots() as usize).saturating_sub(index.len())
        } else {
            0
        };
        if self.overlay.is_empty() {
            return Ok(slots.saturating_sub(free));
        }
        let mut count = 0;
        self.each_passing(filter, |ids| {
            count += ids.len();
            Ok(())
        })?;
        Ok(count)
    }
}
