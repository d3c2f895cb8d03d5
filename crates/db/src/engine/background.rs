//! The writer's background threads.

use super::checkpoint::Wait;
use super::writer::Writer;
use calico_request::Result;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

const TICK: Duration = Duration::from_millis(100);
/// Without `sync`, the log is still synced this often. A job that found no room waits as long.
const SECOND: Duration = Duration::from_secs(1);

/// Starts the threads, which end when the database closes or fails. Each job has its own, since a
/// checkpoint may take much longer than a write should stay unsynced, and building an index longer still.
pub(crate) fn start(writer: &Arc<Writer>, threads: &mut Vec<JoinHandle<()>>) -> Result<()> {
    threads.push(every(writer, TICK, |writer| {
        let due = writer.pace.is_due(writer.log.position(), writer.state.options.memory, || {
            writer.log.has_readers()
        });
        // On a full disk, an attempt would take the room that deleting needs.
        if due {
            writer.check_room().and_then(|()| writer.checkpoint(Wait::ForAll))
        } else {
            Ok(())
        }
    })?);
    threads.push(every(writer, TICK, |writer| {
        if writer.state.catalog.index_due.swap(false, SeqCst) {
            writer.build_due_indexes(false);
        }
        Ok(())
    })?);
    threads.push(every(writer, TICK, Writer::tidy)?);
    threads.push(every(writer, SECOND, Writer::delete_all_expired)?);
    if !writer.state.options.sync {
        threads.push(every(writer, SECOND, Writer::flush)?);
    }
    Ok(())
}

fn every(
    writer: &Arc<Writer>,
    period: Duration,
    job: fn(&Writer) -> Result<()>,
) -> Result<JoinHandle<()>> {
    let writer = writer.clone();
    let run = move || {
        let mut due = Instant::now() + period;
        while !writer.state.closing.load(SeqCst) {
            match due.checked_duration_since(Instant::now()) {
                Some(left) => std::thread::park_timeout(left),
                None => match job(&writer) {
                    Ok(()) => due = Instant::now() + period,
                    // The state remembers the failure, and the next write reports it.
                    Err(_) if writer.state.check_no_failure().is_err() => return,
                    Err(_) => due = Instant::now() + SECOND,
                },
            }
        }
    };
    let thread = std::thread::Builder::new().name("calico-upkeep".into()).spawn(run);
    Ok(thread.map_err(|cause| calico_pool::Error::io("start", "a thread", cause))?)
}
