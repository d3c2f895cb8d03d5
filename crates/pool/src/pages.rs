//! The seam between data structures and translation.

use crate::error::{Error, Result};
use crate::view::View;
use std::ops::{Deref, DerefMut};

/// How often [`Pages::read`] tries again without a latch before it takes one.
const OPTIMISTIC_RETRIES: usize = 3;

/// Numbered pages of equal size. [`File`](crate::File) implements it; a structure written against
/// the trait also runs, statically dispatched, on any other buffer manager that does.
///
/// Latches are not re-entrant: a thread that holds a page exclusively must not ask for it again,
/// nor ask for exclusive access to a page that it shares.
pub trait Pages: Clone + Send + Sync {
    /// A read without a latch.
    type Optimistic<'a>: Snapshot<'a, Exclusive = Self::Exclusive<'a>>
    where
        Self: 'a;
    /// A shared latch on a page.
    type Shared<'a>: Deref<Target = [u8]>
    where
        Self: 'a;
    /// An exclusive latch on a page.
    type Exclusive<'a>: DerefMut<Target = [u8]>
    where
        Self: 'a;

    /// The usable bytes of a page.
    fn payload_size(&self) -> usize;

    /// One more than the highest page number in use or freed.
    fn page_count(&self) -> u64;

    /// Starts an optimistic read, waiting for the disk or a writer if need be.
    fn optimistic(&self, page: u32) -> Result<Self::Optimistic<'_>>;

    /// Starts an optimistic read if that takes no waiting.
    fn try_optimistic(&self, page: u32) -> Option<Self::Optimistic<'_>>;

    /// Latches a page against writers and eviction.
    fn shared(&self, page: u32) -> Result<Self::Shared<'_>>;

    /// Latches a page for writing.
    fn exclusive(&self, page: u32) -> Result<Self::Exclusive<'_>>;

    /// A zeroed page and its number: the lowest that was freed and is not latched, or else a new
    /// one at the end.
    fn allocate(&self) -> Result<(u32, Self::Exclusive<'_>)>;

    /// Makes page `page` a zeroed page without reading it. Pages skipped over take no space, and
    /// reading one is an error.
    fn create(&self, page: u32) -> Result<Self::Exclusive<'_>>;

    /// Offers a page to later calls of [`allocate`](Self::allocate). Its content stays until then.
    fn free(&self, page: u32) -> Result<()>;

    /// Whether the page is waiting to be allocated again.
    fn is_free(&self, page: u32) -> bool;

    /// Starts moving the page's translation into the processor's cache.
    fn prefetch_entry(&self, page: u32);

    /// Starts reading those of `pages` that are not resident, in one batch, and does not wait for
    /// them. This is a hint: a page that cannot be read reports its error when it is used.
    fn load(&self, pages: &[u32]);

    /// Says that `pages` were wanted only once. Unless they are used again, they leave before all
    /// others when room is needed. This is a hint.
    fn retire(&self, pages: &[u32]) {
        let _ = pages;
    }

    /// A handle to the same pages for a scan: pages read through it do not count as used, and are
    /// the first to be evicted.
    #[must_use]
    fn for_scan(&self) -> Self {
        self.clone()
    }

    /// An error saying that `page` does not hold what it should.
    fn damaged(&self, page: u32, reason: &str) -> Error;

    /// Runs `read` on the page until it has seen a consistent state, and returns that run's result.
    /// The last resort is a shared latch, so a stream of writers cannot starve the reader.
    #[inline]
    fn read<R>(&self, page: u32, read: impl FnMut(View<'_>) -> R) -> Result<R> {
        read_once(self.try_optimistic(page), read, move |read| {
            read_again(|| self.optimistic(page), || self.shared(page), read)
        })
    }

    /// Group prefetch. For each `(page, offset)`, starts moving `len` bytes into the processor's
    /// cache if the page is resident, and the page into the pool if it is not.
    fn prefetch_group(&self, group: &[(u32, usize)], len: usize) {
        for &(page, _) in group {
            self.prefetch_entry(page);
        }
        let mut absent = Vec::new();
        for &(page, offset) in group {
            match self.try_optimistic(page) {
                Some(resident) => resident.prefetch(offset, len),
                None => absent.push(page),
            }
        }
        if !absent.is_empty() {
            self.load(&absent);
        }
    }
}

/// An optimistic read in progress. It holds nothing, so it can be kept or dropped at will.
pub trait Snapshot<'a>: Copy {
    /// The guard that an upgrade gives.
    type Exclusive;

    /// The page's bytes, not to be trusted until [`validate`](Self::validate) says so.
    fn view(&self) -> View<'a>;

    /// Starts moving `len` bytes from `at` into the processor's cache.
    #[inline]
    fn prefetch(&self, at: usize, len: usize) {
        self.view().slice(at, len).prefetch();
    }

    /// Whether the page is unchanged and in place since the read began.
    #[must_use]
    fn validate(&self) -> bool;

    /// Latches the page exclusively, or gives nothing if it has changed since the read began. It
    /// waits for sharers to leave, but never for a writer.
    fn upgrade(self) -> Result<Option<Self::Exclusive>>;
}

/// The first attempt at a read. The processor overlaps the cache misses of as many reads as fit in
/// its window of instructions, so what follows a failure is kept out of line.
#[inline]
pub(crate) fn read_once<'a, F: FnMut(View<'_>) -> R, R>(
    snapshot: Option<impl Snapshot<'a>>,
    mut read: F,
    otherwise: impl FnOnce(F) -> Result<R>,
) -> Result<R> {
    if let Some(snapshot) = snapshot {
        let result = read(snapshot.view());
        if snapshot.validate() {
            return Ok(result);
        }
    }
    out_of_line(move || otherwise(read))
}

#[cold]
#[inline(never)]
fn out_of_line<R>(work: impl FnOnce() -> R) -> R {
    work()
}

pub(crate) fn read_again<'a, O: Snapshot<'a>, S: Deref<Target = [u8]>, R>(
    optimistic: impl Fn() -> Result<O>,
    shared: impl FnOnce() -> Result<S>,
    mut read: impl FnMut(View<'_>) -> R,
) -> Result<R> {
    for _ in 0..OPTIMISTIC_RETRIES {
        let snapshot = optimistic()?;
        let result = read(snapshot.view());
        if snapshot.validate() {
            return Ok(result);
        }
    }
    Ok(read(View::from(&*shared()?)))
}
