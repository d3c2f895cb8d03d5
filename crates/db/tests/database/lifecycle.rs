use crate::{files, fresh, ids, options, vectors};
use calicodb::{Database, ErrorKind, Rows, Schema, Search};

#[test]
fn openings_share_one_writer_and_readers_change_nothing() {
    let (directory, db) = fresh();
    let table = db.table("t").unwrap();
    table.put(b"k", b"v").unwrap();
    let (second, reader) = [options(), options().read_only(true)]
        .map(|options| Database::open(directory.path(), options).unwrap())
        .into();
    second.table("t").unwrap().put(b"other", b"").and_then(|()| second.close()).unwrap();
    assert!(
        table.get(b"other").unwrap().is_some()
            && reader.table("t").unwrap().get(b"other").unwrap().is_some()
    );
    assert_eq!(second.table("t").unwrap_err().kind(), ErrorKind::Closed);
    assert_eq!(
        Database::open(directory.path(), options().memory(9 << 20)).unwrap_err().kind(),
        ErrorKind::Invalid
    );
    db.close().unwrap();
    assert_eq!(
        (table.get(b"k").unwrap_err().kind(), table.put(b"k", b"").unwrap_err().kind()),
        (ErrorKind::Closed, ErrorKind::Closed)
    );

    let before = files(directory.path());
    for reader in
        [(); 2].map(|()| Database::open(directory.path(), options().read_only(true)).unwrap())
    {
        assert_eq!(reader.table("t").unwrap().get(b"k").unwrap().unwrap(), b"v");
        assert_eq!(
            reader.table("t").unwrap().put(b"k", b"").unwrap_err().kind(),
            ErrorKind::ReadOnly
        );
        assert_eq!(
            (reader.table("new").unwrap_err().kind(), reader.compact().unwrap_err().kind()),
            (ErrorKind::NotFound, ErrorKind::ReadOnly)
        );
        reader.check().unwrap();
    }
    assert!(files(directory.path()) == before);
}

#[test]
fn a_name_is_just_a_name() {
    let (outer, _) = fresh();
    let path = outer.path().join("inner").join("db");
    let names = ["../x", "/etc/x", "a/b", "ids/a", "nul\0", "Ünï"];
    for _ in 0..2 {
        let db = Database::open(&path, options()).unwrap();
        for name in names {
            db.table(name).unwrap().put(b"name", name.as_bytes()).unwrap();
            db.collection(name)
                .or_else(|_| db.create_collection(name, Schema::new(name.len())))
                .unwrap();
        }
        assert!(db.table_names().unwrap() == names && db.collection_names().unwrap() == names);
        assert!(
            db.table("").is_err()
                && db.table(&"x".repeat(256)).unwrap_err().to_string().contains("255")
        );
    }
    assert_eq!(outer.path().join("inner").read_dir().unwrap().count(), 1);
}

#[test]
fn a_directory_that_is_not_a_database_is_left_alone() {
    let directory = tempfile::tempdir().unwrap();
    assert_eq!(
        Database::open(directory.path().join("none"), options().read_only(true))
            .unwrap_err()
            .kind(),
        ErrorKind::NotFound
    );
    std::fs::write(directory.path().join("1.log"), "mine").unwrap();
    let before = files(directory.path());
    assert_eq!(Database::open(directory.path(), options()).unwrap_err().kind(), ErrorKind::Foreign);
    assert!(files(directory.path()) == before);
}

#[test]
fn dropping_frees_the_name_and_fails_old_handles() {
    let (directory, db) = fresh();
    let (table, old) = (db.table("x").unwrap(), db.create_collection("x", Schema::new(2)).unwrap());
    old.add(Rows::new(&ids(0..1), &[1.0, 2.0])).unwrap();
    assert_eq!(db.create_collection("x", Schema::new(3)).unwrap_err().kind(), ErrorKind::Exists);
    db.drop_table("x").and_then(|()| db.drop_collection("x")).unwrap();
    assert!(files(directory.path()).keys().all(|path| path.extension().unwrap() != "pages"));
    assert_eq!(db.create_collection("x", Schema::new(3)).unwrap().len().unwrap(), 0);
    for outcome in [
        table.put(b"", b""),
        table.get(b"").map(drop),
        old.add(Rows::new(&ids(0..1), &[1.0, 2.0])),
        db.drop_table("x"),
    ] {
        assert_eq!(outcome.unwrap_err().kind(), ErrorKind::NotFound);
    }
}

#[test]
fn a_batch_takes_only_its_own_databases_objects_and_does_nothing_until_committed() {
    let ((_first, db), (_second, other)) = (fresh(), fresh());
    let (table, mut batch) = (db.table("t").unwrap(), db.batch());
    assert_eq!(
        batch.put(&other.table("t").unwrap(), b"k", b"").unwrap_err().kind(),
        ErrorKind::Invalid
    );
    batch.put(&table, b"k", b"").unwrap();
    drop(batch);
    assert_eq!(table.get(b"k").unwrap(), None);
}

#[test]
fn a_backup_answers_like_the_original() {
    let ((directory, db), target) = (fresh(), tempfile::tempdir().unwrap());
    let (data, search) = (vectors(3000, 16, 1), Search::new(10));
    db.create_collection("c", Schema::new(16))
        .unwrap()
        .add(Rows::new(&ids(0..3000), &data))
        .unwrap();
    let answers =
        |db: &Database| db.collection("c").unwrap().search_many(&data[..800], &search).unwrap();
    let expected = answers(&db);
    std::fs::create_dir_all(target.path().join("open/lost+found")).unwrap();
    db.backup(target.path().join("open")).unwrap();
    assert_eq!(db.backup(target.path()).unwrap_err().kind(), ErrorKind::Exists);
    db.close().unwrap();
    Database::open(directory.path(), options().read_only(true))
        .unwrap()
        .backup(target.path().join("read-only"))
        .unwrap();
    for name in ["open", "read-only"] {
        let copy = Database::open(target.path().join(name), options()).unwrap();
        copy.check().unwrap();
        assert_eq!(answers(&copy), expected);
    }
}

#[test]
fn check_sees_damage_to_a_page_that_is_in_memory() {
    let (directory, db) = fresh();
    db.table("t").unwrap().put(b"k", b"v").and_then(|()| db.check()).unwrap();
    std::fs::write(directory.path().join("1.0.pages"), [1; 4096]).unwrap();
    let error = db.check().unwrap_err();
    assert!(
        error.kind() == ErrorKind::Damaged
            && error.to_string().contains("page 0 of")
            && error.to_string().contains("1.0.pages")
    );
}

#[test]
fn the_log_is_emptied_without_being_asked() {
    let (_directory, db) = fresh();
    let table = db.table("t").unwrap();
    (0..70).for_each(|_| table.put(b"k", &[0; 1 << 20]).unwrap());
    let emptied = (0..6000).any(|_| {
        std::thread::sleep(std::time::Duration::from_millis(10));
        db.stats().log_bytes < 64 << 20
    });
    assert!(emptied);
}

#[test]
fn many_small_collections_need_little_translation() {
    let directory = tempfile::tempdir().unwrap();
    let db = Database::open(directory.path(), options().memory(64 << 20)).unwrap();
    for number in 0..200 {
        let rows = db.create_collection(&number.to_string(), Schema::new(8)).unwrap();
        rows.add(Rows::new(&ids(0..5), &vectors(5, 8, number))).unwrap();
    }
    let stats = db.stats();
    assert!(stats.translation_bytes * 50 < stats.stored_bytes, "{stats:?}");
}
