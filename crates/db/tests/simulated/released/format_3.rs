//! `tests/format-3` is what a killed writer of format 3 left behind: all that format 2 could hold, and what is new.

use super::format_2;
use super::script::{Both, copy_all, load, store};
use crate::simulated::open_with;
use crate::{
    Database, Filter, Id, IdType, Options, Query, Row, Schema, SparseVector, VectorSchema, json,
};
use calico_pool::storage::{Directory, SimDisk};
use calico_request::Gathered;
use std::ops::Range;
use std::time::{Duration, SystemTime};

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/format-3");

fn row(number: u32) -> Row {
    let mut row = Row::new(match number % 2 {
        0 => Id::Int(u64::MAX - u64::from(number)),
        _ => Id::Str(format!("{number:08}-0000-4000-8000-00000000000a")),
    });
    let x = number as f32;
    row.set_vector("dense", (!number.is_multiple_of(7)).then(|| vec![x, 1.0, 2.0]));
    row.set_vector("tokens", Some(vec![1.0, x, x, 2.0]));
    row.sparse.insert("terms".into(), SparseVector::new([(number, 1.0), (1000, x + 1.0)]).unwrap());
    row.metadata = json!({"tenant": number % 3, "day": format!("2024-02-{:02}", number % 28 + 1)});
    row.text = Some(format!("parseHeader number{number}"));
    // That is in the year 3000.
    row.expires = number
        .is_multiple_of(5)
        .then(|| SystemTime::UNIX_EPOCH + Duration::from_secs(32_503_680_000));
    row
}

fn add(both: &mut Both, name: &str, numbers: Range<u32>) {
    let mut gathered = Gathered::default();
    numbers.clone().for_each(|number| gathered.push(row(number)));
    both.on_db(|db| gathered.with_rows(|rows| db.collection(name)?.add(rows)));
    let rows = both.model.collections.entry(name.into()).or_default();
    rows.extend(numbers.map(|number| (row(number).id, row(number))));
}

fn history(both: &mut Both) {
    let schema = Schema::without_vectors().with_id_type(IdType::Mixed).with_partition_by("tenant");
    let schema = schema
        .with_vector("dense", VectorSchema::new(3))
        .with_vector("terms", VectorSchema::sparse());
    let schema = schema.with_vector("tokens", VectorSchema::multi(2));
    both.on_db(|db| db.create_collection("first name", schema.clone()));
    both.on_db(|db| db.rename_collection("first name", "tenants", false));
    add(both, "tenants", 0..100);
    format_2::history(both);

    // These are only in the log.
    both.on_db(|db| db.collection("tenants")?.add_vector("unused", VectorSchema::new(1)));
    add(both, "tenants", 90..110);
    both.on_db(|db| db.create_collection("first name", schema));
    both.on_db(|db| db.rename_collection("first name", "small", false));
    add(both, "small", 0..3);
}

#[test]
#[ignore = "writes the files, if they are not there"]
fn write_format_3() {
    let disk = SimDisk::new();
    let mut both = Both { db: Some(open_with(&disk, true, 2000).unwrap()), ..Both::default() };
    history(&mut both);
    // A recovery in little memory leaves changed pages that only the journal undoes.
    let killed = disk.after_kill();
    let _db = open_with(&killed, true, 48).unwrap();
    store(&killed, FOLDER);
}

fn check_all(db: &Database, both: &Both) {
    format_2::check_all(db, both);
    let tenants = db.collection("tenants").unwrap();
    let best = |query: Query<'_>| tenants.query(&query.k(1)).unwrap().remove(0).id;
    let filter = |condition| Filter::new(&condition).unwrap();
    let near = Query::new().named_vector("dense", &[40.1, 1.0, 2.0]);
    assert_eq!(best(near.filter(filter(json!({"tenant": 2})))), row(41).id);
    assert_eq!(
        best(Query::new().sparse("terms", &SparseVector::new([(9, 1.0)]).unwrap())),
        row(9).id
    );
    assert_eq!(best(Query::new().text("header number8")), row(8).id);
    assert_eq!(tenants.count(&filter(json!({"day": {"$lt": "2024-02-02T00:00Z"}}))).unwrap(), 4);
    assert!(tenants.schema().vector("unused").is_some());
}

#[test]
fn format_3_opens_whole_and_takes_more() {
    let (mut both, copy, disk) = (Both::default(), tempfile::tempdir().unwrap(), load(FOLDER));
    history(&mut both);
    copy_all(&disk, &Directory::open(copy.path()).unwrap());
    check_all(&Database::open(copy.path(), Options::new().read_only(true)).unwrap(), &both);

    let db = open_with(&disk, true, 2000).unwrap();
    check_all(&db, &both);
    both.db = Some(db.clone());
    add(&mut both, "small", 2..60);
    db.check().and_then(|()| db.compact()).and_then(|()| db.check()).unwrap();
    check_all(&db, &both);
}
