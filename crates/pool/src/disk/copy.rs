//! Reading the pool's files as they are on disk: to copy them, or to verify them.

use super::{header, journal};
use crate::error::{Error, Result};
use crate::fault::Path;
use crate::file::FileState;
use crate::io::{Segment, checksum};
use crate::pool::Core;
use crate::storage::{AlignedBuffer, Storage, copy_file};
use crate::write_back::BATCH_BYTES;

impl Core {
    /// What the copy gets of a page that is being overwritten does not matter: its old image was in
    /// the journal before, and the journal is copied after. So the copy is what a crash might leave.
    pub fn copy_to(&self, destination: &dyn Storage) -> Result<()> {
        self.check_process()?;
        let (headers, source) = (self.headers.lock(), &*self.segments.storage);
        self.check_not_stopped()?;
        let there = destination
            .list()
            .map_err(|cause| Error::io("list", destination.describe(""), cause))?;
        if there.iter().any(|name| header::NAMES.contains(&name.as_str())) {
            return Err(Error::Invalid(format!(
                "{} already holds a pool",
                destination.describe("")
            )));
        }
        let names = source.list().map_err(|cause| Error::io("list", source.describe(""), cause))?;
        let held: std::collections::HashSet<_> =
            headers.last.files.iter().map(|file| file.id).collect();
        for name in names.iter().filter(|name| {
            Segment::from_name(name).is_some_and(|segment| held.contains(&segment.file))
        }) {
            copy_file(source, destination, name, None)?;
        }
        let sync_names = || {
            destination
                .sync_names()
                .map_err(|cause| Error::io("sync", destination.describe(""), cause))
        };
        // The headers go last, so a copy that was cut short is not taken for a pool.
        for name in [journal::NAME, header::NAMES[0], header::NAMES[1]] {
            sync_names()?;
            copy_file(source, destination, name, None)?;
        }
        sync_names()
    }

    pub fn verify(&self, file: &FileState) -> Result<()> {
        self.check_process()?;
        let (path, size) = (Path { core: self, file, scan: true }, self.frames.page_size());
        let held = self
            .headers
            .lock()
            .last
            .files
            .iter()
            .find(|record| record.id == file.id)
            .map(|record| record.page_count);
        let (count, mut buffer) = (held.unwrap_or(0), AlignedBuffer::default());
        for first in (0..count).step_by(self.batch_pages()) {
            let pages = buffer.first(BATCH_BYTES.min((count - first) as usize * size));
            // With the writer held, no page is half written.
            let _still = self.writer.lock();
            let read = self
                .segments
                .locate(path.id(first as u32))
                .and_then(|(file, offset)| file.read_at(pages, offset));
            let whole = read.unwrap_or(0) / size;
            for (at, bytes) in pages.chunks_mut(size).enumerate() {
                let page = first as u32 + at as u32;
                if at >= whole || !checksum::verify(path.id(page), bytes) {
                    path.read_page(page, bytes)?;
                }
            }
        }
        Ok(())
    }
}
