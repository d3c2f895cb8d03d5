use crate::{drain, pool, tree};
use calico_btree::{BTree, Cursor, Loader, MAX_KEY, MAX_VALUE};
use calico_pool::{File, Pages};

fn in_use(tree: &BTree<File>) -> u64 {
    tree.pages().page_count() - tree.pages().free_page_count()
}

#[test]
fn ascending_keys_fill_their_pages_even_in_several_streams() {
    for streams in [1, 10] {
        let tree = tree(64);
        for n in 0..30_000u32 {
            tree.put(
                &[(n % streams).to_be_bytes(), (n / streams).to_be_bytes()].concat(),
                &[0; 120],
            )
            .unwrap();
        }
        assert!(in_use(&tree) <= 30_000 / 28, "{}", in_use(&tree));
    }
}

#[test]
fn deleting_gives_pages_back_and_they_are_used_again() {
    let (tree, mut keys) = (tree(64), (0..30_000u32).map(u32::to_be_bytes).collect::<Vec<_>>());
    let mut sizes = Vec::new();
    for seed in 0..3 {
        fastrand::Rng::with_seed(seed).shuffle(&mut keys);
        keys.iter().for_each(|key| tree.put(key, &[0; 100]).unwrap());
        sizes.push(tree.pages().page_count());
        keys[3000..].iter().for_each(|key| assert!(tree.delete(key).unwrap()));
        assert!(in_use(&tree) * 5 <= sizes[0], "{} of {}", in_use(&tree), sizes[0]);
        keys[..3000].iter().for_each(|key| assert!(tree.delete(key).unwrap()));
        assert_eq!((tree.check().unwrap(), in_use(&tree)), (0, 1));
    }
    assert!(sizes[2] * 10 <= sizes[0] * 11, "{sizes:?}");
}

#[test]
fn the_limits_are_reached_and_named() {
    let tree = tree(64);
    let value: Vec<u8> = (0..=MAX_VALUE).map(|at| (at % 251) as u8).collect();
    for (key, len) in [
        (&[][..], 0),
        (&[7; MAX_KEY][..], MAX_VALUE),
        (b"one run", 1021 * 4088 - 4088),
        (b"two", 1020 * 4088 + 1),
    ] {
        tree.put(key, &value[..len]).unwrap();
        assert!(tree.get(key).unwrap().unwrap() == value[..len]);
    }
    let longest = [7; MAX_KEY + calico_btree::KEY_PREFIX];
    assert!(tree.put(&longest, &value[..5000]).and_then(|()| tree.delete(&longest)).unwrap());
    assert!(tree.put(&[&longest[..], &[7]].concat(), b"").is_err());
    assert!(
        calico_btree::check_sizes(&[7; MAX_KEY + 1], b"").unwrap_err().to_string().contains("1024")
    );
    assert!(tree.put(b"", &value).unwrap_err().to_string().contains("67108864"));
    assert_eq!((tree.get(&[7; MAX_KEY + 1]).unwrap(), tree.check().unwrap()), (None, 4));
}

#[test]
fn scans_and_grouped_lookups_read_ahead() {
    let pool = pool(1024);
    let mut loader = Loader::new(pool.create_file("tree").unwrap()).unwrap();
    (0..200_000u32).for_each(|n| loader.push(&n.to_be_bytes(), &[0; 100]).unwrap());
    assert!(loader.push(&[0], b"").is_err());
    let tree = loader.finish().unwrap();
    for reverse in [false, true] {
        assert_eq!(drain(&tree, Cursor::new(.., reverse)).len(), 200_000);
    }
    let (keys, mut found): (Vec<_>, _) =
        ((0..2000u32).map(|n| (n * 7919 % 200_000).to_be_bytes()).collect(), 0);
    tree.get_many(&keys, |_, _| found += 1).unwrap();
    let stats = pool.stats();
    assert!(found == 2000 && stats.faults * 20 < stats.prefetched, "{stats:?}");
}

#[test]
fn the_checker_finds_broken_structure() {
    type Harm = fn(&File);
    let harms: [(Harm, &str); 5] = [
        (|file| drop(file.allocate().unwrap()), "leaked"),
        (|file| file.free(2).unwrap(), "not allocated"),
        (|file| file.exclusive(0).unwrap()[12..16].copy_from_slice(&[2, 0, 0, 0]), "used twice"),
        (|file| file.exclusive(2).unwrap()[80..96].rotate_left(8), "out of order"),
        (|file| file.exclusive(2).unwrap()[0] = 1, "level"),
    ];
    for (harm, reason) in harms {
        let tree = tree(64);
        (0..500u32).for_each(|n| tree.put(&n.to_be_bytes(), &[0; 100]).unwrap());
        harm(tree.pages());
        let message = tree.check().unwrap_err().to_string();
        assert!(message.contains(reason), "{message}");
    }
}
