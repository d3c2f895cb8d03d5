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

use crate::file::FileState;
use crate::frames::{Frames, OwnedFrame};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// The pages that share a home.
pub(super) const HOME_PAGES: u32 = if cfg!(shuttle) { 2 } else { 512 };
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

    /// The frame that an arriving page should take: its own if that is vacant, or else `offered`.
    pub fn settle(
        &self,
        page: u32,
        file: &FileState,
        offered: OwnedFrame,
        frames: &Frames,
    ) -> OwnedFrame {
        let pages = file.page_count().max(page.into());
        if pages >= LEAST_PAGES_FOR_HOMES && file.resident.load(Relaxed) * RESIDENT_SHARE >= pages {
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

#[cfg(test)]
#[cfg(not(shuttle))]
mod tests {
    use super::*;
    use crate::{File, Options, Pages, Pool, Priority};

    const PAGES: u32 = LEAST_PAGES_FOR_HOMES as u32 + 4 * HOME_PAGES;

    fn fill(file: &File, pages: impl IntoIterator<Item = u32>) {
        for page in pages {
            file.create(page).unwrap()[..4].copy_from_slice(&page.to_le_bytes());
        }
    }

    /// How many resident pages have a right guess, and how many a wrong one.
    fn guesses(file: &File) -> (u32, u32) {
        let guess = |page| {
            let (entry, home) = file.path().file.array.entry_and_home(page)?;
            let word = Some(entry.load()).filter(|word| !word.is_evicted())?;
            Some(home?.frame(page)? == word.frame())
        };
        let count = |right| (0..PAGES).filter(|&page| guess(page) == Some(right)).count() as u32;
        (count(true), count(false))
    }

    #[test]
    fn pages_that_arrive_in_any_order_find_their_homes_and_cost_no_frame() {
        let folder = tempfile::tempdir().unwrap();
        let frames = PAGES + PAGES / 4;
        let pool = Pool::open(folder.path(), Options::new().frames(frames as usize)).unwrap();
        let (file, mut order) = (pool.create_file("a").unwrap(), Vec::from_iter(0..PAGES));
        fastrand::Rng::with_seed(1).shuffle(&mut order);
        let (early, late) = order.split_at(PAGES as usize / 9);
        fill(&file, early.iter().copied());
        assert_eq!(guesses(&file), (0, 0), "a few pages must not touch memory for all");
        fill(&file, late.iter().copied());
        assert!(guesses(&file).0 >= PAGES * 6 / 7, "{:?}", guesses(&file));

        fill(&pool.create_file("b").unwrap(), 0..frames - PAGES);
        let stats = pool.stats();
        assert_eq!((stats.resident, stats.evictions), (frames as usize, 0));
        for page in 0..PAGES {
            assert_eq!(file.read(page, |bytes| bytes.u32(0)).unwrap(), page);
        }
    }

    #[test]
    fn homes_end_once_their_pages_move() {
        let folder = tempfile::tempdir().unwrap();
        let pool = Pool::open(folder.path(), Options::new().frames(PAGES as usize + 4096)).unwrap();
        let file = pool.create_file("a").unwrap();
        file.set_priority(Priority::High);
        fill(&file, 0..PAGES);
        let other = pool.create_file("b").unwrap();
        fill(&other, 0..4096);
        fill(&file, 0..PAGES);
        assert_eq!(guesses(&file), (4 * HOME_PAGES, 0), "the pool is full, and nothing has moved");
        file.set_priority(Priority::Normal);
        fill(&other, 0..3 * PAGES);
        fill(&file, 0..PAGES);
        assert_eq!(guesses(&file), (0, 0));
    }
}
