use crate::{drain, scale, tree};
use calico_btree::{Change, Cursor};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};

const WRITERS: u32 = 6;
const KEYS: u32 = 1200;

/// Long keys make a tall tree, in which inner nodes split and merge too.
fn key(number: u32) -> Vec<u8> {
    [&(number / 16).to_be_bytes()[..], &[7; 200], &number.to_be_bytes()].concat()
}

fn number_of(key: &[u8]) -> u32 {
    u32::from_be_bytes(*key.last_chunk().unwrap())
}

/// A value names its key and its version in every word.
fn value(number: u32, version: u32) -> Vec<u8> {
    [number.to_le_bytes(), version.to_le_bytes()]
        .concat()
        .repeat([1, 20, 60, 110, 700][(number + version) as usize % 5])
}

/// Every tenth key is never deleted. The others come and go in waves, which splits and merges.
fn is_permanent(number: u32) -> bool {
    number.is_multiple_of(10)
}

#[test]
fn readers_see_no_lost_doubled_or_stale_key_while_writers_split_and_merge() {
    for frames in [64, 4000] {
        let (tree, done) = (tree(frames), AtomicBool::new(false));
        // For each key, the last version whose put or delete has returned.
        let settled: Vec<_> = (0..KEYS).map(|_| AtomicU32::new(0)).collect();
        (0..KEYS).for_each(|number| tree.put(&key(number), &value(number, 0)).unwrap());
        let present = |number: u32, version: u32| is_permanent(number) || version.is_multiple_of(2);

        let write = |writer: u32| {
            for version in 1..=30 * scale() {
                for number in (0..KEYS).filter(|number| number % WRITERS == writer) {
                    match present(number, version) {
                        true => tree.put(&key(number), &value(number, version)).unwrap(),
                        false => assert!(tree.delete(&key(number)).unwrap()),
                    }
                    settled[number as usize].store(version, SeqCst);
                }
            }
        };
        let read = |style: u32| {
            while !done.load(SeqCst) {
                let before: Vec<_> = settled.iter().map(|version| version.load(SeqCst)).collect();
                let (mut seen, keys): (_, Vec<_>) =
                    (vec![None; KEYS as usize], (0..KEYS).map(key).collect());
                match style {
                    0 => seen = keys.iter().map(|key| tree.get(key).unwrap()).collect(),
                    1 => tree.get_many(&keys, |at, value| seen[at] = Some(value.to_vec())).unwrap(),
                    _ => {
                        let entries = drain(&tree, Cursor::new(.., style == 3));
                        assert!(entries.is_sorted_by(|a, b| if style == 3 {
                            a.0 > b.0
                        } else {
                            a.0 < b.0
                        }));
                        entries
                            .into_iter()
                            .for_each(|(key, value)| seen[number_of(&key) as usize] = Some(value));
                    }
                }
                for (number, seen) in (0..).zip(seen) {
                    let mut possible =
                        before[number as usize]..=settled[number as usize].load(SeqCst) + 1;
                    assert!(
                        possible.any(|version| seen
                            == present(number, version).then(|| value(number, version))),
                        "key {number}"
                    );
                }
            }
        };
        std::thread::scope(|scope| {
            (0..4).for_each(|style| drop(scope.spawn(move || read(style))));
            let writers: Vec<_> =
                (0..WRITERS).map(|writer| scope.spawn(move || write(writer))).collect();
            let failures = writers.into_iter().filter_map(|writer| writer.join().err()).count();
            done.store(true, SeqCst);
            assert_eq!(failures, 0);
        });
        assert_eq!(tree.check().unwrap(), u64::from(KEYS));
    }
}

#[test]
fn updates_are_atomic_even_when_they_split_or_overflow() {
    let tree = tree(64);
    std::thread::scope(|scope| {
        for writer in 0..8u8 {
            let tree = &tree;
            let append = move |old: Option<&[u8]>| {
                Change::Put([old.unwrap_or_default(), &[writer]].concat())
            };
            scope.spawn(move || {
                (0..6000).for_each(|turn| tree.update(&key(turn % 20), append).unwrap())
            });
        }
    });
    for (_, value) in drain(&tree, Cursor::new(.., false)) {
        (0..8).for_each(|writer| {
            assert_eq!(value.iter().filter(|&&byte| byte == writer).count(), 300)
        });
    }
    assert_eq!(tree.check().unwrap(), 20);
}
