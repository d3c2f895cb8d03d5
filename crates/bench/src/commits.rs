//! What the log costs over time, how commits share syncs, and what reader processes cost a writer.

use crate::kv::disk;
use crate::kv::ycsb::{self, VALUE};
use crate::measure::{Bench, median};
use crate::vector::data::generate;
use anyhow::{Context, Result, ensure};
use calicodb::{Database, Id, IndexKind, Options, Rows, Schema, Search};
use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

const DIM: usize = 128;

pub fn run(bench: &Bench<'_>) -> Result<()> {
    shared_syncs(bench)?;
    beside_readers(bench)?;
    ycsb::sustained(bench)
}

fn shared_syncs(bench: &Bench<'_>) -> Result<()> {
    let (folder, records) = (bench.scratch()?, bench.size(200_000, 5000));
    let db = &Database::open(folder.path(), Options::new())?;
    let table = &db.table("bench")?;
    disk::fill(db, table, records)?;
    for keys in [1, 10, 50] {
        let (before, batches) = (db.stats().log_syncs, &AtomicU64::new(0));
        let rate = bench.throughput(16, |mut rng| {
            Ok(move || {
                let mut batch = db.batch();
                (0..keys).try_for_each(|_| {
                    batch.put(table, &rng.u64(..records).to_be_bytes(), &[1; VALUE]).map(drop)
                })?;
                batches.fetch_add(1, Relaxed);
                Ok(batch.commit().map(|()| 1)?)
            })
        })?;
        let case = format!("durable batches of {keys} keys, 16 threads");
        bench.report("calicodb", &case, rate, "batches/s");
        bench.report(
            "calicodb",
            &case,
            batches.load(Relaxed) as f64 / (db.stats().log_syncs - before) as f64,
            "batches/sync",
        );
    }
    Ok(())
}

/// One thread writes, in turns alone and beside two readers.
fn beside_readers(bench: &Bench<'_>) -> Result<()> {
    for (case, sync, vectors) in [
        ("durable puts", true, false),
        ("puts without sync", false, false),
        ("durable adds of 100 rows to a graph", true, true),
    ] {
        let (folder, records) = (bench.scratch()?, bench.size(500_000, 5000));
        let db =
            Database::open(folder.path(), Options::new().sync(sync).threads(1).memory(1 << 30))?;
        let (table, rows) = (
            &db.table("bench")?,
            &db.create_collection("bench", Schema::new(DIM).with_index(IndexKind::Hnsw))?,
        );
        disk::fill(&db, table, records)?;
        let add = |count, rng: &mut fastrand::Rng| {
            let ids: Vec<_> = (rows.next_id()?..).take(count).map(Id::Int).collect();
            rows.add(Rows::new(&ids, &generate(count, DIM, rng))).map(|()| count as u64)
        };
        add(if vectors { bench.size(50_000, 500) } else { 1 }, &mut fastrand::Rng::new())?;
        let rate = || {
            db.checkpoint()?;
            bench.throughput_for(Duration::from_secs(2), 1, |mut rng| {
                Ok(move || {
                    Ok(if vectors {
                        add(100, &mut rng)
                    } else {
                        table.put(&rng.u64(..records).to_be_bytes(), &[1; VALUE]).map(|()| 1)
                    }?)
                })
            })
        };
        let ratio = |_| {
            let alone = rate()?;
            let start = |_| {
                Command::new(std::env::current_exe()?).arg("--reader").arg(folder.path()).spawn()
            };
            let readers = (0..2).map(start).collect::<Result<Vec<_>, _>>()?;
            let beside = rate();
            for mut reader in readers {
                ensure!(reader.try_wait()?.is_none(), "a reader has failed");
                reader.kill().and_then(|()| reader.wait())?;
            }
            Ok(beside? / alone)
        };
        let ratios = (0..bench.size(3, 1)).map(ratio).collect::<Result<_>>()?;
        bench.report(
            "calicodb",
            &format!("{case}, beside two readers"),
            median(ratios),
            "x its rate alone",
        );
    }
    Ok(())
}

/// Asks for a key and for a row's neighbours twenty times a second, which keeps it within a second of the writer.
pub fn read_for_ever(path: &Path) -> Result<()> {
    let (db, mut rng) =
        (Database::open(path, Options::new().read_only(true))?, fastrand::Rng::new());
    let (table, rows) = (db.table("bench")?, db.collection("bench")?);
    loop {
        let next = Instant::now() + Duration::from_millis(50);
        table.get(&rng.u64(..5000).to_be_bytes())?.context("a key is missing")?;
        rows.search(&generate(1, DIM, &mut rng), &Search::new(10))?;
        std::thread::sleep(next.saturating_duration_since(Instant::now()));
    }
}
