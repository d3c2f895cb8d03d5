//! Bounding the memory that clients' messages take in the holder. Large ones wait for their turn, unread.

use super::wire::Header;
use parking_lot::{Condvar, Mutex};
use std::collections::VecDeque;

const CAPACITY: usize = 256 << 20;
/// A head may take about so many times its size once it is decoded.
const DECODED: usize = 32;
/// A message that takes no more than this does not wait. The limit on connections bounds those.
const SMALL: usize = 256 << 10;

#[derive(Default)]
struct Inner {
    taken: usize,
    /// The numbers of those that wait, in order.
    queue: VecDeque<u64>,
    last: u64,
}

#[derive(Default)]
pub(super) struct Admission {
    inner: Mutex<Inner>,
    changed: Condvar,
}

pub(super) struct Permit<'a> {
    admission: &'a Admission,
    bytes: usize,
}

impl Admission {
    /// `None` if the message is small.
    pub fn admit(&self, header: &Header) -> Option<Permit<'_>> {
        let bytes = (DECODED * header.head + header.body).min(CAPACITY);
        if bytes <= SMALL {
            return None;
        }
        let mut inner = self.inner.lock();
        inner.last += 1;
        let number = inner.last;
        inner.queue.push_back(number);
        self.changed
            .wait_while(&mut inner, |it| it.queue[0] != number || it.taken + bytes > CAPACITY);
        inner.queue.pop_front();
        inner.taken += bytes;
        self.changed.notify_all();
        Some(Permit { admission: self, bytes })
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        self.admission.inner.lock().taken -= self.bytes;
        self.admission.changed.notify_all();
    }
}
