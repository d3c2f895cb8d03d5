//! When to take a checkpoint.
//!
//! A checkpoint may write a page three times for one changed key, so it waits as long as it can: until replaying
//! the log would take seconds. Bytes alone say little about that. A graph insert replays a hundred times more
//! slowly than a put, and a put may have to read its page.

use crate::log::Position;
use parking_lot::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

const MAX_REPLAY: Duration = Duration::from_secs(4);
/// The log may have half as many bytes as the pages, within these limits.
const LOG_BYTES: (u64, u64) = (64 << 20, 512 << 20);
/// After so many commits of one row each it may have only a quarter, and at least this. Those are slow enough for
/// checkpoints to keep up, and would otherwise leave a small collection with a log of several times its size.
const SINGLE_ROWS: u64 = 500;
const LOG_OF_SINGLE_ROWS: u64 = 2 << 20;
/// What replay takes, in nanoseconds: for a change, to read the page of one, and to read a page among all.
const CHANGE: u64 = 700;
const LONE_PAGE: u64 = 12_000;
const PAGE_AMONG_ALL: u64 = 5_000;
/// A reader process measures the rows in the log one by one. For its sake, a checkpoint comes after so many of
/// them, or after a pause, as long as checkpoints then take no more than a tenth of the time.
const UNINDEXED_ROWS: u64 = 1000;
const PAUSE: Duration = Duration::from_secs(2);
const REST: u32 = 9;

pub(crate) struct Pace {
    /// The changes to rows since the last checkpoint began, and the time that they took.
    rows: AtomicU64,
    nanoseconds: AtomicU64,
    single_rows: AtomicU64,
    /// When a checkpoint for readers may come, and the pages' bytes at the last.
    last: Mutex<(Instant, u64)>,
}

impl Pace {
    pub fn new() -> Self {
        Self {
            rows: 0.into(),
            nanoseconds: 0.into(),
            single_rows: 0.into(),
            last: Mutex::new((Instant::now(), 0)),
        }
    }

    pub fn add(&self, rows: usize, work: Duration) {
        self.rows.fetch_add(rows as u64, Relaxed);
        self.single_rows.fetch_add((rows == 1).into(), Relaxed);
        self.nanoseconds.fetch_add(work.as_nanos() as u64, Relaxed);
    }

    pub fn hurry(&self) {
        self.add(0, MAX_REPLAY);
    }

    pub fn reset(&self) {
        self.rows.store(0, Relaxed);
        self.single_rows.store(0, Relaxed);
        self.nanoseconds.store(0, Relaxed);
    }

    pub fn checkpoint_ended(&self, took: Duration, stored_bytes: u64) {
        *self.last.lock() = (Instant::now() + REST * took, stored_bytes);
    }

    pub fn is_due(&self, log: Position, memory: usize, has_readers: impl FnOnce() -> bool) -> bool {
        let ((rested, stored), rows, now) =
            (*self.last.lock(), self.rows.load(Relaxed), Instant::now());
        let all = if stored <= memory as u64 { stored / 4096 * PAGE_AMONG_ALL } else { u64::MAX };
        let replay = self.nanoseconds.load(Relaxed)
            + log.changes * CHANGE
            + all.min(log.changes * LONE_PAGE);
        let for_readers =
            now >= rested && rows >= UNINDEXED_ROWS || now >= rested + PAUSE && rows > 0;
        Duration::from_nanos(replay) >= MAX_REPLAY
            || log.bytes >= (stored / 2).clamp(LOG_BYTES.0, LOG_BYTES.1)
            || self.single_rows.load(Relaxed) >= SINGLE_ROWS
                && log.bytes >= (stored / 4).max(LOG_OF_SINGLE_ROWS)
            || for_readers && has_readers()
    }
}
