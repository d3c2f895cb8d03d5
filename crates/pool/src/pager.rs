//! The cache and the disk together: all that bringing pages in and out needs.

use crate::cache::Cache;
use crate::dirt::Dirt;
use crate::disk::Disk;
use crate::error::Result;
use crate::eviction::{Clock, Eviction};
use crate::frames::Taker;
use crate::guard::Exclusive;
use crate::io::{Engine, IoEngine};
use crate::lanes::Lanes;
use crate::write_back::WriteBack;
use crossbeam_utils::CachePadded;

pub(crate) struct Pager {
    pub lanes: Lanes,
    pub disk: Disk,
    pub clock: CachePadded<Clock>,
    /// Last, since the others point into its frames.
    pub cache: Cache,
}

impl Pager {
    pub fn new(cache: Cache, disk: Disk) -> Self {
        Self { lanes: Lanes::new(), disk, clock: CachePadded::default(), cache }
    }

    pub fn write_back(&self) -> WriteBack<'_> {
        WriteBack { cache: &self.cache, disk: &self.disk }
    }

    pub fn eviction(&self) -> Eviction<'_> {
        Eviction {
            cache: &self.cache,
            clock: &self.clock,
            lanes: &self.lanes,
            write_back: self.write_back(),
        }
    }

    /// Clears a freshly latched page for changes. Gives nothing if it must be latched again.
    #[inline]
    pub fn admit_writer<'a>(&self, guard: Exclusive<'a>) -> Result<Option<Exclusive<'a>>> {
        if self.cache.epochs.is_behind() { self.stage(guard) } else { Ok(Some(guard)) }
    }

    #[cold]
    fn stage<'a>(&self, guard: Exclusive<'a>) -> Result<Option<Exclusive<'a>>> {
        let (frame, descriptor) = (guard.frame(), self.cache.frames.descriptor(guard.frame()));
        let owed = |dirt: Dirt| !dirt.is_clean() && dirt.epoch() < self.cache.epochs.current();
        self.cache.epochs.check_not_stopped()?;
        let Some(id) = descriptor.tenant().filter(|_| owed(Dirt::of(descriptor))) else {
            return Ok(Some(guard));
        };
        let Some(mut copy) = self.eviction().try_take_frame(Taker::default())? else {
            drop(guard);
            return self.write_back().write(&[frame], true).map(|()| None);
        };
        copy[..guard.len()].copy_from_slice(&guard);
        // The checkpoint looks here last, so it finds the page either still owed or staged. The
        // page counts as dirty from now on, since the disk may not get the copy for a while.
        let mut staged = self.cache.epochs.staged.lock();
        let dirt = Dirt::of(descriptor);
        if owed(dirt)
            && self.cache.epochs.is_behind()
            && self.cache.epochs.may_write(dirt)
            && dirt.replace(descriptor, Dirt::in_epoch(self.cache.epochs.current()))
        {
            staged.insert(id, copy);
        } else {
            self.cache.frames.give_back(copy);
        }
        Ok(Some(guard))
    }
}

impl Drop for Pager {
    fn drop(&mut self) {
        if self.cache.epochs.check_process().is_err() {
            // A child has neither the threads nor the rings, in whose place something else may be mapped.
            return std::mem::forget((
                std::mem::replace(&mut self.lanes, Lanes::new()),
                self.disk.writer.lock().ring.take(),
                std::mem::replace(&mut self.disk.engine, Engine::new(IoEngine::Inline)),
            ));
        }
        self.lanes.finish_all(&self.cache, &self.disk);
        self.cache.arena.punch_all();
    }
}
