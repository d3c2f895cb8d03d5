//! Taking dirty pages from their frames to the disk.
//!
//! 1. A batch is written from a copy, so no latch is held across the I/O.
//! 2. A page becomes clean only once its write has succeeded and if it has not changed since the
//!    copy. A page whose write failed stays dirty.

use crate::cache::Cache;
use crate::dirt::Dirt;
use crate::disk::{Disk, Writer};
use crate::error::Result;
use crate::guard::Shared;
use crate::id::PageId;
use crate::translation::FileState;
use std::sync::atomic::Ordering::SeqCst;

#[derive(Clone, Copy)]
pub(crate) struct WriteBack<'a> {
    pub cache: &'a Cache,
    pub disk: &'a Disk,
}

impl WriteBack<'_> {
    /// Writes those of `frames` that are dirty, may be written, and are not latched exclusively. If the
    /// disk has no room and they `must_leave`, they are [held](crate::disk) in its place.
    pub fn write(&self, frames: &[u32], must_leave: bool) -> Result<()> {
        let Self { cache, disk } = *self;
        let tenant = |&frame: &u32| Some((cache.frames.descriptor(frame).tenant()?, frame));
        let mut pages: Vec<_> = frames.iter().filter_map(tenant).collect();
        pages.sort_unstable();
        pages.dedup();
        for batch in pages.chunks(disk.batch_pages()) {
            let writer = &mut *disk.writer.lock();
            cache.epochs.check_not_stopped()?;
            writer.ids.clear();
            let copy = |&(id, frame): &(PageId, u32)| {
                Some((
                    frame,
                    cache.index.with(id.file, |file| self.copy(writer, file, id, frame))??,
                ))
            };
            let copied: Vec<_> = batch.iter().filter_map(copy).collect();
            match disk.write_batch(writer, &cache.epochs) {
                Err(error) if must_leave && error.is_passing() && disk.hold_batch(writer) => {}
                written => written?,
            }
            for (frame, dirt) in copied {
                dirt.replace(cache.frames.descriptor(frame), Dirt::CLEAN);
            }
        }
        Ok(())
    }

    fn copy(&self, writer: &mut Writer, file: &FileState, id: PageId, frame: u32) -> Option<Dirt> {
        let entry =
            file.array.entry(id.page).filter(|_| !self.cache.epochs.is_discardable(file))?;
        let word = Some(entry.load()).filter(|word| word.frame() == frame)?;
        let guard = Shared::try_new(self.cache, entry, word)?;
        let descriptor = self.cache.frames.descriptor(frame);
        let dirt = Some(Dirt::of(descriptor)).filter(|&dirt| self.cache.epochs.may_write(dirt))?;
        writer.push(id, &guard);
        dirt.copied().store(descriptor);
        Some(dirt.copied())
    }

    /// Writes one batch of staged copies and frees their frames. Returns whether there were any.
    /// More at once would hold up every writer that needs a frame.
    pub fn write_staged(&self) -> Result<bool> {
        let Self { cache: Cache { epochs, frames, .. }, disk } = *self;
        // Taken first: the checkpoint must not end while another thread holds copies.
        let writer = &mut *disk.writer.lock();
        let mut staged = epochs.staged.lock();
        let batch: Vec<_> =
            std::iter::from_fn(|| staged.pop_first()).take(disk.batch_pages()).collect();
        drop(staged);
        if batch.is_empty() {
            return Ok(false);
        }
        writer.ids.clear();
        for (id, copy) in &batch {
            writer.push(*id, &copy[..frames.payload_size()]);
        }
        let written = epochs.check_not_stopped().and_then(|()| disk.write_batch(writer, epochs));
        batch.into_iter().for_each(|(_, copy)| frames.give_back(copy));
        if let Err(error) = written {
            epochs.stop_unless_passing(&error);
            *epochs.spoiled.lock() = Some(error.clone());
            self.end_checkpoint(writer);
            return if error.is_passing() { Ok(true) } else { Err(error) };
        }
        Ok(true)
    }

    /// Lets all changes reach the disk again, whether the checkpoint is durable or was given up. The page
    /// of a copy that is still staged counts as dirty, and the copy must not be written over a later state.
    pub fn end_checkpoint(&self, _: &mut Writer) {
        let Cache { epochs, frames, .. } = self.cache;
        let mut staged = epochs.staged.lock();
        epochs.writable.store(epochs.current(), SeqCst);
        if epochs.check_no_failure().is_err() {
            epochs.writable.store(0, SeqCst);
        }
        std::mem::take(&mut *staged).into_values().for_each(|copy| frames.give_back(copy));
    }
}
