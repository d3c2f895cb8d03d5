use crate::{fresh, ids, options, size_on_disk, vectors};
use calicodb::{
    Database, ErrorKind, Filter, Id, Language, Metric, Query, Rows, Schema, Update, Value, json,
};

fn found(collection: &calicodb::Collection, query: Query<'_>) -> Vec<u64> {
    collection
        .query(&query)
        .unwrap()
        .into_iter()
        .map(|hit| if let Id::Int(id) = hit.id { id } else { panic!() })
        .collect()
}

#[test]
fn queries_go_by_meaning_by_words_and_by_both() {
    let (_directory, db) = fresh();
    let collection =
        db.create_collection("c", Schema::new(1).with_language(Language::English)).unwrap();
    let texts = [
        None,
        Some("The disks are full"),
        Some("a full moon"),
        Some("rain"),
        Some("Full disk, full disk!"),
    ];
    let metadata: Vec<_> = (0..5).map(|n| json!({"n": n})).collect();
    collection
        .add(Rows::new(&ids(0..5), &[0.0, 0.1, 0.2, 3.0, 9.0]).metadata(&metadata).texts(&texts))
        .unwrap();
    let (near, worded) = (Query::new().vector(&[0.0]), Query::new().text("\"disk\" AND -full*"));
    assert_eq!(found(&collection, near.clone().k(3)), [0, 1, 2]);
    assert_eq!(found(&collection, worded.clone()), [4, 1, 2]);
    assert_eq!(found(&collection, Query::new().text("the")), [1]);
    let both = worded.vector(&[0.0]);
    assert_eq!(found(&collection, both.clone().k(2)), [1, 2]);
    assert_eq!(found(&collection, both.clone().weight(1.0)), [4, 1, 2]);
    assert_eq!(found(&collection, both.clone().weight(0.0)), [0, 1, 2, 3, 4]);
    assert_eq!(
        found(&collection, both.clone().filter(Filter::new(&json!({"n": {"$gt": 2}})).unwrap()))
            .len(),
        2
    );
    assert_eq!(found(&collection, both.clone().weight(1.0).radius(1.0)), [1, 2]);
    assert_eq!(found(&collection, near.clone().radius(9.0)), [0, 1, 2, 3]);
    assert_eq!(found(&collection, near.diversity(0.6).k(3)), [0, 4, 3]);
    let hit = collection.query(&both.weight(1.0).vectors(true)).unwrap().remove(0);
    assert_eq!(
        (hit.distance, hit.vector, hit.metadata, hit.text.as_deref()),
        (Some(81.0), Some(vec![9.0]), json!({"n": 4}), texts[4])
    );
}

#[test]
fn a_radius_alone_gives_all_that_lie_within() {
    let (_directory, db) = fresh();
    let collection = db.create_collection("c", Schema::new(1)).unwrap();
    collection.add(Rows::new(&ids(0..900), &Vec::from_iter((0..900).map(|n| n as f32)))).unwrap();
    assert_eq!(
        found(&collection, Query::new().vector(&[0.0]).radius(250_000.0)),
        Vec::from_iter(0..=500)
    );
}

#[test]
fn what_is_refused_changes_nothing() {
    let (_directory, db) = fresh();
    let collection = db.create_collection("c", Schema::new(1)).unwrap();
    collection.add(Rows::new(&ids(0..1), &[0.0]).texts(&[Some("kept")])).unwrap();
    let (long, wordy) = (
        "x".repeat(calicodb::MAX_TEXT + 1),
        String::from_iter((0..1025).map(|n| format!("w{n} "))),
    );
    let ask = |query: Query<'_>| collection.query(&query).map(drop);
    for (outcome, reason) in [
        (
            collection.add(Rows::new(&ids(0..2), &[1.0; 2]).texts(&[None, Some(&long)])),
            "row 1 has a text",
        ),
        (collection.add(Rows::new(&ids(0..2), &[1.0; 2]).texts(&[None])), "texts for 1"),
        (collection.update(Update::new(&ids(0..2)).texts(&[None, None])), "row 1 has the id 1"),
        (collection.update(Update::new(&ids(0..1)).texts(&[None]).vectors(&[f32::NAN])), "row 0"),
        (collection.delete_where(&Filter::new(&json!({"$and": [{}]})).unwrap()).map(drop), "empty"),
        (ask(Query::new()), "a vector, a text or both"),
        (ask(Query::new().text(&long)), "65536"),
        (ask(Query::new().text(&wordy)), "1024"),
        (ask(Query::new().text("a").weight(1.5)), "weight"),
        (ask(Query::new().text("a").radius(1.0)), "needs a vector"),
    ] {
        let message = outcome.unwrap_err().to_string();
        assert!(message.contains(reason), "{message}");
    }
    assert_eq!(found(&collection, Query::new().text("kept")), [0]);
}

#[test]
fn updates_from_many_threads_lose_no_field() {
    let (_directory, db) = fresh();
    let collection = db.create_collection("c", Schema::new(1)).unwrap();
    collection
        .add(Rows::new(&ids(0..1), &[2.0]).metadata(&[json!({"old": 1})]).texts(&[Some("t")]))
        .unwrap();
    std::thread::scope(|scope| {
        for thread in 0..4 {
            let collection = &collection;
            scope.spawn(move || {
                for n in 0..200 {
                    collection
                        .update(
                            Update::new(&ids(0..1))
                                .metadata(&[json!({format!("f{thread}-{n}"): n, "old": null})]),
                        )
                        .unwrap();
                }
            });
        }
    });
    let row = collection.get(&Id::Int(0)).unwrap().unwrap();
    assert_eq!(
        (row.metadata.as_object().unwrap().len(), row.vector, row.text),
        (800, vec![2.0], Some("t".into()))
    );
}

#[test]
fn deleting_by_filter_spares_a_row_that_stopped_passing() {
    let (_directory, db) = fresh();
    let (collection, stale) = (
        db.create_collection("c", Schema::new(1)).unwrap(),
        Filter::new(&json!({"stale": true})).unwrap(),
    );
    let put = |stale: bool| {
        collection.add(Rows::new(&ids(0..1), &[0.0]).metadata(&[json!({"stale": stale})])).unwrap()
    };
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for _ in 0..3000 {
                put(true);
                put(false);
                std::thread::yield_now();
                assert_eq!(collection.len().unwrap(), 1);
            }
        });
        while !writer.is_finished() {
            collection.delete_where(&stale).unwrap();
        }
    });
}

#[test]
fn updated_texts_take_no_more_room_than_fresh_ones() {
    let (directory, db) = fresh();
    let (collection, mut rng) =
        (db.create_collection("c", Schema::new(2)).unwrap(), fastrand::Rng::with_seed(1));
    let mut text =
        || String::from_iter((0..60).map(|_| format!("w{} ", 5000f64.powf(rng.f64()) as u32)));
    let texts: Vec<_> = (0..2000).map(|_| text()).collect();
    collection
        .add(
            Rows::new(&ids(0..2000), &vectors(2000, 2, 1))
                .texts(&Vec::from_iter(texts.iter().map(|text| Some(&**text)))),
        )
        .unwrap();
    drop((collection, db));
    let (before, db) =
        (size_on_disk(directory.path()), Database::open(directory.path(), options()).unwrap());
    for step in 0..6000 {
        db.collection("c")
            .unwrap()
            .update(Update::new(&[Id::Int(step * 7 % 2000)]).texts(&[Some(&text())]))
            .unwrap();
    }
    drop(db);
    assert!(
        size_on_disk(directory.path()) < before * 3 / 2,
        "{before} {}",
        size_on_disk(directory.path())
    );
}

#[test]
fn a_collection_that_exists_must_agree() {
    let db = Database::temporary(options()).unwrap();
    let schema = Schema::new(2).with_metric(Metric::Cosine).with_language(Language::German);
    let collection = db.collection_or_create("c", schema.clone().with_m(8)).unwrap();
    collection.add(Rows::new(&ids(0..1), &[1.0, 0.0]).metadata(&[Value::Null])).unwrap();
    assert_eq!(db.collection_or_create("c", schema).unwrap().len().unwrap(), 1);
    let error =
        db.collection_or_create("c", Schema::new(3).with_metric(Metric::Cosine)).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Exists);
    assert!(
        error.to_string().ends_with("its dim is 2, not 3; its language is \"german\", not null"),
        "{error}"
    );
}
