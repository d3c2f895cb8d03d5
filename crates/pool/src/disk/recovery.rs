//! Returning the files to the last checkpoint. Every step can be repeated, so a crash in here is
//! no worse than the one before. None needs more room on disk.

use super::header::Header;
use super::journal::Journal;
use super::kept::Kept;
use super::writer::{Disk, Writer};
use crate::epochs::Epochs;
use crate::error::{Error, Result};
use crate::io::Segment;
use std::collections::{HashMap, HashSet};

impl Disk {
    pub fn recover(&self, header: &Header, epochs: &Epochs) -> Result<()> {
        let (writer, storage) = (&mut *self.writer.lock(), &*self.segments.storage);
        let names =
            storage.list().map_err(|cause| Error::io("list", storage.describe(""), cause))?;
        let segments: HashSet<_> =
            names.iter().filter_map(|name| Segment::from_name(name)).collect();
        let mut journal = Journal::open(storage, header)?;
        let vouched = journal.vouched_length()?;
        // Followers must learn of this checkpoint before anything that they read changes.
        writer.kept = Kept::find(storage, header, &names)?;
        while let Some(ids) = journal.next_batch(vouched, true)? {
            if journal.end > vouched {
                journal.rewrite(ids.len())?;
            }
            journal.note_saved(&ids);
            writer.ids.clear();
            for (&id, image) in ids.iter().zip(journal.images(ids.len()).chunks(self.page_size)) {
                // A segment that is missing was a hole, or was purged.
                if segments.contains(&Segment::of(id)) {
                    let at = writer.ids.len() * self.page_size;
                    writer.pages.first(at + self.page_size)[at..].copy_from_slice(image);
                    writer.ids.push(id);
                }
            }
            self.write_in_place(writer, epochs)?;
        }
        // The journal goes on, so the pages that it restored need no sync before the next checkpoint.
        journal.resume(vouched)?;
        writer.journal = Some(journal);
        writer.kept.release(storage, false);
        self.trim_files(writer, header, segments)
    }

    /// Removes the files and pages that came after the checkpoint, or were dropped before it.
    fn trim_files(
        &self,
        writer: &mut Writer,
        header: &Header,
        segments: HashSet<Segment>,
    ) -> Result<()> {
        let counts: HashMap<_, _> =
            header.files.iter().map(|file| (file.id, file.page_count)).collect();
        let mut segments = Vec::from_iter(segments);
        segments.sort_unstable();
        for segment in segments {
            let pages = segment.share_of(counts.get(&segment.file).copied().unwrap_or(0));
            let size = pages * u64::from(header.page_size);
            let trimmed = match size {
                0 => self.segments.remove(segment),
                _ => self.segments.open(segment, false).and_then(|file| {
                    if file.size()? > size {
                        writer.unsynced.entry(segment).or_default();
                        file.resize(size)?;
                    }
                    Ok(())
                }),
            };
            trimmed
                .map_err(|cause| Error::io("truncate", self.segments.describe(segment), cause))?;
        }
        Ok(())
    }
}
