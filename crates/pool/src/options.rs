//! How to open a pool.

use crate::entry::MAX_FRAMES;
use crate::error::{Error, Result};
use crate::frames::{Frames, MIN_PAGE_SIZE};
use crate::io::IoEngine;

const MIN_FRAMES: usize = if cfg!(shuttle) { 1 } else { 4 };

/// The settings of a [`Pool`](crate::Pool).
#[derive(Clone, Debug)]
#[must_use]
pub struct Options {
    memory: usize,
    frames: Option<usize>,
    pub(crate) page_size: usize,
    pub(crate) huge_pages: bool,
    pub(crate) io_engine: IoEngine,
    pub(crate) format: u64,
    pub(crate) earlier_formats: Vec<u64>,
    pub(crate) create: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            memory: 64 << 20,
            frames: None,
            page_size: 4096,
            huge_pages: true,
            io_engine: IoEngine::Uring,
            format: 0,
            earlier_formats: Vec::new(),
            create: true,
        }
    }
}

impl Options {
    /// 64 MiB of 4 KiB pages, with huge pages and io_uring where the system allows them.
    pub fn new() -> Self {
        Self::default()
    }

    /// The budget in bytes for frames and their bookkeeping. Memory is touched only as it is
    /// needed. Write buffers add 2 MiB.
    pub fn memory(self, bytes: usize) -> Self {
        Self { memory: bytes, frames: None, ..self }
    }

    /// The budget as a number of frames, at least 4.
    pub fn frames(self, frames: usize) -> Self {
        Self { frames: Some(frames), ..self }
    }

    /// The page size of a new pool: a power of two from 4 to 64 KiB. The last 8 bytes of a page
    /// hold its checksum. An existing pool keeps its own size.
    pub fn page_size(self, bytes: usize) -> Self {
        Self { page_size: bytes, ..self }
    }

    /// Whether to ask for transparent huge pages for the frames.
    pub fn huge_pages(self, wanted: bool) -> Self {
        Self { huge_pages: wanted, ..self }
    }

    /// The engine to try first. The pool falls back to the simpler ones by itself.
    pub fn io_engine(self, engine: IoEngine) -> Self {
        Self { io_engine: engine, ..self }
    }

    /// A number for your program's page layouts. A pool that was made with another is refused
    /// before anything in it is touched.
    pub fn format(self, format: u64) -> Self {
        Self { format, ..self }
    }

    /// Also opens a pool that has this earlier [`format`](Self::format). Its next checkpoint gives
    /// it the present one, together with whatever you have converted by then.
    pub fn upgrade_from(mut self, format: u64) -> Self {
        self.earlier_formats.push(format);
        self
    }

    /// Whether to make a new pool in an empty directory, as is the default.
    pub fn create(self, create: bool) -> Self {
        Self { create, ..self }
    }

    pub(crate) fn is_page_size(bytes: usize) -> bool {
        bytes.is_power_of_two() && (MIN_PAGE_SIZE..=64 << 10).contains(&bytes)
    }

    pub(crate) fn frame_count(&self, page_size: usize) -> Result<u32> {
        if !Self::is_page_size(page_size) {
            return Err(Error::Invalid(format!(
                "the page size is a power of two from 4096 to 65536, not {page_size}"
            )));
        }
        let frames = self.frames.unwrap_or(self.memory / Frames::cost(page_size));
        if !(MIN_FRAMES..=MAX_FRAMES as usize).contains(&frames) {
            return Err(Error::Invalid(format!(
                "the memory budget gives {frames} pages of {page_size} bytes, and must give {MIN_FRAMES} to {MAX_FRAMES}"
            )));
        }
        Ok(frames as u32)
    }
}
