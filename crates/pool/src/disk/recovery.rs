//! Returning the files to the last checkpoint. Every step can be repeated, so a crash in here is
//! no worse than the one before.

use super::header::Header;
use super::writer::{Disk, Writer};
use crate::error::{Error, Result};
use crate::io::Segment;
use std::collections::HashMap;

impl Disk {
    pub fn recover(&self, header: &Header) -> Result<()> {
        let writer = &mut *self.writer.lock();
        let vouched = writer.journal.vouched_length()?;
        let mut restored = false;
        while let Some(ids) = writer.journal.next_batch(vouched)? {
            let images = writer.journal.images(ids.len());
            writer.pages.first(images.len()).copy_from_slice(images);
            writer.ids = ids;
            self.write_in_place(writer)?;
            restored = true;
        }
        self.trim_files(writer, header)?;
        self.sync_pages(writer)?;
        if restored { writer.journal.forget_batches() } else { Ok(()) }
    }

    /// Removes the files and pages that came after the checkpoint, or were dropped before it.
    fn trim_files(&self, writer: &mut Writer, header: &Header) -> Result<()> {
        let storage = &self.segments.storage;
        let counts: HashMap<_, _> =
            header.files.iter().map(|file| (file.id, file.page_count)).collect();
        let names =
            storage.list().map_err(|cause| Error::io("list", storage.describe(""), cause))?;
        for segment in names.iter().filter_map(|name| Segment::from_name(name)) {
            let pages = segment.share_of(counts.get(&segment.file).copied().unwrap_or(0));
            let size = pages * u64::from(header.page_size);
            let trimmed = match size {
                0 => self.segments.remove(segment),
                _ => self.segments.open(segment, false).and_then(|file| {
                    if file.size()? > size {
                        writer.unsynced.insert(segment);
                        file.resize(size)?;
                    }
                    Ok(())
                }),
            };
            trimmed
                .map_err(|cause| Error::io("truncate", storage.describe(&segment.name()), cause))?;
        }
        Ok(())
    }
}
