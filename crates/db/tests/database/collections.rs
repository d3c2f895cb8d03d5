use crate::{fresh, ids, ids_of, options, size_on_disk, vectors};
use calicodb::{
    Database, ErrorKind, Id, IdType, IndexKind, Metric, Rows, Schema, Search, Value, json,
};
use std::ops::ControlFlow;

#[test]
fn settings_rows_and_results_survive_reopening() {
    for index in [IndexKind::Hnsw, IndexKind::Ivf, IndexKind::Flat] {
        let (directory, db) = fresh();
        let schema = Schema::new(8)
            .with_index(index)
            .with_metric(Metric::Cosine)
            .with_m(8)
            .with_ef_construction(40)
            .with_id_type(IdType::Str);
        let (names, data): (Vec<_>, _) =
            ((0..3000).map(|n| Id::Str(format!("é{n}"))).collect(), vectors(3000, 8, 1));
        let metadata: Vec<_> = (0..3000)
            .map(
                |n| if n % 2 == 0 { json!({"n": n, "x": 0.1 * f64::from(n)}) } else { Value::Null },
            )
            .collect();
        db.create_collection("c", schema.clone())
            .unwrap()
            .add(Rows::new(&names, &data).metadata(&metadata))
            .unwrap();
        let answers = |db: &Database| {
            db.collection("c").unwrap().search_many(&data[..400], &Search::new(5).ef(12)).unwrap()
        };
        let expected = answers(&db);
        assert_eq!(expected[7][0].id, names[7]);
        drop(db);

        let db = Database::open(directory.path(), options()).unwrap();
        let collection = db.collection("c").unwrap();
        assert_eq!(
            (collection.schema(), collection.len().unwrap(), answers(&db)),
            (&schema, 3000, expected)
        );
        collection.add(Rows::new(&["new".into()], &[1.0; 8])).unwrap();
        for at in [0, 1, 2998] {
            let row = collection.get(&names[at]).unwrap().unwrap();
            assert_eq!((&row.vector[..], &row.metadata), (&data[8 * at..][..8], &metadata[at]));
        }
        db.check().unwrap();
    }
}

#[test]
fn the_last_row_with_an_id_wins_and_the_old_vector_never_returns() {
    let (_directory, db) = fresh();
    let collection = db.create_collection("c", Schema::new(1)).unwrap();
    let twice = [1, 2, 1].map(Id::Int);
    collection
        .add(Rows::new(&twice, &[0.0, 5.0, 9.0]).metadata(&[
            json!({"a": 1}),
            json!({"b": 1}),
            json!({"c": 1}),
        ]))
        .unwrap();
    collection.add(Rows::new(&twice[1..2], &[7.0])).unwrap();
    let hits = collection.search(&[0.0], &Search::new(9)).unwrap();
    assert_eq!(
        hits.iter().map(|hit| (hit.id.clone(), hit.distance)).collect::<Vec<_>>(),
        [(Id::Int(2), 49.0), (Id::Int(1), 81.0)]
    );
    assert_eq!(
        collection.rows().map(|row| row.unwrap().metadata).collect::<Vec<_>>(),
        [json!({"c": 1}), Value::Null]
    );
    assert_eq!((collection.delete(&ids(2..9)).unwrap(), collection.next_id().unwrap()), (1, 3));
    db.check().unwrap();
}

#[test]
fn one_bad_row_is_named_and_nothing_is_stored() {
    let (_directory, db) = fresh();
    let collection = db.create_collection("c", Schema::new(2).with_metric(Metric::Cosine)).unwrap();
    let deep = (0..40).fold(json!(1), |inner, _| json!({"a": inner}));
    let cases = [
        (Id::Int(7), [f32::NAN, 1.0], Value::Null, "NaN"),
        (Id::Int(7), [1.0, f32::INFINITY], Value::Null, "inf"),
        (Id::Int(7), [0.0, 0.0], Value::Null, "cosine"),
        (Id::Int(u64::MAX), [1.0; 2], Value::Null, "limit"),
        ("seven".into(), [1.0; 2], Value::Null, "string id"),
        (Id::Int(7), [1.0; 2], json!([1]), "not an object"),
        (Id::Int(7), [1.0; 2], deep, "limit of 32"),
        (Id::Int(7), [1.0; 2], json!({"a": "x".repeat(1 << 20)}), "1048576"),
    ];
    for (id, vector, metadata, reason) in cases {
        let (mut all_ids, mut data, mut all_metadata) =
            (ids(0..10), [1.0; 20], vec![Value::Null; 10]);
        (all_ids[7], data[14], data[15], all_metadata[7]) = (id, vector[0], vector[1], metadata);
        let error = collection.add(Rows::new(&all_ids, &data).metadata(&all_metadata)).unwrap_err();
        assert!(
            error.kind() == ErrorKind::Invalid
                && error.to_string().starts_with("row 7 ")
                && error.to_string().contains(reason),
            "{error}"
        );
    }
    assert!(collection.is_empty().unwrap());
    for search in [
        Search::new(0),
        Search::new(65_537),
        Search::new(1).ef(usize::MAX),
        Search::new(1).threads(0),
    ] {
        assert_eq!(
            collection.search_many(&[1.0; 2], &search).unwrap_err().kind(),
            ErrorKind::Invalid
        );
    }
    assert!(
        db.create_collection("d", Schema::new(16_385)).unwrap_err().to_string().contains("16384")
    );
}

#[test]
fn compacting_after_deletes_gives_space_back_and_keeps_the_rows() {
    let (directory, db) = fresh();
    let (collection, data) =
        (db.create_collection("c", Schema::new(64)).unwrap(), vectors(5000, 64, 1));
    let metadata: Vec<_> = (0..5000).map(|n| json!({"n": n})).collect();
    collection.add(Rows::new(&ids(0..5000), &data).metadata(&metadata)).unwrap();
    collection.delete(&ids(500..5000)).and_then(|_| db.checkpoint()).unwrap();
    let (before, rows): (_, Vec<_>) =
        (size_on_disk(directory.path()), collection.rows().map(Result::unwrap).collect());
    db.compact().and_then(|()| db.check()).unwrap();
    assert!(size_on_disk(directory.path()) * 6 < before);
    assert!(
        collection.rows().map(Result::unwrap).eq(rows) && collection.next_id().unwrap() == 5000
    );
    assert_eq!(ids_of(collection.search(&data[64..128], &Search::new(1)).unwrap()), ids(1..2));
}

#[test]
fn compacting_a_grown_graph_changes_no_answer() {
    let (directory, db) = fresh();
    let schema = Schema::new(16).with_id_type(IdType::Str);
    let collection = db.create_collection("c", schema).unwrap();
    let data = [vectors(5000, 16, 1), vectors(100, 16, 1)].concat();
    let names: Vec<_> = (0..5100).map(|n| Id::Str(format!("row {n}"))).collect();
    let metadata: Vec<_> = (0..5100).map(|n| json!({"n": n, "third": n % 3})).collect();
    collection.add(Rows::new(&names, &data).metadata(&metadata)).unwrap();
    collection.delete(&names[50..150]).unwrap();
    let answers = |db: &Database| {
        let collection = db.collection("c").unwrap();
        let found = [json!({}), json!({"third": 1}), json!({"n": {"$gte": 30, "$lt": 400}})].map(
            |condition| {
                let search =
                    Search::new(5).ef(200).filter(calicodb::Filter::new(&condition).unwrap());
                let hits = collection.search_many(&data[..200 * 16], &search).unwrap();
                // Copies tie, so either may be the one that is left out.
                hits.concat()
                    .into_iter()
                    .map(|hit| collection.get(&hit.id).unwrap().unwrap().vector)
                    .collect::<Vec<_>>()
            },
        );
        (found, collection.rows().map(Result::unwrap).collect::<Vec<_>>())
    };
    db.checkpoint().unwrap();
    let (before, old_files) = (answers(&db), crate::files(directory.path()));
    db.compact().unwrap();
    assert!(answers(&db) == before);
    drop((collection, db));

    let db = Database::open(directory.path(), options()).unwrap();
    db.check().unwrap();
    assert!(answers(&db) == before);
    let page_files = |files: std::collections::BTreeMap<std::path::PathBuf, _>| {
        files.into_keys().filter(|path| path.extension().unwrap() == "pages").collect::<Vec<_>>()
    };
    let new_files = page_files(crate::files(directory.path()));
    assert_ne!(new_files, page_files(old_files));
    db.compact().unwrap();
    assert_eq!(page_files(crate::files(directory.path())), new_files, "once is enough");
}

#[test]
fn a_large_batch_of_queries_gives_each_its_own_hits_and_can_be_stopped() {
    let (directory, db) = fresh();
    let collection = db.create_collection("c", Schema::new(16)).unwrap();
    let (queries, search) = (vectors(1000, 16, 2), Search::new(3).ef(8).threads(3));
    assert_eq!(collection.search_many(&queries, &search).unwrap(), vec![vec![]; 1000]);
    collection.add(Rows::new(&ids(0..5000), &vectors(5000, 16, 1))).unwrap();
    let singly: Vec<_> =
        queries.chunks(16).map(|query| collection.search(query, &search).unwrap()).collect();
    assert_eq!(collection.search_many(&queries, &search).unwrap(), singly);

    db.close().unwrap();
    let db = Database::open(directory.path(), options()).unwrap();
    let collection = db.collection("c").unwrap();
    assert_eq!(collection.search_many(&queries, &search).unwrap(), singly);

    let (endless, slow) = (queries.repeat(200), Search::new(1).ef(5000));
    let stopped = collection.search_many_with_progress(&endless, &slow, |_| ControlFlow::Break(()));
    assert_eq!(stopped.unwrap_err().kind(), ErrorKind::Interrupted);
    let closed = collection.search_many_with_progress(&endless, &slow, |_| {
        db.close().unwrap();
        ControlFlow::Continue(())
    });
    assert_eq!(closed.unwrap_err().kind(), ErrorKind::Closed);
}

#[test]
fn a_batch_of_queries_goes_on_after_a_compaction() {
    let (_directory, db) = fresh();
    let (collection, data) =
        (db.create_collection("c", Schema::new(16)).unwrap(), vectors(5000, 16, 1));
    collection.add(Rows::new(&ids(0..5000), &data)).unwrap();
    let mut reports = Vec::new();
    let compact_midway = |done| {
        reports.push(done);
        if done > 5000 {
            db.compact().unwrap();
        }
        ControlFlow::Continue(())
    };
    let found = collection.search_many_with_progress(
        &data.repeat(2),
        &Search::new(1).ef(100).threads(1),
        compact_midway,
    );
    assert!(
        found
            .unwrap()
            .into_iter()
            .flat_map(ids_of)
            .eq(ids(0..5000).into_iter().cycle().take(10_000))
    );
    assert!(reports.is_sorted(), "{reports:?}");
}

#[test]
fn an_interrupted_add_is_completed_by_the_next_opening() {
    let (directory, db) = fresh();
    let (collection, data) =
        (db.create_collection("c", Schema::new(32)).unwrap(), vectors(20_000, 32, 1));
    let error = collection
        .add_with_progress(Rows::new(&ids(0..20_000), &data), |_| ControlFlow::Break(()))
        .unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Interrupted);
    db.close().unwrap();
    let db = Database::open(directory.path(), options()).unwrap();
    assert_eq!(db.collection("c").unwrap().len().unwrap(), 20_000);
    db.check().unwrap();
}
