//! `tests/format-1` is what a killed writer of format 1 left behind.

use super::script::{Both, check_answers, copy_all, load};
use crate::simulated::{collect_crashes, open, open_with};
use crate::{Database, IdType, IndexKind, Metric, Options, Schema};
use calico_pool::storage::Directory;

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/format-1");

fn schemas() -> [(&'static str, Schema); 5] {
    let named = Schema::new(20).with_id_type(IdType::Str);
    [
        ("graph", Schema::new(20).with_m(6).with_ef_construction(50)),
        ("lists", named.clone().with_index(IndexKind::Ivf).with_metric(Metric::Cosine)),
        ("flat", Schema::new(3).with_index(IndexKind::Flat).with_metric(Metric::InnerProduct)),
        ("wide/with a \u{e9}", Schema::new(1100)),
        ("late", named),
    ]
}

fn history(both: &mut Both) {
    let [graph, lists, flat, wide, late] = &schemas();
    both.add(graph, 0..300, 0);
    both.on_db(Database::compact);
    both.add(graph, 300..400, 0);
    both.add(lists, 0..400, 0);
    both.add(flat, 0..60, 0);
    both.add(wide, 0..5, 0);
    [graph, lists, flat].into_iter().for_each(|collection| both.remove(collection, 40..49));
    both.put("plain", 0..400, 60);
    both.put("plain", 400..402, 9000);
    both.delete("plain", 100..300);
    both.put("emptied", 0..1, 0);
    both.delete("emptied", 0..1);
    both.on_db(Database::checkpoint);

    // These are only in the log, or in pages that the journal undoes.
    both.put("plain", 50..53, 5000);
    both.delete("plain", 0..3);
    both.put("late", 0..3, 10);
    both.add(late, 0..3, 0);
    for collection in [graph, lists, flat] {
        both.add(collection, 10..11, 1);
        both.remove(collection, 20..21);
    }
}

#[test]
fn format_1_opens_whole_and_takes_more() {
    let (mut both, copy) = (Both::default(), tempfile::tempdir().unwrap());
    history(&mut both);
    let (disk, folder) = (load(FOLDER), Directory::open(copy.path()).unwrap());
    copy_all(&disk, &folder);
    drop(folder);
    assert!(copy.path().join("checkpoint.journal").metadata().unwrap().len() > 8192);
    let reader = Database::open(copy.path(), Options::new().read_only(true)).unwrap();
    check_answers(&reader, &both.model, &schemas());
    assert!(
        matches!(&reader.take_warnings()[..], [only] if only.contains("\"lists\" has the lists of format 1"))
    );
    drop(reader);
    let bytes = |folder: &std::path::Path| {
        let read = |entry: std::io::Result<std::fs::DirEntry>| {
            entry.map(|entry| (entry.file_name(), std::fs::read(entry.path()).unwrap()))
        };
        folder
            .read_dir()
            .unwrap()
            .filter(|entry| entry.as_ref().is_ok_and(|entry| entry.file_name() != "calico.lock"))
            .map(read)
            .collect::<Result<std::collections::BTreeMap<_, _>, _>>()
            .unwrap()
    };
    assert!(bytes(copy.path()) == bytes(FOLDER.as_ref()));

    let db = open(&disk, true).unwrap();
    db.check().unwrap();
    assert_eq!(db.collection("graph").unwrap().next_id().unwrap(), 3 * 399 + 1);
    both.db = Some(db.clone());
    both.put("plain", 150..250, 100);
    for collection in &schemas() {
        both.add(collection, 500..530, 0);
        both.remove(collection, 2..3);
    }
    db.check().and_then(|()| db.compact()).and_then(|()| db.check()).unwrap();
    check_answers(&db, &both.model, &schemas());
}

#[test]
fn format_1_is_upgraded_once_and_a_crash_on_the_way_loses_nothing() {
    let (mut both, disk) = (Both::default(), load(FOLDER));
    history(&mut both);
    let crashes = collect_crashes(&disk, 3);
    let db = open_with(&disk, true, 64).unwrap();
    disk.before_each_call(|_, _| {});
    assert!(db.take_warnings().is_empty());
    let crashes = std::mem::take(&mut *crashes.lock());
    assert!(crashes.len() > 20, "{}", crashes.len());
    for crashed in crashes.iter().chain([&disk.after_power_cut(0)]) {
        let db = open_with(crashed, true, 200).unwrap();
        db.check().unwrap();
        check_answers(&db, &both.model, &schemas());
        assert!(!db.stored("lists").current().vectors()[0].index.is_unlisted());
        assert!(db.engine().unwrap().state.pool.file("collection/entries/lists").is_none());
        // Nobody knows whether the kind was named, so it does not change by itself.
        assert!(!db.collection("graph").unwrap().schema().is_automatic());
    }
    let earlier = calico_pool::Options::new().format(u64::from_be_bytes(*b"calico01"));
    let refused = calico_pool::Pool::with_storage(std::sync::Arc::new(disk.after_kill()), earlier);
    assert!(matches!(refused, Err(calico_pool::Error::Foreign { .. })));
}

#[test]
fn every_kind_of_format_1_can_become_every_other() {
    let mut both = Both::default();
    history(&mut both);
    for kind in [IndexKind::Ivf, IndexKind::Hnsw, IndexKind::Flat] {
        let db = open_with(&load(FOLDER), true, 200).unwrap();
        for (name, schema) in schemas() {
            db.collection(name).unwrap().reindex(schema.clone().with_index(kind)).unwrap();
            assert_eq!(db.collection(name).unwrap().schema().index, kind);
            db.check().and_then(|()| db.collection(name)?.reindex(schema)).unwrap();
        }
        db.check().unwrap();
        check_answers(&db, &both.model, &schemas());
    }
}
