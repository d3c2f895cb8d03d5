//! What threads see of one another's commits.

use crate::{fresh, ids, options, vectors};
use calicodb::{Database, ErrorKind, Filter, Query, Rows, Schema, Search, Select, json};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

fn number(value: &[u8]) -> i64 {
    i64::from_le_bytes(value[..8].try_into().unwrap())
}

/// Runs each of `reads` again and again on a thread of its own, until `write` has ended.
fn beside(write: impl FnOnce(), reads: &[&(dyn Fn() + Sync)]) {
    struct Ends<'a>(&'a AtomicBool);
    impl Drop for Ends<'_> {
        fn drop(&mut self) {
            self.0.store(true, SeqCst);
        }
    }
    let done = &AtomicBool::new(false);
    std::thread::scope(|scope| {
        for read in reads {
            scope.spawn(move || {
                while !done.load(SeqCst) {
                    read();
                }
            });
        }
        let _ends = Ends(done);
        write();
    });
}

#[test]
fn no_call_sees_part_of_a_batch() {
    let (directory, db) = fresh();
    let (table, rows) =
        (db.table("t").unwrap(), db.create_collection("c", Schema::new(2)).unwrap());
    let keys: Vec<_> = (0..100u8).map(|key| [key]).collect();
    let write = |round: u64| {
        let mut batch = db.batch();
        keys.iter().for_each(|key| _ = batch.put(&table, key, &round.to_le_bytes()).unwrap());
        if round.is_multiple_of(4) {
            let points: Vec<_> = (0..20).flat_map(|at| [at as f32, round as f32]).collect();
            batch.add(&rows, Rows::new(&ids(5 * round..5 * round + 20), &points)).unwrap();
            batch.remove(&rows, &ids((5 * round).saturating_sub(20)..5 * round)).unwrap();
        }
        batch.commit().unwrap();
    };
    write(0);
    let reader = Database::open(directory.path(), options().read_only(true)).unwrap();
    let read = |db: &Database| {
        let (table, rows) = (db.table("t").unwrap(), db.collection("c").unwrap());
        assert!([0, 99].map(|key| number(&table.get(&[key]).unwrap().unwrap())).is_sorted());
        assert!(table.get_many(&keys).unwrap().windows(2).all(|two| two[0] == two[1]));
        let all: Vec<_> = table.range(.., true).map(|entry| entry.unwrap().1).collect();
        assert!(all.len() == 100 && all.windows(2).all(|two| two[0] == two[1]));
        let found = crate::ids_of(rows.search(&[0.0, 0.0], &Search::new(30)).unwrap());
        let calicodb::Id::Int(first) = found.iter().min().unwrap().clone() else { panic!() };
        assert!(
            found.len() == 20 && ids(first..first + 20).iter().all(|id| found.contains(id)),
            "{found:?}"
        );
        assert_eq!((rows.len().unwrap(), rows.rows().count()), (20, 20));
    };
    let checkpoint = || {
        db.checkpoint().map(|()| std::thread::sleep(std::time::Duration::from_millis(20))).unwrap()
    };
    beside(|| (1..3000).for_each(write), &[&|| read(&db), &|| read(&reader), &checkpoint]);
}

#[test]
fn transfers_between_accounts_keep_the_total() {
    let (_directory, db) = fresh();
    let accounts = db.table("accounts").unwrap();
    (0..8u8).for_each(|key| accounts.put(&[key], &0i64.to_le_bytes()).unwrap());
    let transfer = |rng: &mut fastrand::Rng| {
        let txn = db.transaction()?;
        let accounts = txn.table("accounts")?;
        for amount in [3, -3] {
            let key = [rng.u8(..8)];
            accounts.put(&key, &(number(&accounts.get(&key)?.unwrap()) + amount).to_le_bytes())?;
        }
        txn.commit()
    };
    let transfers = |seed| {
        let mut rng = fastrand::Rng::with_seed(seed);
        (0..5000)
            .filter_map(|_| transfer(&mut rng).err())
            .for_each(|error| assert_eq!(error.kind(), ErrorKind::Conflict));
    };
    let audit = || {
        assert_eq!(accounts.range(.., false).map(|entry| number(&entry.unwrap().1)).sum::<i64>(), 0)
    };
    beside(
        || {
            std::thread::scope(|scope| {
                (0..3).for_each(|seed| _ = scope.spawn(move || transfers(seed)))
            })
        },
        &[&audit],
    );
    assert!(accounts.range(.., false).any(|entry| number(&entry.unwrap().1) != 0));
}

#[test]
fn a_snapshot_outlasts_changes_of_many_times_the_memory() {
    let directory = tempfile::tempdir().unwrap();
    let db = Database::open(directory.path(), options().memory(1 << 20)).unwrap();
    let (table, rows) =
        (db.table("t").unwrap(), db.create_collection("c", Schema::new(64)).unwrap());
    let (long_key, data) = (|at: u8| [at; calicodb::MAX_KEY], vectors(2000, 64, 1));
    (0..200).for_each(|at| table.put(&long_key(at), &[at; 40_000]).unwrap());
    rows.add(Rows::new(&ids(0..2000), &data)).unwrap();
    let snapshot = db.snapshot().unwrap();
    (0..600).for_each(|at| table.put(&long_key(at as u8), &[255; 40_000]).unwrap());
    rows.delete(&ids(0..1000)).and_then(|_| rows.add(Rows::new(&ids(2000..4000), &data))).unwrap();
    db.compact().unwrap();
    let (table, rows) = (snapshot.table("t").unwrap(), snapshot.collection("c").unwrap());
    assert!(
        table
            .range(.., false)
            .map(Result::unwrap)
            .eq((0..200).map(|at| (long_key(at).to_vec(), vec![at; 40_000])))
    );
    let hits = rows.search_many(&data[990 * 64..1010 * 64], &Search::new(1).ef(200)).unwrap();
    assert_eq!(hits.into_iter().flat_map(crate::ids_of).collect::<Vec<_>>(), ids(990..1010));
    assert_eq!(rows.len().unwrap(), 2000);
}

#[test]
fn a_scan_in_a_transaction_sees_what_that_writes_ahead_of_it() {
    let (_directory, db) = fresh();
    (0..30u8).for_each(|key| db.table("t").unwrap().put(&[key], &[1]).unwrap());
    let txn = db.transaction().unwrap();
    let table = txn.table("t").unwrap();
    for (key, value) in table.range(..&[29][..], false).map(Result::unwrap) {
        table.put(&[key[0] + 1], &[value[0] + 1]).unwrap();
    }
    assert_eq!(table.get(&[29]).unwrap(), Some(vec![30]));
}

/// Small commits keep their versions in memory until there are too many, and large ones on pages.
#[test]
fn each_snapshot_takes_its_version_wherever_that_is_kept() {
    let ((_directory, db), mut rng) = (fresh(), fastrand::Rng::with_seed(1));
    let (table, mut model, mut open) =
        (db.table("t").unwrap(), std::collections::BTreeMap::new(), Vec::new());
    for step in 0..2000u32 {
        let mut batch = db.batch();
        for _ in 0..rng.usize(1..4) {
            let (key, value) =
                (vec![rng.u8(..12)], step.to_le_bytes().repeat([1, 1, 10_000][rng.usize(..3)]));
            match rng.u8(..4) {
                0 => drop((batch.delete(&table, &key).unwrap(), model.remove(&key))),
                _ => drop((batch.put(&table, &key, &value).unwrap(), model.insert(key, value))),
            }
        }
        batch.commit().unwrap();
        open.extend(
            (rng.u8(..8) == 0).then(|| (db.snapshot().unwrap().table("t").unwrap(), model.clone())),
        );
        for (view, then) in open.extract_if(.., |_| rng.u8(..40) == 0) {
            assert!(view.range(.., false).map(Result::unwrap).eq(then.clone()), "{step}");
            assert!((0..12).all(|key| view.get(&[key]).unwrap().as_ref() == then.get(&[key][..])));
        }
    }
}

#[test]
fn a_filter_conflicts_only_with_rows_that_passed_it_or_pass_it() {
    let ((_directory, db), mut rng) = (fresh(), fastrand::Rng::with_seed(1));
    let (mut conflicts, notes) = (0, db.table("notes").unwrap());
    // The first is small, and the second has indexes.
    for rows in [20, 200] {
        let name = format!("c{rows}");
        let collection = db.create_collection(&name, Schema::new(1)).unwrap();
        let mut tenants = Vec::from_iter((0..rows).map(|row| Some(row % 5)));
        let store = |row: u64, tenant: Option<u64>| match tenant {
            Some(tenant) => {
                let (ids, metadata) = (ids(row..row + 1), [json!({"tenant": tenant})]);
                collection.add(Rows::new(&ids, &[0.0]).metadata(&metadata)).unwrap()
            }
            None => _ = collection.delete(&ids(row..row + 1)).unwrap(),
        };
        (0..rows).for_each(|row| store(row, tenants[row as usize]));
        for turn in 0..140 {
            let (transaction, own) = (db.transaction().unwrap(), rng.u64(..5));
            let (seen, filter) = (
                transaction.collection(&name).unwrap(),
                Filter::new(&json!({"tenant": own})).unwrap(),
            );
            let search = Search::new(1).filter(filter.clone());
            match turn % 7 {
                0 => seen.count(&filter).map(drop),
                1 => seen.search(&[0.0], &search).map(drop),
                2 => seen.search_many(&[0.0, 1.0], &search).map(drop),
                3 => seen.query(&Query::new().vector(&[0.0]).filter(filter)).map(drop),
                4 => seen.facets("tenant", Some(&filter), 1).map(drop),
                5 => seen.select(&Select::new().filter(filter).order_by("tenant")).map(drop),
                _ => seen.rows_where(&filter).try_for_each(|row| row.map(drop)),
            }
            .unwrap();
            transaction.table("notes").unwrap().put(b"turn", &[turn]).unwrap();
            let (before, changed) = (tenants.clone(), [rng.u64(..rows), rng.u64(..rows)]);
            for row in changed {
                tenants[row as usize] = Some(rng.u64(..7)).filter(|&tenant| tenant < 5);
                store(row, tenants[row as usize]);
            }
            let is_own =
                |&row: &u64| [before[row as usize], tenants[row as usize]].contains(&Some(own));
            let expected =
                if changed.iter().any(is_own) { Err(ErrorKind::Conflict) } else { Ok(()) };
            assert_eq!(transaction.commit().map_err(|error| error.kind()), expected, "{turn}");
            assert_eq!(notes.get(b"turn").unwrap() == Some(vec![turn]), expected.is_ok());
            conflicts += usize::from(expected.is_err());
        }
    }
    assert!((80..200).contains(&conflicts), "{conflicts}");
}
