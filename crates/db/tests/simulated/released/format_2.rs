//! `tests/format-2` is what a killed writer of format 2 left behind.

use super::script::{Both, check_answers, copy_all, load, row, store};
use crate::simulated::{collect_crashes, open_with};
use crate::{Database, Dtype, ErrorKind, IdType, IndexKind, Metric, Options, Query, Schema};
use calico_pool::storage::{Directory, SimDisk};
use parking_lot::Mutex;
use std::ops::ControlFlow;
use std::sync::Arc;

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/format-2");

fn schemas() -> [(&'static str, Schema); 5] {
    let worded =
        Schema::new(20).with_id_type(IdType::Str).with_language("english".parse().unwrap());
    [
        ("graph", Schema::new(40).with_m(6).with_ef_construction(50)),
        ("lists", worded.clone().with_index(IndexKind::Ivf).with_metric(Metric::Cosine)),
        ("halves", Schema::new(24).with_index(IndexKind::Hnsw).with_dtype(Dtype::Float16)),
        ("flat", Schema::new(3).with_index(IndexKind::Flat).with_metric(Metric::InnerProduct)),
        ("late", worded),
    ]
}

pub fn history(both: &mut Both) {
    let [graph, lists, halves, flat, late] = &schemas();
    both.add(graph, 0..300, 0);
    both.add(lists, 0..400, 0);
    both.on_db(|db| db.collection("lists")?.reindex(lists.1.clone()));
    both.on_db(Database::compact);
    both.add(graph, 300..350, 0);
    both.add(lists, 400..450, 0);
    both.add(halves, 0..100, 0);
    both.add(flat, 0..60, 0);
    [graph, lists, halves, flat].into_iter().for_each(|collection| both.remove(collection, 40..49));
    both.put("plain", 0..400, 60);
    both.put("plain", 400..402, 9000);
    both.delete("plain", 100..300);
    both.on_db(Database::checkpoint);

    // These are only in the log.
    both.put("plain", 50..53, 5000);
    both.delete("plain", 0..3);
    both.put("late", 0..3, 10);
    both.add(late, 0..3, 0);
    for collection in [graph, lists, halves, flat] {
        both.add(collection, 11..12, 1);
        both.remove(collection, 20..21);
    }
}

#[test]
#[ignore = "writes the files, if they are not there"]
fn write_format_2() {
    let disk = SimDisk::new();
    let mut both = Both { db: Some(open_with(&disk, true, 2000).unwrap()), ..Both::default() };
    history(&mut both);
    // A recovery in little memory leaves changed pages that only the journal undoes.
    let killed = disk.after_kill();
    let _db = open_with(&killed, true, 48).unwrap();
    store(&killed, FOLDER);
}

pub fn check_all(db: &Database, both: &Both) {
    let schemas = schemas();
    check_answers(db, &both.model, &schemas);
    let lists = db.collection("lists").unwrap();
    let found = |text| lists.query(&Query::new().text(text).k(1000)).unwrap();
    assert_eq!(found("ROW77 missing")[0].id, row(&schemas[1].1, 77, 0).id);
    assert_eq!(found("anew").len(), 1);
    let worded = both.model.collections["lists"].values().filter(|row| row.text.is_some()).count();
    assert_eq!(
        [found("disk").len(), found("\u{6771}\u{4eac}").len(), found("the").len()],
        [worded; 3]
    );
    assert!(db.collection("graph").unwrap().schema().is_automatic());
}

#[test]
fn format_2_opens_whole_and_takes_more() {
    let (mut both, copy, disk) = (Both::default(), tempfile::tempdir().unwrap(), load(FOLDER));
    history(&mut both);
    copy_all(&disk, &Directory::open(copy.path()).unwrap());
    check_all(&Database::open(copy.path(), Options::new().read_only(true)).unwrap(), &both);

    let db = open_with(&disk, true, 2000).unwrap();
    db.check().unwrap();
    assert!(!db.stored("lists").current().vectors()[0].index.is_unlisted());
    check_all(&db, &both);
    both.db = Some(db.clone());
    for collection in &schemas() {
        both.add(collection, 500..530, 0);
        both.remove(collection, 2..3);
    }
    db.check().and_then(|()| db.compact()).and_then(|()| db.check()).unwrap();
    check_all(&db, &both);
}

fn has_format_2(storage: impl calico_pool::storage::Storage + 'static) -> bool {
    let released = calico_pool::Options::new().format(u64::from_be_bytes(*b"calico02"));
    calico_pool::Pool::with_storage(Arc::new(storage), released).is_ok()
}

#[test]
fn a_crash_while_format_2_is_migrated_loses_nothing() {
    let (mut both, disk) = (Both::default(), load(FOLDER));
    history(&mut both);
    let crashes = collect_crashes(&disk, 7);
    let _db = open_with(&disk, true, 64).unwrap();
    disk.before_each_call(|_, _| {});
    let crashes = std::mem::take(&mut *crashes.lock());
    let unmigrated = crashes.iter().filter(|crashed| has_format_2(crashed.after_kill())).count();
    assert!(unmigrated > 5 && !has_format_2(disk.after_kill()), "{unmigrated}");
    for crashed in &crashes {
        let db = open_with(crashed, true, 200).unwrap();
        db.check().unwrap();
        check_all(&db, &both);
    }
}

#[test]
fn a_migration_reports_its_progress_and_can_be_stopped() {
    let (mut both, copy) = (Both::default(), tempfile::tempdir().unwrap());
    history(&mut both);
    copy_all(&load(FOLDER), &Directory::open(copy.path()).unwrap());
    let stop =
        |done, all| if 2 * done > all { ControlFlow::Break(()) } else { ControlFlow::Continue(()) };
    let stopped = Database::open(copy.path(), Options::new().on_upgrade(stop));
    assert_eq!(stopped.unwrap_err().kind(), ErrorKind::Interrupted);
    assert!(has_format_2(Directory::open(copy.path()).unwrap()));

    let reports = Arc::new(Mutex::new(Vec::new()));
    let noted = reports.clone();
    let options = Options::new().on_upgrade(move |done, all| {
        noted.lock().push((done, all));
        ControlFlow::Continue(())
    });
    check_all(&Database::open(copy.path(), options.clone()).unwrap(), &both);
    let first = std::mem::take(&mut *reports.lock());
    assert!(first.is_sorted() && first.last() == Some(&(924, 924)), "{first:?}");
    check_all(&Database::open(copy.path(), options).unwrap(), &both);
    assert_eq!(*reports.lock(), []);
}
