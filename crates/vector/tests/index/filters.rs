use crate::data::clustered;
use crate::{KINDS, build, config, recall_among, search};
use calico_vector::{Kind, Metric};

#[test]
fn filters_of_any_width_near_or_far_give_full_and_good_results() {
    let (vectors, queries) = (clustered(30_000, 16, 1), clustered(60, 16, 2));
    let filters: [fn(usize) -> bool; 7] = [
        |n| n / 20 % 2 == 0,
        |n| n / 20 % 10 == 0,
        // Whole clusters, which lie far from most queries.
        |n| n % 20 < 10,
        |n| n % 20 < 2,
        |n| n % 1000 == 7,
        |n| n == 5 || n == 29_999,
        |_| false,
    ];
    for kind in KINDS {
        let index = build(config(16, kind, Metric::L2), &vectors);
        for (case, passes) in filters.into_iter().enumerate() {
            let filter = (0..30_000).filter(|&n| passes(n as usize)).collect();
            let search = search(10, if kind == Kind::Ivf { 16 } else { 40 });
            let found = recall_among(&index, &vectors, &queries, &search, passes, Some(&filter));
            assert!(found >= if case < 4 { 0.95 } else { 1.0 }, "{kind}, case {case}: {found}");
        }
    }
}
