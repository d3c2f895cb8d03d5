//! Whether a frame's page has changes that the disk lacks, and since when.

use crate::frames::Descriptor;
use std::sync::atomic::Ordering::SeqCst;

/// Zero for a clean page. Otherwise the epoch of its changes, shifted left, above a bit that says
/// that the batch being written has them all. It changes only under a latch, except to become clean.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Dirt(u64);

impl Dirt {
    pub const CLEAN: Self = Self(0);

    pub fn of(descriptor: &Descriptor) -> Self {
        Self(descriptor.dirt.load(SeqCst))
    }

    pub fn in_epoch(epoch: u64) -> Self {
        Self(epoch << 1)
    }

    pub fn store(self, descriptor: &Descriptor) {
        descriptor.dirt.store(self.0, SeqCst);
    }

    /// The same changes, once the batch has them.
    pub fn copied(self) -> Self {
        Self(self.0 | 1)
    }

    pub fn is_clean(self) -> bool {
        self.0 == 0
    }

    pub fn epoch(self) -> u64 {
        self.0 >> 1
    }

    pub fn replace(self, descriptor: &Descriptor, with: Self) -> bool {
        descriptor.dirt.compare_exchange(self.0, with.0, SeqCst, SeqCst).is_ok()
    }
}
