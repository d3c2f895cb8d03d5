use crate::building::{rebuilt, rebuilt_as, unlisted};
use crate::data::clustered;
use crate::{build, config, insert, labels, recall, recall_among, remove, search};
use calico_pool::{File, Pool};
use calico_vector::{Index, Kind, Metric};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

/// Lists that were built for all the vectors at once, in a pool of so many frames.
fn bulk(frames: usize, metric: Metric, vectors: &[Vec<f32>]) -> (Pool, Index<File>) {
    let (pool, config) = (crate::pool(frames), config(vectors[0].len(), Kind::Ivf, metric));
    let rows = unlisted(&pool, config, vectors);
    rows.set_memory(frames * 4096);
    assert_eq!(recall(&rows, vectors, &vectors[1..3], &search(10, 1)), 1.0);
    let index = rebuilt(&pool, &rows, || {});
    (pool, index)
}

#[test]
fn rows_that_come_one_by_one_are_found_as_well_as_after_a_build() {
    let (vectors, queries) = (clustered(20_000, 48, 1), clustered(200, 48, 2));
    for metric in [Metric::L2, Metric::Cosine, Metric::InnerProduct] {
        let built = recall(&bulk(4000, metric, &vectors).1, &vectors, &queries, &search(10, 12));
        let grown = recall(
            &build(config(48, Kind::Ivf, metric), &vectors),
            &vectors,
            &queries,
            &search(10, 12),
        );
        assert!(built >= 0.9 && grown >= built - 0.03, "{metric}: {built} and {grown}");
    }
}

#[test]
fn a_search_reads_few_pages_whatever_the_budget() {
    let (vectors, queries) = (clustered(40_000, 128, 1), clustered(400, 128, 2));
    for (share, least, most) in [(5, 0.93, 25), (10, 0.93, 35), (30, 0.9, 80)] {
        let (pool, index) = bulk(40_000 * 512 / 4096 / share, Metric::L2, &vectors);
        pool.checkpoint().unwrap();
        let hits = |queries: &[Vec<f32>]| {
            queries
                .iter()
                .map(|query| labels(&index.search(query, &search(10, 16), None).unwrap()))
                .collect::<Vec<_>>()
        };
        let (cold, before) = (hits(&queries[..300]), pool.stats());
        let found = recall(&index, &vectors, &queries[300..], &search(10, 16));
        let (reads, faults) = (
            (pool.stats().reads - before.reads) / 100,
            (pool.stats().faults - before.faults) / 100,
        );
        assert!(
            found >= least && reads <= most && faults <= 10,
            "1/{share}: {found}, {reads} reads, {faults} alone"
        );
        assert_eq!(hits(&queries[..300]), cold);
    }
}

#[test]
fn a_build_takes_in_what_changes_meanwhile() {
    let (mut vectors, mut rng) = (clustered(12_000, 16, 1), fastrand::Rng::with_seed(1));
    // Equal vectors share a node in a graph, which stays behind when its own row is removed.
    (0..1000).for_each(|at| vectors[3 * at + 1] = vectors[3 * at].clone());
    for kind in crate::KINDS {
        let pool = crate::pool(2000);
        let old = crate::build_in(&pool, config(16, kind, Metric::L2), &vectors[..6000]);
        let (mut present, mut labels): (Vec<_>, _) =
            ((0..6000).map(|at| (at, at as usize)).collect(), 6000..12_000);
        let new = rebuilt_as(&pool, &old, Kind::Ivf, || {
            for label in labels.by_ref().take(40) {
                remove(&old, present.swap_remove(rng.usize(..present.len())).0);
                present.push((insert(&old, label as u64, &vectors[label]), label));
            }
        });
        let there: std::collections::HashSet<_> = present.iter().map(|&(_, label)| label).collect();
        let found = recall_among(
            &new,
            &vectors,
            &vectors[5950..6050],
            &search(10, 16),
            |label| there.contains(&label),
            None,
        );
        assert!(labels.start > 6500 && new.len() == 6000 && found >= 0.97, "{kind}: {found}");
    }
}

#[test]
fn crowds_of_equal_or_nearly_equal_rows_far_from_the_rest_are_searched_right() {
    let mut vectors = clustered(9000, 24, 1);
    for (at, vector) in vectors.iter_mut().enumerate() {
        match at % 3 {
            0 => vector.fill(3.0),
            1 => vector.iter_mut().for_each(|value| *value = 1000.0 + *value / 4.0),
            _ => {}
        }
    }
    for index in
        [bulk(2000, Metric::L2, &vectors).1, build(config(24, Kind::Ivf, Metric::L2), &vectors)]
    {
        let found = recall(&index, &vectors, &vectors[..90], &search(10, 8));
        assert!(found >= 0.95, "{found}");
    }
}

#[test]
fn lists_follow_rows_that_drift_and_shrink_with_them() {
    const SIZE: usize = 6000;
    let mut vectors = clustered(6 * SIZE, 24, 1);
    vectors
        .iter_mut()
        .enumerate()
        .for_each(|(at, vector)| vector.iter_mut().for_each(|value| *value += at as f32 / 5000.0));
    let index = build(config(24, Kind::Ivf, Metric::L2), &vectors[..SIZE]);
    let mut slots: std::collections::VecDeque<u32> = (0..SIZE as u32).collect();
    for (label, vector) in (0..).zip(&vectors).skip(SIZE) {
        remove(&index, slots.pop_front().unwrap());
        slots.push_back(insert(&index, label, vector));
    }
    index.check().unwrap();
    let (last, queries) = (&vectors[5 * SIZE..], &vectors[11 * SIZE / 2..][..200]);
    let fresh = recall(&bulk(2000, Metric::L2, last).1, last, queries, &search(10, 3));
    let aged =
        recall_among(&index, &vectors, queries, &search(10, 3), |label| label >= 5 * SIZE, None);
    assert!(aged >= fresh - 0.02, "{aged} against {fresh}");

    slots.drain(..SIZE - 100).for_each(|slot| remove(&index, slot));
    index.check().unwrap();
    assert!(
        recall_among(
            &index,
            &vectors,
            queries,
            &search(10, 2),
            |label| label >= 6 * SIZE - 100,
            None
        ) >= 0.99
    );
}

#[test]
fn blocks_that_span_several_pages_are_scored_whole() {
    for dim in [1000, 2100] {
        let vectors = clustered(700, dim, 1);
        let found = recall(
            &bulk(4000, Metric::Cosine, &vectors).1,
            &vectors,
            &vectors[..30],
            &search(10, 4),
        );
        assert!(found >= 0.9, "{dim}: {found}");
    }
}

#[test]
fn check_notices_a_change_to_any_part_that_places_a_row() {
    use calico_pool::Pages;
    let (pool, index) = bulk(2000, Metric::L2, &clustered(2000, 16, 1));
    for (part, at) in [
        ("owners", 4),
        ("plane2", 0),
        ("plane1", 129),
        ("centroids", 2),
        ("lists", 4),
        ("members", 4),
    ] {
        let flip = || pool.file(&format!("new {part}")).unwrap().exclusive(0).unwrap()[at] ^= 0x20;
        flip();
        assert!(index.check().unwrap_err().is_damage(), "{part}");
        flip();
    }
    index.check().unwrap();
}

#[test]
fn rows_that_lie_far_out_hide_no_others() {
    for (length, first) in [(1e4, 700), (1e9, 700), (1e17, 700), (1e9, 0)] {
        let mut vectors = clustered(4000, 16, 1);
        for at in [first, 2500, 3990] {
            vectors[at] = vectors[at].iter().map(|value| value * length / 10.0).collect();
        }
        let config = config(16, Kind::Ivf, Metric::L2);
        for index in [bulk(2000, Metric::L2, &vectors).1, build(config, &vectors)] {
            let lost = |&at: &usize| {
                index.search(&vectors[at], &search(1, 6), None).unwrap()[0].label != at as u64
            };
            assert_eq!((0..4000).step_by(5).filter(lost).count(), 0, "{length}, {first}");
            [first as u32, 2500].into_iter().for_each(|slot| remove(&index, slot));
            index.check().unwrap();
        }
    }
}

#[test]
fn a_row_is_never_missed_while_it_is_replaced() {
    let vectors = clustered(20_000, 16, 1);
    let index = bulk(4000, Metric::L2, &vectors).1;
    let (next, done) = (AtomicUsize::new(0), AtomicBool::new(false));
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| {
            while !done.load(SeqCst) {
                let at = next.load(SeqCst);
                assert_eq!(
                    index.search(&vectors[at], &search(1, 8), None).unwrap()[0].label,
                    at as u64
                );
            }
        });
        for (at, vector) in
            vectors.iter().enumerate().take(8000).take_while(|_| !reader.is_finished())
        {
            next.store(at, SeqCst);
            (0..at % 2000).for_each(|_| std::hint::spin_loop());
            index.insert(at as u64, vector).unwrap();
            remove(&index, at as u32);
        }
        done.store(true, SeqCst);
    });
}
