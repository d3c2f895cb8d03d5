//! Writing a database beside a model of it, and comparing the two. What [`row`] gives may not change.

use crate::simulated::workload::{Model, row_of};
use crate::{Database, Filter, Id, IdType, Metric, Row, Rows, Schema, Search, json};
use calico_pool::storage::{Directory, SimDisk, Storage, copy_file};
use std::ops::Range;

pub fn row(schema: &Schema, number: u64, version: u64) -> Row {
    // Every fiftieth row has the vector of the one before.
    let seed = 2 * (number - u64::from(number % 50 == 49)) + version + 1;
    let component = |at: u64| {
        let bits = (seed << 16 | at).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        ((bits ^ bits >> 31).wrapping_mul(0x2545_f491_4f6c_dd1d) >> 52) as f32 / 1024.0 - 2.0
    };
    let id = match schema.id_type {
        IdType::Int => Id::Int(3 * number),
        _ => Id::Str(format!("row {number}")),
    };
    let metadata = match number % 4 {
        0 => json!(null),
        1 => json!({"n": number, "odd": true, "tags": ["a", version]}),
        2 => json!({"n": -0.5, "nested": {"x": [null]}, "text": "z\0\u{1f600}"}),
        _ => json!({"n": (1 << 60) + number, "odd": true}),
    };
    let text = (schema.language.filter(|_| !number.is_multiple_of(5))).map(|_| {
        format!(
            "The disks of row{number} are full, \u{6771}\u{4eac} {}",
            "anew ".repeat(version as usize)
        )
    });
    row_of(id, (0..schema.dim as u64).map(component).collect(), metadata, text)
}

/// Makes each change in the model, and in the database if there is one.
#[derive(Default)]
pub struct Both {
    pub db: Option<Database>,
    pub model: Model,
}

impl Both {
    pub fn on_db<T>(&self, call: impl FnOnce(&Database) -> crate::Result<T>) {
        self.db.as_ref().map(call).transpose().unwrap();
    }

    pub fn put(&mut self, table: &str, keys: Range<u64>, len: usize) {
        for number in keys {
            let key = format!("key {number:04}").into_bytes();
            let value: Vec<_> = (number..).map(|byte| (byte % 251) as u8).take(len).collect();
            self.on_db(|db| db.table(table)?.put(&key, &value));
            self.model.tables.entry(table.into()).or_default().insert(key, value);
        }
    }

    pub fn delete(&mut self, table: &str, keys: Range<u64>) {
        for key in keys.map(|number| format!("key {number:04}").into_bytes()) {
            self.on_db(|db| db.table(table)?.delete(&key));
            self.model.tables.get_mut(table).unwrap().remove(&key);
        }
    }

    pub fn add(&mut self, &(name, ref schema): &(&str, Schema), numbers: Range<u64>, version: u64) {
        if !self.model.collections.contains_key(name) {
            self.on_db(|db| db.create_collection(name, schema.clone()));
        }
        for row in numbers.map(|number| row(schema, number, version)) {
            let (ids, metadata) = ([row.id.clone()], [row.metadata.clone()]);
            let texts = [row.text.as_deref()];
            self.on_db(|db| {
                db.collection(name)?
                    .add(Rows::new(&ids, &row.vector).metadata(&metadata).texts(&texts))
            });
            self.model.collections.entry(name.into()).or_default().insert(row.id.clone(), row);
        }
    }

    pub fn remove(&mut self, &(name, ref schema): &(&str, Schema), numbers: Range<u64>) {
        for id in numbers.map(|number| row(schema, number, 0).id) {
            self.model.collections.get_mut(name).unwrap().remove(&id);
            self.on_db(|db| db.collection(name)?.delete(&[id]));
        }
    }
}

pub fn check_answers(db: &Database, model: &Model, schemas: &[(&str, Schema)]) {
    assert!(Model::of(db).unwrap() == *model);
    for &(name, ref schema) in schemas {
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

pub fn copy_all(from: &dyn Storage, to: &dyn Storage) {
    from.list().unwrap().iter().for_each(|name| copy_file(from, to, name, None).unwrap());
    to.sync_names().unwrap();
}

/// Stores what a killed writer would leave, in a folder that has nothing yet.
pub fn store(disk: &SimDisk, folder: &str) {
    let folder = Directory::open(folder).unwrap();
    assert!(folder.list().unwrap().is_empty());
    copy_all(&disk.after_kill(), &folder);
}

pub fn load(folder: &str) -> SimDisk {
    let disk = SimDisk::new();
    copy_all(&Directory::open_beside_writer(folder).unwrap(), &disk);
    disk
}
