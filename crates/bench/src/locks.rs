//! The share of each kind of operation that is spent under a lock which all threads of a database need.
//!
//! One thread works, and another looks every few microseconds which locks are held. By Amdahl's law, a lock that is held
//! for a share `s` lets at most `1 / s` threads work at full speed.

use crate::kv::disk;
use crate::kv::ycsb::VALUE;
use crate::measure::Bench;
use crate::vector::data::generate;
use anyhow::{Context, Result};
use calicodb::{Database, Id, Options, Rows, Schema, Search};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

const DIM: usize = 128;
/// Each look takes the locks' cache lines from the worker, so they are rare.
const BETWEEN_LOOKS: Duration = Duration::from_micros(10);

fn measure(
    bench: &Bench<'_>,
    case: &str,
    db: &Database,
    step: impl Fn(&mut fastrand::Rng) -> calicodb::Result<()> + Sync,
) -> Result<()> {
    db.checkpoint()?;
    let (mut held, mut looks, step) = (BTreeMap::<_, u32>::new(), 0, &step);
    let rate = std::thread::scope(|scope| {
        let worker = scope.spawn(|| {
            bench.throughput_for(Duration::from_secs(1), 1, |mut rng| {
                Ok(move || Ok((0..16).try_for_each(|_| step(&mut rng)).map(|()| 16)?))
            })
        });
        while !worker.is_finished() {
            let next = Instant::now() + BETWEEN_LOOKS;
            let names = db.held_locks();
            for name in names.iter().chain(names.first().map(|_| &"any")) {
                *held.entry(*name).or_default() += 1;
            }
            looks += 1;
            while Instant::now() < next {}
        }
        worker.join().ok().context("the worker panicked")?
    })?;
    bench.report("calicodb", case, 1e6 / rate, "µs");
    held.entry("any").or_default();
    for (name, count) in held {
        bench.report(name, case, 100.0 * f64::from(count) / f64::from(looks), "% under the lock");
    }
    Ok(())
}

pub fn run(bench: &Bench<'_>) -> Result<()> {
    let (folder, records, count) =
        (bench.scratch()?, bench.size(2_000_000, 50_000), bench.size(50_000, 500));
    let db = Database::open(folder.path(), Options::new().memory(1 << 30).sync(false).threads(1))?;
    let (table, rows) = (db.table("bench")?, db.create_collection("bench", Schema::new(DIM))?);
    disk::fill(&db, &table, records)?;
    let ids = Vec::from_iter((0..count).map(Id::Int));
    let vectors = generate(ids.len(), DIM, &mut fastrand::Rng::with_seed(1));
    rows.add(Rows::new(&ids, &vectors))?;
    let key = |rng: &mut fastrand::Rng| rng.u64(..records).to_be_bytes();
    let vector = |rng: &mut fastrand::Rng| &vectors[rng.usize(..ids.len()) * DIM..][..DIM];

    measure(bench, "a search", &db, |rng| rows.search(vector(rng), &Search::new(10)).map(drop))?;
    measure(bench, "a get", &db, |rng| table.get(&key(rng)).map(drop))?;
    measure(bench, "a put", &db, |rng| table.put(&key(rng), &[1; VALUE]))?;
    measure(bench, "a transaction that changes ten keys", &db, |rng| {
        let transaction = db.transaction()?;
        let table = transaction.table("bench")?;
        for key in [(); 10].map(|()| key(rng)) {
            table.put(&key, &table.get(&key)?.unwrap_or_default())?;
        }
        transaction.commit()
    })?;
    measure(bench, "adding a row", &db, |rng| {
        rows.add(Rows::new(&[Id::Int(rng.u64(..1 << 40))], vector(rng)))
    })?;
    db.close()?;

    let db = Database::open(folder.path(), Options::new().memory(bench.size(16 << 20, 1 << 20)))?;
    let table = db.table("bench")?;
    measure(bench, "a get that misses a page", &db, |rng| table.get(&key(rng)).map(drop))
}
