//! The first pass of a build: coding every row, and setting aside those that equal another.

use crate::codec::row::{self, Header, State};
use crate::codec::scorer::CodeScorer;
use crate::graph::Hnsw;
use crate::jobs::JobRunner;
use crate::records::Records;
use calico_pool::{Pages, Result, View};
use parking_lot::Mutex;
use roaring::RoaringBitmap;
use std::hash::BuildHasher;
use std::ops::Range;

/// The slots of one job.
const TOGETHER: u32 = 256;
/// The rows whose mean is the centre.
const SAMPLE: u32 = 256;

/// What the first pass found in the slots.
#[derive(Default)]
pub(super) struct Census {
    pub nodes: RoaringBitmap,
    /// Each of these has the node that it equals as its only link.
    pub twins: RoaringBitmap,
}

/// A hash table of vectors on scratch pages. An entry is a hash over a slot plus one.
struct Seen<P> {
    entries: Records<P>,
    capacity: u32,
}

impl<P: Pages> Seen<P> {
    fn new(pages: P, rows: u32) -> Result<Self> {
        let (entries, capacity) = (Records::new(pages, 8), rows + rows / 2 + 1);
        (0..entries.pages_for(capacity))
            .try_for_each(|page| entries.pages.create(page as u32).map(drop))?;
        Ok(Self { entries, capacity })
    }

    fn home(&self, hash: u64) -> u32 {
        (((hash >> 32) * u64::from(self.capacity)) >> 32) as u32
    }

    /// Notes `slot`, unless one that `equals` it is there already.
    fn first(&self, hash: u64, slot: u32, equals: impl Fn(u32) -> Result<bool>) -> Result<u32> {
        let (own, mut at) = (hash << 32 | u64::from(slot + 1), self.home(hash));
        loop {
            let found = self.entries.update(at, |entry| {
                if View::from(&*entry).u64(0) == 0 {
                    entry.copy_from_slice(&own.to_le_bytes());
                }
                View::from(&*entry).u64(0)
            })?;
            if found == own || (found >> 32 == own >> 32 && equals(found as u32 - 1)?) {
                return Ok(found as u32 - 1);
            }
            at = (at + 1) % self.capacity;
        }
    }
}

fn hash(vector: &[f32]) -> u64 {
    // Adding zero makes both zeros alike.
    let bits: Vec<_> = vector.iter().map(|value| (value + 0.0).to_bits()).collect();
    crate::codec::rotation::scramble(rustc_hash::FxBuildHasher.hash_one(bits))
}

impl<P: Pages> Hnsw<'_, P> {
    /// Writes the codes and the anchors of the first `slots`, and empties their lists.
    pub(super) fn code_rows(
        &self,
        slots: u32,
        table: P,
        share: Range<f32>,
        runner: &mut dyn JobRunner,
    ) -> Result<Census> {
        let (store, census) = (self.store, Mutex::<Census>::default());
        let read = |row: View<'_>| (row::state(row), store.vector_of(row));
        let sample = (0..slots)
            .step_by(slots.div_ceil(SAMPLE).max(1) as usize)
            .map(|slot| store.rows.read(slot, read));
        let sample = sample.collect::<Result<Vec<_>>>()?;
        store.prime(
            sample.into_iter().filter(|(state, _)| state.is_stored()).map(|(_, vector)| vector),
        )?;
        let seen = Seen::new(table, slots)?;
        let growing = Mutex::new(());
        let scorer = CodeScorer::blank(store.config.metric, store.config.dim);

        runner.run(share, slots.div_ceil(TOGETHER) as usize, &|job| {
            let some = job as u32 * TOGETHER..slots.min((job as u32 + 1) * TOGETHER);
            let mut own = Census::default();
            {
                let _turn = growing.lock();
                store.compact_forms().try_for_each(|records| records.grow(some.end))?;
                self.layers.grow(some.end)?;
            }
            store.rows.scan(some, read, |slot, (state, vector)| {
                if !matches!(state, State::Free | State::Live) {
                    self.forget_chain(slot)?;
                }
                let equals = |other| Ok(store.rows.read(other, read)?.1 == vector);
                let first = state
                    .is_stored()
                    .then(|| seen.first(hash(&vector), slot, equals))
                    .transpose()?;
                let state = if first == Some(slot) { State::Live } else { State::Free };
                store.write_forms(slot, &store.encode(&vector), state)?;
                self.clear(slot)?;
                match first {
                    Some(first) if first == slot => own.nodes.insert(slot),
                    Some(first) => {
                        self.link(&scorer, slot, first, 0).map(|()| own.twins.insert(slot))?
                    }
                    None => false,
                };
                Ok(())
            })?;
            let census = &mut *census.lock();
            census.nodes |= own.nodes;
            census.twins |= own.twins;
            Ok(())
        })?;
        Ok(census.into_inner())
    }

    /// Rows that were in an earlier graph may still name their twins there. An index without a graph
    /// never looks at that, so this may change it while such a one is in use.
    fn forget_chain(&self, slot: u32) -> Result<()> {
        self.store.rows.update(slot, |row| {
            let header = Header::read(View::from(&*row));
            if header.state.is_stored() {
                Header::new(header.label, State::Live).write(row);
            }
        })
    }
}
