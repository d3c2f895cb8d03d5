//! Reader processes beside a writer.

use super::workload::{Allowed, Model, Workload};
use super::{follow, open, open_with, scale};
use crate::ErrorKind;
use calico_pool::storage::{Access, Call, SimDisk, Storage};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// An old reader, and now and then a new one, look at the database before every call that changes the disk.
#[test]
fn a_reader_sees_whole_commits_at_any_call_of_the_writer_and_through_its_restarts() {
    for seed in 0..4 * scale() {
        let (disk, allowed) = (SimDisk::new(), Allowed::default());
        let mut work = Workload::new(seed, seed % 2 == 0, allowed.clone());
        work.create(&open(&disk, true).unwrap()).unwrap();
        let (old, mut rng, states) =
            (follow(&disk).unwrap(), fastrand::Rng::with_seed(seed), allowed.clone());
        let (reader, mut held) = (old.clone(), None);
        disk.before_each_call(move |disk, call| {
            if call == Call::Read || rng.u8(..8) > 0 {
                return;
            }
            // A snapshot keeps the reader from some of its moves.
            match rng.u8(..12) {
                0 => held = Some(reader.snapshot().unwrap()),
                1 | 2 => drop(held.take()),
                _ => {}
            }
            let reader = if rng.u8(..6) == 0 { follow(disk).unwrap() } else { reader.clone() };
            // The second takes in a batch whose sync is still to come.
            reader.refresh().and_then(|()| reader.refresh()).unwrap();
            assert!(
                states.0.lock().contains(&Model::of(&reader).unwrap()),
                "seed {seed}, call {}",
                disk.calls()
            );
            // Its checkpoint may have cut through a commit.
            if rng.u8(..4) == 0 {
                reader.check().unwrap();
            }
        });
        for _ in 0..3 {
            let db = open(&disk, seed % 2 == 0).unwrap();
            work.mix(&db, 12).unwrap();
            // Its next opening must recover.
            std::mem::forget(db);
        }
        disk.before_each_call(|_, _| {});
        old.refresh().and_then(|()| old.check()).unwrap();
        assert!(Model::of(&old).unwrap() == work.model);
    }
}

#[test]
fn a_reader_answers_though_the_writer_is_faster() {
    let disk = SimDisk::new();
    let db = open_with(&disk, false, 64).unwrap();
    let (table, reader) = (db.table("t").unwrap(), follow(&disk).unwrap());
    // A snapshot makes it read every file of the log.
    let (_snapshot, written) = (reader.snapshot().unwrap(), table.clone());
    let commit = move |round: u8| table.put(b"k", &[round]).and_then(|()| db.checkpoint()).unwrap();
    (0..3).for_each(&commit);

    let read_log = Arc::new(AtomicBool::new(false));
    let (noted, thread, mut rounds) = (read_log.clone(), std::thread::current().id(), 3..=200);
    disk.fail_when(move |call, name| {
        noted.store(call == Call::Read && name.ends_with(".commits"), SeqCst);
        false
    });
    disk.before_each_call(move |_, _| {
        if std::thread::current().id() == thread && read_log.load(SeqCst) {
            rounds.next().into_iter().for_each(&commit);
        }
    });
    reader.refresh().unwrap();
    let last = written.get(b"k").unwrap().unwrap()[0];
    disk.before_each_call(|_, _| {});
    assert!((3..200).contains(&last), "{last}");
    assert!(reader.table("t").unwrap().get(b"k").unwrap().unwrap()[0] >= 2);
}

#[test]
fn a_reader_keeps_the_pages_that_a_checkpoint_did_not_change() {
    let disk = SimDisk::new();
    let db = open_with(&disk, false, 200).unwrap();
    let table = db.table("t").unwrap();
    (0..80u8).for_each(|key| table.put(&[key], &[key; 1000]).unwrap());
    db.checkpoint().unwrap();
    let reader = follow(&disk).unwrap();
    let reads_for_all = || {
        let before = reader.stats().reads;
        reader.refresh().unwrap();
        assert!(Model::of(&reader).unwrap() == Model::of(&db).unwrap());
        reader.stats().reads - before
    };
    assert!(reads_for_all() >= 20);
    table.put(&[7], &[0; 1000]).and_then(|()| db.checkpoint()).unwrap();
    assert_eq!(reads_for_all(), 1);
}

#[test]
fn an_idle_reader_costs_bounded_room_and_then_starts_afresh() {
    let disk = SimDisk::new();
    let db = open_with(&disk, false, 64).unwrap();
    let table = db.table("t").unwrap();
    (0..200u8).for_each(|key| table.put(&[key], &[0; 1000]).unwrap());
    db.checkpoint().unwrap();
    let reader = follow(&disk).unwrap();
    let (snapshot, live) =
        (reader.snapshot().unwrap().table("t").unwrap(), reader.table("t").unwrap());
    let files = |ending| disk.list().unwrap().iter().filter(|name| name.ends_with(ending)).count();
    let mut most = 0;
    // Each old file of the log counts as at least 256 KiB.
    for round in 1..=1100u32 {
        table.put(&[0], &round.to_le_bytes()).and_then(|()| db.checkpoint()).unwrap();
        most = most.max(files(".commits"));
    }
    assert!((1000..1030).contains(&most) && files(".commits") == 1, "{most}");
    reader.refresh().unwrap();
    assert_eq!(snapshot.get(&[0]).unwrap_err().kind(), ErrorKind::Expired);
    assert_eq!(live.get(&[0]).unwrap().unwrap(), 1100u32.to_le_bytes());
    drop((snapshot, live, reader));
    table.put(&[0], b"").and_then(|()| db.checkpoint()).unwrap();
    assert_eq!((files(".commits"), files(".journal")), (1, 1));
}

#[test]
fn a_refresh_sees_an_acknowledged_commit_whose_seal_is_being_overwritten() {
    let disk = SimDisk::new();
    let db = open(&disk, true).unwrap();
    let table = db.table("t").unwrap();
    let reader = follow(&disk).unwrap();
    table.put(b"k", b"acknowledged").unwrap();
    let end = 4096 + db.stats().log_bytes;
    // The first bytes of the next record's header.
    disk.open("1.commits", Access::default()).unwrap().write_at(&[5], end).unwrap();
    reader.refresh().unwrap();
    assert_eq!(reader.table("t").unwrap().get(b"k").unwrap().unwrap(), b"acknowledged");
}
