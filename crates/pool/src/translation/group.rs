//! One counter of the [hole-punching](super::hole_punching) array.

use crate::sync::AtomicU32;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

pub const PUNCHING: u32 = 1 << 31;
pub const QUEUED: u32 = 1 << 30;
pub const BACKED: u32 = 1 << 29;
pub const COUNT: u32 = BACKED - 1;

#[derive(Default)]
pub(super) struct Group(pub AtomicU32);

impl Group {
    pub fn is_backed(&self) -> bool {
        self.0.load(Relaxed) & BACKED != 0
    }

    /// Takes the group off the queue, and locks it for punching if it is still empty.
    pub fn dequeue(&self) -> bool {
        let next = |word| Some(word & !QUEUED | if word & COUNT == 0 { PUNCHING } else { 0 });
        self.0.fetch_update(AcqRel, Acquire, next).is_ok_and(|word| word & COUNT == 0)
    }
}
