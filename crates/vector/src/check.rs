//! Checking the slots, whatever the kind of index.

use crate::codec::code;
use crate::codec::row::{self, NONE, State};
use crate::config::Metric;
use crate::store::Store;
use calico_pool::{Pages, Result};

impl<P: Pages> Store<P> {
    /// Checks that codes and anchors match their rows, and that the counts and the free list are right.
    pub fn check(&self) -> Result<()> {
        let (meta, rows) = (self.meta(), self.rows.for_scan());
        let (mut stored, mut free) = (0, 0);
        rows.scan(
            0..meta.slots,
            |row| (row::state(row), self.vector_of(row)),
            |slot, (state, vector)| {
                stored += u32::from(state.is_stored());
                free += u32::from(state == State::Free);
                self.check_forms(slot, state, &self.prepare(&vector).unwrap_or_default())
            },
        )?;
        let mut slot = meta.first_free;
        while slot != NONE {
            let header =
                if slot < meta.slots && free > 0 { Some(self.header(slot)?) } else { None };
            let header = header.filter(|header| header.state == State::Free);
            (slot, free) = (
                header.ok_or_else(|| self.damaged(slot, "is wrongly on the free list"))?.next,
                free - 1,
            );
        }
        match (stored == meta.stored, free) {
            (true, 0) => Ok(()),
            (true, _) => Err(self.meta_pages.damaged(0, &format!("{free} free slots are leaked"))),
            (false, _) => Err(self
                .meta_pages
                .damaged(0, &format!("it counts {} vectors, not {stored}", meta.stored))),
        }
    }

    fn check_forms(&self, slot: u32, state: State, prepared: &[f32]) -> Result<()> {
        let anchor = self
            .kept_nodes()
            .map(|nodes| code::step_for(&nodes.layout.rotation.apply(prepared.to_vec()), 127.0));
        for (records, step) in
            self.compact_forms().zip([code::step_for(prepared, 127.0)].into_iter().chain(anchor))
        {
            let found = records.read(slot, |record| (code::state(record), code::step(record)))?;
            // Normalising rounds differently from one kernel to another.
            let tolerance =
                step * 1e-3 + if self.config.metric == Metric::Cosine { 1e-6 } else { 0.0 };
            if found.0 != state || !(state == State::Free || (found.1 - step).abs() <= tolerance) {
                return Err(self.damaged(slot, "disagrees with its code or its anchor"));
            }
        }
        Ok(())
    }
}
