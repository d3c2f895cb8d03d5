//! Random changes and queries of collections with several vectors, beside a plain model.

use crate::{fresh, scale};
use calico_request::Gathered;
use calicodb::{
    Collection, Database, Filter, Id, IdType, IndexKind, Query, Row, Schema, Search, Value,
    VectorSchema, json,
};
use fastrand::Rng;
use std::collections::BTreeMap;

type Model = BTreeMap<Id, Row>;

const VECTORS: [(&str, usize); 2] = [("a", 4), ("b", 6)];

struct World {
    rng: Rng,
    ids: u64,
    id_type: IdType,
}

impl World {
    fn id(&mut self) -> Id {
        let number = self.rng.u64(..self.ids);
        if self.id_type == IdType::Int { Id::Int(number) } else { Id::Str(format!("row {number}")) }
    }

    fn vector(&mut self, dim: usize) -> Vec<f32> {
        (0..dim).map(|_| self.rng.f32()).collect()
    }

    fn time(&mut self) -> String {
        let (day, hour) = (self.rng.u8(10..29), self.rng.u8(10..24));
        match self.rng.u8(..4) {
            0 => format!("2024-03-{day}"),
            1 => format!("2024-03-{day} {hour}:00:00"),
            2 => format!("2024-03-{day}T{hour}:30Z"),
            _ => format!("2024-03-{day}T{hour}:00:00+09:00"),
        }
    }

    fn row(&mut self) -> Row {
        let mut row = Row::new(self.id());
        for (name, dim) in VECTORS {
            let vector = (self.rng.u8(..4) > 0).then(|| self.vector(dim));
            row.set_vector(name, vector);
        }
        let price = match self.rng.u8(..50) {
            0 => json!([self.rng.f64(), self.rng.f64()]),
            1 => json!("free"),
            _ => json!(self.rng.f64()),
        };
        let tenant = self.rng.u8(..12).min(self.rng.u8(..12));
        if self.rng.u8(..20) > 0 {
            row.metadata = json!({"tenant": tenant, "price": price, "at": self.time(), "kind": self.rng.u8(..40)});
        }
        let words =
            [0, 1, 3, 8, 8, 40, 40, 1500][self.rng.usize(..if self.ids > 1000 { 6 } else { 8 })];
        let text = String::from_iter(
            (0..words).map(|_| format!("w{} ", self.rng.u8(..60).min(self.rng.u8(..60)))),
        );
        row.text = (words > 0).then_some(text);
        row
    }

    fn filter(&mut self, depth: u8) -> Value {
        let (low, width) = (self.rng.f64(), [0.002, 0.03, 0.5][self.rng.usize(..3)]);
        match self.rng.u8(..if depth < 2 { 11 } else { 8 }) {
            0 | 1 => {
                json!({"price": {"$gte": low * (1.0 - width), "$lt": low * (1.0 - width) + width}})
            }
            2 => json!({"price": {"$gt": low}}),
            3 | 4 => json!({"tenant": self.rng.u8(..13)}),
            5 => json!({"kind": {"$in": Vec::from_iter((0..20).map(|_| self.rng.u8(..45)))}}),
            6 => json!({"at": {"$gte": self.time(), "$lte": self.time()}}),
            7 => json!({"price": {"$exists": self.rng.bool()}}),
            8 => json!({"$and": [self.filter(depth + 1), self.filter(depth + 1)]}),
            9 => json!({"$or": [self.filter(depth + 1), self.filter(depth + 1)]}),
            _ => json!({"$not": self.filter(depth + 1)}),
        }
    }

    fn change(&mut self, collection: &Collection, model: &mut Model, count: usize) {
        let mut gathered = Gathered::default();
        for row in Vec::from_iter((0..count).map(|_| self.row())) {
            gathered.push(row.clone());
            model.insert(row.id.clone(), row);
        }
        gathered.with_rows(|rows| collection.add(rows)).unwrap();
        let gone: Vec<_> = (0..count / 4).map(|_| self.id()).collect();
        let count = gone.iter().filter(|id| model.remove(id).is_some()).count();
        assert_eq!(collection.delete(&gone).unwrap(), count);
    }

    fn check(&mut self, collection: &Collection, model: &Model, queries: usize) {
        assert_eq!(collection.len().unwrap(), model.len());
        for _ in 0..queries {
            let condition = self.filter(0);
            let filter = Filter::new(&condition).unwrap();
            let passes = |row: &&Row| filter.condition().holds(&(Some(&row.id), &row.metadata));
            let passing: Vec<_> = model.values().filter(passes).collect();

            let ((name, dim), k) = (VECTORS[self.rng.usize(..2)], self.rng.usize(1..15));
            let vector = self.vector(dim);
            let distance =
                |own: &[f32]| own.iter().zip(&vector).map(|(a, b)| (a - b) * (a - b)).sum::<f32>();
            let near =
                passing.iter().filter_map(|&row| Some((distance(row.get_vector(name)?), row)));
            let mut near: Vec<_> = near.collect();
            near.sort_by(|a, b| a.0.total_cmp(&b.0));
            near.truncate(k);
            let hits = collection
                .search(&vector, &Search::new(k).using(name).filter(filter.clone()))
                .unwrap();
            assert!(
                hits.iter().map(|hit| &hit.id).eq(near.iter().map(|(_, row)| &row.id)),
                "{condition}"
            );
            let query =
                Query::new().named_vector(name, &vector).k(k).filter(filter.clone()).vectors(true);
            let found = collection.query(&query).unwrap();
            let parts = found.iter().map(|it| (&it.id, &it.text, &it.metadata, &it.vectors));
            assert!(
                parts.eq(near.iter().map(|(_, it)| (&it.id, &it.text, &it.metadata, &it.vectors))),
                "{condition}"
            );

            let word = format!("w{}", self.rng.u8(50..60));
            let has_word = |row: &&&Row| {
                row.text.iter().flat_map(|it| it.split(' ')).any(|other| other == word)
            };
            let found =
                collection.query(&Query::new().text(&word).k(5000).filter(filter.clone())).unwrap();
            let mut ids: Vec<_> = found.iter().map(|it| &it.id).collect();
            ids.sort();
            assert!(
                ids.into_iter().eq(passing.iter().filter(has_word).map(|row| &row.id)),
                "{condition}"
            );

            if self.rng.u8(..4) == 0 {
                assert_eq!(collection.count(&filter).unwrap(), passing.len(), "{condition}");
                let listed = collection.rows_where(&filter).take(300).map(Result::unwrap);
                assert!(listed.eq(passing.iter().take(300).map(|&row| row.clone())), "{condition}");
            }
        }
    }
}

fn run(
    seed: u64,
    ids: u64,
    id_type: IdType,
    is_partitioned: bool,
) -> (tempfile::TempDir, Database) {
    let (directory, db) = fresh();
    let mut schema = Schema::without_vectors().with_id_type(id_type);
    for (name, dim) in VECTORS {
        schema = schema.with_vector(name, VectorSchema::new(dim).with_index(IndexKind::Flat));
    }
    schema.partition_by = is_partitioned.then(|| "tenant".into());
    let collection = db.create_collection("c", schema).unwrap();
    let (mut world, mut model) = (World { rng: Rng::with_seed(seed), ids, id_type }, Model::new());
    let few = (ids as usize / 20).max(4);
    world.change(&collection, &mut model, ids as usize);
    for round in 0..4 {
        world.check(&collection, &model, 30);
        let (snapshot, earlier) = (db.snapshot().unwrap(), model.clone());
        world.change(&collection, &mut model, few);
        let transaction = db.transaction().unwrap();
        world.change(&transaction.collection("c").unwrap(), &mut model, few);
        world.check(&transaction.collection("c").unwrap(), &model, 6);
        transaction.commit().unwrap();
        world.check(&snapshot.collection("c").unwrap(), &earlier, 6);
        drop(snapshot);
        db.check().unwrap();
        if round == 1 {
            db.compact().and_then(|()| db.check()).unwrap();
        }
    }
    let reader = Database::open(directory.path(), crate::options().read_only(true)).unwrap();
    world.check(&reader.collection("c").unwrap(), &model, 15);
    assert!(collection.rows().map(Result::unwrap).eq(model.into_values()));
    (directory, db)
}

#[test]
fn small_and_middling_collections_answer_as_the_model_does() {
    for seed in 0..4 * scale() {
        let id_type = [IdType::Int, IdType::Str][seed as usize % 2];
        run(seed, 12, id_type, seed % 4 < 2);
        run(seed, 300, id_type, seed % 4 < 2);
    }
}

#[test]
fn columns_and_partitions_answer_as_the_model_does() {
    for seed in 0..2 * scale() {
        let (_directory, db) =
            run(seed, 12_000, [IdType::Int, IdType::Str][seed as usize / 2 % 2], seed % 2 == 0);
        let explain = |condition: Value| {
            let query =
                Query::new().named_vector("a", &[0.5; 4]).filter(Filter::new(&condition).unwrap());
            db.collection("c").unwrap().explain(&query).unwrap().plan
        };
        assert_eq!(explain(json!({"price": {"$lt": 0.4321}})).filter[0].method, "column");
        let method = if seed % 2 == 0 { "partition scan" } else { "scan" };
        assert_eq!(explain(json!({"tenant": 3})).sources[0].method, method);
    }
}
