//! What crash safety costs: commits, reads, checkpoints and recovery. Imports are in `vector`.

use crate::kv::ycsb::{self, VALUE};
use crate::kv::{Setup, disk, open_all, race};
use crate::measure::{Bench, timed};
use crate::vector::data::generate;
use anyhow::{Context, Result};
use calicodb::{Database, Id, Options, Rows, Schema};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

const DIM: usize = 128;

pub fn run(bench: &Bench<'_>) -> Result<()> {
    commits(bench)?;
    reads(bench)?;

    pauses(bench)?;
    recovery(bench)
}

fn commits(bench: &Bench<'_>) -> Result<()> {
    let records = bench.size(1_000_000, 10_000);
    let stores = open_all(bench, Setup { tables: 1, memory: 1 << 30, durable: true }, |name| {
        ["calicodb", "lmdb", "redb"].contains(&name)
    })?;
    stores.iter().try_for_each(|opened| ycsb::load(&*opened.store, records))?;
    race(bench, &stores, "durable puts", "puts/s", &[1, 16], |at, threads| {
        bench.throughput(threads, |mut rng| {
            let mut session = stores[at].store.session()?;
            Ok(move || {
                session
                    .write_one(&mut |txn| {
                        txn.put(0, &rng.u64(..records).to_be_bytes(), &[rng.u8(..); VALUE])
                    })
                    .map(|()| 1)
            })
        })
    })
}

/// The whole database beside the bare tree, which has no log.
fn reads(bench: &Bench<'_>) -> Result<()> {
    let records = bench.size(10_000_000, 50_000);
    let stores = open_all(bench, Setup { tables: 1, memory: 4 << 30, durable: true }, |name| {
        name.starts_with("calico")
    })?;
    for opened in &stores {
        bench.report(
            opened.name,
            "load in key order",
            timed(|| ycsb::load(&*opened.store, records))?.1,
            "s",
        );
    }
    let rates = bench
        .paired(15, |at| ycsb::read_rate(bench, &*stores[at].store, records, 1, (256, false)))?;
    stores.iter().zip(rates).for_each(|(opened, rate)| {
        bench.report(opened.name, "point reads, 1 threads", rate, "reads/s")
    });
    Ok(())
}

/// The longest that a put takes while checkpoints run back to back, with all defaults but `sync`.
fn pauses(bench: &Bench<'_>) -> Result<()> {
    for (records, fit) in
        [(bench.size(1_000_000, 10_000), "fits"), (bench.size(5_000_000, 20_000), "does not fit")]
    {
        let folder = bench.scratch()?;
        let db = Database::open(folder.path(), Options::new().sync(false))?;
        let table = db.table("bench")?;
        disk::fill(&db, &table, records)?;
        let longest = std::thread::scope(|scope| {
            let checkpoints = scope.spawn(|| {
                (0..5).try_for_each(|_| {
                    std::thread::sleep(Duration::from_millis(bench.size(500, 10)));
                    db.checkpoint()
                })
            });
            let (mut rng, mut longest) = (fastrand::Rng::new(), Duration::ZERO);
            while !checkpoints.is_finished() {
                let start = Instant::now();
                table.put(&rng.u64(..records).to_be_bytes(), &[rng.u8(..); VALUE])?;
                longest = longest.max(start.elapsed());
            }
            checkpoints.join().ok().context("the checkpoints panicked")??;
            anyhow::Ok(longest)
        })?;
        bench.report(
            "calicodb",
            &format!("table {fit}, longest put"),
            1e3 * longest.as_secs_f64(),
            "ms",
        );
        bench.report(
            "calicodb",
            &format!("table {fit}, longest cut"),
            1e3 * db.stats().longest_checkpoint_pause.as_secs_f64(),
            "ms",
        );
    }
    Ok(())
}

/// Adds vectors if the database has a collection, and otherwise rewrites random keys.
pub fn write_for_ever(path: &Path) -> Result<()> {
    let (db, mut rng) = (Database::open(path, Options::new())?, fastrand::Rng::new());
    if let Ok(collection) = db.collection("bench") {
        loop {
            add_vectors(&collection, 1000, &mut rng)?;
        }
    }
    let table = db.table("bench")?;
    let last = table.range(.., true).next().context("the table is empty")??.0;
    let records = u64::from_be_bytes(last[..].try_into()?);
    loop {
        let mut batch = db.batch();
        (0..1000).try_for_each(|_| {
            batch.put(&table, &rng.u64(..records).to_be_bytes(), &[rng.u8(..); VALUE]).map(drop)
        })?;
        batch.commit()?;
    }
}

fn add_vectors(
    collection: &calicodb::Collection,
    count: usize,
    rng: &mut fastrand::Rng,
) -> Result<()> {
    let ids: Vec<_> = (collection.next_id()?..).take(count).map(Id::Int).collect();
    Ok(collection.add(Rows::new(&ids, &generate(count, DIM, rng)))?)
}

/// Kills a writer at several moments of the checkpoint cycle, and reports the slowest opening.
fn recovery(bench: &Bench<'_>) -> Result<()> {
    for (case, records) in [
        ("a table that fits", bench.size(1_500_000, 10_000)),
        ("a table that does not", bench.size(5_000_000, 20_000)),
        ("a graph", 0),
    ] {
        let folder = bench.scratch()?;
        let db = Database::open(folder.path(), Options::new())?;
        match records {
            0 => add_vectors(
                &db.create_collection(
                    "bench",
                    Schema::new(DIM).with_index(calicodb::IndexKind::Hnsw),
                )?,
                bench.size(200_000, 1000),
                &mut fastrand::Rng::new(),
            )?,
            _ => disk::fill(&db, &db.table("bench")?, records)?,
        }
        db.close()?;
        drop(db);
        let mut slowest = 0f64;
        for &milliseconds in bench.size(&[2500, 4000, 5500, 7000][..], &[200]) {
            let mut victim = Command::new(std::env::current_exe()?)
                .arg("--victim")
                .arg(folder.path())
                .spawn()?;
            std::thread::sleep(Duration::from_millis(milliseconds));
            victim.kill().and_then(|()| victim.wait())?;
            slowest = slowest.max(timed(|| Ok(Database::open(folder.path(), Options::new())?))?.1);
        }
        bench.report("calicodb", &format!("recovery of {case}, slowest"), slowest, "s");
    }
    Ok(())
}
