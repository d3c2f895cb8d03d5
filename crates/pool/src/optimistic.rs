//! Reading a page without a latch.
#![allow(unsafe_code)]

use crate::entry::{Entry, Word};
use crate::error::Result;
use crate::guard::Exclusive;
use crate::pager::Pager;
use crate::pages::Snapshot;
use crate::view::View;

/// A read without a latch. See [`Snapshot`].
#[derive(Clone, Copy)]
pub struct Optimistic<'a> {
    pager: &'a Pager,
    entry: &'a Entry,
    seen: Word,
}

impl<'a> Optimistic<'a> {
    /// `seen` was loaded from `entry`, and is resident and not exclusive.
    #[inline]
    pub(crate) fn new(pager: &'a Pager, entry: &'a Entry, seen: Word) -> Self {
        Self { pager, entry, seen }
    }
}

impl<'a> Snapshot<'a> for Optimistic<'a> {
    type Exclusive = Exclusive<'a>;

    #[inline]
    fn view(&self) -> View<'a> {
        let frames = &self.pager.cache.frames;
        // SAFETY: a resident word names a frame, and frames stay mapped while the pool is borrowed.
        unsafe { View::from_raw_parts(frames.address(self.seen.frame()), frames.payload_size()) }
    }

    #[inline]
    fn validate(&self) -> bool {
        self.entry.validate(self.seen)
    }

    #[inline]
    fn upgrade(self) -> Result<Option<Exclusive<'a>>> {
        std::sync::atomic::fence(std::sync::atomic::Ordering::Acquire);
        loop {
            let now = self.entry.load();
            if !now.same_content(self.seen) {
                return Ok(None);
            }
            if now.is_latched() {
                self.pager.cache.latches.wait(self.entry, now);
            } else if let Some(guard) = Exclusive::try_new(&self.pager.cache, self.entry, now, true)
                && let Some(guard) = self.pager.admit_writer(guard)?
            {
                return Ok(Some(guard));
            }
        }
    }
}
