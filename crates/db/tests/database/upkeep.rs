//! Long work on one table or collection, beside the use of others.

use crate::{fresh, ids, options, vectors};
use calicodb::{Change, Database, IndexKind, Result, Rows, Schema, Search};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::channel;
use std::time::Duration;

/// Only a test that has failed waits this long.
const FOR_EVER: Duration = Duration::from_secs(60);

/// Runs `quick` while `long` is stuck in the closure that it is given, and each of `waiting` may wait for that.
fn while_stuck(
    long: impl FnOnce(&(dyn Fn() + Sync)) + Send,
    waiting: &[&(dyn Fn() -> Result<()> + Sync)],
    quick: impl FnOnce() + Send,
) {
    let ((stuck, is_stuck), (done, is_done)) = (channel(), channel());
    let gate = std::sync::Mutex::new(());
    std::thread::scope(|scope| {
        let closed = gate.lock().unwrap();
        scope.spawn(|| long(&|| drop((stuck.send(()), gate.lock()))));
        is_stuck.recv().unwrap();
        for work in waiting {
            scope.spawn(|| work().unwrap());
        }
        std::thread::sleep(Duration::from_millis(200));
        scope.spawn(move || {
            quick();
            done.send(())
        });
        let outcome = is_done.recv_timeout(FOR_EVER);
        drop(closed);
        outcome.unwrap();
    });
}

fn load(db: &Database, name: &str, kind: IndexKind) {
    let rows = db.create_collection(name, Schema::new(4).with_index(kind)).unwrap();
    rows.add(Rows::new(&ids(0..10_000), &vectors(10_000, 4, 1))).unwrap();
}

#[test]
fn work_that_waits_for_a_long_commit_holds_up_no_other_object() {
    let (_directory, db) = fresh();
    let (busy, other) = (db.table("busy").unwrap(), db.table("other").unwrap());
    load(&db, "c", IndexKind::Flat);
    let rows = db.collection("c").unwrap();
    let long = |stick: &(dyn Fn() + Sync)| {
        let decide = |_: Option<&[u8]>| {
            stick();
            Change::Put(vec![1])
        };
        busy.update(b"k", decide).unwrap();
    };
    let reindex = || rows.reindex(rows.schema().clone().with_index(IndexKind::Ivf));
    while_stuck(long, &[&|| db.check(), &|| db.compact(), &|| db.checkpoint(), &reindex], || {
        other.put(b"k", b"v").unwrap();
        rows.delete(&ids(0..10)).unwrap();
        load(&db, "new", IndexKind::Ivf);
        db.drop_table("other").unwrap();
    });
    db.check().unwrap();
}

#[test]
fn an_iterator_keeps_only_what_it_can_see() {
    for over_rows in [false, true] {
        let (_directory, db) = fresh();
        let (table, data) = (db.table("t").unwrap(), vectors(200, 256, 1));
        (0..10u8).for_each(|key| table.put(&[key], b"old").unwrap());
        let rows = db.create_collection("c", Schema::new(256).with_index(IndexKind::Flat)).unwrap();
        rows.add(Rows::new(&ids(0..200), &data)).unwrap();
        let (mut entries, mut old_rows) = (table.range(.., false), rows.rows());
        entries.next().unwrap().unwrap();
        if over_rows {
            old_rows.next().unwrap().unwrap();
        }
        for round in 0..100 {
            table.put(&[9], &[round as u8]).unwrap();
            rows.delete(&ids(200 * round..200 * round + 200)).unwrap();
            rows.add(Rows::new(&ids(200 * round + 200..200 * round + 400), &data)).unwrap();
        }
        // The deleted rows take 20 MB.
        let is_pruned = (0..600).any(|_| {
            std::thread::sleep(Duration::from_millis(100));
            db.stats().snapshot_bytes < 3 << 20
        });
        let stats = db.stats();
        assert!(is_pruned && (1..stats.stored_bytes).contains(&stats.snapshot_bytes), "{stats:?}");
        assert!(entries.map(|entry| entry.unwrap().1).eq([b"old"; 9]));
        if over_rows {
            assert!(old_rows.flat_map(|row| row.unwrap().vector).eq(data[256..].iter().copied()));
        }
    }
}

#[test]
fn a_search_is_never_short_while_nearer_rows_come_and_go() {
    for kind in [IndexKind::Flat, IndexKind::Hnsw, IndexKind::Ivf] {
        let (_directory, db) = fresh();
        let count = if kind == IndexKind::Flat { 100_000 } else { 5000 };
        let rows = db.create_collection("c", Schema::new(8).with_index(kind)).unwrap();
        rows.add(Rows::new(&ids(0..count), &vectors(count as usize, 8, 1))).unwrap();
        // Their slots are the first that a scan comes to.
        rows.delete(&ids(0..100)).unwrap();
        let near = Vec::from_iter(vectors(20, 8, 2).iter().map(|value| value / 100.0));
        let done = AtomicBool::new(false);
        let shortest = std::thread::scope(|scope| {
            scope.spawn(|| {
                while !done.load(SeqCst) {
                    rows.add(Rows::new(&ids(0..20), &near).threads(1)).unwrap();
                    rows.delete(&ids(0..20)).unwrap();
                }
            });
            let search = |_| rows.search(&[0.0; 8], &Search::new(10)).map_or(0, |hits| hits.len());
            let shortest = (0..300).map(search).min();
            done.store(true, SeqCst);
            shortest
        });
        assert_eq!(shortest, Some(10), "{kind}");
    }
}

#[test]
fn a_reader_whose_long_calls_overlap_reaches_the_next_checkpoint() {
    let (directory, db) = fresh();
    load(&db, "c", IndexKind::Flat);
    db.checkpoint().unwrap();
    let reader = Database::open(directory.path(), options().read_only(true)).unwrap();
    let (rows, done, queries) =
        (reader.collection("c").unwrap(), AtomicBool::new(false), vectors(4000, 4, 2));
    std::thread::scope(|scope| {
        for thread in 0..3 {
            let (rows, done, queries) = (&rows, &done, &queries);
            scope.spawn(move || {
                std::thread::sleep(Duration::from_millis(130 * thread));
                // Each call is drawn out, and then stopped.
                let linger = |_| {
                    std::thread::sleep(Duration::from_millis(300));
                    std::ops::ControlFlow::Break(())
                };
                while !done.load(SeqCst) {
                    let _ = rows.search_many_with_progress(
                        queries,
                        &Search::new(100).threads(1),
                        linger,
                    );
                }
            });
        }
        std::thread::sleep(Duration::from_millis(500));
        db.collection("c").unwrap().delete(&ids(0..10)).and_then(|_| db.checkpoint()).unwrap();
        let has_moved = (0..300).any(|_| {
            std::thread::sleep(Duration::from_millis(100));
            rows.len().unwrap() == 9990 && reader.stats().snapshot_bytes == 0
        });
        done.store(true, SeqCst);
        assert!(has_moved);
    });
}
