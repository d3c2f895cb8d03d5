//! All the parts of an open pool.

use crate::catalog::{Catalog, Files};
use crate::checkpoint::{Checkpoint, Last};
use crate::disk::BATCH_BYTES;
use crate::error::Result;
use crate::fault::Path;
use crate::io::checksum;
use crate::options::Options;
use crate::pager::Pager;
use crate::stats::Stats;
use crate::storage::AlignedBuffer;
use crate::sync::Mutex;
use crate::translation::FileState;
use calico_os::huge_page_bytes;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// Locks are taken in this order: the headers, the operation gate, `removing`, `catalog`, a file's free pages,
/// the disk's writer, a lane. The rest guard short sections that take no other.
pub(crate) struct Parts {
    pub last: Last,
    pub catalog: Mutex<Catalog>,
    /// Held to remove dropped files, so that no caller returns while another thread is still removing some.
    pub removing: Mutex<()>,
    pub options: Options,
    pub pager: Pager,
}

impl Parts {
    pub fn files(&self) -> Files<'_> {
        Files { catalog: &self.catalog, removing: &self.removing, pager: &self.pager }
    }

    pub fn checkpoint(&self) -> Checkpoint<'_> {
        Checkpoint { last: &self.last, catalog: &self.catalog, pager: &self.pager }
    }

    pub fn verify(&self, file: &FileState) -> Result<()> {
        self.pager.cache.epochs.check_process()?;
        let (path, size) =
            (Path { pager: &self.pager, file, scan: true }, self.pager.cache.frames.page_size());
        let held = self
            .last
            .headers
            .lock()
            .last
            .files
            .iter()
            .find(|record| record.id == file.id)
            .map(|record| record.page_count);
        let (count, mut buffer) = (held.unwrap_or(0), AlignedBuffer::default());
        for first in (0..count).step_by(self.pager.disk.batch_pages()) {
            let pages = buffer.first(BATCH_BYTES.min((count - first) as usize * size));
            // With the writer held, no page is half written.
            let _still = self.pager.disk.writer.lock();
            let read = self
                .pager
                .disk
                .segments
                .locate(path.id(first as u32))
                .and_then(|(file, offset)| file.read_at(pages, offset));
            let whole = read.unwrap_or(0) / size;
            let mut trusted = vec![true; whole];
            self.pager.disk.distrust((first as u32..).map(|page| path.id(page)).zip(&mut trusted));
            for (at, bytes) in pages.chunks_mut(size).enumerate() {
                let page = first as u32 + at as u32;
                if trusted.get(at) != Some(&true) || !checksum::verify(path.id(page), bytes) {
                    path.read_page(page, bytes)?;
                }
            }
        }
        Ok(())
    }

    pub fn stats(&self) -> Stats {
        let counters = &self.pager.cache.counters;
        Stats {
            page_size: self.pager.cache.frames.page_size(),
            frames: self.pager.cache.frames.count(),
            resident: self.pager.cache.frames.occupied(),
            faults: counters.faults.load(Relaxed),
            prefetched: counters.prefetched.load(Relaxed),
            reads: counters.reads.load(Relaxed),
            writes: self.pager.disk.writes.load(Relaxed),
            write_calls: self.pager.disk.write_calls.load(Relaxed),
            journaled: self.pager.disk.journaled.load(Relaxed),
            evictions: counters.evictions.load(Relaxed),
            checkpoints: counters.checkpoints.load(Relaxed),
            longest_checkpoint_pause: Duration::from_nanos(counters.longest_pause.load(Relaxed)),
            index_lookups: self.pager.cache.index.lookups.load(Relaxed),
            translation_bytes: self.pager.cache.arena.backed_bytes(),
            punches: self.pager.cache.puncher.calls.load(Relaxed),
            huge_page_bytes: huge_page_bytes(self.pager.cache.frames.addresses()).unwrap_or(0),
            io_engine: self.pager.disk.engine.in_use(),
            direct_io: self.pager.disk.segments.storage.is_direct(),
        }
    }
}
