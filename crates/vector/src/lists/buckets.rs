//! Sorting more records than fit in memory into buckets, on scratch pages.

use crate::records::load;
use calico_pool::{Pages, Result};
use parking_lot::Mutex;

const READ_AHEAD: usize = 64;

/// Each bucket is a stream of records of one size, to which any thread may append.
pub(super) struct Buckets<'a, P: Pages> {
    scratch: &'a P,
    size: usize,
    buckets: Vec<Mutex<Bucket>>,
}

#[derive(Default)]
struct Bucket {
    pages: Vec<u32>,
    bytes: usize,
}

impl<'a, P: Pages> Buckets<'a, P> {
    pub fn new(scratch: &'a P, count: usize, size: usize) -> Self {
        Self { scratch, size, buckets: (0..count).map(|_| Mutex::default()).collect() }
    }

    pub fn count(&self) -> usize {
        self.buckets.len()
    }

    pub fn records_in(&self, bucket: usize) -> usize {
        self.buckets[bucket].lock().bytes / self.size
    }

    /// Appends whole records.
    pub fn push(&self, bucket: usize, mut records: &[u8]) -> Result<()> {
        let (bucket, payload) = (&mut *self.buckets[bucket].lock(), self.scratch.payload_size());
        while !records.is_empty() {
            let at = bucket.bytes % payload;
            let mut page = match bucket.pages.last().filter(|_| at > 0) {
                Some(&last) => self.scratch.exclusive(last)?,
                None => self.scratch.allocate().map(|(number, page)| {
                    bucket.pages.push(number);
                    page
                })?,
            };
            let some = records.split_off(..records.len().min(payload - at)).unwrap_or_default();
            page[at..][..some.len()].copy_from_slice(some);
            bucket.bytes += some.len();
        }
        Ok(())
    }

    /// Empties a bucket, handing each record to `visit`.
    pub fn drain(&self, bucket: usize, mut visit: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let Bucket { pages, mut bytes } = std::mem::take(&mut *self.buckets[bucket].lock());
        let mut buffer = Vec::new();
        for some in pages.chunks(READ_AHEAD) {
            load(self.scratch, some.iter().copied());
            for &page in some {
                let len = bytes.min(self.scratch.payload_size());
                buffer.extend_from_slice(&self.scratch.shared(page)?[..len]);
                bytes -= len;
            }
            self.scratch.retire(some);
            some.iter().try_for_each(|&page| self.scratch.free(page))?;
            buffer.chunks_exact(self.size).try_for_each(&mut visit)?;
            buffer.drain(..buffer.len() / self.size * self.size);
        }
        Ok(())
    }
}
