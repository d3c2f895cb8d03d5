//! The pages that are in memory, and how they are found. Nothing here reaches the disk.

use crate::dirt::Dirt;
use crate::epochs::Epochs;
use crate::frames::Frames;
use crate::latch::Latches;
use crate::stats::Counters;
use crate::translation::{Arena, Index, Puncher};
use crossbeam_utils::CachePadded;
use std::sync::Arc;

pub(crate) struct Cache {
    pub index: Index,
    pub arena: Arc<Arena>,
    pub puncher: Puncher,
    pub latches: Latches,
    pub epochs: CachePadded<Epochs>,
    pub counters: CachePadded<Counters>,
    /// Last, so that it is dropped after everything that points into it.
    pub frames: Frames,
}

impl Cache {
    pub fn new(frames: Frames, checkpoint: u64) -> Self {
        Self {
            index: Index::new(),
            arena: Arena::new(),
            puncher: Puncher::default(),
            latches: Latches::new(),
            epochs: Epochs::after(checkpoint).into(),
            counters: CachePadded::default(),
            frames,
        }
    }

    /// Notes a change to `frame`, which is latched exclusively.
    #[inline]
    pub fn mark_dirty(&self, frame: u32) {
        let descriptor = self.frames.descriptor(frame);
        let dirt = Dirt::of(descriptor);
        let next =
            Dirt::in_epoch(if dirt.is_clean() { self.epochs.current() } else { dirt.epoch() });
        if next != dirt {
            next.store(descriptor);
        }
    }
}
