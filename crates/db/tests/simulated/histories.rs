//! Random histories of transactions, snapshots, scans and plain writes, against a serial model.

use super::{follow, open_with, scale};
use crate::{
    Collection, Database, Entries, ErrorKind, Filter, Id, IdType, IndexKind, Rows, Schema, Search,
    Snapshot, Table, Transaction, json,
};
use calico_pool::storage::SimDisk;
use fastrand::Rng;
use std::collections::{BTreeMap, BTreeSet};

const KEYS: u8 = 40;

#[derive(Clone, Default, PartialEq, Debug)]
struct State {
    values: BTreeMap<u8, Vec<u8>>,
    /// Each row's one component, which is its metadata too.
    rows: BTreeMap<u8, u16>,
}

/// Whether it is a row, and its key.
type Item = (bool, u8);

enum Kind {
    Plain,
    Snapshot(#[expect(dead_code, reason = "held until the end")] Snapshot),
    Transaction(Transaction),
}

struct Actor {
    kind: Kind,
    table: Table,
    rows: Collection,
    sees: State,
    read: BTreeSet<Item>,
    written: BTreeSet<Item>,
    /// What others have changed since it began.
    overtaken: BTreeSet<Item>,
}

fn id(key: u8) -> Id {
    Id::Str(format!("{key:03}"))
}

impl Actor {
    fn begin(db: &Database, writes: bool, sees: State) -> Self {
        let (table, rows, kind) = if writes {
            db.transaction()
                .map(|txn| (txn.table("t"), txn.collection("c"), Kind::Transaction(txn)))
        } else {
            db.snapshot().map(|view| (view.table("t"), view.collection("c"), Kind::Snapshot(view)))
        }
        .unwrap();
        Self::new(kind, table.unwrap(), rows.unwrap(), sees)
    }

    fn new(kind: Kind, table: Table, rows: Collection, sees: State) -> Self {
        let (read, written, overtaken) = Default::default();
        Self { kind, table, rows, sees, read, written, overtaken }
    }

    fn note(&mut self, item: Item) {
        self.read.extend(Some(item).filter(|item| !self.written.contains(item)));
    }

    fn write(&mut self, rng: &mut Rng) -> Item {
        let item @ (_, key) = (rng.bool(), rng.u8(..KEYS));
        let deletes = rng.u8(..3) == 0;
        deletes.then(|| self.note(item));
        match item {
            (false, _) if deletes => assert_eq!(
                self.table.delete(&[key]).unwrap(),
                self.sees.values.remove(&key).is_some()
            ),
            (true, _) if deletes => assert_eq!(
                self.rows.delete(&[id(key)]).unwrap() == 1,
                self.sees.rows.remove(&key).is_some()
            ),
            (false, _) => {
                let value = vec![rng.u8(..); [0, 9, 800, 6000][rng.usize(..4)]];
                self.table.put(&[key], &value).unwrap();
                self.sees.values.insert(key, value);
            }
            (true, _) => {
                let place = rng.u16(..50) * u16::from(KEYS) + u16::from(key);
                self.rows
                    .add(Rows::new(&[id(key)], &[place.into()]).metadata(&[json!({"at": place})]))
                    .unwrap();
                self.sees.rows.insert(key, place);
            }
        }
        self.written.insert(item);
        item
    }

    fn read(&mut self, rng: &mut Rng) {
        let (key, other, sees) = (rng.u8(..KEYS), rng.u8(..KEYS), self.sees.clone());
        match rng.u8(..16) {
            0..5 => {
                self.note((false, key));
                assert_eq!(self.table.get(&[key]).unwrap().as_ref(), sees.values.get(&key));
                assert_eq!(
                    self.table.get_many(&[[key]]).unwrap()[0].as_ref(),
                    sees.values.get(&key)
                );
            }
            5..9 => {
                self.note((true, key));
                assert_eq!(
                    self.rows.get(&id(key)).unwrap().map(|row| row.vector[0] as u16),
                    sees.rows.get(&key).copied()
                );
            }
            9..13 => {
                let (keys, reverse, most) =
                    (key.min(other)..key.max(other), rng.bool(), [1, 3, 99][rng.usize(..3)]);
                let mut expected: Vec<_> = sees
                    .values
                    .range(keys.clone())
                    .map(|(&key, value)| (vec![key], value.clone()))
                    .collect();
                reverse.then(|| expected.reverse());
                expected.truncate(most);
                let found =
                    self.table.range(&[keys.start][..]..&[keys.end][..], reverse).take(most);
                assert_eq!(found.map(Result::unwrap).collect::<Vec<_>>(), expected);
                let last = expected.get(most - 1).map(|(key, _)| key[0]);
                self.read.extend(
                    keys.filter(|&key| {
                        last.is_none_or(|last| if reverse { key >= last } else { key <= last })
                    })
                    .map(|key| (false, key)),
                );
            }
            _ => {
                self.read.extend((0..KEYS).map(|key| (true, key)));
                let (k, below, query) = (
                    rng.usize(1..8),
                    [300, 9000][rng.usize(..2)],
                    f32::from(rng.u16(..2000)) + 0.25,
                );
                let mut expected: Vec<_> = sees
                    .rows
                    .iter()
                    .filter(|&(_, &place)| place < below)
                    .map(|(&key, &place)| ((f32::from(place) - query).powi(2), id(key)))
                    .collect();
                expected.sort_by(|a, b| a.0.total_cmp(&b.0));
                expected.truncate(k);
                let filter =
                    Filter::new(&json!({"at": {"$lt": below}})).ok().filter(|_| below < 9000);
                let hits = self
                    .rows
                    .search(&[query], &filter.into_iter().fold(Search::new(k), Search::filter))
                    .unwrap();
                assert_eq!(
                    hits.into_iter().map(|hit| (hit.distance, hit.id)).collect::<Vec<_>>(),
                    expected
                );
                let listed: Vec<_> = self.rows.rows().map(|row| row.unwrap().id).collect();
                assert_eq!(
                    listed,
                    Vec::from_iter(sees.rows.keys().map(|&key| id(key))),
                    "in the writer: {}",
                    self.rows.database().writer().is_ok()
                );
                assert_eq!(self.rows.len().unwrap(), sees.rows.len());
            }
        }
    }
}

/// What a commit of these items changes: deleting what is absent changes nothing.
fn changed(items: &BTreeSet<Item>, before: &State, after: &State) -> Vec<Item> {
    let has = |state: &State, (row, key): Item| {
        if row { state.rows.contains_key(&key) } else { state.values.contains_key(&key) }
    };
    items.iter().copied().filter(|&item| has(before, item) || has(after, item)).collect()
}

#[test]
fn every_history_is_that_of_a_serial_model_and_only_real_conflicts_are_refused() {
    let (mut commits, mut conflicts) = (0, 0);
    for seed in 0..12 * scale() {
        let (disk, mut rng) = (SimDisk::new(), Rng::with_seed(seed));
        let (db, schema) = (
            open_with(&disk, seed % 2 == 0, 48).unwrap(),
            Schema::new(1).with_id_type(IdType::Str),
        );
        let (table, rows) =
            (db.table("t").unwrap(), db.create_collection("c", schema.clone()).unwrap());
        // It may otherwise stay small.
        if seed % 4 < 2 {
            rows.reindex(schema.clone()).unwrap();
        }
        let (mut plain, reader) =
            (Actor::new(Kind::Plain, table, rows, State::default()), follow(&disk).unwrap());
        let (mut actors, mut scans): (Vec<Actor>, Vec<(Entries, Vec<_>)>) = Default::default();
        for _ in 0..2500 {
            let (at, before) = (rng.usize(..actors.len().max(1)), plain.sees.clone());
            let (mut items, has_room) = (BTreeSet::new(), actors.len() < 5);
            match (rng.u8(..100), actors.get_mut(at)) {
                (0..12, _) => _ = items.insert(plain.write(&mut rng)),
                (12..16, _) => plain.read(&mut rng),
                (16..24, _) if has_room => {
                    actors.push(Actor::begin(&db, rng.u8(..4) > 0, before.clone()))
                }
                (24, _) if has_room => actors.push(
                    reader
                        .refresh()
                        .map(|()| Actor::begin(&reader, false, before.clone()))
                        .unwrap(),
                ),
                (25, _) => db.checkpoint().and_then(|()| db.writer()?.tidy()).unwrap(),
                (26, _) if rng.u8(..4) == 0 => db.compact().unwrap(),
                (26, _) => plain
                    .rows
                    .reindex(schema.clone().with_index(
                        [IndexKind::Hnsw, IndexKind::Ivf, IndexKind::Flat][rng.usize(..3)],
                    ))
                    .unwrap(),
                (27, _) => {
                    let (mut scan, mut all) = (
                        plain.table.range(.., false),
                        Vec::from_iter(before.values.values().rev().cloned()),
                    );
                    assert_eq!(scan.next().map(|entry| entry.unwrap().1), all.pop());
                    scans.push((scan, all));
                }
                (28..36, _) => scans.retain_mut(|(scan, left)| {
                    assert_eq!(scan.next().map(|entry| entry.unwrap().1).as_ref(), left.last());
                    left.pop().is_some()
                }),
                (36..58, Some(actor)) => actor.read(&mut rng),
                (58..88, Some(actor)) if matches!(actor.kind, Kind::Transaction(_)) => {
                    _ = actor.write(&mut rng)
                }
                (88..90, Some(_)) => drop(actors.swap_remove(at)),
                (90.., Some(actor)) if matches!(actor.kind, Kind::Transaction(_)) => {
                    let Actor {
                        kind: Kind::Transaction(txn), sees, read, written, overtaken, ..
                    } = actors.swap_remove(at)
                    else {
                        continue;
                    };
                    let must_fail = !written.is_empty() && !read.is_disjoint(&overtaken);
                    assert_eq!(
                        txn.commit().map_err(|error| error.kind()),
                        if must_fail { Err(ErrorKind::Conflict) } else { Ok(()) },
                        "seed {seed}"
                    );
                    (commits, conflicts) =
                        (commits + u32::from(!must_fail), conflicts + u32::from(must_fail));
                    for &(row, key) in written.iter().filter(|_| !must_fail) {
                        match (row, sees.values.get(&key), sees.rows.get(&key)) {
                            (false, Some(value), _) => {
                                drop(plain.sees.values.insert(key, value.clone()))
                            }
                            (false, None, _) => drop(plain.sees.values.remove(&key)),
                            (true, _, Some(&place)) => _ = plain.sees.rows.insert(key, place),
                            (true, _, None) => _ = plain.sees.rows.remove(&key),
                        }
                        items.insert((row, key));
                    }
                    // The model cannot tell whether it wrote what it then deleted, and so forgets the others.
                    actors.retain(|_| changed(&items, &before, &plain.sees).len() == items.len());
                }
                _ => {}
            }
            actors
                .iter_mut()
                .for_each(|actor| actor.overtaken.extend(changed(&items, &before, &plain.sees)));
        }
        db.check().unwrap();
    }
    assert!(commits > 500 && conflicts > 200, "{commits} and {conflicts}");
}
