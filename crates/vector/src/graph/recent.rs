//! The nodes that were added last.
//!
//! Rows often come in groups, such as the passages of one document. Few links lead into a group that
//! has only just begun, so the search for a new row's neighbours may miss it, and start a second one
//! that knows nothing of the first. Starting from the latest nodes too prevents that.

use crate::codec::row::NONE;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};

const KEPT: usize = 4;

pub(super) struct Recent {
    slots: [AtomicU32; KEPT],
    count: AtomicUsize,
}

impl Recent {
    pub fn new() -> Self {
        Self { slots: [NONE; KEPT].map(AtomicU32::new), count: 0.into() }
    }

    pub fn note(&self, slot: u32) {
        self.slots[self.count.fetch_add(1, Relaxed) % KEPT].store(slot, Relaxed);
    }

    /// They may have been freed or reused since, as any link may.
    pub fn slots(&self) -> Vec<u32> {
        self.slots.iter().map(|slot| slot.load(Relaxed)).filter(|&slot| slot != NONE).collect()
    }
}
