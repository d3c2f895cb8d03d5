//! Pages that are read for one use, and then make way for the next.

use calico_pool::Pages;

/// The pages that had to be loaded. They are retired when this is dropped, so that they do not push
/// out those that every search needs.
#[must_use]
pub(crate) struct Loaded<'a, P: Pages> {
    pages: &'a P,
    absent: Vec<u32>,
}

impl<'a, P: Pages> Loaded<'a, P> {
    /// Starts reading those of `wanted` that are not resident, all at once.
    pub fn start(pages: &'a P, wanted: impl Iterator<Item = u32>) -> Self {
        Self { pages, absent: load(pages, wanted) }
    }
}

impl<P: Pages> Drop for Loaded<'_, P> {
    fn drop(&mut self) {
        self.pages.retire(&self.absent);
    }
}

/// Starts reading those of `wanted` that are not resident, and gives them. In order, neighbours
/// reach the disk as one request.
pub(crate) fn load(pages: &impl Pages, wanted: impl Iterator<Item = u32>) -> Vec<u32> {
    let mut absent: Vec<_> = wanted.filter(|&page| pages.try_optimistic(page).is_none()).collect();
    if !absent.is_empty() {
        absent.sort_unstable();
        absent.dedup();
        pages.load(&absent);
    }
    absent
}
