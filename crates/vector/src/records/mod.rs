//! An array of fixed-size records on pages, each found by arithmetic.
//!
//! Records are packed into blocks of the fewest pages that waste no more than an eighth. Most sizes
//! get blocks of one page, so that a record costs one read. A record that spans pages is written
//! under all of their latches, taken in ascending order.

mod loaded;
mod runs;
mod stream;

pub(crate) use loaded::{Loaded, load};
pub(crate) use stream::{GROUP, Stream};

use crate::divisor::Divisor;
use calico_pool::{Pages, Result, Snapshot, View};

/// This much of a record is prefetched. The processor's own prefetcher takes over from there.
const PREFETCHED: usize = 512;

pub(crate) struct Records<P> {
    pub pages: P,
    size: usize,
    /// From one record to the next.
    stride: usize,
    payload: usize,
    block_pages: u32,
    per_block: Divisor,
}

#[derive(Clone, Copy)]
struct Place {
    page: u32,
    offset: usize,
}

impl<P: Pages> Records<P> {
    pub fn new(pages: P, size: usize) -> Self {
        let payload = pages.payload_size();
        let tight = |count: &usize| (count * payload % size) * 8 <= count * payload;
        let block_pages = (size.div_ceil(payload)..).find(tight).unwrap_or(1);
        Self::in_blocks(pages, size, block_pages)
    }

    /// Records that lie on as few pages as they can, where that wastes no more than a quarter.
    pub fn unsplit(pages: P, size: usize) -> Self {
        let block_pages = size.div_ceil(pages.payload_size());
        let block = block_pages * pages.payload_size();
        match block % size * 4 <= block {
            true => Self::in_blocks(pages, size, block_pages),
            false => Self::new(pages, size),
        }
    }

    fn in_blocks(pages: P, size: usize, block_pages: usize) -> Self {
        let payload = pages.payload_size();
        let per_block = Divisor::new((block_pages * payload / size) as u32);
        Self { pages, size, stride: size, payload, block_pages: block_pages as u32, per_block }
    }

    /// The first `size` bytes of every `stride`, which fits a page.
    pub fn strided(pages: P, size: usize, stride: usize) -> Self {
        Self { size, ..Self::in_blocks(pages, stride, 1) }
    }

    /// The same records, read as a scan.
    pub fn for_scan(&self) -> Self {
        Self { pages: self.pages.for_scan(), ..*self }
    }

    pub fn size(&self) -> usize {
        self.size
    }

    /// How many records the page numbers have room for.
    pub fn capacity(&self) -> u64 {
        u64::from(u32::MAX / self.block_pages) * u64::from(self.per_block.value)
    }

    #[inline]
    fn place(&self, index: u32) -> Place {
        let (block, position) = self.per_block.divide(index);
        let byte = position as usize * self.stride;
        if self.block_pages == 1 {
            return Place { page: block, offset: byte };
        }
        let page =
            block.saturating_mul(self.block_pages).saturating_add((byte / self.payload) as u32);
        Place { page, offset: byte % self.payload }
    }

    #[inline]
    pub fn page_of(&self, index: u32) -> u32 {
        self.place(index).page
    }

    #[inline]
    fn spans(&self, place: Place) -> bool {
        place.offset + self.size > self.payload
    }

    /// The page, offset and length of each piece of a record.
    fn pieces(&self, place: Place) -> impl Iterator<Item = (u32, usize, usize)> {
        self.split(place, self.size)
    }

    /// The same for any `len` bytes.
    fn split(
        &self,
        Place { page, offset }: Place,
        len: usize,
    ) -> impl Iterator<Item = (u32, usize, usize)> {
        let (end, payload) = (offset + len, self.payload);
        (0..end.div_ceil(payload)).map(move |n| {
            let start = if n == 0 { offset } else { 0 };
            (page.saturating_add(n as u32), start, (end - n * payload).min(payload) - start)
        })
    }

    /// How many pages hold the first `count` records.
    pub fn pages_for(&self, count: u32) -> u64 {
        let last = count.checked_sub(1).and_then(|last| self.pieces(self.place(last)).last());
        last.map_or(0, |(page, ..)| u64::from(page) + 1)
    }

    /// The memory that the first `count` records take in the pool.
    pub fn bytes_for(&self, count: u32) -> u64 {
        self.pages_for(count) * self.payload.next_power_of_two() as u64
    }

    /// Adds pages until there are `count` records. New ones are zero. Callers take turns.
    pub fn grow(&self, count: u32) -> Result<()> {
        (self.pages.page_count()..self.pages_for(count))
            .try_for_each(|page| self.pages.create(page as u32).map(drop))
    }

    /// Runs `read` until it has seen a consistent record.
    #[inline]
    pub fn read<T>(&self, index: u32, mut read: impl FnMut(View<'_>) -> T) -> Result<T> {
        let place = self.place(index);
        if self.spans(place) {
            return Ok(read(View::from(&self.copy_spanning(place)?[..])));
        }
        self.pages.read(place.page, |page| read(page.slice(place.offset, self.size)))
    }

    fn copy_spanning(&self, place: Place) -> Result<Vec<u8>> {
        let (mut bytes, mut last) = (Vec::with_capacity(self.size), None::<P::Optimistic<'_>>);
        // Coupled like the latches below: a piece is validated once the next has been begun.
        let copy = |(page, offset, len)| {
            let Some(snapshot) = self.pages.try_optimistic(page) else { return false };
            snapshot.view().slice(offset, len).append_to(&mut bytes);
            last.replace(snapshot).is_none_or(|previous| previous.validate())
        };
        if self.pieces(place).all(copy) && last.is_some_and(|last| last.validate()) {
            return Ok(bytes);
        }
        bytes.clear();
        let mut held = None;
        for (page, offset, len) in self.pieces(place) {
            // A writer needs all the latches, so coupling keeps it out from first piece to last.
            let guard = self.pages.shared(page)?;
            bytes.extend_from_slice(&guard[offset..offset + len]);
            drop(held.replace(guard));
        }
        Ok(bytes)
    }

    /// Changes a record under its exclusive latch.
    pub fn update<T>(&self, index: u32, change: impl FnOnce(&mut [u8]) -> T) -> Result<T> {
        let place = self.place(index);
        if !self.spans(place) {
            return Ok(change(&mut self.pages.exclusive(place.page)?[place.offset..][..self.size]));
        }
        let latch = |(page, offset, len)| Ok((self.pages.exclusive(page)?, offset..offset + len));
        let mut held = self.pieces(place).map(latch).collect::<Result<Vec<_>>>()?;
        let mut bytes: Vec<u8> =
            held.iter().map(|(guard, range)| &guard[range.clone()]).collect::<Vec<_>>().concat();
        let (result, mut rest) = (change(&mut bytes), &bytes[..]);
        for (guard, range) in &mut held {
            guard[range.clone()].copy_from_slice(&rest[..range.len()]);
            rest = &rest[range.len()..];
        }
        Ok(result)
    }

    /// Starts moving a record into the processor's cache. False if it must come from disk.
    #[inline]
    pub fn prefetch(&self, index: u32) -> bool {
        let place = self.place(index);
        if self.spans(place) {
            self.prefetch_spanning(place)
        } else {
            self.prefetch_piece((place.page, place.offset, self.size))
        }
    }

    #[inline]
    fn prefetch_piece(&self, (page, offset, len): (u32, usize, usize)) -> bool {
        self.pages
            .try_optimistic(page)
            .inspect(|page| page.prefetch(offset, len.min(PREFETCHED)))
            .is_some()
    }

    #[inline(never)]
    fn prefetch_spanning(&self, place: Place) -> bool {
        self.pieces(place).all(|piece| self.prefetch_piece(piece))
    }

    /// A record that lies in one page, with that page, if it is at hand.
    #[inline(always)]
    pub fn peek(&self, index: u32) -> Option<(View<'_>, P::Optimistic<'_>)> {
        let place = self.place(index);
        self.pages
            .try_optimistic(place.page)
            .map(|page| (page.view().slice(place.offset, self.size), page))
    }

    #[inline]
    pub fn prefetch_entry(&self, index: u32) {
        self.pages.prefetch_entry(self.page_of(index));
    }

    /// Starts reading the run of so many `pages` that holds a record.
    #[cold]
    pub fn load_around(&self, index: u32, pages: u32) {
        let first = self.page_of(index) / pages * pages;
        load(
            &self.pages,
            (first..first.saturating_add(pages))
                .filter(|&page| u64::from(page) < self.pages.page_count()),
        );
    }

    /// Starts reading the records that are not resident.
    pub fn load(&self, indexes: impl Iterator<Item = u32>) {
        load(&self.pages, self.pages_holding(indexes));
    }

    /// Starts reading records that will be used only once.
    pub fn load_once(&self, indexes: impl Iterator<Item = u32>) -> Loaded<'_, P> {
        Loaded::start(&self.pages, self.pages_holding(indexes))
    }

    fn pages_holding(&self, indexes: impl Iterator<Item = u32>) -> impl Iterator<Item = u32> {
        indexes.flat_map(|index| {
            let place = self.place(index);
            let more =
                if self.spans(place) { (place.offset + self.size - 1) / self.payload } else { 0 };
            place.page..place.page.saturating_add(1 + more as u32)
        })
    }

    /// Reads many records in order, with group prefetch.
    #[inline]
    pub fn visit<T>(
        &self,
        indexes: &[u32],
        read: impl Fn(View<'_>) -> T,
        mut emit: impl FnMut(u32, T),
    ) -> Result<()> {
        let mut stream = Stream::new(self);
        stream.push(indexes);
        while stream.waiting() > 0 {
            stream.pop(&read, |group| group.map(&read), &mut emit)?;
        }
        Ok(())
    }

    /// Reads consecutive records, a page at a time and with read-ahead.
    #[inline]
    pub fn scan<T>(
        &self,
        indexes: std::ops::Range<u32>,
        read: impl Fn(View<'_>) -> T,
        mut emit: impl FnMut(u32, T) -> Result<()>,
    ) -> Result<()> {
        const READ_AHEAD: u64 = 64;
        let (mut index, mut requested, end_page) = (indexes.start, 0, self.pages_for(indexes.end));
        while index < indexes.end {
            let mut place = self.place(index);
            let page = u64::from(place.page);
            if requested < end_page.min(page + READ_AHEAD / 2) {
                let ahead = requested.max(page)..end_page.min(page + READ_AHEAD);
                requested = ahead.end;
                if ahead.clone().any(|page| self.pages.try_optimistic(page as u32).is_none()) {
                    self.pages.load(&ahead.map(|page| page as u32).collect::<Vec<_>>());
                }
            }
            if self.spans(place) {
                emit(index, self.read(index, &read)?)?;
                index += 1;
                continue;
            }
            // The hardware's prefetcher stops at the end of a frame, so the next is fetched by hand.
            let next = self.pages.try_optimistic(place.page + 1).filter(|_| page + 1 < end_page);
            let snapshot = self.pages.optimistic(place.page)?;
            while index < indexes.end && !self.spans(place) {
                next.inspect(|next| next.prefetch(place.offset, self.size));
                let value = read(snapshot.view().slice(place.offset, self.size));
                emit(index, if snapshot.validate() { value } else { self.read(index, &read)? })?;
                (index, place.offset) = (index + 1, place.offset + self.stride);
            }
        }
        Ok(())
    }
}
