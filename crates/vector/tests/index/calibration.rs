//! Searches that ask for a recall.

use crate::building::{Alone, rebuilt, unlisted};
use crate::data::{clustered, clusters, flat_cloud, normal, scaled};
use crate::{build, config, insert, pool, recall, recall_among, search};
use calico_pool::File;
use calico_vector::{Index, Kind, Metric, Search};
use roaring::RoaringBitmap;

fn asking(k: usize, recall: f32) -> Search {
    let mut search = Search::new(k);
    search.recall = Some(recall);
    search
}

fn bulk(kind: Kind, metric: Metric, vectors: &[Vec<f32>]) -> Index<File> {
    let pool = pool(20_000);
    rebuilt(&pool, &unlisted(&pool, config(vectors[0].len(), kind, metric), vectors), || {})
}

fn noise(count: usize, dim: usize, seed: u64) -> Vec<Vec<f32>> {
    clusters(count, dim, 0.0, seed)
}

#[test]
fn the_asked_recall_is_reached_on_easy_and_on_hard_data() {
    let mut rng = fastrand::Rng::with_seed(1);
    let uneven = scaled(&clustered(16_000, 32, 1), |_| 10f32.powf(rng.f32()));
    for (name, metric, vectors, queries) in [
        ("cloud", Metric::Cosine, flat_cloud(16_000, 1), flat_cloud(200, 2)),
        ("noise", Metric::L2, noise(16_000, 48, 1), noise(200, 48, 2)),
        ("uneven", Metric::InnerProduct, uneven, clustered(200, 32, 2)),
    ] {
        let third: RoaringBitmap = (0..16_000).step_by(3).collect();
        for kind in [Kind::Hnsw, Kind::Ivf] {
            let index = bulk(kind, metric, &vectors);
            for (k, asked, least) in
                [(1, 0.95, 0.92), (10, 0.95, 0.94), (10, 0.99, 0.98), (100, 0.95, 0.94)]
            {
                let found = recall(&index, &vectors, &queries, &asking(k, asked));
                assert!(found >= least, "{name}, {kind}, k={k}, {asked}: {found}");
            }
            let found = recall_among(
                &index,
                &vectors,
                &queries,
                &asking(10, 0.95),
                |n| n % 3 == 0,
                Some(&third),
            );
            assert!(found >= 0.94, "{name}, {kind}, filtered: {found}");
        }
    }
}

#[test]
fn the_effort_follows_the_data_and_the_recall() {
    for kind in [Kind::Hnsw, Kind::Ivf] {
        let [easy, hard] =
            [flat_cloud(16_000, 1), noise(16_000, 64, 1)].map(|it| bulk(kind, Metric::L2, &it));
        let ef = |index: &Index<File>, recall| index.tuned(asking(10, recall), index.len()).ef;
        assert!(ef(&easy, 0.95) < 32 && ef(&hard, 0.95) > 3 * ef(&easy, 0.95), "{kind}");
        assert!(ef(&hard, 0.5) < ef(&hard, 0.9) && ef(&hard, 0.9) < ef(&hard, 0.99), "{kind}");
    }
}

#[test]
fn a_calibration_is_kept_with_its_index_until_that_has_changed_much() {
    let (vectors, queries, pool) = (noise(9000, 32, 1), noise(300, 32, 2), pool(4000));
    let index = crate::build_in(&pool, config(32, Kind::Ivf, Metric::L2), &vectors[..2000]);
    assert!(index.needs_calibration() && !index.is_calibrated());
    assert!(recall(&index, &vectors[..2000], &queries, &asking(10, 0.5)) >= 0.99);
    index.calibrate(&mut Alone(|| {})).unwrap();
    index.save_calibration().unwrap();

    let again = Index::open(|part| Ok(pool.file(part.name()).unwrap())).unwrap();
    assert_eq!(again.tuned(asking(10, 0.8), 2000), index.tuned(asking(10, 0.8), 2000));
    let grow = |labels: std::ops::Range<usize>| {
        labels.for_each(|label| _ = insert(&again, label as u64, &vectors[label]));
        (again.needs_calibration(), again.is_calibrated())
    };
    assert_eq!(grow(2000..3000), (false, true));
    assert_eq!(grow(3000..4000), (true, true));
    let found = recall(&again, &vectors[..4000], &queries, &asking(10, 0.95));
    assert!(found >= 0.94, "{found}");
    assert_eq!(grow(4000..9000), (true, false));
}

#[test]
fn vectors_that_come_during_a_calibration_do_not_lower_the_recall() {
    let (vectors, queries) = (noise(6000, 48, 1), noise(300, 48, 2));
    for kind in [Kind::Hnsw, Kind::Ivf] {
        let index = build(config(48, kind, Metric::L2), &vectors[..3600]);
        // They come once the stand-ins' neighbours are known.
        let mut late = 3600..6000;
        let add = || late.by_ref().for_each(|at| _ = insert(&index, at as u64, &vectors[at]));
        index.calibrate(&mut Alone(add)).unwrap();
        assert!(!index.needs_calibration());
        for (k, least) in [(1, 0.92), (10, 0.94), (100, 0.94)] {
            let found = recall(&index, &vectors, &queries, &asking(k, 0.95));
            assert!(found >= least, "{kind}, k={k}: {found}");
        }
    }
}

#[test]
fn audits_raise_the_effort_for_queries_that_are_unlike_the_rows() {
    // Each row has its neighbours in its own small cluster. The queries lie between the clusters.
    let (centres, mut vectors) = (noise(500, 32, 1), noise(20_000, 32, 2));
    for (vector, centre) in vectors.iter_mut().zip(centres.iter().cycle()) {
        vector.iter_mut().zip(centre).for_each(|(value, centre)| *value = 0.6 * *value + centre);
    }
    let (index, queries) = (bulk(Kind::Ivf, Metric::L2, &vectors), noise(4200, 32, 3));
    let ef = || index.tuned(asking(10, 0.95), index.len()).ef;
    assert!(recall(&index, &vectors, &queries[..200], &search(10, ef())) < 0.9);
    assert_eq!(index.recall_estimate().audits, 0.0);

    for query in &queries[200..] {
        index.search(query, &asking(10, 0.95), None).unwrap();
    }
    let (found, estimate) =
        (recall(&index, &vectors, &queries[..200], &search(10, ef())), index.recall_estimate());
    assert!((0.94..0.998).contains(&found), "{found}");
    assert!(
        (f64::from(estimate.recalls / estimate.audits) - found).abs() < 0.04,
        "{estimate:?}, {found}"
    );
    assert!(estimate.audits < 350.0, "{estimate:?}");
}

#[test]
fn a_recall_of_one_is_exact_alone_and_in_a_batch() {
    let (vectors, queries) = (noise(3000, 48, 1), noise(40, 48, 2));
    let odd: RoaringBitmap = (1..3000).step_by(2).collect();
    for kind in crate::KINDS {
        let (index, exact) = (build(config(48, kind, Metric::Cosine), &vectors), asking(10, 1.0));
        assert_eq!(recall(&index, &vectors, &queries, &exact), 1.0, "{kind}");
        let batch = Vec::from_iter(queries.iter().map(Vec::as_slice));
        for (query, begun) in batch.iter().zip(index.prefetch(&batch, &exact, Some(&odd)).unwrap())
        {
            let hits = index.search_on(begun, query, &exact, Some(&odd)).unwrap().hits;
            assert_eq!(hits, index.search(query, &exact, Some(&odd)).unwrap(), "{kind}");
        }
    }
}

#[test]
fn a_recall_outside_its_range_is_refused() {
    let index = build(config(2, Kind::Hnsw, Metric::L2), &[]);
    for recall in [0.0, -1.0, 1.01, 95.0, f32::NAN] {
        let error = index.search(&[0.0; 2], &asking(1, recall), None).unwrap_err();
        assert!(error.to_string().contains("recall must be above 0 and at most 1"), "{error}");
    }
}

#[test]
fn a_row_among_many_near_copies_finds_one_of_them() {
    let mut rng = fastrand::Rng::with_seed(1);
    let originals = clusters(7612, 32, 2.0, 1);
    for noise in [1e-4, 1e-2] {
        let copies = originals[..112].iter().flat_map(|it| std::iter::repeat_n(it, 200));
        let mut blur = |it: &Vec<f32>| {
            Vec::from_iter(it.iter().map(|value| value * (1.0 + noise * normal(&mut rng))))
        };
        let mut vectors = Vec::from_iter(copies.chain(&originals[112..]).map(&mut blur));
        rng.shuffle(&mut vectors);
        let index = bulk(Kind::Hnsw, Metric::Cosine, &vectors);
        let is_lost = |query: &&Vec<f32>| {
            index.search(query, &asking(10, 0.95), None).unwrap()[0].distance > 0.01
        };
        let lost = vectors[..4000].iter().filter(is_lost).count();
        assert!(lost < 4, "{noise}: {lost}");
    }
}
