//! Sequential scans with read-ahead.

use crate::error::Result;
use crate::fault::Path;
use crate::guard::Shared;
use std::ops::Range;

/// The pages of a range in order, each with its number and under a shared latch. Free pages are
/// left out. Made by [`File::scan`](crate::File::scan).
pub struct Scan<'a> {
    path: Path<'a>,
    pages: Range<u64>,
    /// Reads have been started for the pages below this one.
    requested: u64,
    window: u64,
}

impl<'a> Scan<'a> {
    pub(crate) fn new(path: Path<'a>, pages: Range<u64>) -> Self {
        let window = (path.pager.cache.frames.count() as u64 / 16).clamp(1, 128);
        Self { path: Path { scan: true, ..path }, requested: pages.start, pages, window }
    }
}

impl<'a> Iterator for Scan<'a> {
    type Item = Result<(u32, Shared<'a>)>;

    fn next(&mut self) -> Option<Self::Item> {
        let file = self.path.file;
        let page = self.pages.find(|&page| !file.is_free(page as u32))?;
        if self.requested <= page + self.window / 2 {
            let ahead = self.requested.max(page)..(page + self.window).min(self.pages.end);
            self.requested = ahead.end;
            self.path.load(ahead.map(|page| page as u32).filter(|&page| !file.is_free(page)));
        }
        Some(self.path.shared(page as u32).map(|guard| (page as u32, guard)))
    }
}
