//! Group prefetch as a pipeline: records are read in the order asked for, each having had its
//! translation entry prefetched on entering, and its lines a few places before its turn.
//!
//! Spreading the prefetches between the reads keeps the memory system busy without overrunning it.
//! At the first record that is not resident, reads are started for all that are waiting.

use super::Records;
use calico_pool::{Pages, Result, Snapshot, View};

const RING: usize = 16;
/// About as many cache lines as a core can have on their way.
const LINES_IN_FLIGHT: usize = 36;
/// This much of a record is prefetched. The processor's own prefetcher takes over from there.
const START: usize = 512;

pub(crate) struct Stream<'a, P: Pages> {
    records: &'a Records<P>,
    queue: Vec<u32>,
    /// Positions in `queue`: the next to read, to prefetch, and to ask the disk for.
    next: usize,
    started: usize,
    loaded: usize,
    depth: usize,
    /// The page and offset of each started record that lies whole in a resident page.
    ring: [Option<(P::Optimistic<'a>, usize)>; RING],
}

impl<'a, P: Pages> Stream<'a, P> {
    pub fn new(records: &'a Records<P>, capacity: usize) -> Self {
        let depth = (LINES_IN_FLIGHT / (records.size.min(START) / 64 + 1)).min(RING);
        Self {
            records,
            queue: Vec::with_capacity(capacity),
            next: 0,
            started: 0,
            loaded: 0,
            depth,
            ring: [None; RING],
        }
    }

    /// The records that are yet to be read.
    #[inline]
    pub fn waiting(&self) -> usize {
        self.queue.len() - self.next
    }

    /// The records that have been asked for.
    pub fn total(&self) -> usize {
        self.queue.len()
    }

    #[inline]
    pub fn push(&mut self, indexes: &[u32]) {
        for &index in indexes {
            self.records.pages.prefetch_entry(self.records.page_of(index));
        }
        self.queue.extend_from_slice(indexes);
    }

    /// Reads the oldest waiting record. There must be one.
    #[inline(always)]
    pub fn pop<T>(&mut self, read: impl Fn(View<'_>) -> T) -> Result<(u32, T)> {
        let records = self.records;
        while self.started < self.queue.len().min(self.next + self.depth) {
            let place = records.place(self.queue[self.started]);
            let page =
                if records.spans(place) { None } else { records.pages.try_optimistic(place.page) };
            match page {
                Some(page) => page.view().slice(place.offset, records.size.min(START)).prefetch(),
                None => self.start_slowly(),
            }
            self.ring[self.started % RING] = page.map(|page| (page, place.offset));
            self.started += 1;
        }
        let (index, started) = (self.queue[self.next], self.ring[self.next % RING]);
        self.next += 1;
        if let Some((page, offset)) = started {
            let value = read(page.view().slice(offset, records.size));
            if page.validate() {
                return Ok((index, value));
            }
        }
        self.read_slowly(index, &read).map(|value| (index, value))
    }

    #[inline(never)]
    fn start_slowly(&mut self) {
        if !self.records.prefetch(self.queue[self.started]) && self.loaded <= self.started {
            self.records.load(self.queue[self.started..].iter().copied());
            self.loaded = self.queue.len();
        }
    }

    #[inline(never)]
    fn read_slowly<T>(&self, index: u32, read: &dyn Fn(View<'_>) -> T) -> Result<T> {
        self.records.read(index, read)
    }
}
