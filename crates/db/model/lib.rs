//! The real sequencer under shuttle's scheduler, driven as the engine drives it, over a table of two keys.
//! `CALICO_SCALE=100` makes a long run.
#![cfg(test)]

#[allow(dead_code, unused_imports, reason = "some of it is only for the rest of the database")]
#[path = "../src/order/mod.rs"]
mod order;

use order::{Activity, Claim, Sequencer, Sight, Ticket, Weight};
use shuttle::scheduler::{PctScheduler, RandomScheduler};
use shuttle::sync::Mutex;
use shuttle::sync::atomic::{AtomicU64, Ordering::SeqCst};
use shuttle::thread::spawn;
use shuttle::{Config, Runner};
use std::sync::Arc;

fn explore(scenario: fn()) {
    let runs = 5000 * std::env::var("CALICO_SCALE").map_or(1, |scale| scale.parse().unwrap());
    let config = || {
        let mut config = Config::new();
        config.silence_warnings = true;
        config
    };
    Runner::new(RandomScheduler::new_from_seed(1, runs), config()).run(scenario);
    Runner::new(PctScheduler::new_from_seed(2, 4, runs), config()).run(scenario);
}

type Writes = Vec<(usize, u64)>;

#[derive(Default)]
struct Table {
    order: Sequencer,
    activity: Activity,
    values: [AtomicU64; 2],
    /// For each key, the commits that replaced a value, and those values.
    versions: [Mutex<Vec<(u64, u64)>>; 2],
    log: Mutex<Vec<Writes>>,
}

fn claim(reads: &[usize], writes: &Writes) -> [Claim; 1] {
    let mut claim = Claim::new(0);
    reads.iter().for_each(|&key| claim.reads.add(&[key as u8]));
    writes.iter().for_each(|&(key, _)| claim.writes.add(&[key as u8]));
    [claim]
}

impl Table {
    fn commit(&self, claimed: Option<Ticket<'_>>, writes: Writes, weight: Weight, sync: bool) {
        let ticket = match claimed {
            None if !sync => {
                let ticket = self.order.enter_and_start(&claim(&[], &writes), weight);
                self.log.lock().unwrap().push(writes.clone());
                ticket
            }
            claimed => {
                let mut ticket =
                    claimed.unwrap_or_else(|| self.order.enter_after_logged(&claim(&[], &writes)));
                self.log.lock().unwrap().push(writes.clone());
                ticket.mark_logged();
                ticket.start(weight);
                ticket
            }
        };
        let disturbs = weight != Weight::Single || ticket.keeps_for.is_some();
        disturbs.then(|| self.activity.begin());
        for (key, value) in writes {
            if ticket.keeps_for.is_some() {
                let old = self.values[key].load(SeqCst);
                self.versions[key].lock().unwrap().push((ticket.number, old));
            }
            self.values[key].store(value, SeqCst);
        }
        drop(ticket);
        disturbs.then(|| self.activity.end());
    }

    fn version(&self, sight: &Sight, key: usize) -> Option<u64> {
        self.versions[key]
            .lock()
            .unwrap()
            .iter()
            .find(|(commit, _)| !sight.sees(*commit))
            .map(|&(_, old)| old)
    }

    fn read(&self, sight: &Sight, key: usize) -> u64 {
        let stored = self.values[key].load(SeqCst);
        self.version(sight, key).unwrap_or(stored)
    }

    fn snapshot(&self) -> [u64; 2] {
        let sight = self.order.open(None);
        let both = [0, 1].map(|key| self.read(&sight, key));
        self.order.close(&sight);
        both
    }

    fn get(&self, key: usize) -> u64 {
        self.activity
            .undisturbed(|| self.values[key].load(SeqCst))
            .unwrap_or_else(|| self.snapshot()[key])
    }

    /// Runs a transaction that reads both keys, until it commits.
    fn transact(&self, decide: impl Fn([u64; 2]) -> Writes) {
        loop {
            let sight = self.order.open(None);
            let writes = decide([0, 1].map(|key| self.read(&sight, key)));
            let ticket = self.order.enter_in_turn(&claim(&[0, 1], &writes));
            let valid = [0, 1].iter().all(|&key| self.version(&sight, key).is_none());
            self.order.close(&sight);
            if valid {
                return self.commit(Some(ticket), writes, Weight::Single, true);
            }
        }
    }

    fn check_log(&self) {
        let mut replayed = [0; 2];
        self.log.lock().unwrap().iter().flatten().for_each(|&(key, value)| replayed[key] = value);
        assert_eq!(replayed, self.snapshot());
    }
}

fn together(jobs: &[fn(&Table)]) -> Arc<Table> {
    let table = Arc::new(Table::default());
    let threads: Vec<_> = jobs
        .iter()
        .map(|&job| (job, table.clone()))
        .map(|(job, table)| spawn(move || job(&table)))
        .collect();
    threads.into_iter().for_each(|thread| thread.join().unwrap());
    table.check_log();
    table
}

#[test]
fn no_snapshot_sees_part_of_a_batch_and_the_log_has_the_order_of_applying() {
    explore(|| {
        together(&[
            |table| table.commit(None, vec![(0, 1), (1, 1)], Weight::Small, false),
            |table| table.commit(None, vec![(1, 2), (0, 2)], Weight::Small, true),
            |table| table.commit(None, vec![(0, 3), (1, 3)], Weight::Long, true),
            |table| (0..2).map(|_| table.snapshot()).for_each(|[a, b]| assert_eq!(a, b)),
            |table| {
                let _pause = table.order.pause(Some(0));
                assert_eq!(table.values[0].load(SeqCst), table.values[1].load(SeqCst));
            },
            |table| drop(table.order.pause(None)),
        ]);
    });
}

#[test]
fn what_one_read_has_seen_no_later_read_misses() {
    explore(|| {
        together(&[
            |table| {
                table.commit(None, vec![(0, 1), (1, 1)], Weight::Small, false);
                table.commit(None, vec![(1, 2)], Weight::Single, false);
            },
            |table| assert!([table.get(0), table.get(1), table.snapshot()[1]].is_sorted()),
            |table| _ = table.snapshot(),
        ]);
    });
}

#[test]
fn transactions_that_each_write_what_the_other_reads_take_turns() {
    explore(|| {
        let table = together(&[
            |table| table.transact(|[a, b]| vec![(0, a + b + 1)]),
            |table| table.transact(|[a, b]| vec![(1, a + b + 1)]),
        ]);
        assert!(matches!(table.snapshot(), [1, 2] | [2, 1]));
    });
}
