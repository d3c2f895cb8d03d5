use crate::data::{clustered, clusters, scaled};
use crate::{KINDS, build, build_in, config, labels, pool, recall, recall_among, search};
use calico_vector::{Config, Index, Kind, Metric, Walk};

#[test]
fn every_kind_and_metric_finds_the_nearest() {
    let (vectors, queries) = (clustered(6000, 24, 1), clustered(100, 24, 2));
    for metric in [Metric::L2, Metric::Cosine, Metric::InnerProduct] {
        for (kind, ef, least) in
            [(Kind::Hnsw, 48, 0.97), (Kind::Ivf, 12, 0.95), (Kind::Flat, 1, 1.0)]
        {
            let (index, mut search) = (build(config(24, kind, metric), &vectors), search(10, ef));
            for walk in [Walk::Edges, Walk::Codes, Walk::Exact] {
                search.walk = walk;
                let found = recall(&index, &vectors, &queries, &search);
                assert!(found >= least, "{kind} {metric} {walk:?}: {found}");
            }
        }
    }
}

#[test]
fn any_dimension_is_indexed_reopened_and_searched_on_a_small_pool() {
    for dim in [1, 3, 100, 1024, 1536, 3072, 4096, 16_384] {
        let count = if dim > 100 { 260 } else { 2000 };
        let (vectors, queries) = (clustered(count, dim, 1), clustered(20, dim, 2));
        for kind in KINDS {
            let pool = pool(200 + dim / 8);
            drop(build_in(&pool, config(dim, kind, Metric::L2), &vectors));
            let index = Index::open(|part| Ok(pool.file(part.name()).unwrap())).unwrap();
            assert_eq!(index.get(7).unwrap(), Some((7, vectors[7].clone())));
            let found = recall(
                &index,
                &vectors,
                &queries,
                &search(5, if kind == Kind::Ivf { 3 } else { 10 }),
            );
            assert!(found >= 0.8, "{kind} {dim}: {found}");
        }
    }
}

#[test]
fn no_record_size_wastes_much_space() {
    for dim in [128, 520, 784, 1024, 1100] {
        let pool = pool(4000);
        build_in(&pool, Config::new(dim), &clustered(1000, dim, 1));
        let bytes = |file: &calico_pool::File| calico_pool::Pages::page_count(file) * 4096;
        let nodes = pool.file("nodes").map_or(0, |file| bytes(&file));
        let stored = pool.files().iter().map(bytes).sum::<u64>() - nodes;
        let content = 1000 * (5 * dim as u64 + 128);
        assert!(stored * 10 <= content * 13, "{dim}: {stored} bytes for {content}");
        assert!((1..=1000 * 4096).contains(&nodes), "{dim}: {nodes} bytes of nodes");
    }
}

#[test]
fn a_crowd_of_copies_harms_no_other_vector() {
    let (distinct, queries) = (clustered(10_000, 24, 1), clustered(200, 24, 2));
    let without = recall(&build(Config::new(24), &distinct), &distinct, &queries, &search(10, 24));
    // The middle of the data is nearer to every cluster than the other clusters are.
    let vectors = [vec![vec![0.0; 24]; 1000], distinct].concat();
    let index = build(Config::new(24), &vectors);
    let with = recall(&index, &vectors, &queries, &search(10, 24));
    assert!(with >= without - 0.01, "{with} against {without}");
    assert_eq!(recall(&index, &vectors, &vectors[..1], &search(100, 100)), 1.0);
}

#[test]
fn results_are_full_whatever_k_and_size() {
    for kind in KINDS {
        for (count, k) in [(0, 100), (1, 100), (65, 100), (100, 50), (1000, 1000), (3000, 50)] {
            for vectors in [clustered(count, 8, 1), vec![vec![1.0; 8]; count]] {
                let index = build(config(8, kind, Metric::L2), &vectors);
                let mut found = labels(&index.search(&[0.5; 8], &search(k, 1), None).unwrap());
                found.sort_unstable();
                found.dedup();
                assert_eq!(found.len(), k.min(count), "{kind}");
            }
        }
    }
}

#[test]
fn a_walk_reaches_every_node() {
    let vectors = clustered(4000, 24, 1);
    let index = build(Config::new(24), &vectors);
    for (label, vector) in (0..).zip(&vectors) {
        assert_eq!(labels(&index.search(vector, &search(1, 100), None).unwrap()), [label]);
    }
}

#[test]
fn inner_product_copes_with_lengths_a_hundredfold_apart() {
    let mut rng = fastrand::Rng::with_seed(3);
    let vectors = scaled(&clustered(8000, 32, 1), |_| 100f32.powf(rng.f32()));
    for (kind, ef) in [(Kind::Hnsw, 64), (Kind::Ivf, 16)] {
        let found = recall(
            &build(config(32, kind, Metric::InnerProduct), &vectors),
            &vectors,
            &clustered(100, 32, 2),
            &search(10, ef),
        );
        assert!(found >= 0.9, "{kind}: {found}");
    }
}

#[test]
fn the_order_and_scale_of_arrival_do_not_matter() {
    let (vectors, queries) = (clustered(8000, 32, 1), clustered(300, 32, 2));
    let by_cluster: Vec<_> =
        (0..20).flat_map(|cluster| vectors.iter().skip(cluster).step_by(20).cloned()).collect();
    let growing = scaled(&vectors, |n| if n < 2000 { 1.0 } else { 10.0 });
    for (arriving, queries) in [
        (by_cluster, queries.clone()),
        (growing, scaled(&queries, |n| if n < 75 { 1.0 } else { 10.0 })),
    ] {
        let mut shuffled = arriving.clone();
        fastrand::Rng::with_seed(3).shuffle(&mut shuffled);
        let [found, usual] = [arriving, shuffled].map(|vectors| {
            recall(&build(Config::new(32), &vectors), &vectors, &queries, &search(10, 40))
        });
        assert!(found >= usual - 0.02, "{found} against {usual}");
    }
}

#[test]
fn data_that_quantises_badly_keeps_its_recall() {
    let outliers = |seed| {
        let shift = |mut vector: Vec<f32>| {
            (vector[3], vector[17]) = (vector[3] + 500.0, vector[17] * 40.0);
            vector
        };
        clustered(5000, 48, seed).into_iter().map(shift).collect::<Vec<_>>()
    };
    let mut cases = vec![(outliers(1), outliers(2))];
    cases.extend(
        [10.0, 30.0, 100.0, 3000.0]
            .map(|spread| (clusters(5000, 48, spread, 1), clusters(100, 48, spread, 2))),
    );
    for (case, (vectors, queries)) in cases.iter().enumerate() {
        for (kind, least) in [(Kind::Hnsw, 0.95), (Kind::Flat, 1.0)] {
            let index = build(config(48, kind, Metric::L2), vectors);
            let found =
                recall_among(&index, vectors, &queries[..100], &search(10, 64), |_| true, None);
            assert!(found >= least, "{kind}, case {case}: {found}");
        }
    }
}

#[test]
fn bad_vectors_are_refused_and_tiny_ones_give_numbers() {
    let index = build(config(2, Kind::Hnsw, Metric::Cosine), &[]);
    for (vector, reason) in [
        (&[1.0][..], "1 dimensions"),
        (&[1.0, f32::NAN], "NaN"),
        (&[0.0, 0.0], "cosine"),
        (&[1e-30; 2], "cosine"),
        (&[1e30; 2], "limit"),
    ] {
        assert!(index.insert(0, vector).unwrap_err().to_string().contains(reason));
        assert!(
            index.search(vector, &search(1, 1), None).unwrap_err().to_string().contains(reason)
        );
    }
    for factor in [0.0, 1e-42, 1e-30, 1e16] {
        let vectors = scaled(&clustered(500, 4, 1), |_| factor);
        for kind in KINDS {
            let hits = build(config(4, kind, Metric::L2), &vectors)
                .search(&vectors[9], &search(5, 5), None)
                .unwrap();
            assert!(hits.len() == 5 && hits[0].distance == 0.0 && hits[4].distance.is_finite());
        }
    }
}
