//! YCSB A to F, and plain reads and scans, on records of 8 + 120 bytes that fit in memory.

use super::{Opened, Session, Setup, Store, Txn, heats, open_all, race};
use crate::measure::Bench;
use anyhow::{Result, ensure};
use fastrand::Rng;
use std::hint::black_box;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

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

/// Ranks with Zipf's distribution at 0.99, by the method of Gray et al.
struct Zipf {
    count: f64,
    zeta: f64,
    eta: f64,
}

impl Zipf {
    const THETA: f64 = 0.99;

    fn new(count: u64) -> Self {
        let zeta =
            |count: u64| (1..=count).map(|rank| (rank as f64).powf(-Self::THETA)).sum::<f64>();
        let (zeta, two, count) = (zeta(count), zeta(2), count as f64);
        Self {
            count,
            zeta,
            eta: (1.0 - (2.0 / count).powf(1.0 - Self::THETA)) / (1.0 - two / zeta),
        }
    }

    fn rank(&self, rng: &mut Rng) -> u64 {
        match rng.f64() {
            draw if draw * self.zeta < 1.0 => 0,
            draw if draw * self.zeta < 1.0 + 0.5f64.powf(Self::THETA) => 1,
            draw => (self.count * (self.eta * draw - self.eta + 1.0).powi(100))
                .min(self.count - 1.0) as u64,
        }
    }
}

#[derive(Clone, Copy)]
enum Op {
    Read,
    ReadLatest,
    Scan,
    Update,
    Insert,
    ReadModifyWrite,
}

/// Each workload's reads, their percentage, and its writes.
const WORKLOADS: [(&str, Op, u8, Op); 6] = [
    ("A", Op::Read, 50, Op::Update),
    ("B", Op::Read, 95, Op::Update),
    ("C", Op::Read, 100, Op::Update),
    ("D", Op::ReadLatest, 95, Op::Insert),
    ("E", Op::Scan, 95, Op::Insert),
    ("F", Op::Read, 50, Op::ReadModifyWrite),
];

struct Client<'a> {
    rng: Rng,
    records: u64,
    zipf: Option<&'a Zipf>,
    next_key: &'a AtomicU64,
}

impl Client<'_> {
    fn apply(&mut self, txn: &mut dyn Txn, op: Op) -> Result<()> {
        let rank = self
            .zipf
            .map(|zipf| zipf.rank(&mut self.rng))
            .unwrap_or_else(|| self.rng.u64(..self.records));
        // A prime scatters the popular keys over the table.
        let key = (rank * 2_654_435_761 % self.records).to_be_bytes();
        match op {
            Op::Read => txn.get(0, &key, &mut consume),
            Op::ReadLatest => {
                txn.get(0, &(self.next_key.load(Relaxed) - 1 - rank).to_be_bytes(), &mut consume)
            }
            Op::Scan => scan(txn, &key, self.rng.u64(1..=100)).map(drop),
            Op::Update => txn.put(0, &key, &[self.rng.u8(..); VALUE]),
            Op::Insert => {
                txn.put(0, &self.next_key.fetch_add(1, Relaxed).to_be_bytes(), &[0; VALUE])
            }
            Op::ReadModifyWrite => {
                txn.update(0, &key, &mut |value| value[0] = value[0].wrapping_add(1))
            }
        }
    }

    /// A run of reads, and the write that ends it.
    fn step(
        &mut self,
        session: &mut dyn Session,
        (read, percent, write): (Op, u8, Op),
    ) -> Result<u64> {
        let reads = (0..GROUP).take_while(|_| self.rng.u8(..100) < percent).count() as u64;
        if reads > 0 {
            session.read(&mut |txn| (0..reads).try_for_each(|_| self.apply(txn, read)))?;
        }
        if reads < GROUP {
            session.write(&mut |txn| self.apply(txn, write))?;
        }
        Ok(GROUP.min(reads + 1))
    }
}

fn scan(txn: &mut dyn Txn, from: &[u8], limit: u64) -> Result<u64> {
    let mut seen = 0;
    txn.scan(0, from, &mut |_, value| {
        consume(value);
        seen += 1;
        seen < limit
    })?;
    Ok(seen)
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
    for (name, read, percent, write) in WORKLOADS {
        for (distribution, zipf) in [("uniform", None), ("Zipfian", Some(zipf))] {
            let run = |at: usize, threads| {
                bench.throughput(threads, |rng| {
                    let mut session = stores[at].store.session()?;
                    let mut client = Client { rng, records, zipf, next_key: &next_keys[at] };
                    Ok(move || {
                        (0..8).map(|_| client.step(&mut *session, (read, percent, write))).sum()
                    })
                })
            };
            race(bench, stores, &format!("{name}, {distribution}"), "operations/s", &[2], run)?;
        }
    }
    Ok(())
}
