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

#[derive(Clone, Copy)]
pub(crate) struct WriteBack<'a> {
    pub cache: &'a Cache,
    pub disk: &'a Disk,
}

impl WriteBack<'_> {
    /// Writes those of `frames` that are dirty, may be written, and are not latched exclusively.
    pub fn write(&self, frames: &[u32]) -> Result<()> {
        let tenant = |&frame: &u32| Some((self.cache.frames.descriptor(frame).tenant()?, frame));
        let mut pages: Vec<_> = frames.iter().filter_map(tenant).collect();
        pages.sort_unstable();
        pages.dedup();
        for batch in pages.chunks(self.disk.batch_pages()) {
            let writer = &mut *self.disk.writer.lock();
            self.cache.epochs.check_not_stopped()?;
            writer.ids.clear();
            let copy = |&(id, frame): &(PageId, u32)| {
                Some((
                    frame,
                    self.cache.index.with(id.file, |file| self.copy(writer, file, id, frame))??,
                ))
            };
            let copied: Vec<_> = batch.iter().filter_map(copy).collect();
            self.disk.write_batch(writer, &self.cache.epochs)?;
            for (frame, dirt) in copied {
                dirt.replace(self.cache.frames.descriptor(frame), Dirt::CLEAN);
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
        // Taken first: the checkpoint must not end while another thread holds copies.
        let writer = &mut *self.disk.writer.lock();
        let take = |count| {
            let mut staged = self.cache.epochs.staged.lock();
            std::iter::from_fn(|| staged.pop_first()).take(count).collect::<Vec<_>>()
        };
        let mut batch = take(self.disk.batch_pages());
        if batch.is_empty() {
            return Ok(false);
        }
        writer.ids.clear();
        for (id, copy) in &batch {
            writer.push(*id, &copy[..self.cache.frames.payload_size()]);
        }
        let written = self
            .cache
            .epochs
            .check_not_stopped()
            .and_then(|()| self.disk.write_batch(writer, &self.cache.epochs));
        if let Err(error) = &written {
            self.cache.epochs.stop(error);
            batch.extend(take(usize::MAX));
        }
        batch.into_iter().for_each(|(_, copy)| self.cache.frames.give_back(copy));
        written.map(|()| true)
    }
}
