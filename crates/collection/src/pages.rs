//! The hits that recent queries have given, so that their next pages go on from those.
//!
//! An approximate search may find other rows once its effort or its plan has changed. A query that is forgotten here
//! works its earlier pages out again.

use parking_lot::Mutex;
use std::hash::BuildHasher;

const SLOTS: usize = 64;
/// The share of the memory that they take at most, and the most bytes of one.
const MEMORY_SHARE: usize = 256;
const MAX_BYTES: usize = 16 << 10;

#[derive(Clone, Copy)]
pub(crate) struct Given {
    pub row: u32,
    /// Stands for the hit or for its group.
    pub entry: u64,
    pub score: f32,
    pub distance: Option<f32>,
}

pub(crate) struct GivenPages {
    hasher: foldhash::quality::RandomState,
    /// Each has the hash of a query and of its collection's version.
    slots: [Mutex<(u64, Vec<Given>)>; SLOTS],
    most: usize,
}

impl GivenPages {
    pub fn new(memory: usize) -> Self {
        let most = (memory / MEMORY_SHARE / SLOTS).min(MAX_BYTES) / size_of::<Given>();
        Self { hasher: Default::default(), slots: std::array::from_fn(|_| Mutex::default()), most }
    }

    pub fn hasher(&self) -> impl std::hash::Hasher {
        self.hasher.build_hasher()
    }

    pub fn recall(&self, query: u64) -> Vec<Given> {
        let slot = self.slots[query as usize % SLOTS].lock();
        if slot.0 == query { slot.1.clone() } else { Vec::new() }
    }

    /// A list that is too long leaves the start of it that is there.
    pub fn remember(&self, query: u64, hits: impl ExactSizeIterator<Item = Given>) {
        if hits.len() <= self.most {
            let mut slot = self.slots[query as usize % SLOTS].lock();
            slot.0 = query;
            slot.1.clear();
            slot.1.reserve_exact(hits.len());
            slot.1.extend(hits);
        }
    }
}
