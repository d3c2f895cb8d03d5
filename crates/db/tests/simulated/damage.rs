//! Flipped bytes and truncated files give an error or the right answer.

use super::workload::{Allowed, Model, Workload};
use super::{open, scale};
use crate::{ErrorKind, Id, Schema, Search};
use calico_pool::storage::{Access, SimDisk, Storage};

/// A database that was closed, or one that was killed with a journal and a log to replay.
fn database(seed: u64, killed: bool) -> (SimDisk, Model) {
    let (disk, mut workload) = (SimDisk::new(), Workload::new(seed, true, Allowed::default()));
    let db = open(&disk, true).unwrap();
    workload
        .create(&db)
        .and_then(|()| workload.mix(&db, 30))
        .and_then(|()| db.checkpoint())
        .unwrap();
    (0..10).for_each(|_| workload.commit(&db).unwrap());
    if !killed {
        db.close().unwrap();
    }
    (disk.after_kill(), workload.model)
}

#[test]
fn damage_is_reported_with_its_file_or_does_no_harm() {
    let (mut reported, trials) = (0, 1200 * scale());
    for seed in 0..trials / 200 {
        let ((disk, model), mut rng) =
            (database(seed, seed % 3 > 0), fastrand::Rng::with_seed(seed));
        for _ in 0..200 {
            let (disk, ending) = (
                disk.after_kill(),
                [".pages", ".pages", ".log", ".log", ".journal", ".a", ".b"][rng.usize(0..7)],
            );
            let name = rng
                .choice(
                    disk.list()
                        .unwrap()
                        .into_iter()
                        .filter(|name| name.ends_with(ending))
                        .collect::<Vec<_>>(),
                )
                .unwrap();
            let file = disk.open(&name, Access::default()).unwrap();
            let (offset, mut byte) = (rng.u64(..file.size().unwrap()), [0]);
            file.read_at(&mut byte, offset).unwrap();
            match rng.u8(0..3) {
                0 => file.resize(if rng.bool() { offset } else { offset / 4096 * 4096 }).unwrap(),
                _ => file.write_at(&[byte[0] ^ rng.u8(1..)], offset).unwrap(),
            }
            let outcome = open(&disk, true).and_then(|db| {
                let read = Model::of(&db).inspect(|found| {
                    assert!(*found == model, "{name} at {offset} gave a wrong answer")
                });
                let searched = db.collection("graph")?.search(&[0.5; 60], &Search::new(5));
                let checked = db.check();
                assert!(
                    checked.is_err() || (read.is_ok() && searched.is_ok()),
                    "check missed {name} at {offset}"
                );
                checked
            });
            if let Err(error) = outcome {
                assert!(
                    error.kind() == ErrorKind::Damaged && error.to_string().contains(&name),
                    "{name} at {offset}: {error}"
                );
                reported += 1;
            }
        }
    }
    assert!(reported > trials / 4, "{reported}");
}

#[test]
fn a_torn_tail_is_dropped_but_the_same_damage_before_a_sync_is_an_error() {
    let disk = SimDisk::new();
    let db = open(&disk, false).unwrap();
    let table = db.table("t").unwrap();
    table.put(b"first", &[1; 100]).unwrap();
    table.put(b"second", &[2; 100]).unwrap();
    table.put(b"third", &[3; 100]).unwrap();
    let with_the_second_damaged = || {
        let (disk, mut bytes) = (disk.after_kill(), vec![0; 8192]);
        let file = disk.open("1.log", Access::default()).unwrap();
        file.read_at(&mut bytes, 0).unwrap();
        file.write_at(
            b"?",
            bytes.windows(6).position(|window| window == b"second").unwrap() as u64,
        )
        .unwrap();
        open(&disk, true).and_then(|db| Model::of(&db))
    };
    assert_eq!(
        with_the_second_damaged().unwrap().tables["t"].keys().collect::<Vec<_>>(),
        [b"first"]
    );
    db.writer().unwrap().log.flush().unwrap();
    assert!(
        with_the_second_damaged()
            .unwrap_err()
            .to_string()
            .contains("1.log is damaged: the record at byte")
    );
}

#[test]
fn a_collection_too_damaged_to_open_costs_only_itself() {
    for with_log in [false, true] {
        let disk = SimDisk::new();
        let db = open(&disk, true).unwrap();
        let harmed = db.create_collection("harmed", Schema::new(1)).unwrap();
        db.checkpoint().unwrap();
        if with_log {
            harmed.delete(&[Id::Int(1)]).unwrap();
        }
        db.table("sound").unwrap().put(b"key", b"value").unwrap();
        let meta = db.engine().unwrap().state.pool.file("collection/meta/harmed").unwrap().id().0;
        let (disk, file) = (disk.after_kill(), format!("{meta}.0.pages"));
        disk.open(&file, Access::default()).unwrap().write_at(b"?", 100).unwrap();

        let db = open(&disk, true).unwrap();
        assert_eq!(db.table("sound").unwrap().get(b"key").unwrap().unwrap(), b"value");
        for outcome in [db.collection("harmed").map(drop), db.check(), db.compact()] {
            assert!(outcome.unwrap_err().to_string().contains(&file));
        }
        // Changes that could not be replayed are kept, for when the page has been restored.
        assert_eq!(db.drop_collection("harmed").is_err(), with_log);
        assert_eq!(db.check().is_err(), with_log);
    }
}

#[test]
fn a_logged_write_to_a_damaged_page_costs_only_its_own_table() {
    let disk = SimDisk::new();
    let db = open(&disk, true).unwrap();
    for name in ["harmed", "sound"] {
        db.table(name).unwrap().put(b"old", b"").unwrap();
    }
    db.close().unwrap();
    disk.open("1.0.pages", Access::default()).unwrap().write_at(b"?", 100).unwrap();
    let db = open(&disk, true).unwrap();
    let mut batch = db.batch();
    batch
        .put(&db.table("harmed").unwrap(), b"new", b"")
        .unwrap()
        .put(&db.table("sound").unwrap(), b"new", b"")
        .unwrap();
    assert_eq!(batch.commit().unwrap_err().kind(), ErrorKind::Damaged);
    drop(db);
    for _ in 0..2 {
        let db = open(&disk, true).unwrap();
        assert_eq!(db.table("sound").unwrap().range(.., false).map(Result::unwrap).count(), 2);
        for outcome in [
            db.table("harmed").unwrap().get(b"old").map(drop),
            db.table("sound").unwrap().put(b"", b""),
            db.check(),
        ] {
            assert!(outcome.unwrap_err().to_string().contains("page 0 of simulated/1.0.pages"));
        }
    }
}
