//! Searching the rows as they are stored. What is found of a row that changes meanwhile means nothing.
//!
//! A narrow filter is looked up in the index, and a broad one is tested on the rows that a search meets. Nobody
//! knows beforehand which a filter is, so a lookup is allowed as much as testing has cost so far.

use super::contents::Contents;
use super::lookup::ROW;
use super::matches::Known;
use crate::error::Result;
use crate::model::{Filter, Hit};
use calico_pool::File;
use calico_vector::{Lead, Search};
use roaring::RoaringBitmap;
use std::sync::Arc;

/// In a collection of so few slots, every filter is looked up.
const FEW_SLOTS: u32 = 4096;
/// What one more hit of a search costs, in keys of the index.
const HIT: u64 = ROW;
/// Beyond so many hits, a filter is looked up whatever that costs.
const MOST_TESTED: usize = 1 << 14;

impl Contents {
    /// The slots that pass, unless that is dearer than going on to `spend` so much without them.
    fn matches_for(&self, filter: &Filter, spend: u64) -> Result<Option<Arc<RoaringBitmap>>> {
        let (changes, found) = self.cache.get(filter);
        let (slots, cost) = match found {
            Some((known, changed)) if changed.is_empty() => return Ok(Some(known.slots)),
            Some((mut known, changed)) if ROW * changed.len() as u64 <= known.cost => {
                let changed = RoaringBitmap::from_iter(changed);
                let passing = self.sift(changed.iter(), &filter.0)?;
                if &*known.slots & &changed != passing {
                    known.slots = Arc::new((&*known.slots - changed) | passing);
                }
                (known.slots, known.cost)
            }
            _ => {
                let spend = if self.index.slots() <= FEW_SLOTS { u64::MAX } else { spend };
                let Some(allowed) = self.cache.allowance(filter, spend) else { return Ok(None) };
                let mut left = allowed;
                let Some(slots) = self.look_up(&filter.0, &mut left)? else { return Ok(None) };
                (Arc::new(slots), allowed - left)
            }
        };
        self.cache.put(filter, Known { slots: slots.clone(), changes, cost });
        Ok(Some(slots))
    }

    /// The slots that pass. A free one does if a row without metadata would.
    pub fn matches(&self, filter: &Filter) -> Result<Arc<RoaringBitmap>> {
        Ok(self.matches_for(filter, u64::MAX)?.unwrap_or_default())
    }

    /// The same, if that pays for so many searches for `k` rows.
    pub fn matches_if_cheaper(
        &self,
        filter: &Filter,
        searches: usize,
        k: usize,
    ) -> Result<Option<Arc<RoaringBitmap>>> {
        self.matches_for(filter, HIT.saturating_mul(searches.saturating_mul(wider(k, 1, 2)) as u64))
    }

    fn named(&self, found: &[calico_vector::Hit]) -> Result<(Vec<Hit>, usize)> {
        let ids = self.ids_of(found.iter().map(|hit| hit.label))?;
        let hits = found
            .iter()
            .zip(ids)
            .filter_map(|(hit, id)| Some(Hit { id: id?, distance: hit.distance }));
        Ok((hits.collect(), found.len()))
    }

    /// The hits `among` some slots, and how many there were with those that were removed meanwhile.
    pub fn nearest(
        &self,
        query: &[f32],
        lead: Lead<'_, File>,
        plan: &Search,
        among: Option<&RoaringBitmap>,
    ) -> Result<(Vec<Hit>, usize)> {
        self.named(&self.index.search_on(lead, query, plan, among)?)
    }

    /// The same for a filter whose slots are not at hand.
    pub fn nearest_passing(
        &self,
        query: &[f32],
        plan: &Search,
        filter: &Filter,
    ) -> Result<(Vec<Hit>, usize)> {
        let mut wide = *plan;
        wide.k = wider(plan.k, 1, 2);
        loop {
            if wide.k > MOST_TESTED {
                return self.nearest(query, Lead::default(), plan, Some(&*self.matches(filter)?));
            }
            let (found, mut passing) = (self.index.search(query, &wide, None)?, Vec::new());
            for some in found.chunks(plan.k.max(8)) {
                let verdicts =
                    self.test(&Vec::from_iter(some.iter().map(|hit| hit.label)), &filter.0)?;
                passing.extend(
                    some.iter().zip(verdicts).filter_map(|(hit, passes)| passes.then_some(*hit)),
                );
                if passing.len() >= plan.k {
                    return self.named(&passing[..plan.k]);
                }
            }
            if found.len() < wide.k {
                return self.named(&passing);
            }
            wide.k = wider(plan.k, passing.len().max(1), wide.k).max(2 * wide.k);
            if let Some(slots) = self.matches_for(filter, HIT * wide.k as u64)? {
                return self.nearest(query, Lead::default(), plan, Some(&slots));
            }
        }
    }
}

/// The hits among which `k` will very likely pass, if `passing` in every `all` do.
fn wider(k: usize, passing: usize, all: usize) -> usize {
    (k + 2 * k.isqrt()).saturating_mul(all) / passing
}

/// Tests slots one by one against a filter, until it is cheaper to find all that pass.
pub(crate) struct Sieve<'a> {
    contents: &'a Contents,
    filter: &'a Filter,
    slots: Option<Arc<RoaringBitmap>>,
    tested: u64,
}

impl<'a> Sieve<'a> {
    const ROUND: u64 = 32;

    pub fn new(contents: &'a Contents, filter: &'a Filter) -> Self {
        Self { contents, filter, slots: None, tested: 0 }
    }

    pub fn passes(&mut self, slot: u32) -> Result<bool> {
        if self.slots.is_none() && self.tested.is_multiple_of(Self::ROUND) {
            self.slots = self.contents.matches_for(self.filter, Self::ROUND * ROW)?;
        }
        self.tested += 1;
        match &self.slots {
            Some(slots) => Ok(slots.contains(slot)),
            None => Ok(!self.contents.sift([slot].into_iter(), &self.filter.0)?.is_empty()),
        }
    }
}
