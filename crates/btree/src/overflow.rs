//! Values that are too long for a leaf.
//!
//! A value is a chain of runs. A run starts with a page that lists the run's other pages, so that
//! they can be read together. Those hold nothing but data.
//!
//! ```text
//! 0 next run: u32, or 0 | 4 count: u32 | 8 page numbers: count x u32 | data
//! ```

use crate::BTree;
use crate::node::Stored;
use calico_pool::{Pages, Result, View};

const LIST: usize = 8;
const READ_AHEAD: usize = 64;

/// What a leaf holds in place of the value.
#[derive(Clone, Copy)]
pub(crate) struct Chain {
    first: u32,
    pub len: usize,
}

impl Chain {
    pub fn of(stored: Stored<'_>) -> Self {
        Self { first: stored.bytes.u32(0), len: stored.bytes.u32(4) as usize }
    }

    pub fn to_bytes(self) -> [u8; 8] {
        (u64::from(self.first) | (self.len as u64) << 32).to_le_bytes()
    }
}

impl<P: Pages> BTree<P> {
    /// The most pages that a run lists, and the data that it then holds.
    fn full_run(&self) -> (usize, usize) {
        let payload = self.pages.payload_size();
        let count = (payload - LIST) / 4;
        (count, (count + 1) * payload - LIST - 4 * count)
    }

    /// A value of many pages must not push the tree's nodes out of the pool.
    fn pages_for(&self, len: usize) -> &P {
        if len > 16 * self.pages.payload_size() { &self.passing } else { &self.pages }
    }

    pub(crate) fn write_chain(&self, value: &[u8]) -> Result<Chain> {
        let (pages, payload, mut taken) =
            (self.pages_for(value.len()), self.pages.payload_size(), Vec::new());
        let write_run = |next: u32, run: &[u8]| {
            let count = (run.len() + LIST).saturating_sub(payload).div_ceil(payload - 4);
            let (own, rest) = run.split_at(run.len().min(payload - LIST - 4 * count));
            let mut first = [next.to_le_bytes(), (count as u32).to_le_bytes()].concat();
            let mut write = |data: &[u8]| {
                let (page, mut bytes) = pages.allocate()?;
                bytes[..data.len()].copy_from_slice(data);
                taken.push(page);
                Result::Ok(page)
            };
            for data in rest.chunks(payload) {
                first.extend(write(data)?.to_le_bytes());
            }
            first.extend(own);
            write(&first)
        };
        let first = value.chunks(self.full_run().1).rev().try_fold(0, write_run);
        if first.is_err() {
            taken.into_iter().try_for_each(|page| pages.free(page))?;
        }
        Ok(Chain { first: first?, len: value.len() })
    }

    /// Calls `visit` for each run with its first page and its other pages.
    pub(crate) fn runs(
        &self,
        chain: Chain,
        mut visit: impl FnMut(u32, &[u32]) -> Result<()>,
    ) -> Result<()> {
        let (mut first, (most, run_len)) = (chain.first, self.full_run());
        for _ in 0..chain.len.div_ceil(run_len) {
            let list = |page: View<'_>| {
                (0..most.min(page.u32(4) as usize)).map(|n| page.u32(LIST + 4 * n)).collect()
            };
            let (next, others): (_, Vec<_>) =
                self.pages_for(chain.len).read(first, |page| (page.u32(0), list(page)))?;
            visit(first, &others)?;
            first = next;
        }
        Ok(())
    }

    /// Fills the empty `value`. The caller holds the leaf's latch.
    pub(crate) fn read_chain(&self, chain: Chain, value: &mut Vec<u8>) -> Result<()> {
        let pages = self.pages_for(chain.len);
        value.reserve_exact(chain.len.min(crate::MAX_VALUE));
        self.runs(chain, |first, others| {
            let mut append = |page, skip: usize| {
                let bytes = pages.shared(page)?;
                value.extend_from_slice(
                    &bytes[skip..bytes.len().min(skip + chain.len - value.len())],
                );
                Ok(())
            };
            append(first, LIST + 4 * others.len())?;
            for (at, &page) in others.iter().enumerate() {
                if at % (READ_AHEAD / 2) == 0 {
                    pages.load(&others[at..others.len().min(at + READ_AHEAD)]);
                }
                append(page, 0)?;
            }
            Ok(())
        })?;
        if value.len() == chain.len {
            Ok(())
        } else {
            Err(pages.damaged(chain.first, "its value ends too soon"))
        }
    }

    pub(crate) fn free_chain(&self, chain: Chain) -> Result<()> {
        self.runs(chain, |first, others| {
            others.iter().chain([&first]).try_for_each(|&page| self.pages.free(page))
        })
    }
}
