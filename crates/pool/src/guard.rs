//! The two latches on a page: shared and exclusive.
//!
//! A guard borrows the pool, so its frame stays mapped. Only a latch makes a slice of the frame.
#![allow(unsafe_code)]

use crate::cache::Cache;
use crate::dirt::Dirt;
use crate::entry::{Entry, Word};
use crate::frames::OwnedFrame;
use crate::id::PageId;
use crate::latch::Share;
use crate::translation::FileState;
use std::ops::{Deref, DerefMut};

/// A shared latch on a page, which dereferences to its payload.
pub struct Shared<'a> {
    cache: &'a Cache,
    entry: &'a Entry,
    frame: u32,
    share: Share,
}

impl<'a> Shared<'a> {
    /// Latches the page if its entry is still `seen` and that allows it.
    #[inline]
    pub(crate) fn try_new(cache: &'a Cache, entry: &'a Entry, seen: Word) -> Option<Self> {
        if seen.is_evicted() || seen.is_exclusive() {
            return None;
        }
        let share = cache.latches.try_share(entry, seen)?;
        Some(Self { cache, entry, frame: seen.frame(), share })
    }
}

impl Deref for Shared<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        let frames = &self.cache.frames;
        // SAFETY: the latch keeps writers and eviction away from the frame.
        unsafe { std::slice::from_raw_parts(frames.address(self.frame), frames.payload_size()) }
    }
}

impl Drop for Shared<'_> {
    #[inline]
    fn drop(&mut self) {
        self.cache.latches.release_shared(self.entry, self.frame, self.share);
    }
}

/// An exclusive latch on a page, which dereferences to its payload. The first mutable use makes the
/// page dirty and fails the optimistic reads that overlap it.
pub struct Exclusive<'a> {
    cache: &'a Cache,
    entry: &'a Entry,
    held: Word,
    changed: bool,
    used: bool,
}

impl<'a> Exclusive<'a> {
    /// Latches the page if its entry is still `seen` and that allows it.
    #[inline]
    pub(crate) fn try_new(
        cache: &'a Cache,
        entry: &'a Entry,
        seen: Word,
        used: bool,
    ) -> Option<Self> {
        (!seen.is_evicted() && !seen.is_latched() && entry.try_exclusive(seen)).then(|| Self {
            cache,
            entry,
            held: seen,
            changed: false,
            used,
        })
    }

    /// Takes over the latch with which `frame` was installed in `entry`.
    pub(crate) fn arrived(
        cache: &'a Cache,
        entry: &'a Entry,
        frame: OwnedFrame,
        used: bool,
    ) -> Self {
        let held = entry.load();
        assert!(held.is_exclusive() && held.frame() == frame.number());
        Self { cache, entry, held, changed: false, used }
    }

    #[inline]
    pub(crate) fn frame(&self) -> u32 {
        self.held.frame()
    }

    /// Takes the page out of the pool without writing it.
    pub(crate) fn discard(self, file: &FileState, page: u32) {
        let (cache, frame) = (self.cache, self.into_frame());
        Dirt::CLEAN.store(cache.frames.descriptor(frame.number()));
        if let Some(position) = file.array.position(page) {
            cache.puncher.uncount(position, PageId { file: file.id, page });
        }
        file.resident.fetch_sub(1, std::sync::atomic::Ordering::SeqCst);
        cache.frames.give_back(frame);
    }

    /// Zeroes the entry and yields the frame, whose next tenant starts at a higher version.
    fn into_frame(self) -> OwnedFrame {
        let Self { cache, entry, held, .. } = self;
        std::mem::forget(self);
        let version = &cache.frames.descriptor(held.frame()).version;
        version.store(held.version().wrapping_add(1), std::sync::atomic::Ordering::Relaxed);
        if entry.release_evicted() {
            cache.latches.wake(held.frame());
        }
        // SAFETY: only this entry named the frame, and we held its only latch.
        unsafe { cache.frames.own(held.frame()) }
    }
}

impl Deref for Exclusive<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        let frames = &self.cache.frames;
        // SAFETY: the latch keeps other writers and eviction away from the frame.
        unsafe { std::slice::from_raw_parts(frames.address(self.frame()), frames.payload_size()) }
    }
}

impl DerefMut for Exclusive<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        if !self.changed {
            self.changed = true;
            self.cache.mark_dirty(self.frame());
        }
        let frames = &self.cache.frames;
        // SAFETY: the latch excludes every other slice of the frame. Views will not validate.
        unsafe {
            std::slice::from_raw_parts_mut(frames.address(self.frame()), frames.payload_size())
        }
    }
}

impl Drop for Exclusive<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.entry.release_exclusive(self.held, self.changed, self.used) {
            self.cache.latches.wake(self.frame());
        }
    }
}
