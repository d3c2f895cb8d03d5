//! What keeps reads few: sketches, and neighbours on the same pages.

use crate::data::normal;
use crate::{build_in, labels, pool, recall, search};
use calico_pool::storage::SimDisk;
use calico_pool::{File, Options, Pool};
use calico_vector::{Config, Index, Lead, Walk};

const DIM: usize = 128;

/// Vectors that vary in eight directions, as real ones vary in fewer than they have.
fn flat_cloud(count: usize, seed: u64) -> Vec<Vec<f32>> {
    let mut rng = fastrand::Rng::with_seed(0);
    let axes: Vec<[f32; 8]> = (0..DIM).map(|_| std::array::from_fn(|_| normal(&mut rng))).collect();
    rng.seed(seed);
    let vector = |_| {
        let weights: [f32; 8] = std::array::from_fn(|_| normal(&mut rng));
        axes.iter().map(|axis| axis.iter().zip(weights).map(|(a, b)| a * b).sum()).collect()
    };
    (0..count).map(vector).collect()
}

fn renumbered(pool: &Pool, index: &Index<File>) -> (Index<File>, Vec<u32>) {
    let parts = |part: calico_vector::Part| pool.create_file(&format!("new {}", part.name()));
    let (copy, numbers) = index
        .renumber(parts, pool.create_file("scratch").unwrap(), &mut crate::building::Alone(|| {}))
        .unwrap();
    copy.check().unwrap();
    (copy, (0..index.slots()).map(|slot| numbers.new_slot(slot).unwrap()).collect())
}

#[test]
fn sketches_and_renumbering_each_save_reads_at_the_same_recall() {
    let (vectors, queries, pool) = (flat_cloud(8000, 1), flat_cloud(200, 2), pool(250));
    let index = build_in(&pool, Config::new(DIM), &vectors);
    let (copy, _) = renumbered(&pool, &index);
    assert!(index.is_scattered() && !copy.is_scattered());
    let [codes, sketches, ordered] =
        [(&index, Walk::Codes), (&index, Walk::Sketches), (&copy, Walk::Sketches)].map(
            |(index, walk)| {
                let (mut search, before) = (search(10, 32), pool.stats().reads);
                search.walk = walk;
                assert!(recall(index, &vectors, &queries, &search) >= 0.98, "{walk:?}");
                pool.stats().reads - before
            },
        );
    assert!(sketches * 4 < codes * 3 && ordered * 4 < sketches * 3, "{codes} {sketches} {ordered}");
}

#[test]
fn walks_that_take_turns_find_what_each_finds_alone() {
    let (vectors, queries, pool) = (flat_cloud(6000, 1), flat_cloud(64, 2), pool(150));
    let index = build_in(&pool, Config::new(DIM), &vectors);
    for walk in [Walk::Sketches, Walk::Codes, Walk::Exact] {
        let mut search = search(3, 5);
        search.walk = walk;
        let routed: Vec<_> = queries
            .iter()
            .map(|query| (index.route(query, &search).unwrap(), &query[..]))
            .collect();
        let leads = index.leads(&routed, &search).unwrap();
        assert!(leads.iter().all(Lead::has_walked));
        for (query, lead) in queries.iter().zip(leads) {
            let alone = index.search(query, &search, None).unwrap();
            assert_eq!(index.search_on(lead, query, &search, None).unwrap().hits, alone);
        }
    }
}

#[test]
fn walks_stop_taking_turns_once_what_they_need_is_resident() {
    let (disk, queries) = (std::sync::Arc::new(SimDisk::new()), flat_cloud(32, 2));
    let open = || Pool::with_storage(disk.clone(), Options::new().huge_pages(false)).unwrap();
    let pool = open();
    build_in(&pool, Config::new(DIM), &flat_cloud(6000, 1));
    pool.checkpoint().unwrap();

    let (pool, search) = (open(), search(1, 10));
    let index = Index::open(|part| Ok(pool.file(part.name()).unwrap())).unwrap();
    // No room for edges, along which walks never take turns.
    index.set_memory(1 << 20);
    let take_turns = |_| {
        let route = |query| index.route(query, &search).unwrap();
        let routed: Vec<_> = queries.iter().map(|query| (route(query), &query[..])).collect();
        let leads = index.leads(&routed, &search).unwrap();
        let walked = leads.iter().all(Lead::has_walked);
        for (query, lead) in queries.iter().zip(leads) {
            index.search_on(lead, query, &search, None).unwrap();
        }
        walked
    };
    // Most exact vectors stay on disk throughout. The second round has all its lists.
    let rounds: Vec<_> = (0..20).map(take_turns).collect();
    assert!(rounds[0] && rounds[1] && !rounds[19], "{rounds:?}");
}

#[test]
fn a_lead_gives_full_results_after_its_nodes_are_removed() {
    let (vectors, queries, pool) = (flat_cloud(3000, 1), flat_cloud(32, 2), pool(60));
    let (index, search) = (build_in(&pool, Config::new(DIM), &vectors), search(5, 10));
    let routed: Vec<_> =
        queries.iter().map(|query| (index.route(query, &search).unwrap(), &query[..])).collect();
    let descended = routed.iter().map(|&(route, _)| route.into());
    let leads: Vec<_> =
        index.leads(&routed, &search).unwrap().into_iter().chain(descended).collect();
    (0..1500).for_each(|slot| index.remove(2 * slot).unwrap());
    for (query, lead) in queries.iter().cycle().zip(leads) {
        let found = labels(&index.search_on(lead, query, &search, None).unwrap().hits);
        assert!(found.len() == 5 && found.iter().all(|label| label % 2 == 1), "{found:?}");
    }
}

#[test]
fn renumbering_keeps_copies_removed_nodes_and_free_slots_working() {
    let (distinct, pool) = (flat_cloud(1500, 1), pool(2000));
    let vectors = [&distinct[..], &distinct[..200], &distinct[..100]].concat();
    let index = build_in(&pool, Config::new(DIM), &vectors);
    (0..1800).step_by(7).for_each(|slot| index.remove(slot).unwrap());
    let (copy, numbers) = renumbered(&pool, &index);

    for (old, &new) in (0..).zip(&numbers) {
        assert_eq!(copy.get(new).unwrap(), index.get(old).unwrap());
    }
    for query in &distinct[..300] {
        let found =
            |index: &Index<File>| labels(&index.search(query, &search(5, 64), None).unwrap());
        assert_eq!(found(&copy), found(&index));
    }
    for (label, vector) in (2000..).zip(flat_cloud(200, 3)) {
        assert!(copy.insert(label, &vector).unwrap() < index.slots());
    }
    copy.check().unwrap();
}
