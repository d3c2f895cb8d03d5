use crate::{fresh, ids, options, scale, vectors};
use calicodb::{Collection, Database, Filter, Id, IndexKind, Query, Rows, Schema, Update, json};
use fastrand::Rng;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

type Model = BTreeMap<u64, String>;

/// A few words are in most texts, and most words in few.
fn text(rng: &mut Rng, most: usize) -> String {
    (0..rng.usize(..most)).map(|_| format!("w{} ", (500f64.powf(rng.f64())) as u32)).collect()
}

/// Each row's score, by the textbook.
fn bm25(model: &Model, query: &str) -> BTreeMap<u64, f64> {
    let texts: Vec<_> =
        model.iter().map(|(&id, text)| (id, text.split_whitespace().collect::<Vec<_>>())).collect();
    let (all, mut scores) = (texts.len() as f64, BTreeMap::new());
    let mean = texts.iter().map(|(_, words)| words.len()).sum::<usize>() as f64 / all;
    for word in query.split_whitespace() {
        let having: Vec<_> = texts.iter().filter(|(_, words)| words.contains(&word)).collect();
        let rarity = (1.0 + (all - having.len() as f64 + 0.5) / (having.len() as f64 + 0.5)).ln();
        for (id, words) in having {
            let count = words.iter().filter(|&&other| other == word).count() as f64;
            *scores.entry(*id).or_default() +=
                rarity * count * 2.2 / (count + 1.2 * (0.25 + 0.75 * words.len() as f64 / mean));
        }
    }
    scores
}

fn agrees(collection: &Collection, model: &Model, rng: &mut Rng) {
    for _ in 0..4 {
        let (words, k, odd) = (text(rng, 7), [1, 10, 300][rng.usize(..3)], rng.bool());
        let query = Query::new().text(&words).k(k);
        let hits = collection
            .query(&if odd {
                query.filter(Filter::new(&json!({"odd": true})).unwrap())
            } else {
                query
            })
            .unwrap();
        let mut scores = bm25(model, &words);
        scores.retain(|id, _| !odd || id % 2 == 1);
        let mut best: Vec<_> = scores.values().copied().collect();
        best.sort_by(|a, b| b.total_cmp(a));
        assert_eq!(hits.len(), k.min(best.len()), "{words}");
        for (hit, best) in hits.iter().zip(best) {
            let Id::Int(id) = hit.id else { panic!() };
            assert_eq!(hit.text.as_ref(), model.get(&id));
            assert!(
                (f64::from(hit.score) - best).abs() + (scores.remove(&id).unwrap() - best).abs()
                    < 1e-3,
                "{words}: {hit:?} {best}"
            );
        }
    }
}

fn add(collection: &Collection, model: &mut Model, some: &[u64], rng: &mut Rng) {
    let texts: Vec<_> = some
        .iter()
        .map(|_| {
            (rng.u8(..10) > 0).then(|| {
                let most = if rng.u8(..50) == 0 { 900 } else { 20 };
                text(rng, most)
            })
        })
        .collect();
    let (ids, metadata): (Vec<_>, Vec<_>) =
        some.iter().map(|&id| (Id::Int(id), json!({"odd": id % 2 == 1}))).unzip();
    let (vectors, borrowed) =
        (vectors(some.len(), 2, rng.u64(..)), Vec::from_iter(texts.iter().map(Option::as_deref)));
    collection.add(Rows::new(&ids, &vectors).metadata(&metadata).texts(&borrowed)).unwrap();
    for (&id, text) in some.iter().zip(texts) {
        model.remove(&id);
        model.extend(text.map(|text| (id, text)));
    }
}

fn change(collection: &Collection, model: &mut Model, rng: &mut Rng) {
    let some: Vec<_> = (0..rng.usize(1..200)).map(|_| rng.u64(..7000)).collect();
    match rng.u8(..3) {
        0 => add(collection, model, &some, rng),
        1 => {
            collection.delete(&Vec::from_iter(some.iter().copied().map(Id::Int))).unwrap();
            model.retain(|id, _| !some.contains(id));
        }
        _ => {
            for (&id, old) in model.iter_mut().filter(|(id, _)| some.contains(id)) {
                *old = text(rng, 20);
                collection.update(Update::new(&[Id::Int(id)]).texts(&[Some(old)])).unwrap();
            }
        }
    }
}

#[test]
fn scores_are_those_of_the_textbook_for_every_kind_of_reader() {
    for seed in 0..2 * scale() {
        let ((directory, db), mut rng, mut model) = (fresh(), Rng::with_seed(seed), Model::new());
        let schema =
            Schema::new(2).with_index([IndexKind::Hnsw, IndexKind::Ivf][seed as usize % 2]);
        let collection = db.create_collection("c", schema).unwrap();
        add(&collection, &mut model, &Vec::from_iter(0..6000), &mut rng);
        let reader = Database::open(directory.path(), options().read_only(true)).unwrap();
        for round in 0..8 {
            let (snapshot, before) = (db.snapshot().unwrap(), model.clone());
            (0..3).for_each(|_| change(&collection, &mut model, &mut rng));
            match round {
                2 => db.checkpoint().unwrap(),
                4 | 6 => db.compact().unwrap(),
                _ => {}
            }
            agrees(&collection, &model, &mut rng);
            agrees(&snapshot.collection("c").unwrap(), &before, &mut rng);
            reader.refresh().unwrap();
            agrees(&reader.collection("c").unwrap(), &model, &mut rng);
            let (transaction, mut own) = (db.transaction().unwrap(), model.clone());
            (0..2).for_each(|_| change(&transaction.collection("c").unwrap(), &mut own, &mut rng));
            agrees(&transaction.collection("c").unwrap(), &own, &mut rng);
            db.check().unwrap();
        }
    }
}

#[test]
fn a_query_beside_writers_misses_no_row_and_sees_whole_batches() {
    let ((_directory, db), done) = (fresh(), AtomicBool::new(false));
    let collection = db.create_collection("c", Schema::new(2).with_index(IndexKind::Flat)).unwrap();
    let put = |some: &[Id], text: &str, seed| {
        collection
            .add(
                Rows::new(some, &vectors(some.len(), 2, seed)).texts(&vec![Some(text); some.len()]),
            )
            .unwrap()
    };
    put(&ids(0..3000), "other", 0);
    put(&Vec::from_iter((0..3000).step_by(10).map(Id::Int)), "common", 0);
    put(&ids(5000..5004), "common v0", 0);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(SeqCst) {
                let hits = collection.query(&Query::new().text("common").k(5000)).unwrap();
                assert_eq!(
                    hits.iter()
                        .filter(|hit| matches!(hit.id, Id::Int(id @ ..3000) if id % 10 == 0))
                        .count(),
                    300
                );
                let versions: Vec<_> = hits
                    .iter()
                    .filter(|hit| hit.id >= Id::Int(5000))
                    .map(|hit| &hit.text)
                    .collect();
                assert!(
                    versions.len() == 4 && versions.iter().all(|&text| text == versions[0]),
                    "{versions:?}"
                );
            }
        });
        let mut rng = Rng::with_seed(1);
        for step in 1..600 * scale() {
            // These fill the blocks of the common word until they split, and empty them again.
            let some: Vec<_> =
                (0..40).map(|_| Id::Int(10 * rng.u64(..300) + rng.u64(1..10))).collect();
            let word = if step / 100 % 2 == 0 { "common too" } else { "other" };
            collection.update(Update::new(&some).texts(&[Some(word); 40])).unwrap();
            put(&ids(5000..5004), &format!("common v{step}"), step);
        }
        done.store(true, SeqCst);
    });
    db.check().unwrap();
}

#[test]
fn a_snapshots_scores_stay_beside_writing_threads() {
    let ((_directory, db), mut rng, mut model) = (fresh(), Rng::with_seed(1), Model::new());
    let collection = db.create_collection("c", Schema::new(2).with_index(IndexKind::Flat)).unwrap();
    add(&collection, &mut model, &Vec::from_iter(0..300), &mut rng);
    let (view, query) =
        (db.snapshot().unwrap().collection("c").unwrap(), Query::new().text("w1 w2 w30").k(300));
    let before = view.query(&query).unwrap();
    std::thread::scope(|scope| {
        let writer =
            scope.spawn(|| (0..150).for_each(|_| change(&collection, &mut model, &mut rng)));
        while !writer.is_finished() {
            assert!(view.query(&query).unwrap() == before);
        }
    });
}
