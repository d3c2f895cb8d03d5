//! io_uring behind a safe interface: a buffer is never given back while the kernel may use it.
//!
//! The ring is only an accelerator. It reports whether each transfer was complete, and the caller
//! repeats any other with a plain system call, which yields the real error or a fallback.
#![allow(unsafe_code)]

use super::transfer::{Buffer, PageRead, Transfer};
use crate::storage::StorageFile;
use calico_os::Uninherited;
use io_uring::{IoUring, Probe, opcode, squeue, types};
use std::collections::VecDeque;
use std::io::ErrorKind::{Interrupted, ResourceBusy, WouldBlock};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;

pub(super) const DEPTH: usize = 128;

impl Buffer<'_> {
    fn len(&self) -> usize {
        match self {
            Self::Read(bytes) => bytes.len(),
            Self::Write(bytes) => bytes.len(),
        }
    }
}

/// Where the kernel finds these bytes of a file, if it may go there itself.
fn locate(
    file: &dyn StorageFile,
    offset: u64,
    len: usize,
    write: bool,
) -> Option<(types::Fd, u64)> {
    let (descriptor, offset) = file.descriptor(offset..offset + len as u64, write)?;
    Some((types::Fd(descriptor.as_raw_fd()), offset))
}

pub(crate) struct Ring {
    /// It may hold the directory's lock.
    uring: Uninherited<IoUring>,
    /// The tags of the requests that the kernel has yet to take.
    queued: VecDeque<usize>,
    in_kernel: usize,
    /// Set when the kernel refuses to be entered. It is then never entered again, so what is still
    /// queued never starts.
    broken: bool,
    reads: Vec<Option<PageRead>>,
    free_tags: Vec<usize>,
}

impl Ring {
    pub const EXISTS: bool = true;

    /// Fails where io_uring is missing, forbidden, too old or over a limit.
    pub fn new() -> std::io::Result<Self> {
        let uring = Uninherited::open(|| IoUring::builder().dontfork().build(DEPTH as u32))?;
        let mut probe = Probe::new();
        uring.submitter().register_probe(&mut probe)?;
        (probe.is_supported(opcode::Read::CODE) && probe.is_supported(opcode::Write::CODE))
            .then(|| Self {
                uring,
                queued: VecDeque::new(),
                in_kernel: 0,
                broken: false,
                reads: (0..DEPTH).map(|_| None).collect(),
                free_tags: (0..DEPTH).collect(),
            })
            .ok_or(std::io::ErrorKind::Unsupported.into())
    }

    /// Keeps `descriptor` open until the last request has finished, even if the process dies.
    pub fn holding(self, descriptor: Option<BorrowedFd<'_>>) -> Option<Self> {
        let held = descriptor
            .map(|descriptor| self.uring.submitter().register_files(&[descriptor.as_raw_fd()]));
        held.is_none_or(|held| held.is_ok()).then_some(self)
    }

    pub fn is_broken(&self) -> bool {
        self.broken
    }

    pub fn pending(&self) -> usize {
        self.queued.len() + self.in_kernel
    }

    /// # Safety
    /// The request's buffer and descriptor must stay valid, and the buffer otherwise unused, until
    /// `complete` has reported `tag`.
    unsafe fn push(&mut self, request: squeue::Entry, tag: usize) -> bool {
        // SAFETY: the caller's promise.
        let pushed = !self.broken
            && unsafe { self.uring.submission().push(&request.user_data(tag as u64)) }.is_ok();
        if pushed {
            self.queued.push_back(tag);
        }
        pushed
    }

    /// Starts what is queued, and waits until `wanted` requests have finished or a signal comes.
    pub fn enter(&mut self, wanted: usize) {
        if self.broken {
            return std::thread::sleep(Duration::from_micros(50 * wanted.min(1) as u64));
        }
        let result = self.uring.submit_and_wait(wanted.min(self.pending()));
        let taken = self.queued.len() - self.uring.submission().len();
        self.queued.drain(..taken);
        self.in_kernel += taken;
        self.broken = result
            .is_err_and(|error| !matches!(error.kind(), Interrupted | WouldBlock | ResourceBusy));
    }

    /// Reports each finished request's tag and the bytes that it moved.
    fn complete(&mut self, mut report: impl FnMut(usize, usize)) {
        for completion in self.uring.completion() {
            self.in_kernel -= 1;
            report(completion.user_data() as usize, completion.result().max(0) as usize);
        }
        if self.broken {
            self.queued.drain(..).for_each(|tag| report(tag, 0));
        }
    }

    /// Queues a read, or hands it back if the ring cannot take it.
    pub fn push_read(&mut self, mut read: PageRead) -> Result<(), PageRead> {
        let place = locate(&*read.file, read.offset, read.frame.len(), false);
        let (Some((fd, offset)), Some(&tag)) = (place, self.free_tags.last()) else {
            return Err(read);
        };
        let (start, len) = (read.frame.as_mut_ptr(), read.frame.len() as u32);
        let request = opcode::Read::new(fd, start, len).offset(offset).build();
        // SAFETY: `reads` keeps the frame and the file until the tag is reported, and drop waits.
        if !unsafe { self.push(request, tag) } {
            return Err(read);
        }
        self.free_tags.pop();
        self.reads[tag] = Some(read);
        Ok(())
    }

    /// Appends the finished reads to `out`, each with whether it filled its frame.
    pub fn take_reads(&mut self, out: &mut Vec<(PageRead, bool)>) {
        let (mut reads, mut free_tags) =
            (std::mem::take(&mut self.reads), std::mem::take(&mut self.free_tags));
        self.complete(|tag, moved| {
            free_tags.push(tag);
            out.extend(reads[tag].take().map(|read| {
                let complete = moved == read.frame.len();
                (read, complete)
            }));
        });
        (self.reads, self.free_tags) = (reads, free_tags);
    }

    /// Runs the transfers together, and marks those that were complete as done.
    pub fn run(&mut self, transfers: &mut [Transfer<'_>]) {
        assert_eq!(self.pending(), 0, "a ring serves either read-ahead or batches");
        for batch in transfers.chunks_mut(DEPTH) {
            // Asked first: foreign code must not be able to unwind past queued requests.
            let place = |one: &Transfer<'_>| {
                let write = matches!(one.buffer, Buffer::Write(_));
                locate(&*one.file, one.offset, one.buffer.len(), write)
            };
            let places: Vec<_> = batch.iter().map(place).collect();
            for (tag, (transfer, place)) in batch.iter_mut().zip(places).enumerate() {
                let Some((fd, offset)) = place else { continue };
                let len = transfer.buffer.len() as u32;
                let request = match &mut transfer.buffer {
                    Buffer::Read(into) => {
                        opcode::Read::new(fd, into.as_mut_ptr(), len).offset(offset).build()
                    }
                    Buffer::Write(from) => {
                        opcode::Write::new(fd, from.as_ptr(), len).offset(offset).build()
                    }
                };
                // SAFETY: the transfer stays borrowed until the loop below has seen every tag.
                unsafe { self.push(request, tag) };
            }
            while self.pending() > 0 {
                self.enter(DEPTH);
                self.complete(|tag, moved| batch[tag].done = moved == batch[tag].buffer.len());
            }
        }
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        while self.pending() > 0 {
            self.enter(1);
            self.complete(|_, _| {});
        }
    }
}
