//! Spreading numbered jobs over threads.
//!
//! The jobs block on the disk, and their callers hold locks. So each call has a pool of threads to itself, and
//! never waits for another call's jobs. It leaves the pool to the next call.

use calico_request::{Error, ErrorKind, Result};
use calico_vector::JobRunner;
use parking_lot::Mutex;
use rayon::{ThreadPool, ThreadPoolBuilder};
use std::ops::{ControlFlow, Range};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

const REPORT_EVERY: Duration = Duration::from_millis(50);
/// Waking a thread is not worth fewer jobs than this.
const JOBS_PER_THREAD: usize = 4;
/// The most pools that are kept between calls.
const IDLE_POOLS: usize = 2;

/// Runs `work`, turning a panic into an error.
pub fn contain<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let text = panic
            .downcast_ref::<String>()
            .map(String::as_str)
            .or(panic.downcast_ref::<&str>().copied());
        Err(Error::new(
            ErrorKind::Internal,
            format!("internal error: {}", text.unwrap_or("a thread panicked")),
        ))
    })
}

/// A database's worker threads.
#[derive(Default)]
pub struct Executor {
    idle: Mutex<Vec<ThreadPool>>,
}

impl Executor {
    /// Runs `job` for each number below `count`, in roughly ascending order, until one fails.
    pub fn for_each(
        &self,
        count: usize,
        threads: usize,
        job: impl Fn(usize) -> Result<()> + Sync,
    ) -> Result<()> {
        self.for_each_watched(count, threads, job, |_| Ok(()))
    }

    /// As [`for_each`](Self::for_each). After each job of its own, the calling thread gives `watch` that job's number.
    pub fn for_each_watched(
        &self,
        count: usize,
        threads: usize,
        job: impl Fn(usize) -> Result<()> + Sync,
        mut watch: impl FnMut(usize) -> Result<()>,
    ) -> Result<()> {
        let (next, failure) = (AtomicUsize::new(0), std::sync::OnceLock::new());
        let work = |after: &mut dyn FnMut(usize) -> Result<()>| {
            let numbers = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
            let outcome = contain(|| {
                numbers
                    .take_while(|&number| number < count && failure.get().is_none())
                    .try_for_each(|number| job(number).and_then(|()| after(number)))
            });
            outcome.map_err(|error| failure.get_or_init(|| error)).ok();
        };
        let helpers = threads.min(count / JOBS_PER_THREAD).saturating_sub(1);
        // If the system has no thread to give, the caller does it all.
        match (helpers > 0).then(|| self.take_pool(threads - 1)).flatten() {
            Some(pool) => {
                beside(&pool, helpers, &|| work(&mut |_| Ok(())), &mut || work(&mut watch));
                let mut idle = self.idle.lock();
                idle.insert(0, pool);
                idle.truncate(IDLE_POOLS);
            }
            None => work(&mut watch),
        }
        failure.into_inner().map_or(Ok(()), Err)
    }

    fn take_pool(&self, threads: usize) -> Option<ThreadPool> {
        let kept =
            self.idle.lock().extract_if(.., |pool| pool.current_num_threads() >= threads).next();
        let builder = ThreadPoolBuilder::new().num_threads(threads);
        kept.or_else(|| builder.thread_name(|_| "calico-worker".into()).build().ok())
    }

    /// Lets the threads end.
    pub fn close(&self) {
        self.idle.lock().clear();
    }
}

/// Runs `own` on this thread, and `help` on so many threads of `pool`.
fn beside(pool: &ThreadPool, helpers: usize, help: &(dyn Fn() + Sync), own: &mut dyn FnMut()) {
    if rayon::current_thread_index().is_none() {
        return pool.in_place_scope(|scope| {
            (0..helpers).for_each(|_| scope.spawn(|_| help()));
            own();
        });
    }
    // A thread of the user's own rayon pool would run that pool's jobs while it waited, under our caller's locks.
    std::thread::scope(|scope| {
        let wait = || beside(pool, helpers, help, &mut || {});
        let _ = std::thread::Builder::new().spawn_scoped(scope, wait);
        own();
    });
}

/// Is told what share of the work is done, and may stop it.
pub type Progress<'a> = &'a mut dyn FnMut(f32) -> ControlFlow<()>;

/// Runs `work` on another thread, and passes its progress on: at the start, and now and then. So the
/// user's code runs under none of its locks, and may call the database.
pub fn watched<T: Send>(
    progress: Progress<'_>,
    work: impl FnOnce(Progress<'_>) -> Result<T> + Send,
) -> Result<T> {
    let (share, stopped) = (&AtomicU32::new(0), &AtomicBool::new(progress(0.0).is_break()));
    let (running, ended) = channel::<()>();
    std::thread::scope(|scope| {
        let worker = std::thread::Builder::new().spawn_scoped(scope, move || {
            let _running = running;
            work(&mut |done| {
                share.fetch_max(done.to_bits(), Relaxed);
                if stopped.load(Relaxed) {
                    ControlFlow::Break(())
                } else {
                    ControlFlow::Continue(())
                }
            })
        });
        let worker = worker.map_err(|cause| calico_pool::Error::io("start", "a thread", cause))?;
        while ended.recv_timeout(REPORT_EVERY) == Err(RecvTimeoutError::Timeout)
            && !stopped.load(Relaxed)
        {
            stopped.store(progress(f32::from_bits(share.load(Relaxed))).is_break(), Relaxed);
        }
        contain(|| worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    })
}

/// Threads for a long job in several parts, with one watcher of its progress.
pub struct Workers<'a> {
    executor: &'a Executor,
    threads: usize,
    /// Is told the share that is done, and may stop the work with an error.
    watch: Box<dyn FnMut(f32) -> Result<()> + 'a>,
    /// The shares of the parts to come are of this stretch of the whole.
    stretch: Range<f32>,
    /// Why the work stopped, while that passes through code that knows only the pool's errors.
    failure: Option<Error>,
}

impl<'a> Workers<'a> {
    pub fn new(
        executor: &'a Executor,
        threads: usize,
        watch: impl FnMut(f32) -> Result<()> + 'a,
    ) -> Self {
        Self { executor, threads, watch: Box::new(watch), stretch: 0.0..1.0, failure: None }
    }

    /// The parts to come are this `stretch` of the whole job.
    pub fn within(&mut self, stretch: Range<f32>) {
        self.stretch = stretch;
    }

    /// Leaves them what comes after this share of the stretch.
    pub fn begin_at(&mut self, share: f32) {
        self.stretch.start += (self.stretch.end - self.stretch.start) * share;
    }

    /// Reports the share of the stretch that is done, and gives an error if the job is to stop.
    pub fn report(&mut self, done: f32) -> Result<()> {
        (self.watch)(self.stretch.start + (self.stretch.end - self.stretch.start) * done)
    }

    /// As [`Executor::for_each`]. The jobs are this `share` of all.
    pub fn for_each(
        &mut self,
        share: Range<f32>,
        count: usize,
        job: &(dyn Fn(usize) -> Result<()> + Sync),
    ) -> Result<()> {
        self.executor.for_each_watched(count, self.threads, job, |number| {
            let done = share.start + (share.end - share.start) * number as f32 / count as f32;
            self.report(done)
        })
    }

    /// Lends these workers to `work`.
    pub fn directing<T>(
        &mut self,
        work: impl FnOnce(&mut dyn JobRunner) -> calico_pool::Result<T>,
    ) -> Result<T> {
        work(self).map_err(|error| self.failure.take().unwrap_or(error.into()))
    }
}

impl JobRunner for Workers<'_> {
    fn run(
        &mut self,
        share: Range<f32>,
        count: usize,
        job: &(dyn Fn(usize) -> calico_pool::Result<()> + Sync),
    ) -> calico_pool::Result<()> {
        let outcome = self.for_each(share, count, &|number| Ok(job(number)?));
        outcome.map_err(|error| calico_pool::Error::Invalid(self.failure.insert(error).to_string()))
    }

    fn threads(&self) -> usize {
        self.threads
    }
}
