//! A seeded mix of everything that changes a database, with a model of what it should hold.

use super::open;
use crate::engine::{Applier, Watch};
use crate::log::Draft;
use crate::order::Weight;
use crate::view::Changes;
use crate::{
    Batch, Database, Id, IdType, IndexKind, Result, Row, Schema, Value, VectorSchema, json,
};
use calico_pool::storage::SimDisk;
use calico_request::Gathered;
use calico_request::SparseVector;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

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

pub fn row_of(id: Id, vector: Vec<f32>, metadata: Value, text: Option<String>) -> Row {
    let mut row = Row::new(id);
    (row.vector, row.metadata, row.text) = (vector, metadata, text);
    row
}

fn partitioned() -> Schema {
    let schema = Schema::without_vectors().with_vector("main", VectorSchema::new(DIM));
    let schema = schema.with_vector("terms", VectorSchema::sparse());
    schema.with_vector("tokens", VectorSchema::multi(DIM)).with_partition_by("n")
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
            self.step(self.sync, || db.create_collection(name, schema.clone()))?;
            // It would otherwise stay small.
            self.step(true, || db.collection(name)?.reindex(schema))?;
        }
        self.model.collections.entry("tenants".into()).or_default();
        self.step(self.sync, || db.create_collection("tenants", partitioned()))?;
        Ok(())
    }

    pub fn mix(&mut self, db: &Database, steps: usize) -> Result<()> {
        for _ in 0..steps {
            for name in ["a", "b"] {
                self.model.tables.entry(name.into()).or_default();
                self.step(self.sync, || db.table(name))?;
            }
            match self.rng.u8(0..27) {
                0 | 1 => self.step(true, || db.checkpoint())?,
                2 => self.step(false, || db.compact())?,
                3 => {
                    self.model.tables.remove("b");
                    self.step(true, || db.drop_table("b"))?;
                }
                4 | 5 => self.checkpoint_inside_a_batch(db)?,
                6 | 7 => self.add_or_drop_a_vector(db)?,
                8 => self.replace_tenants(db)?,
                9 => self.delete_many(db)?,
                10..=12 => self.fill_tenants(db)?,
                _ => self.commit(db)?,
            }
        }
        Ok(())
    }

    fn add_or_drop_a_vector(&mut self, db: &Database) -> Result<()> {
        let tenants = db.collection("tenants")?;
        if tenants.schema().vector("extra").is_none() {
            return self.step(true, || tenants.add_vector("extra", VectorSchema::new(DIM)));
        }
        let rows = self.model.collections.entry("tenants".into()).or_default();
        rows.values_mut().for_each(|row| row.set_vector("extra", None));
        self.step(true, || tenants.drop_vector("extra"))
    }

    fn replace_tenants(&mut self, db: &Database) -> Result<()> {
        self.model.collections.entry("next".into()).or_default();
        self.step(self.sync, || db.collection_or_create("next", partitioned()))?;
        self.commit(db)?;
        let rows = self.model.collections.remove("next").unwrap();
        self.model.collections.insert("tenants".into(), rows);
        self.step(true, || db.rename_collection("next", "tenants", true))
    }

    /// Enough for a deletion that is visible before it is applied.
    fn delete_many(&mut self, db: &Database) -> Result<()> {
        let ids: Vec<_> = (0..24).filter(|_| self.rng.bool()).map(Id::Int).collect();
        self.model.collections.entry("graph".into()).or_default().retain(|id, _| !ids.contains(id));
        self.step(self.sync, || db.collection("graph")?.delete(&ids))
    }

    /// Outgrows a small collection.
    fn fill_tenants(&mut self, db: &Database) -> Result<()> {
        let (rows, mut gathered) =
            (self.model.collections.entry("tenants".into()).or_default(), Gathered::default());
        for number in 0..20 {
            let mut row = row_of(
                Id::Int(2 * number),
                Vec::new(),
                json!({"n": number % 4}),
                Some("filler".into()),
            );
            row.set_vector("main", Some(vec![number as f32; DIM]));
            gathered.push(row.clone());
            rows.insert(row.id.clone(), row);
        }
        let mut batch = db.batch();
        gathered.with_rows(|rows| batch.add(&db.collection("tenants")?, rows).map(drop))?;
        self.step(self.sync, || batch.commit())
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
        let parts = [self.batch(db)?, self.batch(db)?].map(Batch::into_record);
        let whole = Draft::Received([&parts[0][..], &parts[1]].concat());
        let whole = Changes::of(whole, &writer.state.catalog.all()?)?.record;
        self.step(true, || {
            writer.state.critical(|| {
                let (state, watch) = (&*writer.state, &Watch::default());
                let mut ticket = state.order.enter_and_start(&[], Weight::Long);
                writer.log.append(&whole)?;
                let keeper = Some(state.versions.keeper(ticket.number, &[], 0)?);
                let applier =
                    Applier { state, pace: Some(&writer.pace), keeper, threads: 1, watch };
                let first = applier.apply(&parts[0], &[])?;
                writer.save(writer.log.position().start)?;
                let second = applier.apply(&parts[1], &[])?;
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
            let name = self.model.collections.keys().nth(rng.usize(..self.model.collections.len()));
            let name = &*name.unwrap().clone();
            let id =
                if name == "named" { Id::Str(number.to_string()) } else { Id::Int(number.into()) };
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
                format!("row {number} word{} ", rng.u8(0..3))
                    .repeat([1, 1, 90, 90, 400][rng.usize(..5)])
            });
            if deleting {
                batch.remove(&collection, std::slice::from_ref(&id))?;
                rows.remove(&id);
            } else {
                let (mut row, mut gathered) =
                    (row_of(id.clone(), Vec::new(), metadata, text), Gathered::default());
                for (name, _) in collection.schema().vectors().filter(|_| rng.u8(..5) > 0) {
                    if name == "terms" {
                        let weights = (u32::from(number)..).zip(vector.iter().copied());
                        row.sparse.insert(name.into(), SparseVector::new(weights)?);
                    } else {
                        row.set_vector(
                            name,
                            Some(vector.repeat(if name == "tokens" { 200 } else { 1 })),
                        );
                    }
                }
                row.expires = (number % 5 == 0).then(|| UNIX_EPOCH + Duration::from_secs(1 << 34));
                gathered.push(row.clone());
                gathered.with_rows(|rows| batch.add(&collection, rows).map(drop))?;
                rows.insert(id, row);
            }
        }
        Ok(batch)
    }
}
