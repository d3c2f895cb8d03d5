//! Lanes: the reads that are in flight, and publishing their pages.
//!
//! 1. Each thread submits to one lane. A page that is loading is latched by that lane rather than
//!    by the thread, and whoever needs it next drives the lane. So a thread that starts reads and
//!    then blocks or ends holds nobody up.
//! 2. An entry says "loading" only once its read is queued, as seen by anyone who holds the lane.
//! 3. Whoever holds a lane waits for nothing but the disk.
//! 4. A read that fails leaves the page evicted. The fault that follows reports the error.

use crate::cache::Cache;
use crate::disk::Disk;
use crate::entry::{Entry, Word};
use crate::guard::Exclusive;
use crate::io::{PageRead, ReadQueue, checksum};
use crate::sync::{Mutex, thread_local};
use std::cell::Cell;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// Each costs a descriptor.
const LANES: usize = if cfg!(shuttle) { 2 } else { 16 };

thread_local! {
    /// Whether this thread may have reads in flight.
    static SUBMITTED: Cell<bool> = Cell::default();
}

/// The lane for this thread to submit to.
pub(crate) fn choose_lane() -> usize {
    let _ = SUBMITTED.try_with(|submitted| submitted.set(true));
    own_lane()
}

pub(crate) struct Lanes {
    pub queues: [Mutex<Option<ReadQueue>>; LANES],
    pub in_flight: AtomicUsize,
}

impl Lanes {
    pub fn new() -> Self {
        Self { queues: std::array::from_fn(|_| Mutex::default()), in_flight: AtomicUsize::new(0) }
    }
}

fn own_lane() -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    thread_local! {
        static LANE: usize = THREADS.fetch_add(1, Relaxed) % LANES;
    }
    LANE.try_with(|&lane| lane).unwrap_or(0)
}

impl Lanes {
    /// Publishes the lane's finished reads, first waiting for one.
    pub fn reap(&self, cache: &Cache, disk: &Disk, queue: &mut ReadQueue) {
        let finished = queue.reap();
        disk.distrust(finished.iter_mut().map(|(read, complete)| (read.id, complete)));
        for (PageRead { id, frame, .. }, complete) in finished.drain(..) {
            self.in_flight.fetch_sub(1, Relaxed);
            cache.counters.reads.fetch_add(1, Relaxed);
            cache.counters.prefetched.fetch_add(1, Relaxed);
            let sound = complete && checksum::verify(id, &frame);
            // A file with a page in the pool is in the index, and that page's entry is reserved.
            cache.index.with(id.file, |file| {
                let Some(entry) = file.array.entry(id.page) else { return };
                let guard = Exclusive::arrived(cache, entry, frame, false);
                if !sound {
                    guard.discard(file, id.page);
                }
            });
        }
    }

    /// Drives the lane that is filling `entry` until the entry is no longer `loading`.
    pub fn finish(&self, cache: &Cache, disk: &Disk, entry: &Entry, loading: Word) {
        let lane = cache.frames.descriptor(loading.frame()).lane.load(Relaxed);
        if let Some(queue) = self.queues[usize::from(lane)].lock().as_mut() {
            while entry.load() == loading && !queue.is_idle() {
                self.reap(cache, disk, queue);
            }
        }
    }

    fn drain(&self, cache: &Cache, disk: &Disk, lane: usize) {
        if let Some(queue) = self.queues[lane].lock().as_mut() {
            while !queue.is_idle() {
                self.reap(cache, disk, queue);
            }
        }
    }

    /// Finishes every read that is in flight. Returns whether there were any.
    pub fn finish_all(&self, cache: &Cache, disk: &Disk) -> bool {
        let any = self.in_flight.load(Relaxed) > 0 && cache.epochs.check_process().is_ok();
        (0..LANES).filter(|_| any).for_each(|lane| self.drain(cache, disk, lane));
        any
    }

    /// The same, and also waits for a thread that is just publishing the last of them.
    pub fn drain_all(&self, cache: &Cache, disk: &Disk) {
        (0..LANES).for_each(|lane| self.drain(cache, disk, lane));
    }

    /// Finishes the reads that this thread has started.
    #[inline]
    pub fn finish_own(&self, cache: &Cache, disk: &Disk) {
        if self.in_flight.load(Relaxed) > 0
            && SUBMITTED.try_with(Cell::take) == Ok(true)
            && cache.epochs.check_process().is_ok()
        {
            self.drain(cache, disk, own_lane());
        }
    }
}
