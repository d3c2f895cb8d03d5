//! Group prefetch as a pipeline. A record's translation entry is prefetched when it is asked for.
//! Two groups before its turn it is translated and its lines are prefetched, and then it is read.
//!
//! A prefetch that misses the TLB holds up the instructions behind it, so prefetches are issued
//! back to back, where their page walks overlap. Too many at once would be dropped.

use super::{PREFETCHED, Place, Records};
use calico_pool::{Pages, Result, Snapshot, View};

/// The records that are read together.
pub(crate) const GROUP: usize = 4;

/// The records that are prefetched, the group in hand included.
const DEPTH: usize = 3 * GROUP;
const RING: usize = DEPTH.next_power_of_two();

pub(crate) struct Stream<'a, P: Pages> {
    records: &'a Records<P>,
    queue: Vec<(u32, Place)>,
    /// Positions in `queue`: the next to read, to prefetch, and to ask the disk for.
    next: usize,
    started: usize,
    loaded: usize,
    /// Each started record that lies whole in a resident page, with that page.
    ring: [Option<(View<'a>, P::Optimistic<'a>)>; RING],
}

impl<'a, P: Pages> Stream<'a, P> {
    pub fn new(records: &'a Records<P>) -> Self {
        Self {
            records,
            queue: Vec::with_capacity(256),
            next: 0,
            started: 0,
            loaded: 0,
            ring: [None; RING],
        }
    }

    /// The records that are yet to be read.
    #[inline]
    pub fn waiting(&self) -> usize {
        self.queue.len() - self.next
    }

    #[inline]
    pub fn push(&mut self, indexes: &[u32]) {
        if self.queue.len() + indexes.len() > self.queue.capacity() {
            // Whole turns of the ring, so that positions in it stay as they are.
            let done = self.queue.drain(..self.next / RING * RING).len();
            (self.next, self.started, self.loaded) =
                (self.next - done, self.started - done, self.loaded.saturating_sub(done));
        }
        let records = self.records;
        self.queue.extend(indexes.iter().map(|&index| {
            let place = records.place(index);
            records.pages.prefetch_entry(place.page);
            (index, place)
        }));
    }

    /// Translates and prefetches the records before `end`.
    #[inline(always)]
    fn start(&mut self, end: usize) {
        let (records, mut all_at_hand) = (self.records, true);
        let first = std::mem::replace(&mut self.started, end);
        for (at, &(_, place)) in (first..end).zip(&self.queue[first..end]) {
            let page = records.pages.try_optimistic(place.page);
            let record = page.map(|page| (page.view().slice(place.offset, records.size), page));
            self.ring[at % RING] = record.filter(|(record, _)| !record.is_empty());
            all_at_hand &= self.ring[at % RING].is_some();
        }
        for (record, _) in (first..end).filter_map(|at| self.ring[at % RING].as_ref()) {
            record.slice(0, record.len().min(PREFETCHED)).prefetch();
        }
        if !all_at_hand {
            self.start_slowly(first);
        }
    }

    /// Sees to records that span pages or are not resident. At the first of the latter, reads are
    /// started for all that are waiting.
    #[inline(never)]
    fn start_slowly(&mut self, first: usize) {
        let awkward = (first..self.started).filter(|at| self.ring[at % RING].is_none());
        let absent = awkward.filter(|&at| !self.records.prefetch(self.queue[at].0)).last();
        if absent.is_some_and(|at| at >= self.loaded) {
            self.records.load(self.queue[first..].iter().map(|&(index, _)| index));
            self.loaded = self.queue.len();
        }
    }

    /// Reads the oldest group of waiting records: with `read_group` if that is whole and at hand,
    /// and otherwise with `read`.
    #[inline(always)]
    pub fn pop<T>(
        &mut self,
        read: impl Fn(View<'_>) -> T,
        read_group: impl Fn([View<'_>; GROUP]) -> [T; GROUP],
        mut emit: impl FnMut(u32, T),
    ) -> Result<()> {
        let [end, ahead] = [GROUP, DEPTH].map(|count| self.queue.len().min(self.next + count));
        self.start(ahead);
        let first = std::mem::replace(&mut self.next, end);
        let (queue, started) = (&self.queue[first..end], |n: usize| &self.ring[(first + n) % RING]);
        if let ([_, _, _, _], Some(a), Some(b), Some(c), Some(d)) =
            (queue, started(0), started(1), started(2), started(3))
        {
            let values = read_group([a.0, b.0, c.0, d.0]);
            if a.1.validate() & b.1.validate() & c.1.validate() & d.1.validate() {
                queue.iter().zip(values).for_each(|(&(index, _), value)| emit(index, value));
                return Ok(());
            }
        }
        for (n, &(index, _)) in queue.iter().enumerate() {
            let value = started(n)
                .and_then(|(record, page)| Some(read(record)).filter(|_| page.validate()));
            emit(index, value.map_or_else(|| self.read_slowly(index, &read), Ok)?);
        }
        Ok(())
    }

    /// Reads the oldest waiting record, of which there is one.
    #[inline(always)]
    pub fn pop_one<T>(&mut self, read: impl Fn(View<'_>) -> T) -> Result<T> {
        let at = self.next;
        if at.is_multiple_of(GROUP) {
            self.start(self.queue.len().min(at + DEPTH));
        }
        self.next += 1;
        let value = self.ring[at % RING]
            .and_then(|(record, page)| Some(read(record)).filter(|_| page.validate()));
        value.map_or_else(|| self.read_slowly(self.queue[at].0, &read), Ok)
    }

    #[inline(never)]
    fn read_slowly<T>(&self, index: u32, read: &dyn Fn(View<'_>) -> T) -> Result<T> {
        self.records.read(index, read)
    }
}
