//! The hits that recent queries have given, so that their next pages go on from those.
//!
//! An approximate search may find other rows once its effort or its plan has changed. A query that is forgotten here
//! works its earlier pages out again.

use calico_request::Id;
use parking_lot::Mutex;
use std::hash::BuildHasher;

const SLOTS: usize = 64;
/// The share of the memory that they take at most, and the most bytes of one.
const MEMORY_SHARE: usize = 128;
const MAX_BYTES: usize = 32 << 10;

#[derive(Clone)]
pub(crate) struct Given {
    pub row: u32,
    /// It stands in for the number, if the hits are of a snapshot.
    pub id: Option<Id>,
    /// Stands for the hit or for its group.
    pub entry: u64,
    pub score: f32,
    pub distance: Option<f32>,
}

pub(crate) struct GivenPages {
    hasher: foldhash::quality::RandomState,
    /// Each has the hash of a query and of the rows that it saw.
    slots: [Mutex<(u64, Vec<Given>)>; SLOTS],
    most_bytes: usize,
}

impl GivenPages {
    pub fn new(memory: usize) -> Self {
        let most_bytes = (memory / MEMORY_SHARE / SLOTS).min(MAX_BYTES);
        Self {
            hasher: Default::default(),
            slots: std::array::from_fn(|_| Mutex::default()),
            most_bytes,
        }
    }

    pub fn hasher(&self) -> impl std::hash::Hasher {
        self.hasher.build_hasher()
    }

    pub fn recall(&self, query: u64) -> Vec<Given> {
        let slot = self.slots[query as usize % SLOTS].lock();
        if slot.0 == query { slot.1.clone() } else { Vec::new() }
    }

    /// A list that is too long leaves the start of it that is there.
    pub fn remember(&self, query: u64, hits: Vec<Given>) {
        let spelled = |hit: &Given| if let Some(Id::Str(id)) = &hit.id { id.len() } else { 0 };
        if size_of_val(&hits[..]) + hits.iter().map(spelled).sum::<usize>() <= self.most_bytes {
            *self.slots[query as usize % SLOTS].lock() = (query, hits);
        }
    }
}
