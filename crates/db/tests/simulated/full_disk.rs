//! A disk that has no more room.

use super::workload::Model;
use super::{open, verify};
use crate::{ErrorKind, Id, IndexKind, Rows, Schema};
use calico_pool::storage::SimDisk;

#[test]
fn a_full_disk_still_opens_deletes_and_drops_and_then_takes_writes_again() {
    for (seed, room) in (0..).zip((20_000..900_000).step_by(37_000)) {
        let (mut disk, sync) = (SimDisk::new(), seed % 2 == 0);
        let mut db = open(&disk, sync).unwrap();
        let ballast = db.table("ballast").unwrap();
        (0..100u8).for_each(|key| ballast.put(&[key], &[key; 20_000]).unwrap());
        let (table, rows) =
            (db.table("t").unwrap(), db.create_collection("c", Schema::new(200)).unwrap());
        db.checkpoint().unwrap();
        let capacity = Some(disk.used_bytes() + room);
        disk.set_capacity(capacity);
        let write = |at: u64| {
            let mut batch = db.batch();
            batch
                .put(&table, &at.to_be_bytes(), &[1; 9000])?
                .add(&rows, Rows::new(&[Id::Int(at)], &[at as f32; 200]))?;
            batch.commit().and_then(|()| if at % 7 == 6 { db.checkpoint() } else { Ok(()) })
        };
        let error = (0..).find_map(|at| write(at).err()).unwrap();
        assert!(error.kind() == ErrorKind::Io && error.to_string().contains("storage"), "{error}");
        let full = Model::of(&db).unwrap();
        assert_eq!(full.tables["t"].len(), full.collections["c"].len());

        if seed % 3 > 0 {
            disk = disk.after_kill();
            disk.set_capacity(Some(disk.used_bytes()));
            db = open(&disk, sync).unwrap();
            assert!(Model::of(&db).unwrap() == full);
        }
        db.table("t").unwrap().delete(&0u64.to_be_bytes()).unwrap();
        db.collection("c").unwrap().delete(&[Id::Int(0)]).unwrap();
        let before = Model::of(&db).unwrap();
        let crashes = super::collect_crashes(&disk, 10);
        db.drop_table("ballast").unwrap();
        disk.before_each_call(|_, _| {});
        let dropped = Model::of(&db).unwrap();
        db.table("t").unwrap().put(b"more", &[2; 100_000]).and_then(|()| db.check()).unwrap();
        verify(&disk.after_power_cut(seed), &[Model::of(&db).unwrap()]).unwrap();
        if sync {
            crashes.lock().iter().for_each(|crashed| {
                drop(verify(crashed, &[before.clone(), dropped.clone()]).unwrap())
            });
        }
    }
}

#[test]
fn refused_writes_deletes_and_openings_never_take_the_room_that_a_drop_needs() {
    let disk = SimDisk::new();
    let db = open(&disk, false).unwrap();
    let table = db.table("t").unwrap();
    table.put(b"large", &[1; 1 << 20]).and_then(|()| db.checkpoint()).unwrap();
    let used = disk.used_bytes();
    disk.set_capacity(Some(used + 200_000));
    assert!(table.put(b"larger", &[1; 300_000]).is_err() && disk.used_bytes() == used);
    disk.set_capacity(Some(used));
    assert!((0..1000).any(|_| table.delete(&[7; 1000]).is_err()));
    drop((table, db));
    for _ in 0..50 {
        assert!(open(&disk, false).unwrap().table("t").unwrap().delete(b"large").is_err());
    }
    let db = open(&disk, false).unwrap();
    db.drop_table("t").and_then(|()| db.table("t")?.put(b"larger", &[1; 300_000])).unwrap();
}

/// Whichever step of the work finds the disk full, even the checkpoint after a swap.
#[test]
fn compacting_or_reindexing_on_a_full_disk_fails_and_stops_nothing() {
    let mut failures = 0;
    for (seed, room) in (0..).zip((0..260_000).step_by(4096)) {
        let disk = SimDisk::new();
        let db = open(&disk, true).unwrap();
        let (ids, table) = (Vec::from_iter((0..100).map(Id::Int)), db.table("t").unwrap());
        let rows = db.create_collection("c", Schema::new(40).with_index(IndexKind::Flat)).unwrap();
        rows.add(Rows::new(&ids, &Vec::from_iter((0..4000).map(|at| (at % 97) as f32)))).unwrap();
        (0..20u8).for_each(|key| table.put(&[key % 15], &[key; 900]).unwrap());
        rows.delete(&ids[..5]).and_then(|_| db.table("other")?.put(b"", b"")).unwrap();
        db.checkpoint().unwrap();

        disk.set_capacity(Some(disk.used_bytes() + room));
        let lists = rows.schema().clone().with_index(IndexKind::Ivf);
        if let Err(error) = if seed % 2 == 0 { db.compact() } else { rows.reindex(lists) } {
            assert!(error.is_passing(), "{error}");
            failures += 1;
        }
        db.drop_table("other").unwrap();
        verify(&disk.after_power_cut(seed), &[Model::of(&db).unwrap()]).unwrap();
        disk.set_capacity(None);
        rows.add(Rows::new(&ids[..1], &[1.0; 40])).and_then(|()| db.compact()).unwrap();
        verify(&disk.after_power_cut(seed), &[Model::of(&db).unwrap()]).unwrap();
    }
    assert!((10..60).contains(&failures), "{failures}");
}

#[test]
fn a_drop_on_a_full_disk_spares_the_files_that_an_unsaved_swap_has_replaced() {
    let disk = SimDisk::new();
    let db = open(&disk, true).unwrap();
    (0..20u8).for_each(|key| db.table("t").unwrap().put(&[key % 15], &[key; 900]).unwrap());
    db.table("other").unwrap().put(b"", b"").and_then(|()| db.checkpoint()).unwrap();
    // The disk fills up once the copy has been swapped in.
    let old = db.engine().unwrap().state.pool.file("table/t").unwrap();
    disk.before_each_call(move |disk, _| {
        if old.name() != "table/t" {
            disk.set_capacity(Some(0));
        }
    });
    db.table("t").unwrap().put(&[0], b"").unwrap();
    assert!(db.compact().unwrap_err().is_passing());
    db.drop_table("other").unwrap();
    verify(&disk.after_kill(), &[Model::of(&db).unwrap()]).unwrap();
}
