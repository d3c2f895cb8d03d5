//! What is known of recent filters: the slots that pass, or what it has cost to do without them.
//!
//! A writer only notes each slot that it has changed. Whoever next uses a filter tests the slots that were noted
//! since. A slot is noted *after* its change, so one that was read half changed is tested again.

use crate::model::Filter;
use parking_lot::Mutex;
use roaring::RoaringBitmap;
use std::collections::VecDeque;
use std::sync::Arc;

const FILTERS: usize = 8;
const BYTES: usize = 4 << 20;
const CHANGES: usize = 4096;
/// A filter may list any number of ids. Those before the latest are forgotten once they list more than this.
const LISTED_IDS: usize = 10_000;

/// Forgets the older entries that would keep too many ids in memory. The latest is first.
fn limit_listed_ids<T>(entries: &mut VecDeque<T>, filter_of: fn(&T) -> &Filter) {
    let (mut room, mut is_latest) = (LISTED_IDS, true);
    entries.retain(|entry| {
        let left = room.checked_sub(filter_of(entry).0.listed_ids());
        room = left.unwrap_or(room);
        std::mem::take(&mut is_latest) || left.is_some()
    });
}

pub(super) struct Known {
    pub slots: Arc<RoaringBitmap>,
    /// The changes that had been noted before the slots were read.
    pub changes: u64,
    /// What finding them afresh costs.
    pub cost: u64,
}

#[derive(Default)]
struct Inner {
    changes: u64,
    /// The slots of the latest changes.
    changed: VecDeque<u32>,
    known: VecDeque<(Filter, Known)>,
    /// For each filter, what searches have spent without its slots, and the most that was not enough to find those.
    debts: VecDeque<(Filter, u64, u64)>,
}

#[derive(Default)]
pub(crate) struct Cache(Mutex<Inner>);

impl Cache {
    pub(super) fn note_change(&self, slot: u32) {
        let mut inner = self.0.lock();
        if inner.changed.len() == CHANGES {
            inner.changed.pop_front();
        }
        inner.changed.push_back(slot);
        inner.changes += 1;
    }

    /// The changes so far. If the filter is known, also its slots as they were and the slots changed since.
    pub(super) fn get(&self, filter: &Filter) -> (u64, Option<(Known, Vec<u32>)>) {
        let inner = self.0.lock();
        let found = inner.known.iter().find(|(other, _)| other == filter).and_then(|(_, known)| {
            let first =
                inner.changed.len().checked_sub((inner.changes - known.changes) as usize)?;
            Some((
                Known { slots: known.slots.clone(), ..*known },
                inner.changed.range(first..).copied().collect(),
            ))
        });
        (inner.changes, found)
    }

    pub(super) fn put(&self, filter: &Filter, known: Known) {
        let (mut inner, mut bytes) = (self.0.lock(), 0);
        inner.debts.retain(|(other, ..)| other != filter);
        inner.known.retain(|(other, _)| other != filter);
        inner.known.push_front((filter.clone(), known));
        inner.known.truncate(FILTERS);
        limit_listed_ids(&mut inner.known, |(filter, _)| filter);
        inner.known.retain(|(_, known)| {
            let size = known.slots.serialized_size();
            let fits = bytes + size <= BYTES;
            bytes += if fits { size } else { 0 };
            fits
        });
    }

    /// Notes that a search is about to `spend` so much unless it gets the filter's slots. Gives what finding those
    /// may cost: all that was spent so far, if that is well over what has failed before.
    pub(super) fn allowance(&self, filter: &Filter, spend: u64) -> Option<u64> {
        let debts = &mut self.0.lock().debts;
        let old =
            debts.iter().position(|(other, ..)| other == filter).and_then(|at| debts.remove(at));
        let (filter, spent, tried) = old.unwrap_or_else(|| (filter.clone(), 0, 0));
        let spent = spent.saturating_add(spend);
        let allowance = (spent / 2 >= tried || spent == u64::MAX).then_some(spent);
        debts.push_front((filter, spent, allowance.unwrap_or(tried)));
        debts.truncate(4 * FILTERS);
        limit_listed_ids(debts, |(filter, ..)| filter);
        allowance
    }
}
