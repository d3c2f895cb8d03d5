//! What follows from rows that own their numbers: cheap hits, named vectors, tenants and small collections.

use crate::{files, fresh, ids, ids_of, options, vectors};
use calicodb::{
    Collection, Database, ErrorKind, Filter, Id, IdType, IndexKind, MAX_TEXT, Query, Rows, Schema,
    Search, UNNAMED, Update, Value, VectorSchema, Vectors, json,
};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

fn filter(condition: Value) -> Filter {
    Filter::new(&condition).unwrap()
}

/// The pages that each of 50 queries reads, after as many others.
fn pages(db: &Database, query: impl Fn(u64)) -> u64 {
    (0..50).for_each(&query);
    let before = db.stats().reads;
    (50..100).for_each(&query);
    (db.stats().reads - before) / 50
}

#[test]
fn a_hit_costs_one_more_page_and_a_filter_few() {
    const ROWS: usize = 20_000;
    let (directory, db) = fresh();
    let names: Vec<_> = (0..ROWS).map(|n| Id::Str(format!("{:036}", n * 7919 % ROWS))).collect();
    let metadata: Vec<_> = (0..ROWS).map(|n| json!({"price": n * 4243 % ROWS})).collect();
    let texts: Vec<_> =
        (0..ROWS).map(|n| format!("w{} and v{} ", n % 97, n % 1013).repeat(60)).collect();
    let texts: Vec<_> = texts.iter().map(|text| Some(&**text)).collect();
    let schema = Schema::new(256).with_id_type(IdType::Str).with_index(IndexKind::Ivf);
    let all = vectors(ROWS, 256, 1);
    db.create_collection("c", schema)
        .unwrap()
        .add(Rows::new(&names, &all).metadata(&metadata).texts(&texts))
        .unwrap();
    drop(db);

    let db = Database::open(directory.path(), options().memory(4 << 20)).unwrap();
    let collection = db.collection("c").unwrap();
    let cost = |narrow: &dyn Fn(Query<'_>, u64) -> Query<'_>| {
        pages(&db, |seed| {
            let vector = vectors(1, 256, 2 + seed);
            // A recall takes nearly all lists of noise. In some builds it takes all, and reads more for that.
            let query = narrow(Query::new().vector(&vector).ef(64), seed);
            let found = collection.query(&query).unwrap();
            assert!(found.len() == 10 && found.iter().all(|hit| hit.text.is_some()));
        })
    };
    let plain = cost(&|query, _| query);
    assert!(plain <= 45, "{plain}");
    for width in [ROWS / 2, ROWS / 10, ROWS / 100] {
        let range = |low: u64| filter(json!({"price": {"$gte": low, "$lt": low + width as u64}}));
        let filtered = cost(&|query, seed| query.filter(range(seed * 89)));
        assert!(filtered <= plain + 20, "{width}: {filtered} beside {plain}");
    }
    let fused = cost(&|query, _| query.text("w5 v17 and"));
    assert!(fused <= plain + 15, "{fused} beside {plain}");
}

#[test]
fn records_of_every_length_come_back_and_leave_no_page_behind() {
    let (_directory, db) = fresh();
    let collection = db.create_collection("c", Schema::without_vectors()).unwrap();
    let lengths: Vec<_> =
        (4040..4075).chain([0, 1, 7100, 7140, 8176, 1_050_000, MAX_TEXT]).collect();
    let (mut rng, all) = (fastrand::Rng::with_seed(1), ids(0..lengths.len() as u64));
    for round in 0..3 {
        let text = |at: usize| "é".repeat(lengths[(at + round) % lengths.len()] / 2);
        let texts: Vec<_> = (0..all.len()).map(text).collect();
        let metadata: Vec<_> =
            all.iter().map(|_| json!({"x": "y".repeat([0, 3000, 9000][rng.usize(..3)])})).collect();
        let borrowed: Vec<_> = texts.iter().map(|text| Some(&**text)).collect();
        collection.add(Rows::without_vectors(&all).metadata(&metadata).texts(&borrowed)).unwrap();
        let rows = collection.rows().map(Result::unwrap);
        assert!(
            rows.map(|row| (row.text.unwrap(), row.metadata)).eq(texts.into_iter().zip(metadata))
        );
        db.check().unwrap();
    }
    collection.delete(&all).and_then(|_| db.check()).unwrap();
}

#[test]
fn a_model_is_changed_in_place() {
    for count in [5, 500] {
        let (directory, db) = fresh();
        let (all, old, new) = (ids(0..count as u64), vectors(count, 8, 1), vectors(count, 3, 2));
        let collection = db.create_collection("c", Schema::new(8)).unwrap();
        collection.add(Rows::new(&all, &old)).unwrap();
        let reader = Database::open(directory.path(), options().read_only(true)).unwrap();
        let seen = reader.collection("c").unwrap();

        collection.add_vector("new", VectorSchema::new(3)).unwrap();
        assert_eq!(
            collection.add_vector("new", VectorSchema::new(3)).unwrap_err().kind(),
            ErrorKind::Exists
        );
        let by_new = |one: &Collection| {
            ids_of(one.search(&new[6..9], &Search::new(1).using("new")).unwrap())
        };
        assert_eq!(by_new(&collection), []);
        collection.update(Update::new(&all).named(&[Vectors::new("new", &new)])).unwrap();
        let both = Query::new().vector(&old[16..24]).named_vector("new", &new[6..9]);
        for one in [&collection, &seen] {
            assert_eq!(by_new(one), [Id::Int(2)]);
            let best = &one.query(&both).unwrap()[0];
            assert_eq!((&best.id, best.score, best.distance), (&Id::Int(2), 1.0, None));
        }

        collection.drop_vector(UNNAMED).unwrap();
        assert_eq!(collection.drop_vector(UNNAMED).unwrap_err().kind(), ErrorKind::NotFound);
        db.compact().unwrap();
        let bytes: &[u8] = bytemuck::cast_slice(&old[16..24]);
        assert!(
            files(directory.path())
                .values()
                .all(|file| memchr::memmem::find(file, bytes).is_none())
        );
        drop((db, collection));
        let db = Database::open(directory.path(), options()).unwrap();
        for one in [&db.collection("c").unwrap(), &seen] {
            let row = one.get(&Id::Int(2)).unwrap().unwrap();
            assert_eq!((&row.vector[..], &row.vectors["new"][..]), (&[][..], &new[6..9]));
            assert_eq!(ids_of(one.search(&new[6..9], &Search::new(1)).unwrap()), [Id::Int(2)]);
        }
        db.check().unwrap();
    }
}

#[test]
fn renaming_moves_the_name_and_keeps_the_handles() {
    let (directory, db) = fresh();
    let create = |name: &str, id: u64| {
        let collection = db.create_collection(name, Schema::new(1)).unwrap();
        collection.add(Rows::new(&[Id::Int(id)], &[0.0])).map(|()| collection).unwrap()
    };
    let (old, new) = (create("docs", 1), create("new", 2));
    let reader = Database::open(directory.path(), options().read_only(true)).unwrap();
    assert_eq!(db.rename_collection("new", "docs", false).unwrap_err().kind(), ErrorKind::Exists);
    assert_eq!(db.rename_collection("none", "docs", true).unwrap_err().kind(), ErrorKind::NotFound);
    db.rename_collection("new", "docs", true).unwrap();
    assert_eq!((new.name(), old.len().unwrap_err().kind()), ("docs", ErrorKind::NotFound));
    new.add(Rows::new(&[Id::Int(3)], &[0.0])).unwrap();
    create("new", 4);
    let check = |db: &Database| {
        let ids_in =
            |name| Vec::from_iter(db.collection(name).unwrap().rows().map(|row| row.unwrap().id));
        assert_eq!(db.collection_names().unwrap(), ["docs", "new"]);
        assert_eq!((ids_in("docs"), ids_in("new")), (ids(2..4), ids(4..5)));
    };
    check(&db);
    check(&reader);
    db.close().unwrap();
    check(&Database::open(directory.path(), options().read_only(true)).unwrap());
    check(&Database::open(directory.path(), options()).unwrap());
}

#[test]
fn an_idle_readers_handle_never_becomes_a_later_collection_with_its_key() {
    let (directory, db) = fresh();
    let stage = || db.create_collection("staging", Schema::new(1)).unwrap();
    stage();
    db.rename_collection("staging", "live", false).unwrap();
    let reader = Database::open(directory.path(), options().read_only(true)).unwrap();
    let live = reader.collection("live").unwrap();
    stage();
    db.rename_collection("staging", "live", true).unwrap();
    stage().add(Rows::new(&ids(0..1), &[0.0])).and_then(|()| db.checkpoint()).unwrap();
    assert_eq!(live.len().unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(reader.collection("live").unwrap().len().unwrap(), 0);
}

#[test]
fn a_vector_that_is_dropped_before_its_batch_commits_is_erased_too() {
    let (directory, db) = fresh();
    let (collection, mut batch) = (db.create_collection("c", Schema::new(8)).unwrap(), db.batch());
    batch.add(&collection, Rows::new(&ids(0..1), &vectors(1, 8, 1))).unwrap();
    collection.drop_vector(UNNAMED).and_then(|()| db.compact()).unwrap();
    batch.commit().and_then(|()| db.compact()).unwrap();
    let bytes: Vec<u8> = bytemuck::cast_slice(&vectors(1, 8, 1)).to_vec();
    assert!(
        files(directory.path()).values().all(|file| memchr::memmem::find(file, &bytes).is_none())
    );
}

#[test]
fn a_small_collection_has_one_file_and_is_opened_at_its_first_use() {
    let (directory, db) = fresh();
    for number in 0..300 {
        let collection = db.create_collection(&number.to_string(), Schema::new(768)).unwrap();
        collection.add(Rows::new(&[Id::Int(number)], &vectors(1, 768, number))).unwrap();
    }
    db.close().unwrap();
    assert!(files(directory.path()).len() < 310);
    let db = Database::open(directory.path(), options()).unwrap();
    assert_eq!((db.stats().reads, db.stats().stored_bytes), (0, 300 * 8192));
    let hits = db.collection("7").unwrap().search(&[0.0; 768], &Search::new(5)).unwrap();
    assert_eq!((ids_of(hits), db.stats().reads), (ids(7..8), 2));
}

#[test]
fn a_tenant_costs_only_its_own_pages_and_its_numbers_come_back() {
    const ROWS: usize = 60_000;
    let (directory, db) = fresh();
    let metadata: Vec<_> = (0..ROWS).map(|n| json!({"tenant": n % 60})).collect();
    let collection =
        db.create_collection("c", Schema::new(64).with_partition_by("tenant")).unwrap();
    let all = vectors(ROWS, 64, 1);
    collection.add(Rows::new(&ids(0..ROWS as u64), &all).metadata(&metadata)).unwrap();
    drop((db, collection));
    let db = Database::open(directory.path(), options().memory(1 << 20)).unwrap();
    let collection = db.collection("c").unwrap();
    let read = pages(&db, |seed| {
        let row = seed as usize * 60 + seed as usize % 4;
        let query =
            Query::new().vector(&all[row * 64..][..64]).filter(filter(json!({"tenant": row % 60})));
        assert_eq!(collection.query(&query).unwrap()[0].id, Id::Int(row as u64));
    });
    assert!(read <= 22, "{read}");

    // Tenants come and go, and the collection stops growing.
    drop((db, collection));
    let db = Database::open(directory.path(), options()).unwrap();
    let collection = db.collection("c").unwrap();
    let mut sizes = Vec::new();
    for tenant in 0..12 {
        collection.delete_where(&filter(json!({"tenant": tenant}))).unwrap();
        let (new, metadata) = (
            ids(100_000 + 1000 * tenant..101_000 + 1000 * tenant),
            json!({"tenant": 100 + tenant}),
        );
        collection
            .add(Rows::new(&new, &vectors(1000, 64, tenant)).metadata(&vec![metadata; 1000]))
            .unwrap();
        db.checkpoint().unwrap();
        sizes.push(db.stats().stored_bytes);
    }
    assert!(sizes[11] - sizes[3] < 8 * 1000 * 64, "{sizes:?}");
    db.check().unwrap();
}

#[test]
fn graphs_that_fit_only_singly_share_the_budget() {
    let (_directory, db) = fresh();
    let collections = Vec::from_iter((0..4).map(|number| {
        let collection = db.create_collection(&number.to_string(), Schema::new(128)).unwrap();
        collection
            .add(Rows::new(&ids(0..8000), &vectors(8000, 128, number)))
            .map(|()| collection)
            .unwrap()
    }));
    let kinds: Vec<_> = collections.iter().map(|collection| collection.schema().index).collect();
    assert_eq!((kinds[0], kinds[3]), (IndexKind::Hnsw, IndexKind::Ivf));
    let search = |seed: u64| {
        _ = collections[seed as usize % 4].search(&vectors(1, 128, seed), &Search::new(10)).unwrap()
    };
    let read = pages(&db, search);
    assert!(read < 60, "{read}");
}

#[test]
fn a_large_deletion_is_seen_whole_while_it_is_carried_out() {
    const ROWS: u64 = 60_000;
    let (_directory, db) = fresh();
    let collection = db.create_collection("c", Schema::new(4).with_index(IndexKind::Flat)).unwrap();
    let metadata: Vec<_> = (0..ROWS).map(|n| json!({"keep": n % 100 == 0})).collect();
    collection
        .add(Rows::new(&ids(0..ROWS), &vectors(ROWS as usize, 4, 1)).metadata(&metadata))
        .unwrap();
    let search = |one: &Collection| ids_of(one.search(&[0.0; 4], &Search::new(20)).unwrap());
    let kept = Search::new(20).filter(filter(json!({"keep": true})));
    let (before, after) =
        (search(&collection), ids_of(collection.search(&[0.0; 4], &kept).unwrap()));
    let (done, mut seen_early) = (AtomicBool::new(false), 0);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            collection.delete_where(&filter(json!({"keep": false}))).unwrap();
            done.store(true, SeqCst);
        });
        while !done.load(SeqCst) {
            let snapshot = db.snapshot().unwrap();
            let view = snapshot.collection("c").unwrap();
            let is_over = view.len().unwrap() == 600;
            assert_eq!(&search(&view), if is_over { &after } else { &before });
            assert_eq!(view.get(&Id::Int(ROWS - 1)).unwrap().is_none(), is_over);
            assert_eq!(
                view.rows().nth(3).unwrap().unwrap().id,
                Id::Int(if is_over { 300 } else { 3 })
            );
            seen_early += usize::from(is_over && !done.load(SeqCst));
        }
    });
    assert!(seen_early > 0);
    db.check().unwrap();
}

#[test]
fn a_column_that_is_built_beside_writes_misses_none() {
    const ROWS: u64 = 30_000;
    let (_directory, db) = fresh();
    let collection = db.create_collection("c", Schema::without_vectors()).unwrap();
    let fields = |value: u64| Value::from_iter((0..6).map(|field| (format!("f{field}"), value)));
    collection
        .add(Rows::without_vectors(&ids(0..ROWS)).metadata(&Vec::from_iter((0..ROWS).map(fields))))
        .unwrap();
    let (done, moved) = (AtomicBool::new(false), AtomicUsize::new(0));
    let below = |field: u8, bound: u64| filter(json!({format!("f{field}"): {"$lt": bound}}));
    std::thread::scope(|scope| {
        // Rows move from where a build has been to where it has not, and the other way.
        scope.spawn(|| {
            for step in (0..ROWS / 4).take_while(|_| !done.load(SeqCst)) {
                let (pair, values) =
                    ([step, ROWS - 1 - step].map(Id::Int), [fields(ROWS - 1 - step), fields(step)]);
                collection.add(Rows::without_vectors(&pair).metadata(&values)).unwrap();
                moved.fetch_add(1, SeqCst);
            }
        });
        for (field, turn) in (0..6).flat_map(|field| (0..3).map(move |turn| (field, turn))) {
            assert_eq!(
                collection.count(&below(field, ROWS / 2 + turn)).unwrap() as u64,
                ROWS / 2 + turn
            );
        }
        done.store(true, SeqCst);
    });
    let moved = moved.into_inner() as u64;
    for field in 0..6 {
        let found = collection.rows_where(&below(field, ROWS / 3)).map(|row| row.unwrap().id);
        assert!(
            found.eq((moved..ROWS / 3).chain(ROWS - moved..ROWS).map(Id::Int)),
            "{field} after {moved}"
        );
    }
}

#[test]
fn times_compare_as_instants_and_are_stored_as_given() {
    let cells = [
        "2024-03-01 15:00:00",
        "2024-03-01T11:59:59.5Z",
        "2024-03-02T03:00:00+09:00",
        "2024-03-01",
        "2024-03-02",
        "2024-02-29T23:30:00-01:00",
        "unknown",
        "2024-13-01",
    ];
    let cases: [(Value, &[u64]); 10] = [
        (json!({"$gte": "2024-03-01T12:00:00", "$lt": "2024-03-03"}), &[0, 2, 4]),
        (json!({"$lt": "2024-03-01T12:00:00Z"}), &[1, 3, 5]),
        (json!({"$lte": "2024-03-01"}), &[0, 1, 2, 3, 5]),
        (json!({"$lt": "2024-03-01"}), &[]),
        (json!({"$gt": "2024-03-01"}), &[4, 6, 7]),
        (json!("2024-03-02T00:00:00+09:00"), &[0]),
        (json!({"$in": ["2024-03-01T00:00:00Z", "unknown"]}), &[3, 6]),
        (json!({"$prefix": "2024-03-02"}), &[2, 4]),
        (json!({"$contains": "+09"}), &[2]),
        (json!({"$gte": "2024-03-02", "$lt": "2025"}), &[2, 4, 7]),
    ];
    let (_directory, db) = fresh();
    let collection = db.create_collection("c", Schema::without_vectors()).unwrap();
    let metadata = cells.map(|cell| json!({"at": cell}));
    collection.add(Rows::without_vectors(&ids(0..8)).metadata(&metadata)).unwrap();
    crate::small_and_indexed(&collection, || {
        for (test, expected) in &cases {
            let found = collection
                .rows_where(&filter(json!({"at": test})))
                .map(|row| row.unwrap().metadata);
            assert!(found.eq(expected.iter().map(|&at| metadata[at as usize].clone())), "{test}");
        }
    });
}
