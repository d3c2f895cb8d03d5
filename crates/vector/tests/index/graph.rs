//! The graph's bulk build, its edges, and its independence of the order of arrival.

use crate::building::{rebuilt, unlisted};
use crate::data::{clustered, normal};
use crate::{build, config, insert, pool, recall, recall_among, remove, search};
use calico_pool::File;
use calico_vector::{Index, Kind, Metric, Walk};

fn bulk(frames: usize, metric: Metric, vectors: &[Vec<f32>]) -> Index<File> {
    let pool = pool(frames);
    let rows =
        unlisted(&pool, config(vectors.first().map_or(8, Vec::len), Kind::Hnsw, metric), vectors);
    rows.set_memory(frames * 4096);
    rebuilt(&pool, &rows, || {})
}

/// How many rows a search with the default effort does not find for their own vectors.
fn lost(index: &Index<File>, vectors: &[Vec<f32>]) -> usize {
    let nearest = |vector| index.search(vector, &search(1, 64), None).unwrap()[0].label;
    (0..).zip(vectors).filter(|(label, vector)| nearest(vector) != *label).count()
}

#[test]
fn a_graph_that_is_built_at_once_is_as_good_as_one_that_grew() {
    let (vectors, queries) = (clustered(6000, 40, 1), clustered(100, 40, 2));
    for metric in [Metric::L2, Metric::Cosine, Metric::InnerProduct] {
        let grown = build(config(40, Kind::Hnsw, metric), &vectors);
        let grown = recall(&grown, &vectors, &queries, &search(10, 32));
        // The small pool holds a third of the index, and has no room for edges.
        for frames in [8000, 200] {
            let built =
                recall(&bulk(frames, metric, &vectors), &vectors, &queries, &search(10, 32));
            assert!(built >= 0.9 && built >= grown - 0.03, "{metric}, {frames}: {built}, {grown}");
        }
    }
}

#[test]
fn a_build_copes_with_few_rows_and_odd_dimensions() {
    for (count, dim) in [(0, 8), (1, 8), (2, 1), (33, 2), (700, 3), (300, 1000), (150, 4096)] {
        let vectors = clustered(count, dim, 1);
        let index = bulk(4000, Metric::L2, &vectors);
        let found = recall(&index, &vectors, &clustered(20, dim, 2), &search(5, 64));
        assert!(index.len() == count && found >= 0.97, "{count} x {dim}: {found}");
    }
}

#[test]
fn a_build_gives_equal_rows_one_node_and_loses_none_of_them() {
    let mut vectors = clustered(4000, 16, 1);
    (0..2000).for_each(|at| vectors[2 * at] = vectors[2 * (at % 3) + 1].clone());
    let index = bulk(4000, Metric::L2, &vectors);
    let copies = index.search(&vectors[1], &search(700, 700), None).unwrap();
    assert_eq!(copies.iter().filter(|hit| hit.distance == 0.0).count(), 668);
    assert!(recall(&index, &vectors, &clustered(100, 16, 2), &search(10, 64)) >= 0.98);
}

#[test]
fn a_build_takes_in_what_changes_meanwhile() {
    let mut vectors = clustered(8000, 16, 1);
    (0..2000).for_each(|at| vectors[4 * at + 1] = vectors[4 * (at % 900)].clone());
    // Thirty each time make it start again.
    for (seed, each_time) in [(1, 2), (2, 30)] {
        let (pool, mut rng) = (pool(4000), fastrand::Rng::with_seed(seed));
        let old = unlisted(&pool, config(16, Kind::Hnsw, Metric::L2), &vectors[..4000]);
        let mut present: Vec<_> = (0..4000).map(|at| (at, at as usize)).collect();
        let mut labels = 4000..8000;
        let new = rebuilt(&pool, &old, || {
            for label in labels.by_ref().take(each_time) {
                remove(&old, present.swap_remove(rng.usize(..present.len())).0);
                present.push((insert(&old, label as u64, &vectors[label]), label));
            }
        });
        let there: std::collections::HashSet<_> = present.iter().map(|&(_, label)| label).collect();
        let (queries, is_there) = (&vectors[3950..4050], |label| there.contains(&label));
        let found = recall_among(&new, &vectors, queries, &search(10, 64), is_there, None);
        assert!(labels.start > 4500 && new.len() == 4000 && found >= 0.98, "{seed}: {found}");
    }
}

#[test]
fn a_row_that_changes_again_and_again_during_a_build_is_not_its_own_twin() {
    // Codes cannot tell these apart, so inserts measure the rows, which the old index changes.
    let mut rng = fastrand::Rng::with_seed(1);
    let mut point = |far: f32| vec![far + 1e-3 * rng.f32(), 1e-3 * rng.f32()];
    let vectors: Vec<_> = (0..2000).map(|at| point((at % 2) as f32)).collect();
    let pool = pool(2000);
    let old = unlisted(&pool, config(2, Kind::Hnsw, Metric::L2), &vectors);
    // Among so many, some node still has a link to the slot that a row comes back to.
    let mut rows: Vec<_> = (0..200).map(|slot| (slot, vectors[slot as usize].clone())).collect();
    let new = rebuilt(&pool, &old, || {
        for (label, (slot, vector)) in (0..).zip(&mut rows) {
            remove(&old, *slot);
            vector[1] = vector[1].next_up();
            *slot = insert(&old, label, vector);
        }
    });
    for (label, (_, vector)) in (0..).zip(&rows) {
        assert_eq!(new.search(vector, &search(1, 64), None).unwrap()[0].label, label);
    }
}

#[test]
fn rows_that_have_just_lost_their_graph_are_searched() {
    let (vectors, pool) = (clustered(100, 8, 1), pool(400));
    let old = crate::build_in(&pool, config(8, Kind::Hnsw, Metric::L2), &vectors);
    let part = |part: calico_vector::Part| match part == calico_vector::Part::ROWS {
        true => Ok(pool.file(part.name()).unwrap()),
        false => pool.create_file(&format!("new {}", part.name())),
    };
    let (mut rebuild, mut alone) =
        (old.unlist(*old.config(), part).unwrap(), crate::building::Alone(|| {}));
    rebuild.run(&mut |name| pool.create_file(name), &mut alone).unwrap();
    let rows = rebuild.finish(&mut |name| pool.create_file(name), &mut alone).unwrap().index;
    assert_eq!(recall(&rows, &vectors, &vectors[..5], &search(3, 8)), 1.0);
}

#[test]
fn rows_that_come_group_by_group_find_themselves() {
    let (mut rng, mut vectors) = (fastrand::Rng::with_seed(1), Vec::new());
    for _ in 0..100 {
        let centre: Vec<_> = (0..64).map(|_| normal(&mut rng)).collect();
        let mut member = || centre.iter().map(|value| value + 0.15 * normal(&mut rng)).collect();
        vectors.extend(std::iter::repeat_with::<Vec<f32>, _>(&mut member).take(100));
    }
    let grown = build(config(64, Kind::Hnsw, Metric::L2), &vectors);
    for index in [grown, bulk(20_000, Metric::L2, &vectors)] {
        assert!(lost(&index, &vectors) < 10, "{}", lost(&index, &vectors));
    }
}

#[test]
fn every_walk_finds_the_nearest() {
    let (vectors, queries) = (clustered(5000, 100, 1), clustered(100, 100, 2));
    let index = bulk(20_000, Metric::Cosine, &vectors);
    for walk in [Walk::Edges, Walk::Codes, Walk::Exact] {
        let mut search = search(10, 64);
        search.walk = walk;
        assert!(recall(&index, &vectors, &queries, &search) >= 0.97, "{walk:?}");
    }
}

#[test]
fn edges_are_given_up_when_they_outgrow_the_memory() {
    let (vectors, pool) = (clustered(3000, 32, 1), pool(4000));
    let index = crate::build_in(&pool, config(32, Kind::Hnsw, Metric::L2), &vectors[..1000]);
    let node_pages = || calico_pool::Pages::page_count(&pool.file("nodes").unwrap());
    let before = node_pages();
    index.set_memory(400 << 10);
    (1000..3000).for_each(|label| _ = insert(&index, label as u64, &vectors[label]));
    assert!(node_pages() < before + before / 4, "{before} pages became {}", node_pages());
    index.set_memory(1 << 30);
    index.check().unwrap();
    assert!(recall(&index, &vectors, &vectors[950..1050], &search(10, 64)) >= 0.98);
}

#[test]
fn a_graph_that_loses_most_of_its_nodes_at_once_is_sound_at_every_step() {
    let (vectors, queries) = (clustered(12_000, 16, 1), clustered(50, 16, 2));
    let (index, stays) = (bulk(8000, Metric::L2, &vectors), |n: usize| (n / 20).is_multiple_of(4));
    assert!(index.suits_bulk_removal(9000) && !index.suits_bulk_removal(5000));
    let removal = index.begin_bulk_removal().unwrap();
    (0..12_000).filter(|&n| !stays(n)).for_each(|n| remove(&index, n as u32));
    drop(removal);
    let mut steps = 0;
    while steps == 0 || index.relink().unwrap() {
        if steps % 20 == 0 && steps < 90 {
            index.check().unwrap();
            assert_eq!(recall_among(&index, &vectors, &queries, &search(10, 10), stays, None), 1.0);
        }
        steps += 1;
    }
    index.check().unwrap();
    assert!(
        steps > 90 && !index.search_on(None, &queries[0], &search(10, 32), None).unwrap().scanned
    );
    let found = recall_among(&index, &vectors, &queries, &search(10, 32), stays, None);
    assert!(found >= 0.97, "{found}");
    let is_found =
        |&n: &usize| index.search(&vectors[n], &search(1, 64), None).unwrap()[0].label == n as u64;
    assert_eq!((0..12_000).filter(|&n| stays(n)).filter(is_found).count(), 3000);
}

#[test]
fn a_graph_may_lose_its_entry_while_it_is_linked_again() {
    let vectors = clustered(6000, 16, 1);
    let index = bulk(4000, Metric::L2, &vectors);
    let removal = index.begin_bulk_removal().unwrap();
    (1500..6000).for_each(|n| remove(&index, n));
    drop(removal);
    assert!(!index.needs_calibration());
    (0..3).for_each(|_| assert!(index.relink().unwrap()));
    // The entry is among the nodes that have been linked.
    (0..96).for_each(|n| remove(&index, n));
    while index.relink().unwrap() {}
    index.check().unwrap();
    assert!(index.needs_calibration());
    let is_found =
        |&n: &usize| index.search(&vectors[n], &search(1, 8), None).unwrap()[0].label == n as u64;
    assert!((96..1500).filter(is_found).count() >= 1395);
}
