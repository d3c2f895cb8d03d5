//! After `compact`, no file holds what was deleted or overwritten before it.

use crate::{files, fresh, ids, options, vectors};
use calicodb::{Database, IndexKind, Rows, Schema, json};
use std::path::Path;

const DIM: usize = 16;

/// The secrets that any file in `directory` holds.
fn remnants(directory: &Path) -> Vec<&'static str> {
    let vector = bytemuck::cast_slice(&vectors(1000, DIM, 1)[500 * DIM..][..DIM]).to_vec();
    let words =
        ["meta500x", "text500x", "value500x", "overwritten", "small-secret", "dropped-name"];
    let secrets =
        words.map(|word| (word, word.as_bytes())).into_iter().chain([("vector", &vector[..])]);
    // Wine lists a removed file for as long as a reader has it open. The background may remove a file meanwhile.
    let contents: Vec<_> = (directory.read_dir().unwrap().map(Result::unwrap))
        .filter(|entry| !entry.file_name().to_string_lossy().starts_with("calico.removed."))
        .filter_map(|entry| std::fs::read(entry.path()).ok())
        .collect();
    let is_left =
        |secret: &[u8]| contents.iter().any(|file| memchr::memmem::find(file, secret).is_some());
    secrets.filter(|(_, secret)| is_left(secret)).map(|(name, _)| name).collect()
}

fn fill(db: &Database, kind: IndexKind) {
    let rows = db.create_collection("c", Schema::new(DIM).with_index(kind)).unwrap();
    let metadata = Vec::from_iter((0..1000).map(|n| json!({"mail": format!("meta{n}x")})));
    let texts = Vec::from_iter((0..1000).map(|n| format!("a text{n}x")));
    let texts = Vec::from_iter(texts.iter().map(|text| Some(&text[..])));
    rows.add(Rows::new(&ids(0..1000), &vectors(1000, DIM, 1)).metadata(&metadata).texts(&texts))
        .unwrap();
    let (table, changed) = (db.table("t").unwrap(), db.table("changed").unwrap());
    for n in 0..1000u32 {
        table.put(&n.to_be_bytes(), format!("value{n}x").as_bytes()).unwrap();
    }
    changed.put(b"k", b"a long value that will be overwritten").unwrap();
    db.table("small").unwrap().put(b"token", b"small-secret").unwrap();
    db.table("z-dropped-name").unwrap();
    db.compact().and_then(|()| db.checkpoint()).unwrap();
}

fn delete(db: &Database) {
    db.collection("c").unwrap().delete(&ids(500..501)).unwrap();
    db.table("t").unwrap().delete(&500u32.to_be_bytes()).unwrap();
    db.table("changed").unwrap().put(b"k", b"short").unwrap();
    db.table("small").unwrap().delete(b"token").unwrap();
    db.drop_table("z-dropped-name").unwrap();
}

#[test]
fn nothing_is_left_in_the_database_or_its_backup_though_it_was_reopened_and_has_an_idle_reader() {
    for (kind, reopens) in
        [(IndexKind::Flat, false), (IndexKind::Hnsw, true), (IndexKind::Ivf, true)]
    {
        let ((directory, mut db), copy) = (fresh(), tempfile::tempdir().unwrap());
        fill(&db, kind);
        assert_eq!(remnants(directory.path()).len(), 7);
        let reader = Database::open(directory.path(), options().read_only(true)).unwrap();
        delete(&db);
        if reopens {
            db.close().unwrap();
            db = Database::open(directory.path(), options()).unwrap();
        }
        db.compact().and_then(|()| db.backup(copy.path())).unwrap();
        assert_eq!((remnants(directory.path()), remnants(copy.path())), (vec![], vec![]));
        assert_eq!(reader.collection("c").unwrap().rows().map(Result::unwrap).count(), 999);
    }
}

#[test]
fn what_a_snapshot_can_see_stays_until_it_ends() {
    for in_reader in [false, true] {
        let (directory, db) = fresh();
        fill(&db, IndexKind::Flat);
        let viewer = Database::open(directory.path(), options().read_only(in_reader)).unwrap();
        let snapshot = viewer.snapshot().unwrap();
        // This one stays open, and needs much that is no secret.
        let other = db.table("other").unwrap();
        let put_all = |byte| (0..100u8).for_each(|key| other.put(&[key], &[byte; 600]).unwrap());
        put_all(1);
        let mut entries = other.range(.., false);
        entries.next().unwrap().unwrap();
        put_all(2);
        delete(&db);
        db.compact().unwrap();
        let row = snapshot.collection("c").unwrap().get(&ids(500..501)[0]).unwrap().unwrap();
        assert_eq!(row.text.unwrap(), "a text500x");
        drop(snapshot);
        let is_erased = (0..600).any(|_| {
            std::thread::sleep(std::time::Duration::from_millis(100));
            remnants(directory.path()).is_empty()
        });
        assert!(is_erased, "{:?}", remnants(directory.path()));
    }
}

#[test]
fn with_nothing_deleted_since_the_last_nothing_is_rewritten() {
    let (directory, db) = fresh();
    fill(&db, IndexKind::Ivf);
    delete(&db);
    db.compact().and_then(|()| db.close()).unwrap();
    let db = Database::open(directory.path(), options()).unwrap();
    db.table("small").unwrap().put(b"new", b"").unwrap();
    let before = files(directory.path());
    db.compact().unwrap();
    assert!(files(directory.path()) == before);
}

#[test]
fn the_key_of_a_delete_that_found_nothing_is_erased_too() {
    let (directory, db) = fresh();
    db.table("t").unwrap().put(b"k", b"").and_then(|()| db.checkpoint()).unwrap();
    db.table("t").unwrap().delete(b"small-secret").and_then(|_| db.compact()).unwrap();
    assert_eq!(remnants(directory.path()), [""; 0]);
}

#[test]
fn the_next_writer_erases_what_was_left_for_a_reader() {
    let (directory, db) = fresh();
    fill(&db, IndexKind::Flat);
    let reader = Database::open(directory.path(), options().read_only(true)).unwrap();
    let snapshot = reader.snapshot().unwrap();
    delete(&db);
    db.compact().and_then(|()| db.close()).unwrap();
    drop(snapshot);
    assert!(!remnants(directory.path()).is_empty());
    Database::open(directory.path(), options()).unwrap().close().unwrap();
    assert_eq!(remnants(directory.path()), [""; 0]);
}
