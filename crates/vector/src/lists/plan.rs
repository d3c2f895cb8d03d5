//! How far a search goes: how many lists, how many planes, and how much room for error.
//!
//! The planes follow from the budget and the size of the index, never from what happens to be
//! resident. So the same query gives the same hits, alone or in a batch.

use super::entry::REFINEMENTS;
use super::parts::{Lists, Shape};
use super::tuning::{
    DEVIATIONS, DEVIATIONS_IN_MEMORY, DEVIATIONS_PER_DOUBLING, EFFORT_POWER, LARGE_COLLECTION,
    PAGE_DEVIATIONS, RUNNERS_UP, SIGN_DEVIATIONS, THOROUGH_DEVIATIONS, USUAL_EF,
};
use crate::config::Search;
use crate::store::Store;
use calico_pool::Pages;

#[derive(Clone, Copy)]
pub(super) struct Plan {
    pub k: usize,
    /// The lists to scan without a filter.
    pub lists: usize,
    /// For each refinement, the positions below which it is used. The first always is, since it
    /// has the slots, and reading it costs fewer pages than the exact vectors that it saves.
    pub reach: [u32; REFINEMENTS],
    /// Whether the first refinement stays in memory.
    pub refines_freely: bool,
    /// Whether the exact vectors do too.
    pub all_fits: bool,
    /// A row stays in the running while it is within so many deviations of the `k`th.
    pub deviations: f32,
    /// The same, while only its signs are known.
    pub sign_deviations: f32,
    /// The same for a row that would be the only reason to read its page of the first refinement.
    pub page_deviations: f32,
    /// So many rows may be read exactly even if they are less likely than that to be hits.
    pub few: usize,
    /// The effort as a share of the usual, up to 1. A search for a recall has 1.
    care: f32,
    /// The most rows to read exactly, which only a crowd of near ties reaches.
    pub most: usize,
}

impl Plan {
    /// For a scan that leaves no list out, whose user expects it to miss no row, unless the effort is lowered.
    pub fn thorough(self) -> Self {
        let [signs, pages, last] = THOROUGH_DEVIATIONS.map(|it| it * self.care);
        Self {
            deviations: self.deviations.max(last),
            sign_deviations: self.sign_deviations.max(signs),
            page_deviations: self.page_deviations.max(pages),
            most: self.most.max(4096),
            ..self
        }
    }
}

impl<P: Pages> Lists<P> {
    /// The most pending rows, which are kept in memory too, and slow searches down a little.
    pub(super) fn pending_limit(&self, store: &Store<P>) -> u32 {
        let fitting = store.memory() / 12 / self.directory.pending.size() as u64;
        (store.stored() / 32).min(fitting.try_into().unwrap_or(u32::MAX)).max(32)
    }

    pub(super) fn plan(&self, store: &Store<P>, shape: &Shape, search: &Search) -> Plan {
        self.plan_within(store.memory(), store, shape, search)
    }

    /// How many of the refinements and the exact vectors stay in memory.
    pub fn memory_level(&self, store: &Store<P>) -> u32 {
        let plan = self.plan(store, &self.shape.read(), &Search::new(1));
        let further = plan.reach[1..].iter().filter(|&&reach| reach == u32::MAX).count() as u32;
        u32::from(plan.refines_freely) + further + u32::from(plan.all_fits)
    }

    /// For a search that looks up where its rows are, and so needs room for that too.
    pub(super) fn plan_with_owners(
        &self,
        store: &Store<P>,
        shape: &Shape,
        search: &Search,
    ) -> Plan {
        let owners = self.directory.owners.bytes_for(store.slots());
        self.plan_within(store.memory().saturating_sub(owners), store, shape, search)
    }

    fn plan_within(&self, memory: u64, store: &Store<P>, shape: &Shape, search: &Search) -> Plan {
        let (stored, k) = (store.stored().max(1), search.k);
        // The pool's own bookkeeping, and frames for the exact vectors on their way in.
        let overhead = memory / 100 + (memory / 16).min(2 << 20);
        let fixed = self.router.bytes(shape.numbers, shape.groups)
            + self.directory.lists.bytes_for(shape.numbers)
            + self.directory.pending.bytes_for(store.appended())
            + self.planes.sign_bytes(shape.positions);
        let mut left = memory.saturating_sub(overhead + fixed);
        let mut reach = self.planes.refinements.each_ref().map(|plane| {
            let bytes = plane.bytes_for(shape.positions).max(1);
            let share = left.min(bytes) as f64 / bytes as f64;
            left = left.saturating_sub(bytes);
            if share < 1.0 { (share * f64::from(shape.positions)) as u32 } else { u32::MAX }
        });
        let refines_freely = std::mem::replace(&mut reach[0], u32::MAX) == u32::MAX;
        let all_fits = left >= store.rows.bytes_for(store.slots());

        let effort = search.ef as f32 * (k as f32 / 10.0).max(1.0).powf(EFFORT_POWER);
        let rows = effort
            * self.list_size(stored) as f32
            * (stored as f32 / LARGE_COLLECTION).max(1.0).powf(EFFORT_POWER);
        let lists = (rows * shape.lists as f32 / stored as f32).round().max(1.0) as usize;
        let more = DEVIATIONS_PER_DOUBLING * (search.ef as f32 / USUAL_EF).log2().max(-1.0);
        let plan = Plan {
            k,
            lists,
            reach,
            refines_freely,
            all_fits,
            sign_deviations: SIGN_DEVIATIONS + more,
            deviations: more.max(0.0) + if all_fits { DEVIATIONS_IN_MEMORY } else { DEVIATIONS },
            page_deviations: PAGE_DEVIATIONS + more,
            care: if search.recall.is_some() {
                1.0
            } else {
                (search.ef as f32 / USUAL_EF).min(1.0)
            },
            few: k + (k / 2).max(RUNNERS_UP),
            most: 4 * k + 8 * search.ef.max(32),
        };
        if lists >= shape.lists as usize { plan.thorough() } else { plan }
    }
}
