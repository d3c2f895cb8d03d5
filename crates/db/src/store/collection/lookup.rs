//! Finding the slots that pass a condition, at no more than a given cost. That is counted in keys of the index.
//!
//! A free slot passes if a row without an id and metadata would.

use super::contents::Contents;
use super::postings::{BITMAP, BLOCK};
use crate::error::Result;
use crate::model::{Condition, Id, Wanted, WantedIds};
use calico_btree::Cursor;
use calico_pool::View;
use roaring::RoaringBitmap;
use serde_json::Value;

/// What it costs to read a row's metadata, to take in a key's bitmap, and to go to another part of the index.
pub(super) const ROW: u64 = 32;
const FULL_KEY: u64 = 8;
const DESCENT: u64 = 8;
/// The rows that are tested together.
const TOGETHER: usize = 256;
/// Stands for a free slot. No row has so high a label.
const NO_LABEL: u64 = 1 << 63;

/// Says whether there was that much left.
fn spend(budget: &mut u64, cost: u64) -> bool {
    let left = budget.checked_sub(cost);
    *budget = left.unwrap_or(0);
    left.is_some()
}

impl Contents {
    /// Whether the row of each of `labels` passes.
    pub(super) fn test(&self, labels: &[u64], condition: &Condition) -> Result<Vec<bool>> {
        let ids =
            if condition.names_id() { self.ids_of(labels.iter().copied())? } else { Vec::new() };
        let holds = |at: usize, metadata: &Value| {
            let id = ids.get(at).and_then(Option::as_ref).filter(|_| labels[at] != NO_LABEL);
            condition.holds(id, metadata)
        };
        let mut verdicts = vec![None; labels.len()];
        self.each_metadata(labels, |at, metadata| verdicts[at] = Some(holds(at, &metadata)))?;
        let verdicts = verdicts.into_iter().enumerate();
        Ok(verdicts
            .map(|(at, verdict)| verdict.unwrap_or_else(|| holds(at, &Value::Null)))
            .collect())
    }

    /// Those of `slots` whose rows pass.
    pub(super) fn sift(
        &self,
        mut slots: impl Iterator<Item = u32>,
        condition: &Condition,
    ) -> Result<RoaringBitmap> {
        let mut passing = RoaringBitmap::new();
        loop {
            let some: Vec<_> = slots.by_ref().take(TOGETHER).collect();
            if some.is_empty() {
                return Ok(passing);
            }
            let labels: Vec<_> = self
                .index
                .labels(&some)?
                .into_iter()
                .map(|label| label.unwrap_or(NO_LABEL))
                .collect();
            let verdicts = self.test(&labels, condition)?;
            passing.extend(
                some.into_iter().zip(verdicts).filter_map(|(slot, passes)| passes.then_some(slot)),
            );
        }
    }

    /// Gives nothing if that would cost more than is left in `budget`.
    pub(super) fn look_up(
        &self,
        condition: &Condition,
        budget: &mut u64,
    ) -> Result<Option<RoaringBitmap>> {
        let (mut slots, all) = (RoaringBitmap::new(), 0..self.index.slots());
        match condition {
            Condition::Has(wanted) if wanted.deep && !self.deep => {
                return spend(budget, ROW * u64::from(all.end))
                    .then(|| self.sift(all, condition))
                    .transpose();
            }
            Condition::Has(wanted) => {
                let Some([sure, unsure]) = self.scan(wanted, budget)? else { return Ok(None) };
                let unsure = unsure - &sure;
                let afforded = spend(budget, ROW * unsure.len());
                return afforded
                    .then(|| Ok(sure | self.sift(unsure.into_iter(), condition)?))
                    .transpose();
            }
            Condition::Id(wanted) => return self.scan_ids(wanted, budget),
            Condition::All(conditions) if !conditions.is_empty() => {
                return self.intersect(conditions, budget);
            }
            Condition::All(_) => drop(slots.insert_range(all)),
            Condition::Not(condition) => {
                let Some(failing) = self.look_up(condition, budget)? else { return Ok(None) };
                slots.insert_range(all);
                slots -= failing;
            }
            Condition::Any(conditions) => {
                for condition in conditions {
                    let Some(more) = self.look_up(condition, budget)? else { return Ok(None) };
                    slots |= more;
                }
            }
        }
        Ok(Some(slots))
    }

    /// Tries each condition with a growing allowance, so the narrow ones are done first. Once few
    /// slots are left, their rows are tested instead of reading a wide condition's keys.
    fn intersect(
        &self,
        conditions: &[Condition],
        budget: &mut u64,
    ) -> Result<Option<RoaringBitmap>> {
        let (mut open, mut slots, mut allowance): (Vec<_>, Option<RoaringBitmap>, u64) =
            (conditions.iter().collect(), None, 128);
        while !open.is_empty() {
            if *budget == 0 {
                return Ok(None);
            }
            for condition in std::mem::take(&mut open) {
                let granted = allowance.min(*budget);
                let mut left = granted;
                match self.look_up(condition, &mut left)? {
                    Some(passing) => slots = Some(slots.into_iter().fold(passing, |a, b| a & b)),
                    None => open.push(condition),
                }
                *budget -= granted - left;
            }
            allowance = allowance.saturating_mul(4);
            if let Some(few) = slots.as_mut().filter(|slots| slots.len() * ROW <= allowance) {
                for condition in open.drain(..) {
                    *few = self.sift(few.iter(), condition)?;
                }
            }
        }
        Ok(slots)
    }

    /// The slots of the rows that have a wanted id.
    fn scan_ids(&self, wanted: &WantedIds, budget: &mut u64) -> Result<Option<RoaringBitmap>> {
        let (id_type, mut slots) = (self.schema.id_type, RoaringBitmap::new());
        match wanted {
            WantedIds::Listed(ids) => {
                if !spend(budget, DESCENT * ids.len() as u64) {
                    return Ok(None);
                }
                for some in ids.chunks(TOGETHER) {
                    let possible = some.iter().filter(|id| id.check(id_type).is_ok());
                    let keys: Vec<_> = possible.map(Id::to_key).collect();
                    self.ids
                        .get_many(&keys, |_, place| _ = slots.insert(View::from(place).u32(0)))?;
                }
            }
            WantedIds::Within { keys, .. } => {
                let mut cursor = Cursor::new(WantedIds::keys_of_type(keys, id_type), false);
                while let Some((key, place)) = cursor.next(&self.ids)? {
                    if !spend(budget, 1) {
                        return Ok(None);
                    }
                    if wanted.takes(&Id::from_key(key, id_type)) {
                        slots.insert(View::from(place).u32(0));
                    }
                }
            }
        }
        Ok(Some(slots))
    }

    /// The slots that have a wanted value, and those that may.
    fn scan(&self, wanted: &Wanted, budget: &mut u64) -> Result<Option<[RoaringBitmap; 2]>> {
        let (mut slots, mut loose): ([RoaringBitmap; 2], [Vec<u32>; 2]) = Default::default();
        let gather = |slots: &mut RoaringBitmap, loose: &mut Vec<u32>| {
            loose.sort_unstable();
            *slots |= loose.drain(..).collect::<RoaringBitmap>();
        };
        for (terms, judge) in wanted.stretches() {
            let mut cursor = Cursor::new(&terms.start[..]..&terms.end[..], false);
            if !spend(budget, DESCENT) {
                return Ok(None);
            }
            while let Some((key, value)) = cursor.next(&self.fields)? {
                if !spend(budget, 1 + (FULL_KEY - 1) * value.len() as u64 / BITMAP as u64) {
                    return Ok(None);
                }
                let Some((term, &block)) = key.split_last_chunk() else { continue };
                let (verdict, first) = (judge(term), u32::from_be_bytes(block) * BLOCK);
                let at = usize::from(verdict.is_none());
                match value.len() {
                    _ if verdict == Some(false) => {}
                    BITMAP => slots[at] |= &RoaringBitmap::from_lsb0_bytes(first, value),
                    _ => loose[at].extend(
                        value
                            .as_chunks()
                            .0
                            .iter()
                            .map(|&bytes| first + u32::from(u16::from_le_bytes(bytes))),
                    ),
                }
                if loose[at].len() >= 1 << 18 {
                    gather(&mut slots[at], &mut loose[at]);
                }
            }
        }
        slots.iter_mut().zip(&mut loose).for_each(|(slots, loose)| gather(slots, loose));
        Ok(Some(slots))
    }
}
