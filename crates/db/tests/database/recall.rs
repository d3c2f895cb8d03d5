//! Asking for a recall.

use crate::{ids, vectors};
use calicodb::{
    Collection, Database, ErrorKind, Filter, IndexKind, Options, Query, Rows, Schema, Search, json,
};
use tempfile::TempDir;

const DIM: usize = 48;

fn open(directory: &TempDir, options: Options) -> Database {
    Database::open(directory.path(), options.sync(false)).unwrap()
}

fn directory() -> TempDir {
    TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

/// Noise, which takes far more effort than real vectors do, in calls of 500 rows.
fn fill(collection: &Collection, rows: std::ops::Range<u64>) {
    for first in rows.step_by(500) {
        let metadata = Vec::from_iter((first..first + 500).map(|id| json!({"part": id % 3})));
        collection
            .add(Rows::new(&ids(first..first + 500), &vectors(500, DIM, first)).metadata(&metadata))
            .unwrap();
    }
}

/// The method and the effort of a query for that recall.
fn plan(collection: &Collection, recall: f32) -> (String, Option<usize>) {
    let explanation = collection.explain(&Query::new().vector(&[0.1; DIM]).recall(recall)).unwrap();
    let source = &explanation.plan.sources[0];
    (source.method.clone(), source.ef)
}

#[test]
fn rows_that_come_in_small_calls_get_the_asked_recall_in_every_scope() {
    let (queries, third) = (vectors(300, DIM, 1), Filter::new(&json!({"part": 0})).unwrap());
    for (kind, method) in [(IndexKind::Hnsw, "graph"), (IndexKind::Ivf, "lists")] {
        let directory = directory();
        let db = open(&directory, Options::new());
        let collection = db.create_collection("c", Schema::new(DIM).with_index(kind)).unwrap();
        fill(&collection, 0..15_000);
        // Closing waits for any calibration in the background.
        db.close().unwrap();
        let db = open(&directory, Options::new());
        let collection = db.collection("c").unwrap();
        let effort = plan(&collection, 0.8);
        assert_eq!(effort.0, method);
        assert!(collection.measure_recall(&queries, &Search::new(10).ef(16)).unwrap() < 0.8);

        let transaction = db.transaction().unwrap();
        let changed = transaction.collection("c").unwrap();
        fill(&changed, 14_500..15_500);
        for rows in [&collection, &changed] {
            for (search, least) in [
                (Search::new(10), 0.94),
                (Search::new(10).filter(third.clone()), 0.94),
                (Search::new(10).recall(0.99), 0.98),
                (Search::new(10).recall(0.8), 0.78),
            ] {
                let found = rows.measure_recall(&queries, &search).unwrap();
                assert!(found >= least, "{kind}: {found} for {search:?}");
            }
        }
        db.close().unwrap();
        let reader = open(&directory, Options::new().read_only(true));
        assert_eq!(plan(&reader.collection("c").unwrap(), 0.8), effort);
    }
}

#[test]
fn a_calibration_in_the_background_is_saved_though_the_log_is_empty() {
    const WIDE: usize = 2048;
    let (directory, query) = (directory(), vectors(1, WIDE, 1));
    let effort = |db: &Database| {
        let explanation =
            db.collection("c").unwrap().explain(&Query::new().vector(&query).recall(0.5)).unwrap();
        explanation.plan.sources[0].ef
    };
    let db = open(&directory, Options::new());
    let collection =
        db.create_collection("c", Schema::new(WIDE).with_index(IndexKind::Ivf)).unwrap();
    let add = |ids: &[calicodb::Id], seed| {
        collection.add(Rows::new(ids, &vectors(ids.len(), WIDE, seed))).unwrap()
    };
    // Copies of one vector take no effort. The calibration is stale from 2,625 rows on, which are 21 MB.
    collection.add(Rows::new(&ids(0..1500), &vec![9.0; 1500 * WIDE])).unwrap();
    // The background may have calibrated in the midst of that, at another size.
    collection.reindex(collection.schema().clone()).unwrap();
    add(&ids(1500..2624), 2);
    let before = effort(&db);
    add(&ids(2624..2625), 3);
    db.checkpoint().unwrap();
    db.close().unwrap();
    let after = effort(&open(&directory, Options::new().read_only(true)));
    assert!(before.is_some() && after != before, "{before:?}, {after:?}");
}

#[test]
fn stats_estimate_the_recall_once_searches_were_audited() {
    let directory = directory();
    let db = open(&directory, Options::new());
    let collection =
        db.create_collection("c", Schema::new(DIM).with_index(IndexKind::Ivf)).unwrap();
    fill(&collection, 0..8000);
    assert_eq!((db.stats().recall, db.stats().recall_samples), (None, 0));
    let search = Search::new(10).recall(0.7);
    collection.search_many(&vectors(6000, DIM, 1), &search).unwrap();
    let (stats, found) =
        (db.stats(), collection.measure_recall(&vectors(500, DIM, 2), &search).unwrap());
    assert!((f64::from(stats.recall.unwrap()) - found).abs() < 0.1, "{stats:?}, {found}");
    assert!((10..400).contains(&stats.recall_samples), "{stats:?}");
}

#[test]
fn a_radius_alone_gives_every_row_within_it() {
    for kind in [IndexKind::Hnsw, IndexKind::Ivf] {
        let directory = directory();
        let db = open(&directory, Options::new());
        let collection = db.create_collection("c", Schema::new(DIM).with_index(kind)).unwrap();
        fill(&collection, 0..8000);
        for query in vectors(20, DIM, 1).chunks(DIM) {
            let nearest = collection.search(query, &Search::new(40).recall(1.0)).unwrap();
            let within =
                collection.query(&Query::new().vector(query).radius(nearest[39].distance)).unwrap();
            assert!(
                within.iter().map(|hit| &hit.id).eq(nearest.iter().map(|hit| &hit.id)),
                "{kind}"
            );
        }
    }
}

#[test]
fn lists_that_have_lost_their_rows_read_few_pages() {
    let directory = directory();
    let db = open(&directory, Options::new().memory(1 << 20));
    let collection =
        db.create_collection("c", Schema::new(DIM).with_index(IndexKind::Ivf)).unwrap();
    collection.add(Rows::new(&ids(0..20_000), &vectors(20_000, DIM, 0))).unwrap();
    let leaving = (0..20_000).filter(|id| id % 700 != 0).map(calicodb::Id::Int);
    collection.delete(&Vec::from_iter(leaving)).unwrap();
    for k in [10, 1000] {
        let explanation = collection.explain(&Query::new().vector(&[0.1; DIM]).k(k)).unwrap();
        assert!(explanation.hits == k.min(29) && explanation.pages < 100, "{explanation:?}");
    }
}

#[test]
fn a_recall_beside_an_effort_is_refused() {
    let directory = directory();
    let collection =
        open(&directory, Options::new()).create_collection("c", Schema::new(1)).unwrap();
    let error = collection.search(&[0.0], &Search::new(1).recall(0.9).ef(10)).unwrap_err();
    assert!(error.kind() == ErrorKind::Invalid && error.to_string().contains("not both"));
    assert_eq!(
        collection.measure_recall(&[], &Search::new(1)).unwrap_err().kind(),
        ErrorKind::Invalid
    );
    assert_eq!(collection.measure_recall(&[0.0], &Search::new(1)).unwrap(), 1.0);
}
