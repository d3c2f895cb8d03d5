//! What a latch needs beyond its eight bits: somewhere to sleep, and room for any number of sharers.
//!
//! 1. A waiter sets the entry's waiters bit and goes to sleep under one bucket lock, which the
//!    releaser takes before it notifies. No wake-up is lost.
//! 2. An entry counts all but one of [`MAX_SHARERS`] itself. Further sharers hold the last share
//!    together, and are counted here.
//! 3. A new sharer lets a waiting writer go first, or overlapping sharers could keep it out for ever. It does
//!    so only for a while, since it may itself hold a share that the writer waits for.

use crate::entry::{Entry, MAX_SHARERS, Word};
use crate::sync::{Condvar, Mutex, SPINS, sleep};
use std::collections::HashMap;
use std::time::Duration;

const BUCKETS: usize = 64;
/// How often, and for how long, a sharer stands back.
const COURTESIES: u32 = if cfg!(shuttle) { 1 } else { 500 };
const COURTESY: Duration = Duration::from_micros(200);

/// The entry's word, once no writer is waiting for its sharers to leave.
#[inline]
pub(crate) fn after_writers(entry: &Entry) -> Word {
    let mut word = entry.load();
    for _ in 0..COURTESIES {
        if !word.has_waiters() || word.is_exclusive() {
            break;
        }
        std::hint::cold_path();
        sleep(COURTESY);
        word = entry.load();
    }
    word
}

/// How a shared latch is held, which decides how it is released.
#[derive(Clone, Copy)]
pub(crate) enum Share {
    Counted,
    Spilled,
}

pub(crate) struct Latches {
    buckets: [(Mutex<()>, Condvar); BUCKETS],
    spilled: Mutex<HashMap<u32, usize>>,
}

impl Latches {
    pub fn new() -> Self {
        Self { buckets: std::array::from_fn(|_| Default::default()), spilled: Mutex::default() }
    }

    fn bucket(&self, frame: u32) -> &(Mutex<()>, Condvar) {
        &self.buckets[frame as usize % BUCKETS]
    }

    /// Returns once the latched word `seen` may have changed: soon by spinning, else after parking,
    /// since the holder may be waiting for the disk or for a core.
    pub fn wait(&self, entry: &Entry, seen: Word) {
        for _ in 0..SPINS {
            if entry.load() != seen {
                return;
            }
            std::hint::spin_loop();
        }
        let (lock, sleepers) = self.bucket(seen.frame());
        let mut held = lock.lock();
        if entry.try_flag_waiter(seen) {
            sleepers.wait(&mut held);
        }
    }

    #[cold]
    pub fn wake(&self, frame: u32) {
        let (lock, sleepers) = self.bucket(frame);
        drop(lock.lock());
        sleepers.notify_all();
    }

    /// Shares the resident, non-exclusive word `seen`, unless the entry has moved on.
    #[inline]
    pub fn try_share(&self, entry: &Entry, seen: Word) -> Option<Share> {
        if seen.sharers() < MAX_SHARERS - 1 {
            return entry.try_share(seen).then_some(Share::Counted);
        }
        self.try_spill(entry, seen)
    }

    #[cold]
    fn try_spill(&self, entry: &Entry, seen: Word) -> Option<Share> {
        let mut spilled = self.spilled.lock();
        match spilled.get_mut(&seen.frame()) {
            // The joint share pins the frame, but perhaps for a later tenant than ours.
            Some(count) if entry.load().same_content(seen) => *count += 1,
            None if seen.sharers() < MAX_SHARERS && entry.try_share(seen) => {
                spilled.insert(seen.frame(), 1);
            }
            _ => return None,
        }
        Some(Share::Spilled)
    }

    #[inline]
    pub fn release_shared(&self, entry: &Entry, frame: u32, share: Share) {
        let wake = match share {
            Share::Counted => entry.release_shared(),
            Share::Spilled => self.release_spilled(entry, frame),
        };
        if wake {
            self.wake(frame);
        }
    }

    #[cold]
    fn release_spilled(&self, entry: &Entry, frame: u32) -> bool {
        let mut spilled = self.spilled.lock();
        if let Some(count @ 2..) = spilled.get_mut(&frame) {
            *count -= 1;
            return false;
        }
        spilled.remove(&frame);
        entry.release_shared()
    }
}
