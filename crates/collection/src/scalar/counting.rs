//! Counting the rows of each value of a field, as they were when the count began. It holds no writer up.
//!
//! A writer takes its row out of those that are counted in the index, and leaves the row's old terms. Those that the
//! count has yet to reach are then counted in the index's place.

use super::{Scalars, Terms};
use calico_request::Result;
use calico_request::filter::terms;
use parking_lot::Mutex;
use roaring::RoaringBitmap;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

pub(crate) struct Counting {
    /// What the field's terms start with, in order.
    stems: [Vec<u8>; 4],
    state: Mutex<State>,
}

struct State {
    /// A bit for each row that is counted in the index.
    bits: Vec<u64>,
    /// The old terms of the rows that have changed, by their ids.
    changed: HashMap<Vec<u8>, Vec<Vec<u8>>>,
}

impl State {
    /// Says whether it was counted.
    fn take(&mut self, row: u32) -> bool {
        let Some(word) = self.bits.get_mut(row as usize / 64) else { return false };
        std::mem::replace(word, *word & !(1 << (row % 64))) != *word
    }
}

impl Counting {
    pub(super) fn before_change(&self, row: u32, id: &[u8], old: &Terms) {
        let mut state = self.state.lock();
        if state.take(row) {
            let own = old.iter().filter(|term| self.stems.iter().any(|it| term.starts_with(it)));
            state.changed.entry(id.to_vec()).or_default().extend(own.cloned());
        }
    }

    /// Leaves a row out, before the terms are counted. `row` is its number, if it had one a moment ago.
    pub fn leave_out(&self, id: &[u8], row: Option<u32>) {
        let mut state = self.state.lock();
        state.changed.remove(id);
        row.inspect(|&row| _ = state.take(row));
    }
}

impl Scalars {
    /// Begins to count the values of a field among some `rows`, or all, but the `hidden`. All are below `end`.
    pub fn begin_counting(
        &self,
        field: &str,
        (rows, hidden): (Option<&RoaringBitmap>, Option<&RoaringBitmap>),
        end: u32,
    ) -> Arc<Counting> {
        let mut bits = vec![if rows.is_some() { 0 } else { u64::MAX }; end.div_ceil(64) as usize];
        for row in rows.into_iter().flat_map(|rows| rows.range(..end)) {
            bits[row as usize / 64] |= 1 << (row % 64);
        }
        let mut state = State { bits, changed: HashMap::new() };
        hidden.into_iter().flatten().for_each(|row| _ = state.take(row));
        let counting =
            Arc::new(Counting { stems: terms::spelled_stems(field), state: state.into() });
        let mut all = self.counting.write();
        all.retain(|other| other.strong_count() > 0);
        all.push(Arc::downgrade(&counting));
        counting
    }

    /// Calls `visit` with each term that is counted and with its count, in order, and adds the `extra` counts to them.
    /// It leaves out long strings, and gives the rows that have any. It gives up, with `None`, past a `budget` of keys.
    pub fn count(
        &self,
        counting: &Counting,
        mut extra: BTreeMap<Vec<u8>, u64>,
        mut budget: u64,
        mut visit: impl FnMut(&[u8], u64),
    ) -> Result<Option<RoaringBitmap>> {
        let (mut long, mut last) = (RoaringBitmap::new(), Vec::new());
        let take_changes = |state: &mut State, extra: &mut BTreeMap<_, u64>, last: &Vec<u8>| {
            let terms = state.changed.drain().flat_map(|(_, terms)| terms);
            for term in terms.filter(|term| term > last && !terms::is_long(term)) {
                *extra.entry(term).or_default() += 1;
            }
        };
        for stem in &counting.stems {
            let mut end = stem.clone();
            end[stem.len() - 1] += 1;
            let mut walk = self.walk(&(stem.clone()..end), false);
            while let Some((term, members)) = walk.next()? {
                if !super::spend(&mut budget, members.cost()) {
                    return Ok(None);
                } else if terms::is_long(term) {
                    long |= members.to_rows();
                    continue;
                }
                let mut state = counting.state.lock();
                let mut count = members.count_in(&state.bits);
                if !state.changed.is_empty() {
                    take_changes(&mut state, &mut extra, &last);
                }
                drop(state);
                while let Some(first) = extra.first_entry().filter(|it| **it.key() <= *term) {
                    match first.remove_entry() {
                        (other, more) if other == term => count += more,
                        (other, more) => visit(&other, more),
                    }
                }
                if count > 0 {
                    visit(term, count);
                }
                term.clone_into(&mut last);
            }
        }
        take_changes(&mut counting.state.lock(), &mut extra, &last);
        extra.iter().for_each(|(term, &count)| visit(term, count));
        Ok(Some(long))
    }
}
