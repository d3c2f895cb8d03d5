//! Running several transfers at once: through io_uring, else on threads, else one after another.

use super::{ReadQueue, Ring};
use crate::stats::IoEngine;
use crate::storage::StorageFile;
use rayon::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

const THREADS: usize = 16;

pub(crate) enum Buffer<'a> {
    /// What lies past the end of the file reads as zeros.
    Read(&'a mut [u8]),
    Write(&'a [u8]),
}

impl Buffer<'_> {
    pub(super) fn len(&self) -> usize {
        match self {
            Self::Read(bytes) => bytes.len(),
            Self::Write(bytes) => bytes.len(),
        }
    }
}

pub(crate) struct Transfer<'a> {
    pub file: Arc<dyn StorageFile>,
    pub offset: u64,
    pub buffer: Buffer<'a>,
    pub done: bool,
}

impl Transfer<'_> {
    fn run(&mut self) -> io::Result<()> {
        match &mut self.buffer {
            _ if self.done => {}
            Buffer::Write(bytes) => self.file.write_at(bytes, self.offset)?,
            Buffer::Read(bytes) => {
                let count = self.file.read_at(bytes, self.offset)?;
                bytes[count..].fill(0);
            }
        }
        Ok(())
    }
}

pub(crate) struct Engine {
    uring: AtomicBool,
    threads: OnceLock<Option<ThreadPool>>,
}

impl Engine {
    pub fn new(wanted: IoEngine) -> Self {
        let threads =
            if wanted == IoEngine::Inline { OnceLock::from(None) } else { OnceLock::new() };
        Self { uring: AtomicBool::new(wanted == IoEngine::Uring), threads }
    }

    pub fn in_use(&self) -> IoEngine {
        match self.threads.get() {
            _ if self.uring.load(Relaxed) => IoEngine::Uring,
            Some(None) => IoEngine::Inline,
            _ => IoEngine::Threads,
        }
    }

    pub fn ring(&self) -> Option<Ring> {
        let ring = self.uring.load(Relaxed).then(Ring::new).flatten();
        if ring.is_none() {
            self.give_up_uring();
        }
        ring
    }

    pub(super) fn give_up_uring(&self) {
        self.uring.store(false, Relaxed);
    }

    pub(super) fn threads(&self) -> Option<&ThreadPool> {
        let builder = || ThreadPoolBuilder::new().num_threads(THREADS).stack_size(256 << 10);
        self.threads
            .get_or_init(|| builder().thread_name(|_| "calico-io".into()).build().ok())
            .as_ref()
    }

    pub fn read_queue(&self) -> ReadQueue {
        ReadQueue::new(self.ring())
    }

    /// Runs the transfers and waits for all of them. An error comes with the index of its transfer.
    pub fn run(
        &self,
        ring: &mut Option<Ring>,
        transfers: &mut [Transfer<'_>],
    ) -> Result<(), (usize, io::Error)> {
        if let Some(ring) = ring.as_mut().filter(|_| transfers.len() > 1) {
            ring.run(transfers);
        }
        if ring.take_if(|ring| ring.is_broken()).is_some() {
            self.give_up_uring();
        }
        let run = |(index, transfer): (usize, &mut Transfer<'_>)| {
            transfer.run().map_err(|error| (index, error))
        };
        let left = transfers.iter().filter(|transfer| !transfer.done).count();
        let Some(threads) = (left > 1 && ring.is_none()).then(|| self.threads()).flatten() else {
            return transfers.iter_mut().enumerate().try_for_each(run);
        };
        // A thread of another rayon pool would run that pool's jobs while it waited here, and one
        // of them might want the lock that our caller holds.
        let mut all = || {
            threads
                .install(|| transfers.par_iter_mut().with_max_len(1).enumerate().try_for_each(run))
        };
        if rayon::current_thread_index().is_none() {
            return all();
        }
        std::thread::scope(|scope| {
            let waiter =
                std::thread::Builder::new().spawn_scoped(scope, all).map_err(|error| (0, error))?;
            waiter.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }
}
