//! Counting the reads that found all their pages in memory, and the others.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

/// Threads count in different cache lines, unless there are more than this.
const STRIPES: usize = 64;

#[derive(Default)]
#[repr(align(128))]
struct Stripe([AtomicU64; 2]);

pub(crate) struct Tally(Box<[Stripe]>);

impl Default for Tally {
    fn default() -> Self {
        Self((0..STRIPES).map(|_| Stripe::default()).collect())
    }
}

impl Tally {
    #[inline]
    pub fn note(&self, is_miss: bool) {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static STRIPE: usize = THREADS.fetch_add(1, Relaxed) % STRIPES);
        let stripe = STRIPE.try_with(|stripe| *stripe).unwrap_or(0);
        self.0[stripe].0[usize::from(is_miss)].fetch_add(1, Relaxed);
    }

    /// The hits and the misses.
    pub fn totals(&self) -> [u64; 2] {
        [0, 1].map(|kind| self.0.iter().map(|stripe| stripe.0[kind].load(Relaxed)).sum())
    }
}
