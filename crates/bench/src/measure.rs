//! Timing and reporting.

use crate::Args;
use anyhow::{Context, Result, anyhow};
use serde_json::json;
use std::io::Write;
use std::time::{Duration, Instant};
use tempfile::TempDir;

pub const MIB: f64 = (1 << 20) as f64;

pub struct Bench<'a> {
    pub args: &'a Args,
    pub experiment: String,
}

impl Bench<'_> {
    /// `full`, or `quick` in a quick run.
    pub fn size<T>(&self, full: T, quick: T) -> T {
        if self.args.quick { quick } else { full }
    }

    pub fn scratch(&self) -> Result<TempDir> {
        Ok(TempDir::new_in(&self.args.scratch)?)
    }

    pub fn report(&self, system: &str, case: &str, value: f64, unit: &str) {
        let line = match self.args.json {
            true => json!({"experiment": self.experiment, "system": system, "case": case, "value": value, "unit": unit}).to_string(),
            false => format!("{:<10} {case:<52} {system:<22} {value:>12.*} {unit}", self.experiment, if value < 1000.0 { 3 } else { 0 }),
        };
        if writeln!(std::io::stdout(), "{line}").is_err() {
            std::process::exit(0);
        }
    }

    /// Operations a second over all threads. Each thread repeats the step that `start` gives it,
    /// which returns the operations that it did.
    pub fn throughput<S: FnMut() -> Result<u64>>(
        &self,
        threads: usize,
        start: impl Fn(fastrand::Rng) -> Result<S> + Sync,
    ) -> Result<f64> {
        self.throughput_for(Duration::from_millis(400), threads, start)
    }

    /// The same for a run of this `length`.
    pub fn throughput_for<S: FnMut() -> Result<u64>>(
        &self,
        length: Duration,
        threads: usize,
        start: impl Fn(fastrand::Rng) -> Result<S> + Sync,
    ) -> Result<f64> {
        let (length, ready) =
            (self.size(length, Duration::from_millis(10)), std::sync::Barrier::new(threads));
        let work = || {
            let step = start(fastrand::Rng::new());
            ready.wait();
            let (mut step, mut count, begun) = (step?, 0, Instant::now());
            while begun.elapsed() < length {
                count += step()?;
            }
            Ok((count, begun, Instant::now()))
        };
        let runs = in_parallel(threads, |_| work())?;
        let span = runs
            .iter()
            .map(|run| run.2)
            .max()
            .zip(runs.iter().map(|run| run.1).min())
            .context("no threads")?;
        Ok(runs.iter().map(|run| run.0).sum::<u64>() as f64 / (span.0 - span.1).as_secs_f64())
    }

    /// The median of several runs of each contender. They take turns, so that noise hits all alike.
    pub fn medians(
        &self,
        rounds: usize,
        contenders: usize,
        mut run: impl FnMut(usize) -> Result<f64>,
    ) -> Result<Vec<f64>> {
        let mut samples = vec![Vec::new(); contenders];
        for _ in 0..self.size(rounds, 1) {
            for (contender, samples) in samples.iter_mut().enumerate() {
                samples.push(run(contender)?);
            }
        }
        Ok(samples.into_iter().map(median).collect())
    }

    /// Reports the median rate of each system on each number of threads.
    pub fn race(
        &self,
        systems: &[impl AsRef<str>],
        case: &str,
        unit: &str,
        threads: &[usize],
        mut run: impl FnMut(usize, usize) -> Result<f64>,
    ) -> Result<()> {
        let entrants: Vec<_> = threads
            .iter()
            .flat_map(|&threads| (0..systems.len()).map(move |system| (system, threads)))
            .collect();
        let rates = self
            .medians(self.args.rounds, entrants.len(), |at| run(entrants[at].0, entrants[at].1))?;
        for ((system, threads), rate) in entrants.into_iter().zip(rates) {
            self.report(
                systems[system].as_ref(),
                &format!("{case}, {threads} threads"),
                rate,
                unit,
            );
        }
        Ok(())
    }

    /// As [`medians`](Self::medians), for two that are closer than the noise. The second's figure is the first's median
    /// times the median ratio between neighbouring runs.
    pub fn paired(
        &self,
        rounds: usize,
        mut run: impl FnMut(usize) -> Result<f64>,
    ) -> Result<[f64; 2]> {
        let pair = |_| run(0).and_then(|first| Ok((first, run(1)? / first)));
        let (firsts, ratios) = (0..self.size(rounds, 1)).map(pair).collect::<Result<_>>()?;
        let first = median(firsts);
        Ok([first, first * median(ratios)])
    }
}

pub fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

/// Runs `work` on each of `threads`, with the thread's number.
pub fn in_parallel<T: Send>(
    threads: usize,
    work: impl Fn(usize) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    std::thread::scope(|scope| {
        let work = &work;
        let workers: Vec<_> =
            (0..threads).map(|thread| scope.spawn(move || work(thread))).collect();
        workers
            .into_iter()
            .map(|worker| worker.join().map_err(|_| anyhow!("a worker panicked"))?)
            .collect()
    })
}

pub fn timed<T>(work: impl FnOnce() -> Result<T>) -> Result<(T, f64)> {
    let start = Instant::now();
    Ok((work()?, start.elapsed().as_secs_f64()))
}

/// The most memory that a process has had, in MiB.
pub fn peak_memory(process: u32) -> Option<f64> {
    memory_status(process, "VmHWM:")
}

/// This process's page tables, in MiB.
pub fn page_tables() -> Result<f64> {
    memory_status(std::process::id(), "VmPTE:").context("no /proc")
}

fn memory_status(process: u32, field: &str) -> Option<f64> {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    Some(status.split_once(field)?.1.split_whitespace().next()?.parse::<f64>().ok()? / 1024.0)
}
