//! YCSB A to F, and plain reads and scans, on records of 8 + 120 bytes that fit in memory.

pub mod workload;

use super::{Opened, Setup, Store, heats, open_all, race};
use crate::measure::Bench;
use anyhow::{Result, ensure};
use std::hint::black_box;
use std::sync::atomic::AtomicU64;
use workload::{A, B, C, Client, D, E, F, Zipf, scan};

pub const VALUE: usize = 120;
/// Reads that need no writer between them share a transaction, which spares the peers its cost.
const GROUP: u64 = 256;

/// Reads every byte of a value, as a user would.
pub fn consume(value: &[u8]) {
    black_box(
        value
            .as_chunks()
            .0
            .iter()
            .fold(0, |sum: u64, &word| sum.wrapping_add(u64::from_le_bytes(word))),
    );
}

pub fn load(store: &dyn Store, records: u64) -> Result<()> {
    let mut session = store.session()?;
    for first in (0..records).step_by(10_000) {
        session.write(&mut |txn| {
            (first..records.min(first + 10_000))
                .try_for_each(|key| txn.put(0, &key.to_be_bytes(), &[key as u8; VALUE]))
        })?;
    }
    store.settle()
}

/// Uniform reads of present keys, a second: one by one, or `together` through `get_many`.
pub fn read_rate(
    bench: &Bench<'_>,
    store: &dyn Store,
    records: u64,
    threads: usize,
    (group, together): (u64, bool),
) -> Result<f64> {
    bench.throughput(threads, |mut rng| {
        let mut session = store.session()?;
        Ok(move || {
            let (keys, mut found): (Vec<_>, _) =
                ((0..group).map(|_| rng.u64(..records).to_be_bytes()).collect(), 0);
            let mut count = |value: &[u8]| {
                consume(value);
                found += 1;
            };
            session.read(&mut |txn| {
                if together {
                    txn.get_many(0, &keys, &mut count)
                } else {
                    keys.iter().try_for_each(|key| txn.get(0, key, &mut count))
                }
            })?;
            ensure!(found == group, "a key is missing");
            Ok(found)
        })
    })
}

pub fn run(bench: &Bench<'_>) -> Result<()> {
    let records = bench.size(10_000_000, 50_000);
    let stores = open_all(bench, Setup { tables: 1, memory: 4 << 30, durable: false }, |_| true)?;
    for Opened { store, .. } in &stores {
        load(&**store, records)?;
        store.session()?.read(&mut |txn| scan(txn, &[0], records).map(drop))?;
        read_rate(bench, &**store, records, 2, (GROUP, false))?;
    }
    let reads = |together| {
        let stores = &stores;
        move |at: usize, threads| {
            read_rate(bench, &*stores[at].store, records, threads, (GROUP, together))
        }
    };
    race(bench, &stores, "point reads", "reads/s", &[1, 2], reads(false))?;
    race(bench, &stores[..2], "get_many", "reads/s", &[1], reads(true))?;
    for length in [100, 10_000] {
        race(bench, &stores, &format!("scans of {length}"), "records/s", &[1], |at, threads| {
            bench.throughput(threads, |mut rng| {
                let (mut session, mut seen) = (stores[at].store.session()?, 0);
                Ok(move || {
                    session
                        .read(&mut |txn| {
                            scan(txn, &rng.u64(..records).to_be_bytes(), length)
                                .map(|count| seen = count)
                        })
                        .map(|()| seen)
                })
            })
        })?;
    }

    let zipf = Zipf::new(records);
    heats(&stores).into_iter().try_for_each(|stores| workloads(bench, stores, records, &zipf))
}

fn workloads(bench: &Bench<'_>, stores: &[Opened], records: u64, zipf: &Zipf) -> Result<()> {
    let next_keys: Vec<_> = stores.iter().map(|_| AtomicU64::new(records)).collect();
    for (name, mix) in [("A", A), ("B", B), ("C", C), ("D", D), ("E", E), ("F", F)] {
        for (distribution, zipf) in [("uniform", None), ("Zipfian", Some(zipf))] {
            let run = |at: usize, threads| {
                bench.throughput(threads, |rng| {
                    let mut session = stores[at].store.session()?;
                    let mut client = Client { rng, records, zipf, next_key: &next_keys[at] };
                    Ok(move || (0..8).map(|_| client.step(&mut *session, mix)).sum())
                })
            };
            race(bench, stores, &format!("{name}, {distribution}"), "operations/s", &[2], run)?;
        }
    }
    Ok(())
}

/// A and F for long enough that the database pays for its checkpoints, between two runs of the bare tree.
pub fn sustained(bench: &Bench<'_>) -> Result<()> {
    let records = bench.size(10_000_000, 50_000);
    let stores = open_all(bench, Setup { tables: 1, memory: 4 << 30, durable: false }, |name| {
        name.starts_with("calico")
    })?;
    stores.iter().try_for_each(|opened| load(&*opened.store, records))?;
    let (zipf, next_key) = (Zipf::new(records), &AtomicU64::new(records));
    for (case, mix, zipf) in [
        ("A, uniform", A, None),
        ("A, Zipfian", A, Some(&zipf)),
        ("F, uniform", F, None),
        ("F, Zipfian", F, Some(&zipf)),
    ] {
        let rate = |at: usize, seconds| {
            bench.throughput_for(std::time::Duration::from_secs(seconds), 2, |rng| {
                let (mut session, mut client) =
                    (stores[at].store.session()?, Client { rng, records, zipf, next_key });
                Ok(move || (0..8).map(|_| client.step(&mut *session, mix)).sum())
            })
        };
        let (before, database) = (rate(1, 1)?, rate(0, 12)?);
        let tree = (before + stores[0].store.settle().and_then(|()| rate(1, 1))?) / 2.0;
        bench.report("calicodb", case, database, "operations/s");
        bench.report("calicodb", case, database / tree, "x the tree");
    }
    Ok(())
}
