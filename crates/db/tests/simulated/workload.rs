//! A seeded mix of everything that changes a database, with a model of what it should hold.

use super::open;
use crate::engine::{Applier, Watch};
use crate::order::Weight;
use crate::{Batch, Database, Id, IdType, IndexKind, Result, Row, Rows, Schema, Value, json};
use calico_pool::storage::SimDisk;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::sync::Arc;

const DIM: usize = 60;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Model {
    pub tables: BTreeMap<String, BTreeMap<Vec<u8>, Vec<u8>>>,
    pub collections: BTreeMap<String, BTreeMap<Id, Row>>,
}

impl Model {
    pub fn of(db: &Database) -> Result<Self> {
        let mut model = Self::default();
        for name in db.table_names()? {
            model
                .tables
                .insert(name.clone(), db.table(&name)?.range(.., false).collect::<Result<_>>()?);
        }
        for name in db.collection_names()? {
            let rows = db.collection(&name)?.rows().map(|row| row.map(|row| (row.id.clone(), row)));
            let rows: BTreeMap<_, _> = rows.collect::<Result<_>>()?;
            assert_eq!(db.collection(&name)?.len()?, rows.len());
            model.collections.insert(name, rows);
        }
        Ok(model)
    }
}

/// The states that a crash right now may lead to, oldest first.
#[derive(Clone)]
pub struct Allowed(pub Arc<Mutex<Vec<Model>>>);

impl Default for Allowed {
    fn default() -> Self {
        Self(Arc::new(Mutex::new(vec![Model::default()])))
    }
}

pub struct Workload {
    rng: fastrand::Rng,
    sync: bool,
    pub model: Model,
    allowed: Allowed,
}

impl Workload {
    pub fn new(seed: u64, sync: bool, allowed: Allowed) -> Self {
        Self { rng: fastrand::Rng::with_seed(seed), sync, model: Model::default(), allowed }
    }

    /// Does what the model already shows. Once that returns it must last, if it is `durable`.
    pub fn step<T>(&self, durable: bool, work: impl FnOnce() -> Result<T>) -> Result<()> {
        self.allowed.0.lock().push(self.model.clone());
        work()?;
        if durable {
            *self.allowed.0.lock() = vec![self.model.clone()];
        }
        Ok(())
    }

    pub fn run(&mut self, disk: &SimDisk) -> Result<()> {
        let db = open(disk, self.sync)?;
        self.create(&db)?;
        self.mix(&db, 16)?;
        self.step(true, || db.close())
    }

    pub fn create(&mut self, db: &Database) -> Result<()> {
        let named = Schema::new(DIM).with_index(IndexKind::Ivf).with_id_type(IdType::Str);
        for (name, schema) in [("graph", Schema::new(DIM).with_m(4)), ("named", named)] {
            self.model.collections.entry(name.into()).or_default();
            self.step(self.sync, || db.create_collection(name, schema))?;
        }
        Ok(())
    }

    pub fn mix(&mut self, db: &Database, steps: usize) -> Result<()> {
        for _ in 0..steps {
            for name in ["a", "b"] {
                self.model.tables.entry(name.into()).or_default();
                self.step(self.sync, || db.table(name))?;
            }
            match self.rng.u8(0..20) {
                0 | 1 => self.step(true, || db.checkpoint())?,
                2 => self.step(false, || db.compact())?,
                3 => {
                    self.model.tables.remove("b");
                    self.step(true, || db.drop_table("b"))?;
                }
                4 | 5 => self.checkpoint_inside_a_batch(db)?,
                _ => self.commit(db)?,
            }
        }
        Ok(())
    }

    pub fn commit(&mut self, db: &Database) -> Result<()> {
        let batch = self.batch(db)?;
        self.step(self.sync, || batch.commit())
    }

    /// What the background thread can do to a writer, in a fixed order.
    fn checkpoint_inside_a_batch(&mut self, db: &Database) -> Result<()> {
        let writer = db.writer()?;
        writer.state.critical(|| writer.log.rotate())?;
        self.commit(db)?;
        let parts = [self.batch(db)?, self.batch(db)?].map(|batch| batch.changes);
        self.step(true, || {
            writer.state.critical(|| {
                let (state, watch) = (&*writer.state, &Watch::default());
                let mut ticket = state.order.enter_and_start(&[], Weight::Long);
                writer.log.append(&parts[0].record.joined(&parts[1].record))?;
                let keeper = Some(state.versions.keeper(ticket.number, &[], 0)?);
                let applier =
                    Applier { state, pace: Some(&writer.pace), keeper, threads: 1, watch };
                let first = applier.apply(&parts[0].record, &[])?;
                writer.save(writer.log.position().start)?;
                let second = applier.apply(&parts[1].record, &[])?;
                ticket.growth = [first.growth, second.growth].concat();
                Ok(())
            })
        })
    }

    fn batch(&mut self, db: &Database) -> Result<Batch> {
        let (mut batch, rng) = (db.batch(), &mut self.rng);
        for _ in 0..rng.usize(1..8) {
            let (number, deleting) = (rng.u8(0..24), rng.u8(0..4) == 0);
            if rng.bool() {
                let name = ["a", "b"][rng.usize(0..2)];
                let (table, entries) =
                    (db.table(name)?, self.model.tables.entry(name.into()).or_default());
                let (key, value) = (
                    vec![number; 1 + usize::from(number) * 20],
                    vec![rng.u8(..); [10, 900, 900, 6000][rng.usize(0..4)]],
                );
                if deleting {
                    batch.delete(&table, &key)?;
                    entries.remove(&key);
                } else {
                    batch.put(&table, &key, &value)?;
                    entries.insert(key, value);
                }
                continue;
            }
            let (name, id) = if rng.bool() {
                ("graph", Id::Int(number.into()))
            } else {
                ("named", Id::Str(number.to_string()))
            };
            let (collection, rows) =
                (db.collection(name)?, self.model.collections.entry(name.into()).or_default());
            // Few distinct vectors, so that some rows are copies of others.
            let mut components = fastrand::Rng::with_seed(rng.u64(0..20));
            let vector: Vec<_> = (0..DIM).map(|_| components.f32()).collect();
            let metadata = if rng.bool() {
                json!({"n": rng.u8(0..3), "tags": ["x", number]})
            } else {
                Value::Null
            };
            let text = rng.bool().then(|| {
                format!("row {number} word{} ", rng.u8(0..3)).repeat([1, 90][rng.usize(..2)])
            });
            if deleting {
                batch.remove(&collection, std::slice::from_ref(&id))?;
                rows.remove(&id);
            } else {
                batch.add(
                    &collection,
                    Rows::new(std::slice::from_ref(&id), &vector)
                        .metadata(std::slice::from_ref(&metadata))
                        .texts(&[text.as_deref()]),
                )?;
                rows.insert(id.clone(), Row { id, vector, metadata, text });
            }
        }
        Ok(batch)
    }
}
