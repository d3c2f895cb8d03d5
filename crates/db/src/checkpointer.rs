//! The background thread that bounds the log's size and the time that recovery takes.
//!
//! Bytes alone say little about recovery: a graph insert replays a hundred times more slowly than a
//! put. So the time spent applying changes is counted too.

use crate::engine::Engine;
use crate::error::Result;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

const MAX_LOG_BYTES: u64 = 64 << 20;
const MAX_REPLAY: Duration = Duration::from_secs(4);
/// Without `sync`, the log is still synced this often.
const FLUSH_EVERY: Duration = Duration::from_secs(1);
const TICK: Duration = Duration::from_millis(100);

/// An estimate of how long the log since the last checkpoint would take to replay.
#[derive(Default)]
pub(crate) struct Pace(AtomicU64);

impl Pace {
    pub fn add(&self, work: Duration) {
        self.0.fetch_add(work.as_nanos() as u64, Relaxed);
    }

    pub fn reset(&self) {
        self.0.store(0, Relaxed);
    }

    fn is_due(&self) -> bool {
        Duration::from_nanos(self.0.load(Relaxed)) >= MAX_REPLAY
    }
}

/// Starts the threads, which end when the engine closes or fails. Each job has its own, since a
/// checkpoint may take much longer than a write should stay unsynced, and building an index longer still.
pub(crate) fn start(engine: &Arc<Engine>) -> Result<Vec<JoinHandle<()>>> {
    let mut threads = vec![every(engine, TICK, |engine| {
        let due = engine.state.pace.is_due() || engine.log.position().1 >= MAX_LOG_BYTES;
        let held = due.then(|| engine.checkpoints.try_lock()).flatten();
        held.map_or(Ok(()), |held| engine.checkpoint_if_changed(&held))
    })?];
    threads.push(every(engine, TICK, |engine| {
        if engine.state.index_due.swap(false, SeqCst) {
            engine.build_due_indexes(false);
        }
        Ok(())
    })?);
    if !engine.options.sync {
        threads.push(every(engine, FLUSH_EVERY, |engine| {
            engine.state.critical(|| engine.log.flush())
        })?);
    }
    Ok(threads)
}

fn every(
    engine: &Arc<Engine>,
    period: Duration,
    job: fn(&Engine) -> Result<()>,
) -> Result<JoinHandle<()>> {
    let engine = engine.clone();
    let run = move || {
        let mut due = Instant::now() + period;
        while !engine.state.closing.load(SeqCst) {
            match due.checked_duration_since(Instant::now()) {
                Some(left) => std::thread::park_timeout(left),
                // The engine remembers the failure, and the next write reports it.
                None if job(&engine).is_err() => return,
                None => due = Instant::now() + period,
            }
        }
    };
    let thread = std::thread::Builder::new().name("calico-keeper".into()).spawn(run);
    Ok(thread.map_err(|cause| calico_pool::Error::io("start", "a thread", cause))?)
}
