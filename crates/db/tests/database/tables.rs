use crate::{fresh, options, size_on_disk};
use calicodb::{Change, Database, ErrorKind, MAX_BATCH, MAX_KEY, MAX_VALUE};

#[test]
fn entries_come_back_by_key_by_group_and_in_order() {
    let (directory, db) = fresh();
    let table = db.table("t").unwrap();
    for key in ["b", "a", "ab", "c", ""] {
        table.put(key.as_bytes(), key.repeat(2).as_bytes()).unwrap();
    }
    assert!(table.delete(b"c").unwrap() && !table.delete(b"c").unwrap());
    drop((table, db));

    let table = Database::open(directory.path(), options()).unwrap().table("t").unwrap();
    assert_eq!(
        table.get_many(&["ab", "c", ""]).unwrap(),
        [Some(b"abab".to_vec()), None, Some(Vec::new())]
    );
    let keys = |entries: calicodb::Entries| {
        entries.map(|entry| String::from_utf8(entry.unwrap().0).unwrap()).collect::<Vec<_>>()
    };
    assert_eq!(keys(table.range(.., false)), ["", "a", "ab", "b"]);
    assert_eq!(keys(table.range(&b"a"[..]..b"b", true)), ["ab", "a"]);
    assert_eq!(keys(table.prefix(b"a", false)), ["a", "ab"]);
}

#[test]
fn sizes_up_to_the_limits_are_stored_and_others_name_the_limit() {
    let (_directory, db) = fresh();
    let (table, big) = (db.table("t").unwrap(), vec![7; MAX_VALUE + 1]);
    for (key, value) in [(0, 0), (MAX_KEY, 16 << 20), (1, MAX_VALUE)] {
        table.put(&big[..key], &big[..value]).unwrap();
        assert!(table.get(&big[..key]).unwrap().unwrap() == big[..value]);
    }
    let mut batch = db.batch();
    batch.put(&table, b"a", &big[1..]).unwrap();
    let refusals = [
        table.put(&big[..=MAX_KEY], b""),
        table.put(b"", &big),
        batch.put(&table, b"b", &big[1..]).map(drop),
    ];
    for (refusal, limit) in refusals.into_iter().zip([MAX_KEY, MAX_VALUE, MAX_BATCH]) {
        let error = refusal.unwrap_err();
        assert!(
            error.kind() == ErrorKind::Invalid && error.to_string().contains(&limit.to_string()),
            "{error}"
        );
    }
}

#[test]
fn updates_from_many_threads_all_count() {
    let (_directory, db) = fresh();
    let table = db.table("t").unwrap();
    let increment = |old: Option<&[u8]>| {
        std::thread::yield_now();
        Change::Put(
            (old.map_or(0, |old| u32::from_le_bytes(old.try_into().unwrap())) + 1)
                .to_le_bytes()
                .to_vec(),
        )
    };
    std::thread::scope(|scope| {
        (0..8).for_each(|_| {
            drop(scope.spawn(|| (0..500).for_each(|_| table.update(b"n", increment).unwrap())))
        })
    });
    assert_eq!(table.get(b"n").unwrap().unwrap(), 4000u32.to_le_bytes());
}

#[test]
fn rewriting_levels_off_and_compacting_shrinks_under_a_reader() {
    let (directory, db) = fresh();
    let (table, mut rng, mut sizes) =
        (db.table("t").unwrap(), fastrand::Rng::with_seed(1), Vec::new());
    for _ in 0..20 {
        let mut batch = db.batch();
        for key in 0..5000u32 {
            batch
                .put(
                    &table,
                    &key.to_be_bytes(),
                    &vec![1; if key % 50 == 0 { 9000 } else { rng.usize(100..300) }],
                )
                .unwrap();
        }
        batch.commit().and_then(|()| db.checkpoint()).unwrap();
        sizes.push(size_on_disk(directory.path()));
    }
    assert!(sizes[19] * 10 <= sizes[9] * 11, "{sizes:?}");

    (0..5000u32)
        .filter(|key| key % 10 != 1)
        .for_each(|key| assert!(table.delete(&key.to_be_bytes()).unwrap()));
    let mut scan = table.range(.., false);
    assert!(scan.next().is_some());
    std::thread::scope(|scope| {
        let compacting = scope.spawn(|| db.compact().unwrap());
        while !compacting.is_finished() {
            assert_eq!(table.range(.., true).map(Result::unwrap).count(), 500);
        }
    });
    assert_eq!(scan.map(Result::unwrap).count(), 499);
    assert!(size_on_disk(directory.path()) * 10 <= sizes[19], "{}", size_on_disk(directory.path()));
    db.check().unwrap();
}
