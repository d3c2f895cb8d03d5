use crate::{fresh, ids, ids_of, small_and_indexed, vectors};
use calicodb::{
    Collection, Database, Filter, Id, IdType, IndexKind, Query, Rows, Schema, Search, Value, json,
};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

fn matching(condition: Value, k: usize) -> Search {
    Search::new(k).filter(Filter::new(&condition).unwrap())
}

#[test]
fn every_operator_selects_the_right_rows() {
    let (_directory, db) = fresh();
    let collection = db.create_collection("c", Schema::new(1)).unwrap();
    let big = 1u64 << 60;
    let values = json!([-2.5, -0.0, 1, 1.0, big, big + 1, "", "a", "a\0", "a".repeat(400), true, null, [1, "b"], {"v": 1}]);
    let metadata: Vec<_> = values
        .as_array()
        .unwrap()
        .iter()
        .map(|value| json!({"v": value}))
        .chain([json!({"vv": 1}), Value::Null])
        .collect();
    collection
        .add(
            Rows::new(&ids(0..16), &(0..16).map(|n| n as f32).collect::<Vec<_>>())
                .metadata(&metadata),
        )
        .unwrap();
    let cases: [(Value, &[u64]); 28] = [
        (json!({"v": 1}), &[2, 3, 12]),
        (json!({"v": {"$eq": 0}}), &[1]),
        (json!({"v": big}), &[4]),
        (json!({"v": {"$gt": big}}), &[5]),
        (json!({"v": {"$gte": -2.5, "$lt": 1}}), &[0, 1]),
        (json!({"v": {"$gt": 5, "$lte": 1}}), &[]),
        (json!({"v": {"$lte": "a"}}), &[6, 7]),
        (json!({"v": {"$gt": "a".repeat(255)}}), &[9, 12]),
        (json!({"v": "a".repeat(255)}), &[]),
        (json!({"v": {"$in": [true, null, "a\0"]}}), &[8, 10, 11]),
        (json!({"v": {"$ne": 1, "$gte": 0}}), &[1, 4, 5]),
        (json!({"v": {"$nin": [-2.5, 0, 1, big, big + 1, "", "a"]}}), &[8, 9, 10, 11, 13, 14, 15]),
        (json!({"$or": [{"vv": 1}, {"$and": [{"v": 1}, {"v": "b"}]}]}), &[12, 14]),
        (json!({"v": 1, "vv": 1}), &[]),
        (json!({"v": "a".repeat(400)}), &[9]),
        (json!({"v": {"$in": ["a".repeat(399), "a".repeat(256)]}}), &[]),
        (json!({"v": {"$gt": "a".repeat(400)}}), &[12]),
        (json!({"v": {"$prefix": "a"}}), &[7, 8, 9]),
        (json!({"v": {"$prefix": "a".repeat(300)}}), &[9]),
        (json!({"v": {"$contains": "\0"}}), &[8]),
        (json!({"v": {"$contains": "a".repeat(390)}}), &[9]),
        (json!({"v": {"$exists": false}}), &[14, 15]),
        (
            json!({"v": {"$exists": true, "$not": {"$gte": -3}, "$nin": ["", "a"]}}),
            &[8, 9, 10, 11, 13],
        ),
        (
            json!({"$not": {"$or": [{"v": {"$gte": -3}}, {"v": {"$gte": ""}}]}}),
            &[10, 11, 13, 14, 15],
        ),
        (json!({"v.v": 1}), &[13]),
        (json!({"v.v.v": {"$exists": true}}), &[]),
        (json!({"$or": []}), &[]),
        (json!({}), &[0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15]),
    ];
    small_and_indexed(&collection, || {
        for (condition, expected) in &cases {
            let found =
                ids_of(collection.search(&[0.0], &matching(condition.clone(), 20)).unwrap());
            assert_eq!(
                found,
                expected.iter().copied().map(Id::Int).collect::<Vec<_>>(),
                "{condition}"
            );
        }
    });
}

#[test]
fn bad_filters_say_what_is_wrong() {
    let deep = (0..16).fold(json!({"a": 1}), |inner, _| json!({"$and": [inner]}));
    let cases = [
        (json!({"a": {"b": 1}}), "a.b"),
        (json!([]), "an object"),
        (json!({"a": {"$like": 1}}), "$like"),
        (json!({"$nor": []}), "$nor"),
        (json!({"a": {"$empty": 1}}), "true or false"),
        (json!({"$id": [1, 2]}), "compared only"),
        (json!({"$id": {"$in": [[1]]}}), "compared only"),
        (json!({"a": {"$in": 1}}), "a list"),
        (json!({"a": [1]}), "compared only"),
        (json!({"a": {"$gt": true}}), "a number or a string"),
        (json!({"a": "x".repeat(65_537)}), "65536"),
        (json!({"a": {"$in": vec![1; 10_001]}}), "10000"),
        (deep, "16"),
    ];
    for (condition, reason) in cases {
        let message = Filter::new(&condition).unwrap_err().to_string();
        assert!(message.contains(reason), "{message}");
    }
}

#[test]
fn a_narrow_filter_reads_few_pages_even_beside_a_wide_condition() {
    let (directory, db) = fresh();
    let metadata: Vec<_> =
        (0..200_000).map(|n| json!({"time": n, "user": n % 50_000, "even": n % 2 == 0})).collect();
    let schema = Schema::new(4).with_index(IndexKind::Flat);
    db.create_collection("c", schema)
        .unwrap()
        .add(Rows::new(&ids(0..200_000), &vectors(200_000, 4, 1)).metadata(&metadata))
        .unwrap();
    drop(db);
    let db = Database::open(directory.path(), crate::options()).unwrap();
    for condition in [
        json!({"time": {"$gte": 10}, "user": 6, "even": true}),
        json!({"time": {"$gte": 500, "$lt": 503}}),
    ] {
        let before = db.stats().reads;
        assert_eq!(
            db.collection("c").unwrap().search(&[0.0; 4], &matching(condition, 10)).unwrap().len(),
            3
        );
        assert!(db.stats().reads - before < 80, "{}", db.stats().reads - before);
    }
    let wide = json!({"time": {"$gte": 100_000}, "even": false, "user": {"$lt": 25_000}});
    assert_eq!(
        db.collection("c").unwrap().search(&[0.0; 4], &matching(wide, 65_536)).unwrap().len(),
        25_000
    );
}

#[test]
fn a_reused_slot_never_passes_on_its_last_rows_metadata() {
    let (_directory, db) = fresh();
    let (collection, done) =
        (db.create_collection("c", Schema::new(4)).unwrap(), AtomicBool::new(false));
    let add = |id: u64| {
        collection
            .add(Rows::new(&[Id::Int(id)], &vectors(1, 4, id)).metadata(&[json!({"odd": id % 2})]))
            .unwrap()
    };
    (0..41).for_each(add);
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                while !done.load(SeqCst) {
                    let found = ids_of(
                        collection.search(&[0.0; 4], &matching(json!({"odd": 1}), 50)).unwrap(),
                    );
                    assert!(found.iter().all(|id| matches!(id, Id::Int(id) if id % 2 == 1)));
                }
            });
        }
        for id in 41..6000 {
            collection.delete(&[Id::Int(id - 41)]).unwrap();
            add(id);
        }
        done.store(true, SeqCst);
    });
    db.check().unwrap();
}

#[test]
fn a_field_with_a_dot_in_its_name_comes_before_a_nested_one() {
    let (_directory, db) = fresh();
    let collection = db.create_collection("c", Schema::new(1)).unwrap();
    let metadata = [
        json!({"a.b": 1}),
        json!({"a": {"b": 1}}),
        json!({"a.b": 2, "a": {"b": 1}}),
        json!({"a": [{"b": 2}, {"b": 1}]}),
    ];
    collection.add(Rows::new(&ids(0..4), &[0.0, 1.0, 2.0, 3.0]).metadata(&metadata)).unwrap();
    small_and_indexed(&collection, || {
        let found = ids_of(collection.search(&[0.0], &matching(json!({"a.b": 1}), 9)).unwrap());
        assert_eq!(found, [0, 1, 3].map(Id::Int));
        let both = matching(json!({"$hidden": "a.b"}), 9);
        assert_eq!(ids_of(collection.search(&[0.0], &both).unwrap()), [Id::Int(2)]);
    });
}

#[test]
fn a_broad_filter_that_is_asked_once_is_not_looked_up() {
    let (directory, db) = fresh();
    let (metadata, all): (Vec<_>, _) =
        ((0..100_000).map(|n| json!({"time": n})).collect(), vectors(100_000, 4, 1));
    let schema = Schema::new(4).with_index(IndexKind::Ivf);
    db.create_collection("c", schema)
        .unwrap()
        .add(Rows::new(&ids(0..100_000), &all).metadata(&metadata))
        .unwrap();
    drop(db);
    for bound in [50_000, 0, 90_000] {
        let db = Database::open(directory.path(), crate::options()).unwrap();
        let collection = db.collection("c").unwrap();
        collection.search(&[0.0; 4], &Search::new(100)).unwrap();
        let before = db.stats().reads;
        let found = ids_of(
            collection.search(&[0.0; 4], &matching(json!({"time": {"$gte": bound}}), 10)).unwrap(),
        );
        // The keys that pass the first take 350 pages.
        assert!(
            bound == 90_000 || db.stats().reads - before < 100,
            "{}",
            db.stats().reads - before
        );
        let mut nearest: Vec<_> = (bound..100_000).collect();
        nearest.sort_by_key(|&id| {
            all[4 * id as usize..][..4].iter().map(|x| x * x).sum::<f32>().to_bits()
        });
        assert!(
            found.len() == 10
                && nearest[..10].iter().filter(|&&id| found.contains(&Id::Int(id))).count() >= 9
        );
    }
}

/// What is remembered of a filter follows the writes, in the collection and in a snapshot of it.
#[test]
fn counts_and_listings_follow_random_changes() {
    let (_directory, db) = fresh();
    let schema = Schema::new(2).with_index(IndexKind::Flat);
    let (collection, mut rng) =
        (db.create_collection("c", schema).unwrap(), fastrand::Rng::with_seed(1));
    let mut model: std::collections::BTreeMap<u64, u64> = (0..6000).map(|id| (id, id)).collect();
    let metadata: Vec<_> = model.values().map(|n| json!({"n": n})).collect();
    collection.add(Rows::new(&ids(0..6000), &vectors(6000, 2, 1)).metadata(&metadata)).unwrap();
    let cases = [(0..3000, false), (0..3000, true), (5990..6000, false), (10..6000, true)];
    let check = |collection: &Collection, model: &std::collections::BTreeMap<u64, u64>| {
        for (range, negated) in cases.clone() {
            let tests = json!({"$gte": range.start, "$lt": range.end});
            let filter =
                Filter::new(&json!({"n": if negated { json!({"$not": tests}) } else { tests }}))
                    .unwrap();
            let expected: Vec<_> = model
                .iter()
                .filter(|(_, n)| range.contains(*n) != negated)
                .map(|(&id, _)| Id::Int(id))
                .collect();
            assert_eq!(collection.count(&filter).unwrap(), expected.len());
            let listed: Vec<_> = collection
                .rows_where(&filter)
                .skip(3)
                .take(400)
                .map(|row| row.unwrap().id)
                .collect();
            assert_eq!(listed, expected.into_iter().skip(3).take(400).collect::<Vec<_>>());
        }
    };
    let (snapshot, before) = (db.snapshot().unwrap(), model.clone());
    for step in 0..300 * crate::scale() {
        let (id, n) = (rng.u64(..6100), [rng.u64(..6000), rng.u64(..10), 5995][rng.usize(..3)]);
        match rng.u8(..3) {
            0 => assert_eq!(
                collection.delete(&[Id::Int(id)]).unwrap(),
                usize::from(model.remove(&id).is_some())
            ),
            1 if model.contains_key(&id) => {
                collection
                    .update(calicodb::Update::new(&[Id::Int(id)]).metadata(&[json!({"n": n})]))
                    .unwrap();
                model.insert(id, n);
            }
            _ => {
                collection
                    .add(
                        Rows::new(&[Id::Int(id)], &vectors(1, 2, step))
                            .metadata(&[json!({"n": n})]),
                    )
                    .unwrap();
                model.insert(id, n);
            }
        }
        if step % 3 == 0 {
            check(&collection, &model);
        }
    }
    check(&snapshot.collection("c").unwrap(), &before);
}

/// Every way to ask gives the `expected` ids, which are in order. Each row's text is "word".
fn assert_passing(collection: &Collection, condition: &Value, expected: &[Id]) {
    let filter = Filter::new(condition).unwrap();
    let sorted = |mut ids: Vec<Id>| {
        ids.sort();
        ids
    };
    let near = ids_of(collection.search(&[0.0], &Search::new(99).filter(filter.clone())).unwrap());
    assert_eq!(sorted(near), expected, "{condition}");
    let worded = collection.query(&Query::new().text("word").k(99).filter(filter.clone())).unwrap();
    assert_eq!(sorted(worded.into_iter().map(|hit| hit.id).collect()), expected, "{condition}");
    let listed: Vec<_> = collection.rows_where(&filter).map(|row| row.unwrap().id).collect();
    assert_eq!(listed, expected, "{condition}");
    assert_eq!(collection.count(&filter).unwrap(), expected.len(), "{condition}");
}

/// Checks the cases, which give positions among the rows, wherever a row can be: among a transaction's own
/// writes, in the index beside a free slot, in a reader, and in a snapshot after it was deleted.
fn assert_everywhere(id_type: IdType, ids: &[Id], metadata: &[Value], cases: &[(Value, &[usize])]) {
    let check = |collection: &Collection| {
        for (condition, positions) in cases {
            let expected: Vec<_> = positions.iter().map(|&at| ids[at].clone()).collect();
            assert_passing(collection, condition, &expected);
        }
    };
    let (directory, db) = fresh();
    let collection = db.create_collection("c", Schema::new(1).with_id_type(id_type)).unwrap();
    // It would otherwise stay small, and test each row by itself.
    collection.reindex(collection.schema().clone()).unwrap();
    let (floats, texts) = (vectors(ids.len(), 1, 1), vec![Some("word"); ids.len()]);
    let transaction = db.transaction().unwrap();
    let own = transaction.collection("c").unwrap();
    own.add(Rows::new(ids, &floats).metadata(metadata).texts(&texts)).unwrap();
    check(&own);
    transaction.commit().unwrap();

    let gone = [if id_type != IdType::Str { Id::Int(77) } else { "gone".into() }];
    collection.add(Rows::new(&gone, &[0.0])).unwrap();
    collection.delete(&gone).unwrap();
    check(&collection);
    let reader = Database::open(directory.path(), crate::options().read_only(true)).unwrap();
    check(&reader.collection("c").unwrap());

    let snapshot = db.snapshot().unwrap();
    collection.delete(ids).unwrap();
    check(&snapshot.collection("c").unwrap());
    cases.iter().for_each(|(condition, _)| assert_passing(&collection, condition, &[]));
}

#[test]
fn only_nothing_null_and_an_empty_string_or_list_are_empty() {
    let metadata = json!([
        null, {"w": 1}, {"v": null}, {"v": ""}, {"v": []},
        {"v": {}}, {"v": {"a": 1}}, {"v": [""]}, {"v": [null]}, {"v": [[]]}, {"v": 0}, {"v": false}, {"v": " "},
        {"v": {"a": []}}, {"v": [{"a": ""}, {"a": [""]}]}, {"v.a": "", "v": {"a": 1}},
    ]);
    let cases: [(Value, &[usize]); 4] = [
        (json!({"v": {"$empty": true}}), &[0, 1, 2, 3, 4]),
        (json!({"v": {"$empty": false}}), &[5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15]),
        (json!({"v": {"$empty": true, "$exists": true}}), &[2, 3, 4]),
        (json!({"v.a": {"$empty": false}}), &[6, 14]),
    ];
    assert_everywhere(IdType::Int, &ids(0..16), metadata.as_array().unwrap(), &cases);
}

#[test]
fn integer_ids_take_the_tests_of_a_field() {
    let last = i64::MAX as u64;
    let metadata = [Value::Null, json!({"v": 1}), json!({"$id": 0}), json!({"v": 1}), Value::Null];
    let cases: [(Value, &[usize]); 15] = [
        (json!({"$id": 0}), &[0]),
        (
            json!({"$id": {"$in": [2.0, 1.5, -1, "1", null, true, last, u64::MAX, 1e30, 77]}}),
            &[2, 4],
        ),
        (json!({"$id": {"$in": []}}), &[]),
        (json!({"$id": {"$in": Vec::from_iter(2..20_000)}}), &[2, 3]),
        (json!({"$id": {"$nin": [1, 2]}}), &[0, 3, 4]),
        (json!({"$id": {"$gt": 0, "$lte": 256}}), &[1, 2, 3]),
        (json!({"$id": {"$gt": -0.5, "$lte": 1.5}}), &[0, 1]),
        (json!({"$id": {"$gt": last - 1, "$lt": 1e30}}), &[4]),
        (json!({"$id": {"$gte": 5, "$lt": 2}}), &[]),
        (json!({"$id": {"$lte": -1}}), &[]),
        (json!({"$or": [{"$id": {"$gte": ""}}, {"$id": {"$contains": ""}}]}), &[]),
        (json!({"$id": {"$exists": true, "$empty": false}}), &[0, 1, 2, 3, 4]),
        (json!({"$id": {"$exists": false}}), &[]),
        (json!({"$id": {"$ne": 1}, "v": 1}), &[3]),
        (json!({"$or": [{"$id": 0}, {"v": 1}]}), &[0, 1, 3]),
    ];
    assert_everywhere(IdType::Int, &[0, 1, 2, 256, last].map(Id::Int), &metadata, &cases);
}

#[test]
fn string_ids_take_the_tests_of_a_field() {
    let long = "b".repeat(1024);
    let ids = ["", "\0\0\0\0\0\0\0\x01", "a", "a\0", "ab", &long].map(Id::from);
    let cases: [(Value, &[usize]); 10] = [
        (json!({"$id": "a"}), &[2]),
        (json!({"$id": {"$in": [1, "ab", long, "b".repeat(2000)]}}), &[4, 5]),
        (json!({"$id": {"$gt": "a"}}), &[3, 4, 5]),
        (json!({"$id": {"$lte": "a"}}), &[0, 1, 2]),
        (json!({"$id": {"$lt": "b".repeat(2000), "$gte": "ab"}}), &[4, 5]),
        (json!({"$id": {"$gte": 0}}), &[]),
        (json!({"$id": {"$prefix": "a"}}), &[2, 3, 4]),
        (json!({"$id": {"$contains": "b"}}), &[4, 5]),
        (json!({"$id": {"$not": {"$contains": "a"}}}), &[0, 1, 5]),
        (json!({"$id": {"$empty": true}}), &[0]),
    ];
    assert_everywhere(IdType::Str, &ids, &vec![Value::Null; 6], &cases);
}

#[test]
fn mixed_ids_have_their_integers_first() {
    let [low, high] =
        ["0", "f"].map(|digit| format!("{}-0000-0000-0000-000000000000", digit.repeat(8)));
    let ids = [Id::Int(0), Id::Int(1 << 63), Id::Int(u64::MAX), Id::from(&*low), Id::from(&*high)];
    let cases: [(Value, &[usize]); 7] = [
        (json!({"$id": {"$in": [u64::MAX, low, "0"]}}), &[2, 3]),
        (json!({"$id": {"$gt": 0}}), &[1, 2]),
        (json!({"$id": {"$gte": 1e30}}), &[]),
        (json!({"$id": {"$lt": 1e30}}), &[0, 1, 2]),
        (json!({"$id": {"$not": {"$lt": u64::MAX}}}), &[2, 3, 4]),
        (json!({"$id": {"$gte": ""}}), &[3, 4]),
        (json!({"$id": {"$lt": high}}), &[3]),
    ];
    assert_everywhere(IdType::Mixed, &ids, &vec![Value::Null; 5], &cases);
}

#[test]
fn a_path_is_exact_and_a_vector_or_a_count_of_conditions_can_be_asked_for() {
    let metadata = json!([
        null, {"a": 1}, {"a": 1.0}, {"a": [1, null]}, {"a": []}, {"a": "Quick-brown fox"},
        {"a": [{"b": 1, "c": 2}, {"b": 2, "c": 1}]}, {"a": {"b": 1, "c": 1}}, {"a.b": 1},
    ]);
    let at =
        |path: Value, test: &str, operand: Value| json!({"$path": {"at": path, test: operand}});
    let a = |test: &str, operand: Value| at(json!(["a"]), test, operand);
    let cases: [(Value, &[usize]); 17] = [
        (a("$is", json!([1])), &[1, 3]),
        (a("$is_not", json!([1])), &[2, 5, 6, 7]),
        (a("$passes", json!({"$gte": 1})), &[1, 2, 3]),
        (a("$count", json!({"$lt": 1})), &[0, 4, 8]),
        (a("$blank", json!(true)), &[0, 4, 8]),
        (a("$null", json!(true)), &[3]),
        (a("$float", json!(true)), &[2]),
        (a("$all", json!("FOX quick")), &[5]),
        (a("$phrase", json!("quick fox")), &[]),
        (a("$item", json!({"b": 1, "c": 1})), &[]),
        (a("$item", json!({"b": 1, "c": 2})), &[6]),
        (at(json!(["a", "b"]), "$is", json!([1])), &[7]),
        (at(json!(["a", null, "b"]), "$is", json!([1])), &[6]),
        (at(json!(["a", 1, "b"]), "$is", json!([1])), &[]),
        (json!({"$at_least": {"count": 2, "of": [{"a.b": 1}, {"a.c": 2}, {"$id": 8}]}}), &[6, 8]),
        (json!({"$vector": "", "a": 1}), &[1, 2, 3]),
        (json!({"$not": {"$vector": ""}}), &[]),
    ];
    assert_everywhere(IdType::Int, &ids(0..9), metadata.as_array().unwrap(), &cases);
}

/// In a collection of this size, a broad filter is tested on the hits and a narrow one is looked up.
#[test]
fn a_long_list_of_ids_limits_a_search_and_a_delete() {
    let (_directory, db) = fresh();
    let schema = Schema::new(1).with_id_type(IdType::Str).with_index(IndexKind::Flat);
    let collection = db.create_collection("c", schema).unwrap();
    let names: Vec<_> = (0..24_000).map(|n| Id::Str(format!("row {n}"))).collect();
    let floats: Vec<_> = (0..24_000).map(|n| n as f32).collect();
    collection.add(Rows::new(&names, &floats)).unwrap();
    for step in [3000, 2] {
        let listed: Vec<_> = names.iter().skip(1).step_by(step).cloned().collect();
        let values: Vec<_> = listed.iter().cloned().map(Value::from).collect();
        let condition = json!({"$id": {"$in": values}});
        assert_eq!(
            ids_of(collection.search(&[0.0], &matching(condition.clone(), 5)).unwrap()),
            listed[..5]
        );
        if step == 2 {
            assert_eq!(collection.delete_where(&Filter::new(&condition).unwrap()).unwrap(), 12_000);
        }
    }
    assert_eq!(collection.len().unwrap(), 12_000);
}

/// The slots of a filter are remembered. One that was found through the id of a row that was being deleted must not stay.
#[test]
fn an_id_that_is_deleted_during_a_lookup_is_not_remembered() {
    let (_directory, db) = fresh();
    let collection = db.create_collection("c", Schema::new(1).with_index(IndexKind::Flat)).unwrap();
    // So short a list is looked up afresh after every change.
    let (filter, id) = (Filter::new(&json!({"$id": 3})).unwrap(), [Id::Int(3)]);
    let (mut remembered, done) = (0, AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(SeqCst) {
                collection.count(&filter).unwrap();
            }
        });
        for _ in 0..3000 * crate::scale() {
            collection.add(Rows::new(&id, &[0.0])).unwrap();
            collection.delete(&id).unwrap();
            remembered += collection.count(&filter).unwrap();
        }
        done.store(true, SeqCst);
    });
    assert_eq!(remembered, 0);
}
