//! Choosing the index, changing it, and storing half floats.

use crate::{fresh, ids, ids_of, options, vectors};
use calicodb::{
    Collection, Database, Dtype, ErrorKind, Filter, Id, IdType, IndexKind, Metric, Rows, Schema,
    Search, json,
};
use std::ops::ControlFlow::{Break, Continue};
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

const DIM: usize = 32;

fn open(directory: &Path, mebibytes: usize) -> Database {
    Database::open(directory, options().memory(mebibytes << 20)).unwrap()
}

fn vector(number: u64) -> Vec<f32> {
    vectors(1, DIM, number)
}

fn rows(numbers: Range<u64>) -> (Vec<Id>, Vec<f32>) {
    (ids(numbers.clone()), numbers.flat_map(vector).collect())
}

fn add(collection: &Collection, numbers: Range<u64>, call: usize) {
    let (ids, vectors) = rows(numbers);
    for (ids, vectors) in ids.chunks(call).zip(vectors.chunks(call * DIM)) {
        collection.add(Rows::new(ids, vectors)).unwrap();
    }
}

/// Checks the database, and that the rows of `numbers` are all there are and find themselves.
fn holds(db: &Database, kind: IndexKind, numbers: Range<u64>) {
    let collection = db.collection("c").unwrap();
    db.check().unwrap();
    assert_eq!(
        (collection.schema().index, collection.len().unwrap()),
        (kind, numbers.clone().count())
    );
    for number in numbers.step_by(97) {
        assert_eq!(
            ids_of(collection.search(&vector(number), &Search::new(1)).unwrap()),
            [Id::Int(number)]
        );
    }
}

#[test]
fn an_unnamed_index_is_a_graph_while_it_fits_and_then_lists() {
    let (directory, db) = fresh();
    add(&db.create_collection("c", Schema::new(DIM)).unwrap(), 0..8000, 500);
    db.close().unwrap();

    // Neither opening nor reading nor a few writes under a small budget change it.
    let db = open(directory.path(), 1);
    add(&db.collection("c").unwrap(), 8000..8020, 1);
    holds(&db, IndexKind::Hnsw, 0..8020);
    db.close().unwrap();
    // Writes add up, however few each run makes.
    for first in [8020, 8320] {
        let db = open(directory.path(), 1);
        assert_eq!(db.collection("c").unwrap().schema().index, IndexKind::Hnsw);
        add(&db.collection("c").unwrap(), first..first + 300, 100);
        db.close().unwrap();
        assert!(db.take_warnings().is_empty());
    }
    let db = open(directory.path(), 64);
    add(&db.collection("c").unwrap(), 8620..9000, 100);
    holds(&db, IndexKind::Ivf, 0..9000);

    let collection = db.collection("c").unwrap();
    assert!(collection.schema().is_automatic());
    collection.reindex(collection.schema().clone()).unwrap();
    holds(&db, IndexKind::Hnsw, 0..9000);
}

#[test]
fn readers_and_writers_go_on_while_a_graph_becomes_lists() {
    let directory = fresh().0;
    let db = open(directory.path(), 2);
    let collection = db.create_collection("c", Schema::new(DIM).with_id_type(IdType::Str)).unwrap();
    let put = |numbers: Range<u64>, version: u64| {
        let ids: Vec<_> = numbers.clone().map(|number| Id::Str(number.to_string())).collect();
        let metadata: Vec<_> = numbers
            .clone()
            .map(|number| json!({"odd": number % 2, "seed": number + version}))
            .collect();
        let vectors: Vec<_> = numbers.flat_map(|number| vector(number + version)).collect();
        collection.add(Rows::new(&ids, &vectors).metadata(&metadata)).unwrap();
    };
    put(0..1000, 0);
    let (done, odd) =
        (AtomicBool::new(false), Search::new(5).filter(Filter::new(&json!({"odd": 1})).unwrap()));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for number in (0..500).cycle().take_while(|_| !done.load(SeqCst)) {
                let hits = collection.search(&vector(2 * number + 1), &odd).unwrap();
                assert!(
                    hits.len() == 5
                        && hits
                            .iter()
                            .all(|hit| hit.id.to_string().parse::<u64>().unwrap() % 2 == 1)
                );
                let row = collection.get(&Id::Str(number.to_string())).unwrap().unwrap();
                assert_eq!(row.vector, vector(row.metadata["seed"].as_u64().unwrap()));
            }
        });
        scope.spawn(|| {
            (1..)
                .take_while(|_| !done.load(SeqCst))
                .for_each(|turn| put(turn % 50 * 10..turn % 50 * 10 + 10, turn << 20))
        });
        let grower = scope.spawn(|| {
            let mut firsts = (1000..200_000).step_by(100);
            while collection.schema().index == IndexKind::Hnsw {
                firsts.next().map(|first| put(first..first + 100, 0)).unwrap();
            }
            firsts.take(20).for_each(|first| put(first..first + 100, 0));
        });
        let outcome = grower.join();
        done.store(true, SeqCst);
        outcome.unwrap();
    });
    db.check().unwrap();
    for row in collection.rows().step_by(50).map(Result::unwrap) {
        assert_eq!(ids_of(collection.search(&row.vector, &Search::new(1)).unwrap()), [row.id]);
    }
}

#[test]
fn a_named_index_stays_and_says_once_that_it_is_too_large() {
    let directory = fresh().0;
    let db = open(directory.path(), 1);
    add(
        &db.create_collection("c", Schema::new(DIM).with_index(IndexKind::Hnsw)).unwrap(),
        0..5000,
        250,
    );
    db.close().unwrap();
    let warnings = db.take_warnings();
    assert!(
        matches!(&warnings[..], [only] if only.contains("\"c\" has outgrown") && only.contains("reindex")),
        "{warnings:?}"
    );
    holds(&open(directory.path(), 8), IndexKind::Hnsw, 0..5000);

    // A program that sets the field has named the kind as well.
    let mut schema = Schema::new(DIM);
    schema.index = IndexKind::Flat;
    assert!(
        !schema.is_automatic() && Schema::new(DIM) == Schema::new(DIM).with_index(IndexKind::Hnsw)
    );
}

#[test]
fn a_load_starts_with_the_right_kind_and_loses_nothing_if_it_is_left() {
    let directory = fresh().0;
    let db = open(directory.path(), 1);
    let (collection, (ids, vectors)) =
        (db.create_collection("c", Schema::new(DIM)).unwrap(), rows(0..12_000));
    let load = collection.load(ids.len()).unwrap();
    load.add(Rows::new(&ids, &vectors)).unwrap();
    assert_eq!(
        load.finish_with_progress(|_| Break(())).unwrap_err().kind(),
        ErrorKind::Interrupted
    );
    db.close().unwrap();

    let reader = || Database::open(directory.path(), options().read_only(true)).unwrap();
    assert!(reader().take_warnings()[0].contains("has no index yet"));
    holds(&reader(), IndexKind::Ivf, 0..12_000);
    let db = open(directory.path(), 1);
    add(&db.collection("c").unwrap(), 12_000..12_001, 1);
    db.close().unwrap();
    assert!(reader().take_warnings().is_empty());
    holds(&reader(), IndexKind::Ivf, 0..12_001);
}

#[test]
fn a_large_add_reports_rising_progress_to_its_end() {
    let (_directory, db) = fresh();
    let (collection, (ids, vectors)) = (
        db.create_collection("c", Schema::new(DIM).with_index(IndexKind::Ivf)).unwrap(),
        rows(0..30_000),
    );
    let mut reports = Vec::new();
    let report = |done| {
        reports.push(done);
        Continue(())
    };
    collection.add_with_progress(Rows::new(&ids, &vectors), report).unwrap();
    assert!(
        reports.is_sorted() && reports.len() > 2 && reports.last() == Some(&30_000),
        "{reports:?}"
    );
    holds(&db, IndexKind::Ivf, 0..30_000);

    let queries = &vectors[..100 * DIM];
    let singly: Vec<_> = queries
        .chunks(DIM)
        .map(|query| collection.search(query, &Search::new(10).ef(8)).unwrap())
        .collect();
    assert_eq!(collection.search_many(queries, &Search::new(10).ef(8)).unwrap(), singly);

    let before = db.stats().stored_bytes;
    collection.delete(&ids[..20_000]).and_then(|_| db.compact()).unwrap();
    assert!(db.stats().stored_bytes < before / 2);
    holds(&db, IndexKind::Ivf, 20_000..30_000);
}

#[test]
fn reindexing_can_be_refused_or_stopped() {
    let (_directory, db) = fresh();
    let collection =
        db.create_collection("c", Schema::new(DIM).with_index(IndexKind::Flat)).unwrap();
    add(&collection, 0..3000, 3000);
    let size = db.stats().stored_bytes;
    for wrong in [
        Schema::new(DIM + 1),
        Schema::new(DIM).with_metric(Metric::Cosine),
        Schema::new(DIM).with_m(1),
    ] {
        assert_eq!(collection.reindex(wrong).unwrap_err().kind(), ErrorKind::Invalid);
    }
    for kind in [IndexKind::Ivf, IndexKind::Hnsw] {
        let stopped =
            collection.reindex_with_progress(Schema::new(DIM).with_index(kind), |_| Break(()));
        assert_eq!(
            (stopped.unwrap_err().kind(), db.stats().stored_bytes),
            (ErrorKind::Interrupted, size)
        );
        holds(&db, IndexKind::Flat, 0..3000);
    }
}

#[test]
fn a_progress_callback_may_use_the_database_and_close_it() {
    let (directory, db) = fresh();
    let collection =
        db.create_collection("c", Schema::new(DIM).with_index(IndexKind::Flat)).unwrap();
    add(&collection, 0..20_000, 20_000);
    let outcome =
        collection.reindex_with_progress(Schema::new(DIM).with_index(IndexKind::Hnsw), |share| {
            if share > 0.0 {
                db.close().unwrap();
            }
            Continue(())
        });
    assert!(matches!(outcome.unwrap_err().kind(), ErrorKind::Interrupted | ErrorKind::Closed));
    holds(&open(directory.path(), 8), IndexKind::Flat, 0..20_000);
}

#[test]
fn half_floats_take_half_the_room_and_give_the_distances_of_what_is_stored() {
    let (dim, count) = (200, 1500);
    let (all, mut sizes) = (vectors(count, dim, 1), Vec::new());
    for (kind, dtype) in [
        (IndexKind::Ivf, Dtype::Float32),
        (IndexKind::Ivf, Dtype::Float16),
        (IndexKind::Hnsw, Dtype::Float16),
        (IndexKind::Flat, Dtype::Float16),
    ] {
        let (directory, db) = fresh();
        let collection =
            db.create_collection("c", Schema::new(dim).with_index(kind).with_dtype(dtype)).unwrap();
        collection.add(Rows::new(&ids(0..count as u64), &all)).unwrap();
        db.close().unwrap();
        let db = open(directory.path(), 8);
        let collection = db.collection("c").unwrap();
        db.check().unwrap();
        sizes.push(db.stats().stored_bytes);
        for (number, query) in (0..).zip(all.chunks(dim)).step_by(100) {
            let hits =
                collection.search(query, &Search::new(3).exact_walk(number % 200 == 0)).unwrap();
            let stored = collection.get(&hits[1].id).unwrap().unwrap().vector;
            let exact: f32 = stored.iter().zip(query).map(|(a, b)| (a - b) * (a - b)).sum();
            assert!(hits[0].id == Id::Int(number) && (hits[1].distance / exact - 1.0).abs() < 1e-5);
            let own = collection.get(&hits[0].id).unwrap().unwrap().vector;
            assert!(own.iter().zip(query).all(|(a, b)| (a - b).abs() <= b.abs() / 2048.0 + 1e-7));
            assert_eq!(own == query, dtype == Dtype::Float32);
        }
    }
    assert!(sizes[1] < sizes[0] * 2 / 3, "{sizes:?}");
}

#[test]
fn a_value_that_half_floats_cannot_hold_names_its_row_and_changes_nothing() {
    let (_directory, db) = fresh();
    let collection = db
        .create_collection(
            "c",
            Schema::new(2).with_dtype(Dtype::Float16).with_metric(Metric::Cosine),
        )
        .unwrap();
    for (vectors, message) in [
        ([1.0, 1.0, 0.0, -65_520.0], "row 1 has -65520 as component 1"),
        ([1.0, 1.0, 1e-9, 0.0], "row 1 is all zeros"),
    ] {
        let error = collection.add(Rows::new(&ids(0..2), &vectors)).unwrap_err();
        assert!(
            error.kind() == ErrorKind::Invalid && error.to_string().contains(message),
            "{error}"
        );
    }
    collection.add(Rows::new(&ids(0..1), &[65_504.0, 1e-9])).unwrap();
    assert_eq!(
        (collection.len().unwrap(), collection.get(&Id::Int(0)).unwrap().unwrap().vector),
        (1, vec![65_504.0, 0.0])
    );
    // A query is not stored, and so may be larger.
    assert_eq!(collection.search(&[1e9, 0.0], &Search::new(1)).unwrap()[0].distance, 0.0);
}
