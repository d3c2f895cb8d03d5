//! Consecutive records, copied in and out a page at a time.

use super::Records;
use calico_pool::{Pages, Result};
use std::ops::Range;

impl<P: Pages> Records<P> {
    /// The pages that hold `indexes`.
    pub fn pages_of(&self, indexes: Range<u32>) -> Range<u32> {
        let first = self.page_of(indexes.start);
        first..if indexes.is_empty() { first } else { self.pages_for(indexes.end) as u32 }
    }

    /// Retires the pages from that of the `first` record up to that of the `next`.
    pub fn retire_between(&self, first: u32, next: u32) {
        (self.page_of(first)..self.page_of(next)).for_each(|page| self.pages.retire(&[page]));
    }

    /// The page, the offset in it and the part of the records' bytes, for each page of a run.
    fn stretches(&self, indexes: Range<u32>) -> impl Iterator<Item = (u32, usize, Range<usize>)> {
        let (mut index, mut at) = (indexes.start, 0);
        let blocks = std::iter::from_fn(move || {
            let left = indexes.end.checked_sub(index).filter(|&left| left > 0)?;
            let count = left.min(self.per_block.value - self.per_block.divide(index).1);
            index += count;
            Some(self.split(self.place(index - count), count as usize * self.size))
        });
        blocks.flatten().map(move |(page, offset, len)| {
            at += len;
            (page, offset, at - len..at)
        })
    }

    /// Copies records that nobody is changing.
    pub fn read_run(&self, indexes: Range<u32>) -> Result<Vec<u8>> {
        let mut bytes = vec![0; indexes.len() * self.size];
        self.copy_run(indexes, &mut bytes).map(drop).map(|()| bytes)
    }

    /// The same into the start of `buffer`, which grows if need be.
    pub fn copy_run<'b>(&self, indexes: Range<u32>, buffer: &'b mut Vec<u8>) -> Result<&'b [u8]> {
        let len = indexes.len() * self.size;
        buffer.resize(buffer.len().max(len), 0);
        for (page, offset, part) in self.stretches(indexes) {
            self.pages.read(page, |page| page.copy_to(offset, &mut buffer[part.clone()]))?;
        }
        Ok(&buffer[..len])
    }

    /// Stores records that nobody is reading, from `first` on. Callers take turns.
    pub fn write_run(&self, first: u32, bytes: &[u8]) -> Result<()> {
        let indexes = first..first + (bytes.len() / self.size) as u32;
        self.grow(indexes.end)?;
        for (page, offset, part) in self.stretches(indexes) {
            self.pages.exclusive(page)?[offset..][..part.len()].copy_from_slice(&bytes[part]);
        }
        Ok(())
    }
}
