use crate::{drain, pool, scale};
use calico_btree::{Change, Cursor, Loader, MAX_KEY};
use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use std::collections::BTreeMap;
use std::ops::{Bound, RangeBounds};

type Bytes = Vec<u8>;

#[derive(Clone, Debug)]
enum Step {
    Put(Bytes, Bytes),
    /// Puts ascending keys after a stem.
    Append(Bytes, u8, Bytes),
    Delete(Bytes),
    /// Deletes this many keys from here on.
    DeleteRun(Bytes, usize),
    Extend(Bytes, Bytes),
    Get(Vec<Bytes>),
    Scan(Bound<Bytes>, Bound<Bytes>, bool),
    Prefix(Bytes, bool),
}

/// Few letters and long shared stems, so that keys collide and are prefixes of one another.
fn key() -> impl Strategy<Value = Bytes> {
    let letters = |most| vec(prop::sample::select(&[0u8, 1, 97, 255][..]), 0..most);
    (letters(2), prop::sample::select(&[0, 0, 3, 11, 300, MAX_KEY - 7][..]), letters(6))
        .prop_map(|(first, stem, last)| [first, vec![97; stem], last].concat())
}

fn value() -> impl Strategy<Value = Bytes> {
    (
        prop_oneof![8 => 0..40usize, 4 => 0..1400usize, 1 => 4070..4100usize, 1 => 0..20_000usize],
        any::<u8>(),
    )
        .prop_map(|(len, seed)| (0..len).map(|at| seed.wrapping_add((at % 251) as u8)).collect())
}

fn step() -> impl Strategy<Value = Step> {
    let bound = || {
        prop_oneof![
            Just(Bound::Unbounded),
            key().prop_map(Bound::Included),
            key().prop_map(Bound::Excluded)
        ]
    };
    prop_oneof![
        20 => (key(), value()).prop_map(|(key, value)| Step::Put(key, value)),
        1 => (key(), any::<u8>(), value()).prop_map(|(stem, count, value)| Step::Append(stem, count, value)),
        5 => key().prop_map(Step::Delete),
        1 => (key(), 0..400usize).prop_map(|(key, count)| Step::DeleteRun(key, count)),
        4 => (key(), value()).prop_map(|(key, value)| Step::Extend(key, value)),
        2 => vec(key(), 0..200).prop_map(Step::Get),
        1 => (bound(), bound(), any::<bool>()).prop_map(|(start, end, reverse)| Step::Scan(start, end, reverse)),
        1 => (key(), any::<bool>()).prop_map(|(prefix, reverse)| Step::Prefix(prefix, reverse)),
    ]
}

fn selected(
    model: &BTreeMap<Bytes, Bytes>,
    reverse: bool,
    wanted: impl Fn(&[u8]) -> bool,
) -> Vec<(Bytes, Bytes)> {
    let mut entries: Vec<_> = model
        .iter()
        .filter(|(key, _)| wanted(key))
        .map(|(key, value)| (key.clone(), value.clone()))
        .collect();
    if reverse {
        entries.reverse();
    }
    entries
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 100 * scale(), rng_seed: RngSeed::Fixed(1), failure_persistence: None, max_shrink_iters: 200, ..ProptestConfig::default()
    })]

    #[test]
    fn the_tree_behaves_like_a_btree_map(mut model in btree_map(key(), value(), 0..300), steps in vec(step(), 0..600)) {
        let mut loader = Loader::new(pool(32).create_file("tree").unwrap()).unwrap();
        model.iter().for_each(|(key, value)| loader.push(key, value).unwrap());
        let tree = loader.finish().unwrap();
        assert_eq!(tree.check().unwrap(), model.len() as u64);
        for step in steps {
            match step {
                Step::Put(key, value) => {
                    tree.put(&key, &value).unwrap();
                    model.insert(key, value);
                }
                Step::Append(stem, count, value) => for key in (0..count).map(|last| [&stem[..], &[last]].concat()) {
                    tree.put(&key, &value).unwrap();
                    model.insert(key, value.clone());
                },
                Step::Delete(key) => assert_eq!(tree.delete(&key).unwrap(), model.remove(&key).is_some()),
                Step::DeleteRun(from, count) => for key in model.range(from..).take(count).map(|(key, _)| key.clone()).collect::<Vec<_>>() {
                    tree.update(&key, |_| Change::Delete).unwrap();
                    model.remove(&key);
                },
                Step::Extend(key, more) => {
                    tree.update(&key, |old| Change::Put([old.unwrap_or_default(), &more].concat())).unwrap();
                    model.entry(key).or_default().extend(more);
                }
                Step::Get(keys) => {
                    let mut values = vec![None; keys.len()];
                    tree.get_many(&keys, |at, value| assert!(values[at].replace(value.to_vec()).is_none())).unwrap();
                    for (key, value) in keys.iter().zip(values) {
                        assert!(value.as_ref() == model.get(key) && value == tree.get(key).unwrap());
                    }
                }
                Step::Scan(start, end, reverse) => {
                    let range = (start.as_ref().map(Vec::as_slice), end.as_ref().map(Vec::as_slice));
                    assert!(drain(&tree, Cursor::new(range, reverse)) == selected(&model, reverse, |key| range.contains(&key)));
                }
                Step::Prefix(prefix, reverse) => {
                    assert!(drain(&tree, Cursor::prefix(&prefix, reverse)) == selected(&model, reverse, |key| key.starts_with(&prefix)));
                }
            }
        }
        assert_eq!(tree.check().unwrap(), model.len() as u64);
        assert!(drain(&tree, Cursor::new(.., false)) == selected(&model, false, |_| true));
    }
}
