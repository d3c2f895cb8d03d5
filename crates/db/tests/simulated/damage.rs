//! Flipped bytes and truncated files give an error or the right answer.

use super::workload::{Allowed, Model, Workload};
use super::{follow, open, scale, verify};
use crate::{Database, ErrorKind, Id, Rows, Schema, Search};
use calico_pool::storage::{Access, Call, SimDisk, Storage};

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
                [".pages", ".pages", ".commits", ".commits", ".journal", ".a", ".b"]
                    [rng.usize(0..7)],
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
        let file = disk.open("1.commits", Access::default()).unwrap();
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
            .contains("1.commits is damaged: the record at byte")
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
        let meta = db.engine().unwrap().state.pool.file("collection/head/harmed").unwrap().id().0;
        let (disk, file) = (disk.after_kill(), format!("{meta}.0.pages"));
        disk.open(&file, Access::default()).unwrap().write_at(b"?", 100).unwrap();

        let db = open(&disk, true).unwrap();
        assert_eq!(db.table("sound").unwrap().get(b"key").unwrap().unwrap(), b"value");
        for outcome in [db.collection("harmed").map(drop), db.check(), db.compact()] {
            assert!(outcome.unwrap_err().to_string().contains(&file));
        }
        // Changes that could not be replayed are kept, for when the page has been restored.
        assert_eq!(db.checkpoint().is_err(), with_log);
        db.drop_collection("harmed").and_then(|()| db.check()).unwrap();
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

/// Tables `a` and `b` and a collection, in files 1, 2 and from 3 on. None of their pages is in memory.
fn accounts() -> (SimDisk, Database) {
    let disk = SimDisk::new();
    let db = open(&disk, true).unwrap();
    for name in ["a", "b"] {
        db.table(name).unwrap().put(b"balance", b"old").unwrap();
    }
    db.create_collection("c", Schema::new(1)).unwrap();
    db.close().unwrap();
    let db = open(&disk, true).unwrap();
    (disk, db)
}

/// A batch that changes `a` before and after `b`.
fn transfer(db: &Database, with_row: bool) -> crate::Result<()> {
    let (a, b, mut batch) = (db.table("a")?, db.table("b")?, db.batch());
    batch.put(&a, b"balance", b"new")?.put(&b, b"balance", b"new")?.put(&a, b"receipt", b"new")?;
    if with_row {
        batch.add(&db.collection("c")?, Rows::new(&[Id::Int(1)], &[1.0]))?;
    }
    batch.commit()
}

fn values(table: crate::Result<crate::Table>) -> crate::Result<Vec<Vec<u8>>> {
    table?.range(.., false).map(|entry| Ok(entry?.1)).collect()
}

#[test]
fn a_batch_that_meets_damage_is_whole_everywhere_else_and_a_drop_ends_the_quarantine() {
    for (with_row, with_snapshot, reopens) in (0..8).map(|n| (n & 1 > 0, n & 2 > 0, n & 4 > 0)) {
        let (mut disk, mut db) = accounts();
        let (file, mut byte) = (disk.open("2.0.pages", Access::default()).unwrap(), [0]);
        file.read_at(&mut byte, 100).and_then(|_| file.write_at(b"?", 100)).unwrap();
        let earlier = with_snapshot.then(|| db.snapshot().unwrap());
        let error = transfer(&db, with_row).unwrap_err();
        assert!(error.kind() == ErrorKind::Damaged && error.to_string().contains("drop the table"));
        if let Some(earlier) = earlier {
            assert_eq!(values(earlier.table("a")).unwrap(), [b"old"]);
        }
        let views = [db.clone(), follow(&disk).unwrap(), open(&disk.after_kill(), true).unwrap()];
        for view in &views {
            assert_eq!(values(view.table("a")).unwrap(), [b"new"; 2]);
            assert_eq!(values(view.snapshot().unwrap().table("a")).unwrap(), [b"new"; 2]);
            assert_eq!(view.collection("c").unwrap().len().unwrap(), usize::from(with_row));
            assert_eq!(values(view.table("b")).unwrap_err().kind(), ErrorKind::Damaged);
        }

        let restored = disk.after_kill();
        restored.open("2.0.pages", Access::default()).unwrap().write_at(&byte, 100).unwrap();
        assert_eq!(values(open(&restored, true).unwrap().table("b")).unwrap(), [b"new"]);

        if reopens {
            disk = disk.after_kill();
            db = open(&disk, true).unwrap();
        }
        assert!(db.table("a").unwrap().put(b"", b"").is_err() && db.checkpoint().is_err());
        db.drop_table("b").unwrap();
        db.table("a").unwrap().put(b"later", b"new").unwrap();
        assert_eq!(values(db.table("a")).unwrap(), [b"new"; 3]);
        verify(&disk.after_power_cut(1), &[Model::of(&db).unwrap()]).unwrap();
    }
}

#[test]
fn nobody_sees_the_part_of_a_batch_that_came_before_a_failed_read() {
    for with_row in [false, true] {
        let (disk, db) = accounts();
        disk.fail_when(|call, name| call == Call::Read && name == "2.0.pages");
        assert_eq!(transfer(&db, with_row).unwrap_err().kind(), ErrorKind::Io);
        for seen in [values(db.table("a")), values(db.snapshot().unwrap().table("a"))] {
            match seen {
                Ok(values) => assert_eq!(values, [b"old"]),
                Err(error) => assert!(error.to_string().contains("simulated failure"), "{error}"),
            }
        }
        assert_eq!(
            values(open(&disk.after_kill(), true).unwrap().table("a")).unwrap(),
            [b"new"; 2]
        );
    }
}
