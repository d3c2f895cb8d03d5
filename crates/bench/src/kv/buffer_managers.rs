//! The same B+tree on each of the paper's buffer managers, in memory and over shrinking budgets.

use super::calico::Forest;
use super::{Store, tpcc, ycsb};
use crate::measure::Bench;
use crate::rivals::{self, PAGE, Running, System};
use anyhow::Result;

type Started = Running<Box<dyn Store>>;

struct Workload<'a> {
    name: &'static str,
    unit: &'static str,
    tables: usize,
    /// More than it will need.
    memory: usize,
    in_memory: &'a [System],
    threads_from_disk: &'a [usize],
    load: &'a dyn Fn(&dyn Store) -> Result<()>,
    rate: &'a dyn Fn(&dyn Store, usize) -> Result<f64>,
    check: &'a dyn Fn(&str, &dyn Store) -> Result<()>,
}

pub fn ycsb_c(bench: &Bench<'_>) -> Result<()> {
    let records = bench.size(10_000_000, 50_000);
    let workload = Workload {
        name: "C",
        unit: "reads/s",
        tables: 1,
        memory: 220 * records as usize,
        in_memory: &System::RIVALS,
        threads_from_disk: &[1, 8, 64],
        load: &|store| ycsb::load(store, records),
        rate: &|store, threads| ycsb::read_rate(bench, store, records, threads, (16, false)),
        check: &|_, _| Ok(()),
    };
    workload.run(bench)
}

pub fn tpcc(bench: &Bench<'_>) -> Result<()> {
    let scale = tpcc::scale(bench);
    // The kernel would write a mapped file's pages back during the others' turns.
    let in_memory: Vec<_> =
        System::RIVALS.into_iter().filter(|&system| system != System::Mmap).collect();
    let workload = Workload {
        name: "TPC-C",
        unit: "transactions/s",
        tables: tpcc::TABLES,
        memory: bench.size(1 << 30, 128 << 20),
        in_memory: &in_memory,
        threads_from_disk: &[1, 2],
        load: &|store| tpcc::load(store, scale),
        rate: &|store, threads| tpcc::rate(bench, store, scale, threads),
        check: &tpcc::check,
    };
    workload.run(bench)
}

impl Workload<'_> {
    fn run(&self, bench: &Bench<'_>) -> Result<()> {
        if !bench.args.wants_peer("buffer managers") {
            return Ok(());
        }
        let all = self.start(bench, &[&[System::Calico], self.in_memory].concat(), self.memory)?;
        let size = all[0].meter.pages() as usize * PAGE;
        self.race(bench, "in memory", all, &[1, 2])?;
        for share in [2, 4, 10] {
            let all = self.start(bench, &System::EVICTING, (size / share).max(1 << 20))?;
            // Until the pools hold what the workload uses, rather than what was loaded last.
            let threads = self.threads_from_disk[self.threads_from_disk.len() - 1];
            bench.medians(3, all.len(), |at| (self.rate)(&*all[at].job, threads))?;
            self.race(bench, &format!("pool of 1/{share}"), all, self.threads_from_disk)?;
        }
        Ok(())
    }

    fn start(&self, bench: &Bench<'_>, systems: &[System], memory: usize) -> Result<Vec<Started>> {
        let start = |&system| {
            let started = rivals::start(bench, system, memory, &Forest(self.tables))?;
            (self.load)(&*started.job)?;
            // After a checkpoint Calico would journal what it overwrites, which no rival does.
            if self.tables == 1 {
                started.meter.finish_loading()?;
            }
            Ok(started)
        };
        systems.iter().map(start).collect()
    }

    fn race(
        &self,
        bench: &Bench<'_>,
        case: &str,
        all: Vec<Started>,
        threads: &[usize],
    ) -> Result<()> {
        let (names, case): (Vec<_>, _) =
            (all.iter().map(|one| one.name).collect(), format!("{}, {case}", self.name));
        bench.race(&names, &case, self.unit, threads, |at, threads| {
            (self.rate)(&*all[at].job, threads)
        })?;
        all.iter().try_for_each(|one| (self.check)(one.name, &*one.job))
    }
}
