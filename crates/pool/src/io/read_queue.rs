//! One lane's reads in flight.

use super::engine::Engine;
use super::transfer::PageRead;
use super::uring::{DEPTH, Ring};
use std::sync::mpsc::{Receiver, Sender, channel};

pub(crate) struct ReadQueue {
    ring: Option<Ring>,
    /// The reads that bypassed the ring and have yet to be received.
    outside: usize,
    sender: Sender<(PageRead, bool)>,
    receiver: Receiver<(PageRead, bool)>,
    finished: Vec<(PageRead, bool)>,
}

impl ReadQueue {
    pub fn new(engine: &Engine) -> Self {
        let ring = engine.ring();
        let (sender, receiver) = channel();
        Self { ring, outside: 0, sender, receiver, finished: Vec::new() }
    }

    /// Tries again for a ring, if there was no descriptor for one.
    pub fn mend(&mut self, engine: &Engine) {
        if self.ring.is_none() {
            self.ring = engine.ring();
        }
    }

    fn pending(&self) -> usize {
        self.outside + self.ring.as_ref().map_or(0, Ring::pending)
    }

    pub fn is_idle(&self) -> bool {
        self.pending() == 0
    }

    pub fn has_room(&self, reads: usize) -> bool {
        self.pending() + reads <= DEPTH
    }

    pub fn push(&mut self, engine: &Engine, read: PageRead) {
        let refused = match &mut self.ring {
            Some(ring) => ring.push_read(read),
            None => Err(read),
        };
        let Err(read) = refused else { return };
        self.outside += 1;
        let sender = self.sender.clone();
        let job = move || drop(sender.send(read.run()));
        match engine.threads() {
            Some(threads) => threads.spawn_fifo(job),
            None => job(),
        }
    }

    pub fn submit(&mut self, engine: &Engine) {
        if let Some(ring) = self.ring.as_mut().filter(|ring| ring.pending() > 0) {
            ring.enter(0);
            if ring.is_broken() {
                engine.give_up_uring();
            }
        }
    }

    /// Waits for a read, and gives those that have finished, to be taken, each with whether it filled its frame.
    pub fn reap(&mut self) -> &mut Vec<(PageRead, bool)> {
        if let Some(ring) = &mut self.ring {
            ring.take_reads(&mut self.finished);
            if self.finished.is_empty() && ring.pending() > 0 {
                ring.enter(1);
                ring.take_reads(&mut self.finished);
            }
        }
        if self.outside > 0 {
            let from_ring = self.finished.len();
            if from_ring == 0 {
                self.finished.extend(self.receiver.recv());
            }
            self.finished.extend(self.receiver.try_iter());
            self.outside -= self.finished.len() - from_ring;
        }
        &mut self.finished
    }
}
