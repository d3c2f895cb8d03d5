//! `tests/format-1` is what a killed writer of format 1 left behind. Every later release must open it.
//!
//! Neither those files nor [`history`] may change. A new format gets a folder of its own.

use super::open;
use super::workload::Model;
use crate::{
    Database, Filter, Id, IdType, IndexKind, Metric, Options, Row, Rows, Schema, Search, json,
};
use calico_pool::storage::{Directory, SimDisk, Storage, copy_file};
use std::ops::Range;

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

fn row(schema: &Schema, number: u64, version: u64) -> Row {
    // Every fiftieth row has the vector of the one before.
    let seed = 2 * (number - u64::from(number % 50 == 49)) + version + 1;
    let component = |at: u64| {
        let bits = (seed << 16 | at).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        ((bits ^ bits >> 31).wrapping_mul(0x2545_f491_4f6c_dd1d) >> 52) as f32 / 1024.0 - 2.0
    };
    let id = match schema.id_type {
        IdType::Int => Id::Int(3 * number),
        IdType::Str => Id::Str(format!("row {number}")),
    };
    let metadata = match number % 4 {
        0 => json!(null),
        1 => json!({"n": number, "odd": true, "tags": ["a", version]}),
        2 => json!({"n": -0.5, "nested": {"x": [null]}, "text": "z\0\u{1f600}"}),
        _ => json!({"n": (1 << 60) + number, "odd": true}),
    };
    Row { id, vector: (0..schema.dim as u64).map(component).collect(), metadata, text: None }
}

/// Makes each change in the model, and in the database if there is one.
#[derive(Default)]
struct Both {
    db: Option<Database>,
    model: Model,
}

impl Both {
    fn on_db<T>(&self, call: impl FnOnce(&Database) -> crate::Result<T>) {
        self.db.as_ref().map(call).transpose().unwrap();
    }

    fn put(&mut self, table: &str, keys: Range<u64>, len: usize) {
        for number in keys {
            let key = format!("key {number:04}").into_bytes();
            let value: Vec<_> = (number..).map(|byte| (byte % 251) as u8).take(len).collect();
            self.on_db(|db| db.table(table)?.put(&key, &value));
            self.model.tables.entry(table.into()).or_default().insert(key, value);
        }
    }

    fn delete(&mut self, table: &str, keys: Range<u64>) {
        for key in keys.map(|number| format!("key {number:04}").into_bytes()) {
            self.on_db(|db| db.table(table)?.delete(&key));
            self.model.tables.get_mut(table).unwrap().remove(&key);
        }
    }

    fn add(&mut self, &(name, ref schema): &(&str, Schema), numbers: Range<u64>, version: u64) {
        if !self.model.collections.contains_key(name) {
            self.on_db(|db| db.create_collection(name, schema.clone()));
        }
        for row in numbers.map(|number| row(schema, number, version)) {
            let (ids, metadata) = ([row.id.clone()], [row.metadata.clone()]);
            self.on_db(|db| {
                db.collection(name)?.add(Rows::new(&ids, &row.vector).metadata(&metadata))
            });
            self.model.collections.entry(name.into()).or_default().insert(row.id.clone(), row);
        }
    }

    fn remove(&mut self, &(name, ref schema): &(&str, Schema), numbers: Range<u64>) {
        for id in numbers.map(|number| row(schema, number, 0).id) {
            self.model.collections.get_mut(name).unwrap().remove(&id);
            self.on_db(|db| db.collection(name)?.delete(&[id]));
        }
    }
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
#[ignore = "writes the files, if they are not there"]
fn write_format_1() {
    let (disk, folder) = (SimDisk::new(), Directory::open(FOLDER).unwrap());
    assert!(folder.list().unwrap().is_empty());
    let mut both = Both { db: Some(super::open_with(&disk, true, 48).unwrap()), ..Both::default() };
    history(&mut both);
    let killed = disk.after_kill();
    killed.list().unwrap().iter().for_each(|name| copy_file(&killed, &folder, name, None).unwrap());
}

fn check_answers(db: &Database, model: &Model) {
    assert!(Model::of(db).unwrap() == *model);
    for &(name, ref schema) in &schemas() {
        let (collection, rows) = (db.collection(name).unwrap(), &model.collections[name]);
        assert_eq!((collection.schema(), collection.len().unwrap()), (schema, rows.len()));
        let query = row(schema, 1, 0).vector;
        type Holds = fn(&Row) -> bool;
        let conditions: [(_, Holds); 4] = [
            (json!({"odd": true}), |row| row.metadata["odd"] == true),
            (json!({"n": {"$lt": 0}}), |row| row.metadata["n"] == -0.5),
            (json!({"n": (1u64 << 60) + 3}), |row| row.metadata["n"] == (1u64 << 60) + 3),
            (json!({"tags": "a"}), |row| row.metadata["tags"][0] == "a"),
        ];
        for (condition, holds) in conditions {
            let search = Search::new(1000).filter(Filter::new(&condition).unwrap());
            let mut found: Vec<_> =
                collection.search(&query, &search).unwrap().into_iter().map(|hit| hit.id).collect();
            found.sort();
            assert!(
                found.iter().eq(rows.values().filter(|row| holds(row)).map(|row| &row.id)),
                "{name} {condition}"
            );
        }
        // So little effort that the index is used, and not a scan.
        let nearest =
            |row: &Row| collection.search(&row.vector, &Search::new(1).ef(12)).unwrap().remove(0);
        let dot =
            |a: &Row, b: &Row| a.vector.iter().zip(&b.vector).map(|(a, b)| a * b).sum::<f32>();
        let least = |row: &Row| match schema.metric {
            Metric::InnerProduct => {
                rows.values().map(|other| 1.0 - dot(row, other)).fold(f32::MAX, f32::min)
            }
            _ => 0.0,
        };
        let right =
            rows.values().filter(|row| (nearest(row).distance - least(row)).abs() < 1e-4).count();
        assert!(right * 100 >= rows.len() * 95, "{name}: {right} of {}", rows.len());
    }
}

#[test]
fn format_1_opens_whole_and_takes_more() {
    let (mut both, copy) = (Both::default(), tempfile::tempdir().unwrap());
    history(&mut both);
    let (disk, folder) = (on_simulated_disk(), Directory::open(copy.path()).unwrap());
    disk.list().unwrap().iter().for_each(|name| copy_file(&disk, &folder, name, None).unwrap());
    drop(folder);
    assert!(copy.path().join("checkpoint.journal").metadata().unwrap().len() > 8192);
    let reader = Database::open(copy.path(), Options::new().read_only(true)).unwrap();
    check_answers(&reader, &both.model);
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
    check_answers(&db, &both.model);
}

fn on_simulated_disk() -> SimDisk {
    let (files, disk) = (Directory::open_read_only(FOLDER).unwrap(), SimDisk::new());
    files.list().unwrap().iter().for_each(|name| copy_file(&files, &disk, name, None).unwrap());
    disk.sync_names().unwrap();
    disk
}

#[test]
fn format_1_is_upgraded_once_and_a_crash_on_the_way_loses_nothing() {
    let (mut both, disk) = (Both::default(), on_simulated_disk());
    history(&mut both);
    let crashes = super::collect_crashes(&disk, 3);
    let db = super::open_with(&disk, true, 64).unwrap();
    disk.before_each_call(|_, _| {});
    assert!(db.take_warnings().is_empty());
    let crashes = std::mem::take(&mut *crashes.lock());
    assert!(crashes.len() > 20, "{}", crashes.len());
    for crashed in crashes.iter().chain([&disk.after_power_cut(0)]) {
        let db = super::open_with(crashed, true, 200).unwrap();
        db.check().unwrap();
        check_answers(&db, &both.model);
        assert!(!db.collection("lists").unwrap().object.current().index.is_unlisted());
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
        let db = super::open_with(&on_simulated_disk(), true, 200).unwrap();
        for (name, schema) in schemas() {
            db.collection(name).unwrap().reindex(schema.clone().with_index(kind)).unwrap();
            assert_eq!(db.collection(name).unwrap().schema().index, kind);
            db.check().and_then(|()| db.collection(name)?.reindex(schema)).unwrap();
        }
        db.check().unwrap();
        check_answers(&db, &both.model);
    }
}
