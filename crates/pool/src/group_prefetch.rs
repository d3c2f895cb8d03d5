//! The I/O half of group prefetch: reads that run while the caller works. The half for the
//! processor's cache is [`Pages::prefetch_group`](crate::Pages::prefetch_group).
//!
//! 1. Each thread submits to one lane. A page that is loading is latched by that lane rather than
//!    by the thread, and whoever needs it next drives the lane. So a thread that starts reads and
//!    then blocks or ends holds nobody up.
//! 2. An entry says "loading" only once its read is queued, as seen by anyone who holds the lane.
//! 3. Whoever holds a lane waits for nothing but the disk.
//! 4. A read that fails leaves the page evicted. The fault that follows reports the error.

use crate::entry::{Entry, Word};
use crate::fault::Path;
use crate::guard::Exclusive;
use crate::io::{PageRead, ReadQueue, checksum};
use crate::pool::Core;
use crate::sync::{Mutex, thread_local};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

const LANES: usize = if cfg!(shuttle) { 2 } else { 64 };
/// Reads are submitted in runs of this many, so that the disk starts before the last is ready.
const RUN: usize = 32;

pub(crate) struct Lanes {
    queues: [Mutex<Option<ReadQueue>>; LANES],
    in_flight: AtomicUsize,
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

impl Path<'_> {
    fn is_absent(self, page: u32) -> bool {
        self.file.array.entry(page).is_none_or(|entry| entry.load().is_evicted())
            && u64::from(page) < self.file.page_count()
    }

    pub fn load(self, pages: impl Iterator<Item = u32>) {
        let core = self.core;
        // More than this would evict pages of the same group, or leave faults no frame.
        let limit = (core.frames.count() / 4).max(1);
        let mut absent = pages.filter(|&page| self.is_absent(page)).take(limit).peekable();
        let lane = own_lane();
        while absent.peek().is_some() {
            if core.lanes.in_flight.load(Relaxed) >= 2 * limit {
                core.finish_all_loads();
            }
            // Frames first: eviction may need to drive this very lane.
            let with_frame = |page| Some((page, core.try_take_frame(self.file.taker()).ok()??));
            let run: Vec<_> = absent.by_ref().take(RUN).map_while(with_frame).collect();
            if run.is_empty() {
                return;
            }
            let mut queue = core.lanes.queues[lane].lock();
            let queue = queue.get_or_insert_with(|| core.engine.read_queue());
            while !queue.has_room(run.len()) {
                core.reap(queue);
            }
            for (page, frame) in run {
                let Ok((file, offset)) = core.segments.locate(self.id(page)) else {
                    core.frames.give_back(frame);
                    continue;
                };
                if let Ok(Some((_, frame))) = self.install(page, frame, Some(lane as u8)) {
                    core.lanes.in_flight.fetch_add(1, Relaxed);
                    queue.push(&core.engine, PageRead { id: self.id(page), file, offset, frame });
                }
            }
            queue.submit(&core.engine);
        }
    }
}

impl Core {
    /// Publishes the lane's finished reads, first waiting for one.
    fn reap(&self, queue: &mut ReadQueue) {
        queue.reap(|PageRead { id, frame, .. }, complete| {
            self.lanes.in_flight.fetch_sub(1, Relaxed);
            self.counters.reads.fetch_add(1, Relaxed);
            self.counters.prefetched.fetch_add(1, Relaxed);
            let sound = complete && checksum::verify(id, &frame);
            // A file with a page in the pool is in the index, and that page's entry is reserved.
            self.index.with(id.file, |file| {
                let Some(entry) = file.array.entry(id.page) else { return };
                let guard = Exclusive::arrived(self, entry, frame, false);
                if !sound {
                    self.discard(file, id.page, guard);
                }
            });
        });
    }

    /// Drives the lane that is filling `entry` until the entry is no longer `loading`.
    pub fn finish_load(&self, entry: &Entry, loading: Word) {
        let lane = self.frames.descriptor(loading.frame()).lane.load(Relaxed);
        if let Some(queue) = self.lanes.queues[usize::from(lane)].lock().as_mut() {
            while entry.load() == loading && !queue.is_idle() {
                self.reap(queue);
            }
        }
    }

    /// Finishes every read that is in flight. Returns whether there were any.
    pub fn finish_all_loads(&self) -> bool {
        let any = self.lanes.in_flight.load(Relaxed) > 0 && self.check_process().is_ok();
        for queue in self.lanes.queues.iter().filter(|_| any) {
            if let Some(queue) = queue.lock().as_mut() {
                while !queue.is_idle() {
                    self.reap(queue);
                }
            }
        }
        any
    }
}
