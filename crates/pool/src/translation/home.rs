//! Homes: consecutive frames set aside for consecutive pages. They are not in the paper.
//!
//! A read cannot reach its frame before it has its entry, so on a large file it waits for memory
//! twice. Homes are few enough to stay in the processor's cache, and let it prefetch the start of
//! the frame while the entry is on its way.
//!
//! 1. A home is only a hint. The entry alone says where a page is.
//! 2. A home's vacant frames go to any other page before anything is evicted.
//! 3. The first page in a home touches a whole huge page. So a file gets homes only once a good
//!    share of it is resident, and the pages that came before stay where they are.
//! 4. In a full pool, a page that finds its frame taken ends the home, and the useless prefetches.

use crate::frames::{Frames, OwnedFrame};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// The pages that share a home.
pub(crate) const HOME_PAGES: u32 = if cfg!(shuttle) { 2 } else { 512 };
/// The entries of fewer pages than this stay in the processor's cache themselves.
pub(crate) const LEAST_PAGES_FOR_HOMES: u64 = if cfg!(shuttle) { 1 } else { 1 << 14 };
/// A file gets homes once one in this many of its pages is resident.
const RESIDENT_SHARE: u64 = 8;

/// The first frame of a home, or 0.
#[derive(Default)]
pub(crate) struct Home(AtomicU32);

impl Home {
    /// The frame that `page` is probably in.
    #[inline]
    pub fn frame(&self, page: u32) -> Option<u32> {
        Some(self.0.load(Relaxed))
            .filter(|&first| first != 0)
            .map(|first| first + page % HOME_PAGES)
    }

    /// The frame that an arriving page should take: its own if that is vacant, or else `offered`. Its
    /// file has so many `resident` pages, of so many.
    pub fn settle(
        &self,
        page: u32,
        (resident, pages): (u64, u64),
        offered: OwnedFrame,
        frames: &Frames,
    ) -> OwnedFrame {
        let pages = pages.max(page.into());
        if pages >= LEAST_PAGES_FOR_HOMES && resident * RESIDENT_SHARE >= pages {
            frames.set_aside(HOME_PAGES, &self.0);
        }
        let Some(own) = self.frame(page) else { return offered };
        frames.trade(offered, own).unwrap_or_else(|offered| {
            if frames.used() as usize == frames.count() {
                self.0.store(0, Relaxed);
            }
            offered
        })
    }
}
