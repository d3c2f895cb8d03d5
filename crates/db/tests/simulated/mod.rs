//! The promises of durability and isolation, on a simulated disk. These tests are compiled into the crate,
//! since they take the place of its background threads. `CALICO_SCALE=30` makes a long run.

mod beginnings;
mod damage;
mod full_disk;
mod histories;
mod lists;
mod partitions;
mod readers;
mod released;
mod workload;

use crate::engine::{Engine, Writer};
use crate::local::Scope;
use crate::remote::{Opening, Share};
use crate::store::StoredCollection;
use crate::{Database, ErrorKind, Id, Options, Result, Rows, Schema};
use calico_pool::IoEngine;
use calico_pool::storage::{Call, SimDisk};
use parking_lot::Mutex;
use std::sync::Arc;
use workload::{Allowed, Model, Workload};

fn scale() -> u64 {
    std::env::var("CALICO_SCALE").map_or(1, |scale| scale.parse().unwrap())
}

/// So few frames that pages are evicted in the middle of most operations.
fn open(disk: &SimDisk, sync: bool) -> Result<Database> {
    open_with(disk, sync, 16)
}

fn open_with(disk: &SimDisk, sync: bool, frames: usize) -> Result<Database> {
    open_as(disk, sync, frames, false)
}

fn follow(disk: &SimDisk) -> Result<Database> {
    open_as(disk, true, 48, true)
}

fn open_as(disk: &SimDisk, sync: bool, frames: usize, read_only: bool) -> Result<Database> {
    let pool =
        calico_pool::Options::new().frames(frames).huge_pages(false).io_engine(IoEngine::Inline);
    static OPTIONS: std::sync::LazyLock<Options> =
        std::sync::LazyLock::new(|| Options::new().threads(1));
    let options = OPTIONS.clone().sync(sync).read_only(read_only);
    let share = Share::without_threads(Arc::new(disk.clone()), &options, pool)?;
    Ok(Database(Opening::of(share).into()))
}

impl Database {
    fn engine(&self) -> Result<&Arc<Engine>> {
        let engine = self.0.link()?.engine().unwrap();
        engine.state.check_open().map(|()| engine)
    }

    fn writer(&self) -> Result<&Arc<Writer>> {
        self.engine()?.writer()
    }

    fn stored(&self, name: &str) -> Arc<StoredCollection> {
        let engine = self.engine().unwrap();
        Scope::new(engine).find_collection(name).unwrap().resolve(engine).unwrap().into_owned()
    }

    fn backup_to(&self, disk: &SimDisk) -> Result<()> {
        let engine = self.engine()?;
        engine.prepare_backup()?;
        crate::engine::backup(&engine.state.storage, &(Arc::new(disk.clone()) as _))
    }
}

fn crash(disk: &SimDisk, rng: &mut fastrand::Rng) -> SimDisk {
    if rng.u8(0..5) == 0 { disk.after_kill() } else { disk.after_power_cut(rng.u64(..)) }
}

/// From now on, gathers what a crash would leave at about one in so many calls that change the disk.
fn collect_crashes(disk: &SimDisk, one_in: u32) -> Arc<Mutex<Vec<SimDisk>>> {
    let (crashes, mut rng) = (Arc::new(Mutex::new(Vec::new())), fastrand::Rng::with_seed(1));
    let gathered = crashes.clone();
    disk.before_each_call(move |disk, call| {
        gathered
            .lock()
            .extend((call != Call::Read && rng.u32(..one_in) == 0).then(|| crash(disk, &mut rng)));
    });
    crashes
}

/// Recovers, and says what is wrong if anything is.
fn verify(disk: &SimDisk, allowed: &[Model]) -> Result<Model, String> {
    let found = open_with(disk, true, 100)
        .and_then(|db| db.check().and_then(|()| Model::of(&db)))
        .map_err(|error| error.to_string())?;
    if allowed.contains(&found) {
        Ok(found)
    } else {
        Err("an acknowledged batch is missing, or a batch is partial".into())
    }
}

/// Crashes, recovers, and crashes again at some of the calls that recovery makes.
fn crash_twice(disk: &SimDisk, allowed: &[Model], rng: &mut fastrand::Rng) -> Result<u64, String> {
    let (crashed, again) = (crash(disk, rng), Arc::new(Mutex::new(Vec::new())));
    let (states, mut inner) = (again.clone(), rng.fork());
    crashed.before_each_call(move |disk, call| {
        states
            .lock()
            .extend((call != Call::Read && inner.u8(0..100) == 0).then(|| crash(disk, &mut inner)));
    });
    let db = open(&crashed, true).map_err(|error| error.to_string())?;
    crashed.before_each_call(|_, _| {});
    // What one recovery has shown, no later crash may take back.
    let shown = Model::of(&db).map_err(|error| error.to_string())?;
    let again = std::mem::take(&mut *again.lock());
    verify(&crashed.after_power_cut(rng.u64(..)), &[shown]).and_then(|found| {
        if allowed.contains(&found) {
            Ok(())
        } else {
            Err("an acknowledged batch is missing, or a batch is partial".into())
        }
    })?;
    again.iter().try_for_each(|disk| verify(disk, allowed).map(drop))?;
    Ok(1 + again.len() as u64)
}

/// Crashes at every call of a workload. Gives the number of crash points, or the first failure.
fn crash_everywhere(disk: &SimDisk, seed: u64, sync: bool) -> Result<u64, String> {
    let (allowed, outcome) = (Allowed::default(), Arc::new(Mutex::new(Ok(0))));
    let (states, tally, mut rng) =
        (allowed.clone(), outcome.clone(), fastrand::Rng::with_seed(seed));
    let mut last = Call::Open;
    disk.before_each_call(move |disk, call| {
        // Between two reads the disk and the promises are the same, so one crash stands for all.
        if std::mem::replace(&mut last, call) == Call::Read && call == Call::Read {
            return;
        }
        let tally = &mut *tally.lock();
        *tally = tally.clone().and_then(|points| {
            let more = crash_twice(disk, &states.0.lock(), &mut rng);
            Ok(points
                + more
                    .map_err(|problem| format!("seed {seed}, call {}: {problem}", disk.calls()))?)
        });
    });
    Workload::new(seed, sync, allowed).run(disk).unwrap();
    outcome.lock().clone()
}

#[test]
fn a_crash_at_any_call_and_again_in_recovery_loses_nothing() {
    let points: u64 = (0..4 * scale())
        .map(|seed| crash_everywhere(&SimDisk::new(), seed, seed % 2 == 0).unwrap())
        .sum();
    println!("{points} crash points");
    assert!(points >= 2000 * scale());
}

#[test]
fn the_crash_test_notices_each_kind_of_sync_missing() {
    for ending in [".commits", ".pages", ".journal", ".a", ".b", "names"] {
        let noticed = (0..20).any(|seed| {
            let disk = SimDisk::new();
            disk.ignore_sync_when(move |call, name| {
                name.ends_with(ending) || (call, ending) == (Call::SyncNames, "names")
            });
            crash_everywhere(&disk, seed, true).is_err()
        });
        assert!(noticed, "{ending}");
    }
}

#[test]
fn a_failure_of_any_one_call_is_reported_and_loses_nothing() {
    for seed in 0..1 + scale() {
        let (whole, sync) = (SimDisk::new(), seed % 2 == 0);
        Workload::new(seed, sync, Allowed::default()).run(&whole).unwrap();
        println!("failing each of {} calls", whole.calls());
        for failing in 1..=whole.calls() {
            let (disk, allowed, mut calls) = (SimDisk::new(), Allowed::default(), 0);
            disk.fail_when(move |_, _| {
                calls += 1;
                calls == failing
            });
            if let Err(error) = Workload::new(seed, sync, allowed.clone()).run(&disk) {
                assert!(
                    error.to_string().contains("simulated failure"),
                    "seed {seed}, call {failing}: {error}"
                );
            }
            let outcome =
                crash_twice(&disk, &allowed.0.lock(), &mut fastrand::Rng::with_seed(failing));
            assert!(outcome.is_ok(), "seed {seed}, call {failing}: {outcome:?}");
        }
    }
}

#[test]
fn a_failed_write_or_sync_stops_writes_and_leaves_the_last_commit() {
    for failing in [Call::Write, Call::Sync] {
        let disk = SimDisk::new();
        let db = open(&disk, true).unwrap();
        let table = db.table("t").unwrap();
        table.put(b"k", b"kept").unwrap();
        disk.fail_when(move |call, _| call == failing);
        assert_eq!(table.put(b"k", b"refused").unwrap_err().kind(), ErrorKind::Io);
        disk.fail_when(|_, _| false);
        assert_eq!(table.put(b"other", b"").unwrap_err().kind(), ErrorKind::Stopped);
        assert_eq!(db.checkpoint().unwrap_err().kind(), ErrorKind::Stopped);
        assert_eq!(table.get(b"k").unwrap().unwrap(), b"kept");
        drop((table, db));
        assert_eq!(
            open(&disk, true).unwrap().table("t").unwrap().get(b"k").unwrap().unwrap(),
            b"kept"
        );
    }
}

/// Such checkpoints keep the log from before the drops, so replay meets later objects of the same names.
#[test]
fn drops_beside_a_commit_that_never_ends_survive_a_crash_at_any_call() {
    let disk = SimDisk::new();
    let db = open(&disk, true).unwrap();
    let _long = db.writer().unwrap().state.order.enter(&[]);
    let (crashes, mut model) = (collect_crashes(&disk, 2), Model::default());
    let mut step = |work: &dyn Fn() -> Result<()>| {
        work().unwrap();
        let before = std::mem::replace(&mut model, Model::of(&db).unwrap());
        for crashed in crashes.lock().drain(..).chain([disk.after_kill()]) {
            verify(&crashed, &[before.clone(), model.clone()]).unwrap();
        }
    };
    for dim in [2, 5, 3] {
        step(&|| db.create_collection("c", Schema::new(dim)).map(drop));
        step(&|| db.collection("c")?.add(Rows::new(&[Id::Int(dim as u64)], &vec![1.0; dim])));
        step(&|| db.table("t").map(drop));
        step(&|| db.table("t")?.put(&[dim as u8], b""));
        step(&|| db.drop_table("t"));
        step(&|| db.drop_collection("c"));
    }
    assert!(db.stats().checkpoints >= 6);
}

/// Replay takes 4 MiB at a time, so here it meets the first row before it knows of the drop.
#[test]
fn a_row_whose_collection_is_dropped_much_later_in_the_log_is_passed_over() {
    let disk = SimDisk::new();
    let db = open(&disk, true).unwrap();
    let _long = db.writer().unwrap().state.order.enter(&[]);
    let add = |dim| {
        let rows = db.create_collection("c", Schema::new(dim)).unwrap();
        rows.add(Rows::new(&[Id::Int(dim as u64)], &vec![1.0; dim])).unwrap();
    };
    add(2);
    db.table("t").unwrap().put(b"long", &vec![0; 4 << 20]).unwrap();
    db.drop_collection("c").unwrap();
    add(5);
    db.drop_table("t").unwrap();
    verify(&disk.after_kill(), &[Model::of(&db).unwrap()]).unwrap();
}

/// Each batch writes one value to the same key of two tables. If the log's order were not the order
/// of applying, recovery would give another value than readers had.
#[test]
fn racing_writers_checkpoints_and_backups_agree_with_recovery() {
    for sync in [true, false] {
        let disk = SimDisk::new();
        let db = open_with(&disk, sync, 64).unwrap();
        let tables = ["a", "b"].map(|name| db.table(name).unwrap());
        db.checkpoint().unwrap();
        let write = |seed: u64| {
            let mut rng = fastrand::Rng::with_seed(seed);
            for _ in 0..100 {
                let (mut batch, key, value) = (
                    db.batch(),
                    [rng.u8(0..40) / [1, 20][seed as usize % 2]],
                    vec![rng.u8(..); rng.usize(0..3000)],
                );
                batch.put(&tables[0], &key, &value).unwrap().put(&tables[1], &key, &value).unwrap();
                batch.commit().unwrap();
            }
        };
        for round in 0..30 * scale() {
            let backup = SimDisk::new();
            let crashed = std::thread::scope(|scope| {
                (0..6).for_each(|writer| drop(scope.spawn(move || write(6 * round + writer))));
                db.checkpoint().unwrap();
                let crashed = disk.after_power_cut(round);
                db.backup_to(&backup).unwrap();
                crashed
            });
            for image in [crashed, backup.after_power_cut(round)] {
                let db = open(&image, true).unwrap();
                db.check().unwrap();
                let model = Model::of(&db).unwrap();
                assert!(model.tables["a"] == model.tables["b"]);
            }
            verify(&disk.after_kill(), &[Model::of(&db).unwrap()]).unwrap();
        }
    }
}
