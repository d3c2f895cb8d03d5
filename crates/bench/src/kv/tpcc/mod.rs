//! TPC-C with all five transactions, no think time, and a home warehouse for each thread.
//!
//! Isolation is serializable for every store: a transaction locks the warehouses that it touches,
//! in order, until it has committed. A new order with a bad item finds out before its first write,
//! so no store needs to roll back.

mod consistency;
mod schema;
mod transactions;

use super::{Opened, Setup, heats, open_all, race};
use crate::measure::Bench;
use anyhow::{Context, Result};
use parking_lot::Mutex;
use schema::Scale;
use transactions::Terminal;

const WAREHOUSES: u32 = 2;

pub fn run(bench: &Bench<'_>) -> Result<()> {
    let scale =
        bench.size(Scale { items: 100_000, customers: 3000 }, Scale { items: 2000, customers: 90 });
    let stores =
        open_all(bench, Setup { tables: schema::TABLES, memory: 4 << 30, durable: false }, |_| {
            true
        })?;
    for Opened { store, .. } in &stores {
        schema::load(&mut *store.session()?, scale)?;
        store.settle()?;
    }
    let case = format!("{WAREHOUSES} warehouses");
    heats(&stores).into_iter().try_for_each(|stores| {
        race(bench, stores, &case, "transactions/s", &[1, 2], |at, threads| {
            run_once(bench, &stores[at], scale, threads)
        })
    })
}

fn run_once(bench: &Bench<'_>, opened: &Opened, scale: Scale, threads: usize) -> Result<f64> {
    let (Opened { name, store, .. }, homes) = (opened, Mutex::new(0..WAREHOUSES));
    let locks = [const { Mutex::new(()) }; WAREHOUSES as usize];
    let rate = bench.throughput(threads, |rng| {
        let home = homes.lock().next().context("too many threads")?;
        let mut terminal = Terminal { session: store.session()?, rng, home, scale, locks: &locks };
        Ok(move || terminal.transact().map(|()| 1))
    })?;
    let consistent = store.session()?.read(&mut consistency::check);
    consistent.with_context(|| format!("{name} is inconsistent")).map(|()| rate)
}
