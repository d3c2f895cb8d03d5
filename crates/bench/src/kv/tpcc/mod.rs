//! TPC-C with all five transactions, no think time, and a home warehouse for each thread.
//!
//! Isolation is serializable for every store. One that has transactions uses those, and rolls back a new order
//! with a bad item after its writes. For the others the benchmark locks the warehouses that a transaction
//! touches, and finds the bad item first.

mod consistency;
mod schema;
mod transactions;

use super::{Setup, Store, heats, open_all, race};
use crate::measure::Bench;
use anyhow::{Context, Result};
use parking_lot::Mutex;
pub use schema::{Scale, TABLES};
use transactions::Terminal;

const WAREHOUSES: u32 = 2;

pub fn scale(bench: &Bench<'_>) -> Scale {
    bench.size(Scale { items: 100_000, customers: 3000 }, Scale { items: 2000, customers: 90 })
}

pub fn run(bench: &Bench<'_>) -> Result<()> {
    let stores =
        open_all(bench, Setup { tables: TABLES, memory: 4 << 30, durable: false }, |_| true)?;
    stores.iter().try_for_each(|opened| load(&*opened.store, scale(bench)))?;
    let case = format!("{WAREHOUSES} warehouses");
    heats(&stores).into_iter().try_for_each(|stores| {
        race(bench, stores, &case, "transactions/s", &[1, 2], |at, threads| {
            rate(bench, &*stores[at].store, scale(bench), threads)
        })
    })?;
    stores.iter().try_for_each(|opened| check(opened.name, &*opened.store))
}

pub fn load(store: &dyn Store, scale: Scale) -> Result<()> {
    schema::load(&mut *store.session()?, scale).and_then(|()| store.settle())
}

/// Transactions a second.
pub fn rate(bench: &Bench<'_>, store: &dyn Store, scale: Scale, threads: usize) -> Result<f64> {
    let (homes, locks) =
        (Mutex::new(0..WAREHOUSES), [const { Mutex::new(()) }; WAREHOUSES as usize]);
    bench.throughput(threads, |rng| {
        let home = homes.lock().next().context("too many threads")?;
        let mut terminal = Terminal { session: store.session()?, rng, home, scale, locks: &locks };
        Ok(move || terminal.transact().map(|()| 1))
    })
}

pub fn check(name: &str, store: &dyn Store) -> Result<()> {
    store
        .session()?
        .read(&mut consistency::check)
        .with_context(|| format!("{name} is inconsistent"))
}
