//! Crashes while lists are split, swept, dissolved and built beside a graph that is being written to.

use super::workload::row_of;
use super::workload::{Allowed, Model, Workload};
use super::{crash, open_with, scale, verify};
use crate::{Collection, Database, Id, IndexKind, Result, Rows, Schema, UNNAMED, json};
use calico_pool::storage::{Call, SimDisk};
use parking_lot::Mutex;
use std::ops::ControlFlow::Continue;
use std::sync::Arc;

const DIM: usize = 12;
const IDS: u64 = 900;

struct Writer {
    work: Workload,
    rng: fastrand::Rng,
    db: Database,
    collection: Collection,
    /// The rows move further away with each batch.
    drift: f32,
}

impl Writer {
    fn start(disk: &SimDisk, seed: u64, allowed: Allowed, schema: Schema) -> Result<Self> {
        let (db, mut work) = (open_with(disk, true, 48)?, Workload::new(seed, true, allowed));
        work.model.collections.entry("rows".into()).or_default();
        work.step(true, || db.create_collection("rows", schema))?;
        Ok(Self {
            work,
            rng: fastrand::Rng::with_seed(seed),
            collection: db.collection("rows")?,
            db,
            drift: 0.0,
        })
    }

    /// Adds or replaces so many rows, some of them equal, and removes so many.
    fn write(&mut self, adds: usize, removals: usize) -> Result<()> {
        let (mut batch, rng) = (self.db.batch(), &mut self.rng);
        let rows = self.work.model.collections.entry("rows".into()).or_default();
        self.drift += 0.2;
        for _ in 0..adds {
            let (id, mut components) =
                (Id::Int(rng.u64(..IDS)), fastrand::Rng::with_seed(rng.u64(..2 * adds as u64)));
            let vector: Vec<_> = (0..DIM).map(|_| self.drift + components.f32()).collect();
            let (ids, metadata) = ([id.clone()], [json!({"n": rng.u8(..3)})]);
            batch.add(&self.collection, Rows::new(&ids, &vector).metadata(&metadata))?;
            rows.insert(id.clone(), row_of(id, vector, metadata[0].clone(), None));
        }
        for id in (0..removals).map(|_| Id::Int(rng.u64(..IDS))) {
            rows.remove(&id);
            batch.remove(&self.collection, &[id])?;
        }
        self.work.step(true, || batch.commit())
    }

    fn churn(&mut self) -> Result<()> {
        for round in 0..8 {
            self.write(if round == 6 { 0 } else { 150 }, if round == 6 { 2000 } else { 20 })?;
            if round % 3 == 0 {
                self.db.checkpoint()?;
            }
        }
        Ok(())
    }

    /// With writes and checkpoints between the steps of the build.
    fn become_lists(&mut self) -> Result<()> {
        self.write(500, 60)?;
        let (db, object, mut outcome, mut steps) =
            (self.db.clone(), self.db.stored(self.collection.name()), Ok(()), 0);
        let built = db.writer().unwrap().reindex(
            &object,
            &[(UNNAMED, &Schema::new(DIM).with_index(IndexKind::Ivf))],
            &mut |_| {
                steps += 1;
                if steps < 40 && outcome.is_ok() {
                    outcome = self
                        .write(6, 6)
                        .and_then(|()| if steps % 4 == 0 { db.checkpoint() } else { Ok(()) });
                }
                Continue(())
            },
        );
        outcome.and(built)?;
        assert!(steps > 10);
        self.write(60, 20)?;
        self.work.step(true, || db.close())
    }
}

type Story = fn(&mut Writer) -> Result<()>;

fn stories() -> [(Schema, Story); 2] {
    [
        (Schema::new(DIM).with_index(IndexKind::Ivf), Writer::churn),
        (Schema::new(DIM).with_m(4).with_ef_construction(16), Writer::become_lists),
    ]
}

#[test]
fn a_crash_while_lists_change_or_are_built_loses_nothing() {
    for (seed, (schema, story)) in
        (0..scale()).flat_map(|seed| stories().map(|story| (seed, story)))
    {
        let (disk, allowed, outcomes) =
            (SimDisk::new(), Allowed::default(), Arc::new(Mutex::new(Vec::new())));
        let (states, found, mut rng) =
            (allowed.clone(), outcomes.clone(), fastrand::Rng::with_seed(seed));
        disk.before_each_call(move |disk, call| {
            if call != Call::Read && rng.u8(..if call == Call::Write { 12 } else { 3 }) == 0 {
                found.lock().push(verify(&crash(disk, &mut rng), &states.0.lock()).map(drop));
            }
        });
        let mut writer = Writer::start(&disk, seed, allowed, schema).unwrap();
        story(&mut writer).unwrap();
        disk.before_each_call(|_, _| {});
        let outcomes = outcomes.lock();
        println!("{} crash points", outcomes.len());
        assert!(outcomes.len() > 20);
        outcomes.iter().for_each(|outcome| assert_eq!(outcome, &Ok(()), "seed {seed}"));

        let db = open_with(&disk.after_kill(), true, 100).unwrap();
        assert!(Model::of(&db).unwrap() == writer.work.model);
        assert_eq!(db.collection("rows").unwrap().schema().index, IndexKind::Ivf);
    }
}

#[test]
fn a_failed_call_while_lists_change_or_are_built_loses_nothing() {
    for (schema, story) in stories() {
        let run =
            |disk: &SimDisk, allowed| story(&mut Writer::start(disk, 0, allowed, schema.clone())?);
        let whole = SimDisk::new();
        run(&whole, Allowed::default()).unwrap();
        for failing in (1..whole.calls()).step_by((whole.calls() / (40 * scale())).max(1) as usize)
        {
            let (disk, allowed, mut calls) = (SimDisk::new(), Allowed::default(), 0);
            disk.fail_when(move |_, _| {
                calls += 1;
                calls == failing
            });
            if let Err(error) = run(&disk, allowed.clone()) {
                assert!(error.to_string().contains("simulated failure"), "call {failing}: {error}");
            }
            let crashed = disk.after_power_cut(failing);
            assert_eq!(verify(&crashed, &allowed.0.lock()).map(drop), Ok(()), "call {failing}");
            let files =
                open_with(&crashed, true, 100).unwrap().engine().unwrap().state.pool.files();
            assert!(!files.iter().any(crate::store::is_unfinished));
        }
    }
}

#[test]
fn a_build_gives_way_to_a_drop_and_lets_a_backup_through() {
    let (disk, backup) = (SimDisk::new(), SimDisk::new());
    let mut writer = Writer::start(&disk, 0, Allowed::default(), Schema::new(DIM)).unwrap();
    writer.write(500, 0).unwrap();
    let (db, lists) = (&writer.db, Schema::new(DIM).with_index(IndexKind::Ivf));
    let outcome = db.writer().unwrap().reindex(
        &db.stored(writer.collection.name()),
        &[(UNNAMED, &lists)],
        &mut |share| {
            if share > 0.9 && db.collection("rows").is_ok() {
                db.checkpoint().and_then(|()| db.check()).unwrap();
                db.backup_to(&backup).unwrap();
                db.drop_collection("rows").unwrap();
            }
            Continue(())
        },
    );
    assert_eq!(outcome.unwrap_err().kind(), crate::ErrorKind::NotFound);
    assert!(db.engine().unwrap().state.pool.files().iter().all(crate::store::is_transient));
    verify(&backup, std::slice::from_ref(&writer.work.model)).unwrap();
}

#[test]
fn a_search_that_ends_in_a_replaced_index_starts_again() {
    let db = open_with(&SimDisk::new(), false, 100).unwrap();
    let (collection, ids) =
        (db.create_collection("rows", Schema::new(1)).unwrap(), [1, 2].map(Id::Int));
    let _load = collection.load(1 << 24).unwrap();
    collection.add(Rows::new(&ids, &[1.0, 2.0])).unwrap();
    // Rows with no index are all that such a search reads, and they outlast it.
    let (queries, mut moved) = (vec![1.0; 1 << 19], false);
    let hits = collection.search_many_with_progress(&queries, &crate::Search::new(1), |_| {
        if !std::mem::replace(&mut moved, true) {
            collection.reindex(collection.schema().clone()).unwrap();
            collection.add(Rows::new(&ids[..1], &[9.0])).unwrap();
        }
        Continue(())
    });
    assert!(moved && hits.unwrap().iter().all(|hits| hits[0].id == ids[0]));
}
