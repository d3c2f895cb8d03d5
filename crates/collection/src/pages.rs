//! The hits that recent queries have given, so that their next pages go on from those.
//!
//! An approximate search may find other rows once its effort or its plan has changed. A query that is forgotten here
//! works its earlier pages out again.

use calico_request::Id;
use parking_lot::Mutex;
use std::hash::BuildHasher;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

const SLOTS: usize = 64;
/// The share of the memory, and the bytes, that they take at most.
const MEMORY_SHARE: usize = 64;
const MAX_BYTES: usize = 4 << 20;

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
    bytes: AtomicUsize,
    most_bytes: usize,
}

impl GivenPages {
    pub fn new(memory: usize) -> Self {
        Self {
            hasher: Default::default(),
            slots: std::array::from_fn(|_| Mutex::default()),
            bytes: AtomicUsize::new(0),
            most_bytes: (memory / MEMORY_SHARE).min(MAX_BYTES),
        }
    }

    pub fn hasher(&self) -> impl std::hash::Hasher {
        self.hasher.build_hasher()
    }

    pub fn recall(&self, query: u64) -> Vec<Given> {
        let slot = self.slots[query as usize % SLOTS].lock();
        if slot.0 == query { slot.1.clone() } else { Vec::new() }
    }

    /// Forgets other queries to make room. A list that is too long even so leaves the start of it that is there.
    pub fn remember(&self, query: u64, hits: Vec<Given>) {
        if size_of_all(&hits) > self.most_bytes {
            return;
        }
        let own = query as usize % SLOTS;
        self.replace(own, (query, hits));
        for other in (1..SLOTS).take_while(|_| self.bytes.load(Relaxed) > self.most_bytes) {
            self.replace((own + other) % SLOTS, Default::default());
        }
    }

    fn replace(&self, slot: usize, new: (u64, Vec<Given>)) {
        let mut slot = self.slots[slot].lock();
        let growth = size_of_all(&new.1).wrapping_sub(size_of_all(&slot.1));
        // Most first pages are as large as the one before, and then write nothing that all threads share.
        if growth != 0 {
            self.bytes.fetch_add(growth, Relaxed);
        }
        *slot = new;
    }
}

fn size_of_all(hits: &[Given]) -> usize {
    let spelled = |hit: &Given| if let Some(Id::Str(id)) = &hit.id { id.len() } else { 0 };
    size_of_val(hits) + hits.iter().map(spelled).sum::<usize>()
}
