//! Partitioning a collection that has rows. The log does not tell of it.

use super::workload::Model;
use super::{collect_crashes, open_with, verify};
use crate::{Id, Rows, Schema, VectorSchema, json};
use calico_pool::storage::SimDisk;

#[test]
fn a_crash_while_a_collection_is_partitioned_loses_nothing() {
    let disk = SimDisk::new();
    let db = open_with(&disk, true, 100).unwrap();
    let rows = db.create_collection("c", Schema::new(1)).unwrap();
    let (ids, floats) =
        (Vec::from_iter((0..300).map(Id::Int)), Vec::from_iter((0..300).map(|n| n as f32)));
    let metadata = Vec::from_iter((0..300).map(|n| json!({"tenant": n % 7})));
    rows.add(Rows::new(&ids, &floats).metadata(&metadata)).unwrap();
    let (model, crashes) = ([Model::of(&db).unwrap()], collect_crashes(&disk, 2));

    rows.add_vector("before", VectorSchema::new(1)).unwrap();
    rows.partition_by("tenant").unwrap();
    let returned = disk.after_kill();
    rows.add_vector("after", VectorSchema::new(1)).unwrap();
    disk.before_each_call(|_, _| {});

    let reopened = open_with(&returned, true, 100).unwrap();
    assert_eq!(reopened.collection("c").unwrap().schema().partition_by.as_deref(), Some("tenant"));
    let crashes = std::mem::take(&mut *crashes.lock());
    assert!(crashes.len() > 10);
    for crashed in &crashes {
        verify(crashed, &model).unwrap();
    }
}
