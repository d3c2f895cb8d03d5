use crate::data::clustered;
use crate::{
    KINDS, build, build_in, config, insert, labels, pool, recall, recall_among, remove, search,
};
use calico_vector::{Config, Kind, Metric};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

#[test]
fn removing_a_querys_surroundings_leaves_full_results() {
    let vectors = clustered(6000, 16, 1);
    for kind in KINDS {
        let index = build(config(16, kind, Metric::L2), &vectors);
        let gone = labels(&index.search(&vectors[0], &search(1000, 1000), None).unwrap());
        gone.iter().for_each(|&slot| remove(&index, slot as u32));
        index.check().unwrap();
        assert!(
            index.remove(gone[0] as u32).is_err() && index.get(gone[0] as u32).unwrap().is_none()
        );
        let found = recall_among(
            &index,
            &vectors,
            &vectors[..100],
            &search(10, 10),
            |n| !gone.contains(&(n as u64)),
            None,
        );
        assert!(found >= 0.75, "{kind}: {found}");
    }
}

#[test]
fn ten_turnovers_keep_the_recall_and_the_size() {
    const SIZE: usize = 2500;
    let (vectors, queries) = (clustered(11 * SIZE, 16, 1), clustered(300, 16, 2));
    for (kind, ef) in [(Kind::Hnsw, 20), (Kind::Ivf, 4)] {
        let index = build(config(16, kind, Metric::L2), &vectors[..SIZE]);
        let mut slots: std::collections::VecDeque<u32> = (0..SIZE as u32).collect();
        for (label, vector) in (0..).zip(&vectors).skip(SIZE) {
            remove(&index, slots.pop_front().unwrap());
            slots.push_back(insert(&index, label, vector));
        }
        index.check().unwrap();
        let last = &vectors[10 * SIZE..];
        let fresh =
            recall(&build(config(16, kind, Metric::L2), last), last, &queries, &search(10, ef));
        let aged =
            recall_among(&index, &vectors, &queries, &search(10, ef), |n| n >= 10 * SIZE, None);
        assert!(
            aged >= fresh - 0.02 && index.slots() == SIZE as u32,
            "{kind}: {aged} against {fresh}"
        );

        slots.into_iter().for_each(|slot| remove(&index, slot));
        assert!(index.search(&queries[0], &search(10, ef), None).unwrap().is_empty());
        for (label, vector) in (0..).zip(last) {
            insert(&index, label, vector);
        }
        index.check().unwrap();
        let again = recall(&index, last, &queries, &search(10, ef));
        assert!(
            again >= fresh - 0.02 && index.slots() == SIZE as u32,
            "{kind}: {again} against {fresh}"
        );
    }
}

#[test]
fn removing_nodes_in_any_order_leaves_the_rest_findable() {
    let vectors = clustered(3000, 8, 1);
    let index = build(Config::new(8), &vectors);
    let mut left: Vec<u32> = (0..3000).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut left);
    // All go in the end, so the entry node is removed many times.
    while !left.is_empty() {
        left.drain(..300).for_each(|slot| remove(&index, slot));
        index.check().unwrap();
        for &slot in &left {
            assert_eq!(
                index.search(&vectors[slot as usize], &search(1, 32), None).unwrap()[0].slot,
                slot
            );
        }
    }
}

#[test]
fn copies_come_and_go_in_any_order() {
    let (distinct, mut rng) = (clustered(1000, 8, 1), fastrand::Rng::with_seed(1));
    let index = build(Config::new(8), &distinct[5..]);
    let mut present = Vec::new();
    for label in 10_000..13_000 {
        let which = rng.usize(0..5);
        if rng.bool() && !present.is_empty() {
            let (slot, _, _) = present.swap_remove(rng.usize(..present.len()));
            remove(&index, slot);
        } else {
            present.push((insert(&index, label, &distinct[which]), which, label));
        }
        let hits = index.search(&distinct[which], &search(20, 20), None).unwrap();
        let copies = present.iter().filter(|copy| copy.1 == which).count();
        assert_eq!(hits.iter().filter(|hit| hit.distance == 0.0).count(), copies.min(20));
    }
    index.check().unwrap();
}

#[test]
fn threads_insert_remove_and_search_together_on_a_small_pool() {
    let (vectors, queries) = (clustered(6000, 32, 1), clustered(100, 32, 2));
    for kind in KINDS {
        let index = build_in(&pool(150), config(32, kind, Metric::L2), &[]);
        let done = AtomicBool::new(false);
        let write = |first: usize| {
            for label in (first..vectors.len()).step_by(4) {
                let slot = insert(&index, label as u64, &vectors[label]);
                if label % 3 == 0 {
                    remove(&index, slot);
                }
            }
        };
        let read = || {
            for query in queries.iter().cycle().take_while(|_| !done.load(Relaxed)) {
                for hit in index.search(query, &search(10, 16), None).unwrap() {
                    let exact = crate::distance(Metric::L2, query, &vectors[hit.label as usize]);
                    assert!((exact - f64::from(hit.distance)).abs() < 1e-2);
                }
            }
        };
        std::thread::scope(|scope| {
            scope.spawn(read);
            let writers = [0, 1, 2, 3].map(|first| scope.spawn(move || write(first)));
            let outcomes = writers.map(|writer| writer.join());
            done.store(true, Relaxed);
            assert!(outcomes.iter().all(Result::is_ok));
        });
        index.check().unwrap();
        let ef = if kind == Kind::Ivf { 10 } else { 48 };
        let found = recall_among(&index, &vectors, &queries, &search(10, ef), |n| n % 3 != 0, None);
        assert!(index.len() == 4000 && found >= 0.95, "{kind}: {found}");
    }
}

#[test]
fn results_stay_full_and_near_while_the_nearest_is_replaced() {
    for kind in KINDS {
        let vectors = clustered(2000, 8, 1);
        let (index, done) = (build(config(8, kind, Metric::L2), &vectors), AtomicBool::new(false));
        let limit = index.search(&vectors[0], &search(3, 64), None).unwrap()[2].distance;
        std::thread::scope(|scope| {
            scope.spawn(|| {
                for turn in 0..400 {
                    let slot = index
                        .insert(
                            5000,
                            &if turn % 2 == 0 { vectors[0].clone() } else { vec![50.0; 8] },
                        )
                        .unwrap();
                    std::thread::sleep(std::time::Duration::from_micros(100));
                    remove(&index, slot);
                }
                done.store(true, Relaxed);
            });
            while !done.load(Relaxed) {
                let hits = index.search(&vectors[0], &search(2, 8), None).unwrap();
                assert!(hits.len() == 2 && hits[1].distance <= limit, "{kind}");
            }
        });
    }
}
