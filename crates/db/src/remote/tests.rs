//! The holder against clients that speak for themselves, and a client against a holder of another release.

use super::site::{RELEASE, Site, Wait, permissions};
use super::wire::{Answer, Broken, Envelope, Hello, MAX_HEAD, Message, Wire, kind};
use crate::calls::{self, Call};
use crate::local::{Binding, Bound, Filtered};
use crate::log::{MAX_BATCH, ObjectKind, Op, Record, Subject, WriteId};
use crate::store::{StoredCollection, StoredTable};
use crate::{Database, ErrorKind, Filter, Id, Options, Query, Row, Rows, Schema, Search, Select};
use crate::{SparseVector, Update, VectorSchema, Vectors, json};
use calico_os::TICK;
use calico_pool::storage::Directory;
use calico_request::{Error, Json, Keys, Result};
use std::borrow::Cow;
use std::time::Duration;
use tempfile::TempDir;

fn patient(waits: u32) -> Result<()> {
    if waits > 1200 { Err(Error::invalid("no answer")) } else { Ok(()) }
}

/// A client that sends whatever bytes it is given.
struct Raw {
    site: Site,
    hello: Hello,
    _control: Wire,
    wire: Option<Wire>,
}

fn greet(site: &Site, hello: &Hello) -> (Wire, Hello) {
    let stream = loop {
        match site.folder().unwrap().connect(&site.path).unwrap() {
            Some(stream) => break stream,
            None => Wait::new(site, None).knock().unwrap(),
        }
        std::thread::sleep(Duration::from_millis(5));
    };
    let mut wire = Wire::new(stream);
    assert!(Message::hello(hello).unwrap().send(&wire.stream, &[], &mut patient).is_ok());
    let reply = wire.hello(&mut patient).ok().unwrap();
    (wire, reply)
}

fn header(kind: u8, head: usize, body: usize) -> Vec<u8> {
    [&[kind][..], &(head as u64).to_le_bytes(), &(body as u64).to_le_bytes()].concat()
}

type Sample = (u8, Vec<u8>, Vec<u8>);

fn sample<C: Call>(call: C, envelope: Envelope, body: &[u8]) -> Sample {
    (C::TAG, postcard::to_stdvec(&(envelope, call)).unwrap(), body.to_vec())
}

impl Raw {
    fn new(directory: &TempDir) -> Self {
        let site = Site::new(directory.path()).unwrap();
        let (folder, timeout) = (site.identity, Duration::from_secs(600));
        let hello = Hello { release: RELEASE.into(), folder, timeout, ..Hello::default() };
        let (control, Hello { client, .. }) = greet(&site, &hello);
        Self { site, hello: Hello { client, ..hello }, _control: control, wire: None }
    }

    fn write(&mut self, mut bytes: &[u8]) -> &mut Wire {
        let wire = self.wire.get_or_insert_with(|| greet(&self.site, &self.hello).0);
        while let Ok(count @ 1..) = wire.stream.write(bytes, &mut || true) {
            bytes = &bytes[count..];
            if bytes.is_empty() {
                break;
            }
        }
        wire
    }

    /// The answer's head, or `None` if the holder hangs up.
    fn exchange(&mut self, bytes: &[u8]) -> Option<Vec<u8>> {
        let wire = self.write(bytes);
        loop {
            match wire.header(TICK, &mut patient) {
                Ok(header) => {
                    let head = wire.bytes(header.head, &mut patient).ok().unwrap();
                    if header.kind == kind::ANSWER {
                        return Some(head);
                    }
                }
                Err(Broken::Lost) => break,
                Err(Broken::Failed(error)) => panic!("{error}"),
            }
        }
        self.wire = None;
        None
    }

    fn send(&mut self, (tag, head, body): &Sample) -> Option<Vec<u8>> {
        self.exchange(&[&header(*tag, head.len(), body.len())[..], head, body].concat())
    }

    fn call<C: Call>(&mut self, call: C, envelope: Envelope, body: &[u8]) -> Result<C::Answer> {
        let head = self.send(&sample(call, envelope, body)).unwrap();
        postcard::from_bytes::<Answer<C::Answer>>(&head).unwrap().0
    }
}

fn open(directory: &TempDir) -> Database {
    Database::open(directory.path(), Options::new().memory(8 << 20).sync(false)).unwrap()
}

fn schema() -> Schema {
    let schema = Schema::new(2).with_partition_by("tenant");
    schema.with_vector("terms", VectorSchema::sparse()).with_vector("many", VectorSchema::multi(2))
}

/// One call of nearly each kind, for a new table and a new collection.
fn samples(db: &Database, raw: &mut Raw, round: u64) -> Vec<Sample> {
    let (name, plain) = (&format!("c{round}"), Envelope::default());
    let collection = db.create_collection(name, schema()).unwrap();
    let ids = Vec::from_iter((0..300).map(Id::Int));
    let floats = Vec::from_iter((0..600).map(|n| n as f32));
    collection
        .add(Rows::new(&ids[..round as usize % 2 * 290], &floats[..round as usize % 2 * 580]))
        .unwrap();
    let table: Binding<StoredTable> =
        raw.call(calls::FindTable { name, create: true }, plain, &[]).unwrap();
    let bound: Binding<StoredCollection> =
        raw.call(calls::FindCollection { name }, plain, &[]).unwrap();
    let (rows, subject) = (|| Cow::Borrowed(&bound), (&**name, collection.schema()));

    let (mut put, mut added, mut removed) = <(Record, Record, Record)>::default();
    put.push(Subject::Table(name), Op::Put { key: b"key", value: b"value" }).unwrap();
    let terms = [Some(SparseVector::new([(1, 0.5), (9, 2.0)]).unwrap()), None];
    let many = [None, Some(&floats[..4])];
    let named = [Vectors::sparse("terms", &terms), Vectors::optional("many", &many)];
    let metadata = [json!({"tenant": "a", "n": [1, 2.5]}), json!({"o": {"t": "2020-01-01"}})];
    let new = Rows::new(&ids[..2], &floats[..4]).named(&named).metadata(&metadata);
    let new = new.texts(&[Some("disk full"), None]).ttl(Duration::from_secs(9999));
    added.push_rows(subject, &new, 0, usize::MAX).unwrap();
    removed.push_removals(subject, &ids[2..5]).unwrap();

    let filter =
        || Filter::new(&json!({"n": {"$gt": 1}, "$text": {"$phrase": "disk full"}})).unwrap();
    let query = || Cow::Owned(Query::new().vector(&floats[..2]).text("disk").filter(filter()).k(3));
    let grouped =
        Query::new().vector(&floats[..2]).group_by("tenant").offset(1).ef(9).highlight(true);
    let search = || Cow::Owned(Search::new(5).recall(0.9).threads(2));
    let write = Envelope { write: Some(WriteId { channel: 1, sent: 1 }), ..plain };
    let inside = Envelope { session: Some((1, true)), wants_progress: true, ..plain };
    let add = || calls::Add {
        rows: rows(),
        counts: vec![(0, 2)].into(),
        threads: Some(1),
        is_watched: true,
    };
    let objects = vec![Bound::Table(table.clone()), Bound::Collection(bound.clone())];
    let filtered = vec![Filtered { collection: bound.clone(), filter: filter(), offset: 3 }];
    let parts = Update(new).parts(subject.1).unwrap();
    let mut patch = Row::new(Id::Int(0));
    patch.metadata = json!({"x": 1});
    let select = Cow::Owned(Select::new().order_by("-n").limit(4).offset(1));
    let mut all = vec![
        sample(add(), write, &added),
        sample(calls::Set { table: Cow::Borrowed(&table) }, write, &put),
        sample(
            calls::CommitBatch { objects, filtered },
            write,
            &[&put[..], &added, &removed].concat(),
        ),
        sample(add(), plain, &added),
        sample(calls::Update { rows: rows(), parts }, write, &added),
        sample(calls::UpdateWhere { rows: rows(), filter: filter(), patch }, write, &[]),
        sample(calls::Begin { lease: 1, writes: true }, plain, &[]),
        sample(add(), inside, &added),
        sample(
            calls::NextRows {
                lease: 2,
                count: 2,
                skipped: 1,
                start: Some((bound.clone(), None, true)),
            },
            inside,
            &[],
        ),
        sample(
            calls::NextEntries {
                lease: 3,
                count: 1,
                start: Some((table.clone(), Keys::default(), false)),
            },
            inside,
            &[],
        ),
        sample(calls::Ask { rows: rows(), query: query() }, inside, &[]),
        sample(calls::CommitTransaction { lease: 1 }, write, &[]),
        sample(calls::Ask { rows: rows(), query: Cow::Owned(grouped) }, plain, &[]),
        sample(calls::Explain { rows: rows(), query: query() }, plain, &[]),
        sample(
            calls::SearchMany {
                rows: rows(),
                queries: floats[..8].into(),
                first: 0,
                search: search(),
            },
            plain,
            &[],
        ),
        sample(
            calls::SearchOne { rows: rows(), query: floats[..2].into(), search: search() },
            plain,
            &[],
        ),
        sample(calls::SelectRows { rows: rows(), select }, plain, &[]),
        sample(calls::Facets { rows: rows(), field: "n", filter: None, limit: 3 }, plain, &[]),
        sample(
            calls::GetRows { rows: rows(), ids: ids[..3].into(), first: 0, vectors: true },
            plain,
            &[],
        ),
        sample(calls::Swap { lease: 4, table: Cow::Borrowed(&table), read: None }, write, &put),
        sample(calls::Delete { rows: rows() }, write, &removed),
        sample(calls::DeleteWhere { rows: rows(), filter: filter() }, write, &[]),
        sample(
            calls::BeginLoad { lease: 5, rows: rows(), counts: vec![(0, 9)].into(), threads: None },
            plain,
            &[],
        ),
    ];
    let late = [
        sample(calls::Reindex { rows: rows(), settings: Json(Schema::new(2)) }, plain, &[]),
        sample(calls::CreateCollection { name: "new", schema: Json(schema()) }, write, &[]),
        sample(calls::DropObject { kind: ObjectKind::Collection, name: "new" }, write, &[]),
        sample(calls::DropVector { rows: rows(), name: "many" }, write, &[]),
    ];
    all.extend(late);
    all
}

fn mutate(bytes: &mut Vec<u8>, rng: &mut fastrand::Rng) {
    let at = rng.usize(..=bytes.len());
    match (rng.u8(..6), bytes.get_mut(at)) {
        (0, Some(byte)) => *byte ^= 1 << rng.u8(..8),
        (1, Some(byte)) => {
            *byte = rng.choice([0, 1, 0x7f, 0x80, 0xff, rng.clone().u8(..)]).unwrap()
        }
        (2, Some(byte)) => *byte = byte.wrapping_add(1),
        (3, Some(_)) => _ = bytes.remove(at),
        // A length or a count as large as it can be.
        (4, Some(_)) => _ = bytes.splice(at..=at, [0xff; 9].into_iter().chain([1])),
        _ => bytes.insert(at, rng.u8(..)),
    }
}

#[test]
fn no_message_harms_the_holder() {
    let (directory, mut rng) = (TempDir::new().unwrap(), fastrand::Rng::with_seed(1));
    let db = open(&directory);
    let (mut raw, mut taken, mut refused) = (Raw::new(&directory), 0, 0);
    let rounds = std::env::var("CALICO_SCALE").map_or(1, |it| it.parse().unwrap()) * 4;
    for round in 0..rounds {
        for sample in samples(&db, &mut raw, round) {
            for turn in (0..100).rev() {
                let mut changed = sample.clone();
                for _ in 0..turn.min(rng.u8(1..3)) {
                    match rng.u8(..20) {
                        0 => changed.0 = rng.u8(..kind::END),
                        1..12 if !changed.2.is_empty() => mutate(&mut changed.2, &mut rng),
                        _ => mutate(&mut changed.1, &mut rng),
                    }
                }
                let answer = raw.send(&changed).unwrap_or_default();
                match postcard::from_bytes::<Result<()>>(&answer) {
                    Ok(Ok(())) => taken += 1,
                    Ok(Err(error)) => {
                        use ErrorKind::{Damaged, Internal, Stopped};
                        assert!(
                            !matches!(error.kind(), Internal | Stopped | Damaged),
                            "{changed:?}: {error}"
                        );
                        refused += 1;
                    }
                    Err(_) => assert!(turn > 0, "{changed:?}"),
                }
            }
        }
        // What the log has must be fit for replay too.
        let copy = TempDir::new().unwrap();
        let storage = Directory::open_beside_writer(directory.path()).unwrap();
        crate::engine::backup(
            &(std::sync::Arc::new(storage) as _),
            &(std::sync::Arc::new(Directory::open(copy.path()).unwrap()) as _),
        )
        .unwrap();
        open(&copy).check().unwrap();
        db.check().unwrap();
        db.collection_names().unwrap().iter().for_each(|name| db.drop_collection(name).unwrap());
    }
    assert!(taken > 100 * rounds && refused > 500 * rounds, "{taken} and {refused}");
}

#[test]
fn a_message_past_the_limits_is_not_read_and_one_that_stalls_holds_nobody_up() {
    let directory = TempDir::new().unwrap();
    let _db = open(&directory);
    let mut raw = Raw::new(&directory);
    for (head, body) in [(MAX_HEAD + 1, 0), (0, MAX_BATCH + 1), (usize::MAX, usize::MAX)] {
        assert_eq!(raw.exchange(&header(calls::Set::TAG, head, body)), None);
    }
    let mut stalled = Raw::new(&directory);
    stalled.write(&header(calls::Set::TAG, MAX_HEAD, MAX_BATCH));
    let plain = Envelope::default();
    let table = raw.call(calls::FindTable { name: "t", create: true }, plain, &[]).unwrap();
    let mut put = Record::default();
    put.push(Subject::Table("t"), Op::Put { key: b"", value: &vec![7; 1 << 20] }).unwrap();
    raw.call(calls::Set { table: Cow::Owned(table) }, plain, &put).unwrap();
    assert_eq!(stalled.exchange(&[]), None);
}

#[test]
fn a_write_that_is_sent_again_gets_its_first_answer_even_after_checkpoints() {
    let directory = TempDir::new().unwrap();
    let mut db = open(&directory);
    let ids = [Id::Int(1), Id::Int(2)];
    let rows = db.create_collection("c", Schema::without_vectors()).unwrap();
    rows.add(Rows::without_vectors(&ids)).unwrap();
    let mut removals = Record::default();
    removals.push_removals(("c", rows.schema()), &ids).unwrap();
    for is_repeated in [false, true, true] {
        let mut raw = Raw::new(&directory);
        let rows = raw.call(calls::FindCollection { name: "c" }, Envelope::default(), &[]).unwrap();
        let write = Some(WriteId { channel: 5, sent: 6 });
        let envelope = Envelope { write, is_repeated, ..Envelope::default() };
        assert_eq!(
            raw.call(calls::Delete { rows: Cow::Owned(rows) }, envelope, &removals).unwrap(),
            2
        );
        db.collection("c").unwrap().add(Rows::without_vectors(&ids[..1])).unwrap();
        db.close().unwrap();
        db = open(&directory);
        assert_eq!(db.collection("c").unwrap().len().unwrap(), 1);
    }
}

#[test]
fn a_holder_of_another_release_is_named() {
    let directory = TempDir::new().unwrap();
    open(&directory).close().unwrap();
    std::fs::remove_file(directory.path().join("calico.writer")).unwrap();
    let _lock = Directory::open(directory.path()).unwrap();
    let refusal = || Database::open(directory.path(), Options::new()).unwrap_err();

    let silent = refusal();
    assert_eq!(silent.kind(), ErrorKind::Locked);
    assert!(
        silent.to_string().contains("1.1.0 and earlier") && silent.to_string().ends_with(RELEASE)
    );

    let site = Site::new(directory.path()).unwrap();
    let folder = site.folder().unwrap();
    let mut listener = folder.listen(&site.path, permissions(&folder)).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let stream = std::iter::repeat_with(|| listener.accept()).flatten().next().unwrap();
            let hello = Hello { release: "9.8.7".into(), process: 42, ..Hello::default() };
            assert!(Message::hello(&hello).unwrap().send(&stream, &[], &mut patient).is_ok());
        });
        let message = refusal().to_string();
        assert!(
            ["process 42", "release 9.8.7", RELEASE].iter().all(|it| message.contains(it)),
            "{message}"
        );
    });
}
