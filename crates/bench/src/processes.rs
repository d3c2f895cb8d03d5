//! What it costs to be a client: beside threads of the holder, and when the holder is killed.

use crate::kv::disk;
use crate::kv::ycsb::VALUE;
use crate::measure::{Bench, median, peak_memory, timed};
use crate::vector::data::generate;
use anyhow::{Context, Result, bail};
use calicodb::{Database, Id, Options, Query, Rows, Schema, Search, json};
use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::Instant;

const DIM: usize = 768;
const MEMORY: usize = 256 << 20;

fn open(path: &Path) -> Result<Database> {
    Ok(Database::open(path, Options::new().memory(MEMORY))?)
}

/// Operations a second, for so many `seconds`.
fn rate(db: &Database, work: &str, seconds: f64) -> Result<f64> {
    let (table, rows, mut rng) =
        (db.table("bench")?, db.collection("bench")?, fastrand::Rng::new());
    let queries = generate(256, DIM, &mut fastrand::Rng::with_seed(2));
    let (begun, mut count, mut queries) = (Instant::now(), 0, queries.chunks(DIM).cycle());
    while begun.elapsed().as_secs_f64() < seconds {
        let (query, key) = (queries.next().context("no queries")?, rng.u64(..).to_be_bytes());
        match work {
            "put" => table.put(&key, &[1; VALUE])?,
            "get" => _ = table.get(&rng.u64(..4_000_000).to_be_bytes())?,
            "search" => _ = rows.search(query, &Search::new(10).ef(20))?,
            "query" => _ = rows.query(&Query::new().vector(query).ef(20))?,
            _ => bail!("there is no work called {work}"),
        }
        count += 1;
    }
    Ok(f64::from(count) / begun.elapsed().as_secs_f64())
}

/// Gives the rate of each work that it is told of.
pub fn work_for_ever(path: &Path) -> Result<()> {
    let db = open(path)?;
    for line in std::io::stdin().lines() {
        let line = line?;
        let (work, seconds) = line.split_once(' ').context("no time is given")?;
        println!("{}", rate(&db, work, seconds.parse()?)?);
    }
    Ok(())
}

struct Worker(Child, BufReader<ChildStdout>);

impl Worker {
    fn start(path: &Path) -> Result<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        let mut child = command
            .arg("--worker")
            .arg(path)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let output = BufReader::new(child.stdout.take().context("no pipe")?);
        let mut worker = Self(child, output);
        rates(std::slice::from_mut(&mut worker), "get", 0.001).map(|_| worker)
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// Their rates together.
fn rates(workers: &mut [Worker], work: &str, seconds: f64) -> Result<f64> {
    for worker in &mut *workers {
        writeln!(worker.0.stdin.as_ref().context("no pipe")?, "{work} {seconds}")?;
    }
    let rate = |worker: &mut Worker| {
        Ok((&mut worker.1).lines().next().context("it has failed")??.parse::<f64>()?)
    };
    workers.iter_mut().map(rate).sum()
}

pub fn run(bench: &Bench<'_>) -> Result<()> {
    let (folder, seconds) = (bench.scratch()?, bench.size(1.0, 0.01));
    let (path, count) = (folder.path(), bench.size(20_000, 300));
    let db = open(path)?;
    let ids = Vec::from_iter((0..count as u64).map(Id::Int));
    let metadata = Vec::from_iter(
        (0..count).map(|n| json!({"source": format!("file {n}"), "page": n, "tags": ["a", "b"]})),
    );
    let (text, vectors) =
        ("some words ".repeat(50), generate(count, DIM, &mut fastrand::Rng::with_seed(1)));
    let texts = vec![Some(&*text); count];
    db.create_collection("bench", Schema::new(DIM))?
        .add(Rows::new(&ids, &vectors).metadata(&metadata).texts(&texts))?;

    let mut clients = (0..3).map(|_| Worker::start(path)).collect::<Result<Vec<_>>>()?;
    for work in ["get", "search", "query"] {
        let [own, client] = bench.paired(bench.args.rounds, |at| match at {
            0 => rate(&db, work, seconds),
            _ => rates(&mut clients[..1], work, seconds),
        })?;
        bench.report("holder", work, 1e6 / own, "µs");
        bench.report("client", work, 1e6 / client - 1e6 / own, "µs more");
    }
    let [threads, processes] = bench.paired(bench.args.rounds, |at| match at {
        0 => Ok(crate::measure::in_parallel(4, |_| rate(&db, "put", seconds))?.iter().sum()),
        _ => std::thread::scope(|scope| {
            let own = scope.spawn(|| rate(&db, "put", seconds));
            Ok(rates(&mut clients, "put", seconds)? + own.join().ok().context("it panicked")??)
        }),
    })?;
    bench.report("four threads", "durable puts", threads, "puts/s");
    bench.report("four processes", "durable puts", processes / threads, "x the threads");

    drop(clients);
    disk::fill(&db, &db.table("bench")?, bench.size(4_000_000, 5000))?;
    db.close()?;
    memory(bench, path, seconds)?;
    takeover(bench, path, seconds)
}

/// The table is twice `memory`.
fn memory(bench: &Bench<'_>, path: &Path, seconds: f64) -> Result<()> {
    let mut workers = (0..4).map(|_| Worker::start(path)).collect::<Result<Vec<_>>>()?;
    for (work, times) in [("get", 5.0), ("query", 1.0), ("put", 1.0)] {
        rates(&mut workers, work, times * seconds)?;
    }
    for (name, worker) in ["holder", "client"].iter().zip(&workers) {
        let peak = peak_memory(worker.0.id()).context("no /proc")?;
        bench.report(name, &format!("one of four workers, with {} MiB", MEMORY >> 20), peak, "MiB");
    }
    Ok(())
}

/// From a kill to the next answer: in a process that only then opens the database, and in a client.
fn takeover(bench: &Bench<'_>, path: &Path, seconds: f64) -> Result<()> {
    let mut samples = [Vec::new(), Vec::new()];
    for turn in 0..2 * bench.size(bench.args.rounds, 1) {
        let mut holder = [Worker::start(path)?];
        let client = (turn % 2 == 1).then(|| open(path)).transpose()?;
        rates(&mut holder, "put", seconds)?;
        let (db, took) = timed(|| {
            holder[0].0.kill()?;
            let db = client.map_or_else(|| open(path), Ok)?;
            Ok(db.table("bench")?.get(b"").map(|_| db)?)
        })?;
        samples[turn % 2].push(took * 1e3);
        db.close()?;
    }
    for (name, samples) in ["new process", "client"].iter().zip(samples) {
        bench.report(name, "from the holder's kill to an answer", median(samples), "ms");
    }
    Ok(())
}
