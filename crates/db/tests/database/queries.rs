//! Phrases, order, facets, groups, pages, fusion, sparse vectors, multi-vectors and expiry, beside a plain model.

use crate::{fresh, scale};
use calico_request::Gathered;
use calicodb::{
    Collection, Database, Filter, Fusion, Id, IdType, IndexKind, Match, Query, Row, Schema, Select,
    Shards, SparseVector, Value, VectorSchema, json,
};
use fastrand::Rng;
use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

/// It lacks the rows that have expired.
type Model = BTreeMap<Id, Row>;
type Test = Box<dyn Fn(&Row) -> bool>;

const DIM: usize = 4;

fn schema(id_type: IdType) -> Schema {
    let schema = Schema::new(DIM).with_index(IndexKind::Flat).with_id_type(id_type);
    schema
        .with_vector("terms", VectorSchema::sparse())
        .with_vector("tokens", VectorSchema::multi(DIM))
}

fn words(row: &Row) -> Vec<&str> {
    row.text.iter().flat_map(|text| text.split([' ', ','])).filter(|it| !it.is_empty()).collect()
}

fn values<'r>(row: &'r Row, field: &str) -> Vec<&'r Value> {
    match &row.metadata[field] {
        Value::Array(items) => items.iter().collect(),
        Value::Null => Vec::new(),
        value => vec![value],
    }
}

/// Numbers come before strings.
fn key(value: &Value) -> (bool, i64, &str) {
    (value.is_string(), value.as_i64().unwrap_or(0), value.as_str().unwrap_or(""))
}

fn dot(a: &[f32], b: &[f32]) -> f32 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

fn ids(hits: &[Match]) -> Vec<&Id> {
    hits.iter().map(|hit| &hit.id).collect()
}

/// Best first, and then by id.
fn ranked<'r>(rows: &[&'r Row], score: impl Fn(&Row) -> Option<f32>) -> Vec<(f32, &'r Row)> {
    let mut all = Vec::from_iter(rows.iter().filter_map(|&row| Some((score(row)?, row))));
    all.sort_by(|a, b| b.0.partial_cmp(&a.0).unwrap());
    all
}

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

    /// Small integers make many ties, and sums that are exact.
    fn floats(&mut self, count: usize) -> Vec<f32> {
        (0..count).map(|_| self.rng.i8(-2..3).into()).collect()
    }

    fn sparse(&mut self) -> SparseVector {
        let weight =
            |_| (self.rng.u32(..40).min(self.rng.u32(..40)) << 26, self.rng.i8(-1..4).into());
        SparseVector::new(BTreeMap::<u32, f32>::from_iter((0..6).map(weight))).unwrap()
    }

    fn words(&mut self, count: usize) -> Vec<String> {
        (0..count).map(|_| format!("w{}", self.rng.u8(..12).min(self.rng.u8(..12)))).collect()
    }

    fn row(&mut self) -> Row {
        let mut row = Row::new(self.id());
        if self.rng.u8(..6) > 0 {
            row.vector = self.floats(DIM);
            row.sparse.insert("terms".into(), self.sparse());
            let count = self.rng.usize(1..9);
            row.vectors.insert("tokens".into(), self.floats(count * DIM));
        }
        let count = self.rng.usize(..9);
        row.text = (count > 0).then(|| self.words(count).join([" ", ", "][count % 2]));
        let source = match self.rng.u8(..12) {
            0 => Value::Null,
            1 => json!("s".repeat(300) + &self.rng.u8(..3).to_string()),
            2 => json!(self.rng.u8(..3)),
            3..8 => json!("common"),
            _ => json!(format!("s{}", self.rng.u64(..self.ids / 4))),
        };
        let day = json!(self.rng.i64(-50..self.ids as i64));
        let day = if self.rng.u8(..9) == 0 { json!([day, self.rng.u8(..)]) } else { day };
        if self.rng.u8(..15) > 0 {
            row.metadata = json!({"source": source, "day": day, "kind": self.rng.u8(..5)});
        }
        let years = [0, 100, 0, 0, 0, 0, 1][self.rng.usize(..7)];
        row.expires =
            (years > 0).then(|| SystemTime::UNIX_EPOCH + Duration::from_secs(years << 25));
        row
    }

    fn filter(&mut self, depth: u8) -> (Value, Test) {
        let count = self.rng.usize(1..4);
        let (asked, kind) = (self.words(count), self.rng.u8(..5));
        let text = asked.join(" ");
        match self.rng.u8(..if depth < 2 { 10 } else { 7 }) {
            0 => (json!({}), Box::new(|_| true)),
            1 => (json!({"kind": kind}), Box::new(move |row| row.metadata["kind"] == kind)),
            2 | 3 => (
                json!({"$text": {"$phrase": text}}),
                Box::new(move |row| words(row).windows(count).any(|some| some == asked)),
            ),
            4 => (
                json!({"$text": {"$all": text}}),
                Box::new(move |row| asked.iter().all(|word| words(row).contains(&&**word))),
            ),
            5 => (
                json!({"$text": {"$any": asked}}),
                Box::new(move |row| asked.iter().any(|word| words(row).contains(&&**word))),
            ),
            6 => (
                json!({"$text": {"$contains": text[1..]}}),
                Box::new(move |row| row.text.as_ref().is_some_and(|it| it.contains(&text[1..]))),
            ),
            7 => {
                let (condition, test) = self.filter(depth + 1);
                (json!({"$not": condition}), Box::new(move |row| !test(row)))
            }
            choice => {
                let ((a, first), (b, second)) = (self.filter(depth + 1), self.filter(depth + 1));
                match choice {
                    8 => (json!({"$and": [a, b]}), Box::new(move |row| first(row) && second(row))),
                    _ => (json!({"$or": [a, b]}), Box::new(move |row| first(row) || second(row))),
                }
            }
        }
    }

    fn change(&mut self, collection: &Collection, model: &mut Model, count: usize) {
        let mut gathered = Gathered::default();
        for row in Vec::from_iter((0..count).map(|_| self.row())) {
            gathered.push(row.clone());
            match row.expires.is_some_and(|it| it < SystemTime::now()) {
                true => model.remove(&row.id),
                false => model.insert(row.id.clone(), row),
            };
        }
        gathered.with_rows(|rows| collection.add(rows)).unwrap();
        let gone: Vec<_> = (0..count / 4).map(|_| self.id()).collect();
        let count = gone.iter().filter(|id| model.remove(id).is_some()).count();
        assert_eq!(collection.delete(&gone).unwrap(), count);
        let ((condition, test), kind) = (self.filter(1), self.rng.u8(..5));
        let changed = model
            .values_mut()
            .filter(|row| test(row))
            .map(|row| row.metadata["kind"] = json!(kind));
        let found = collection.update_where(
            &Filter::new(&condition).unwrap(),
            &json!({"kind": kind}),
            None,
        );
        assert_eq!(found.unwrap(), changed.count(), "{condition}");
    }

    fn check_order(&mut self, collection: &Collection, passing: &[&Row], filter: &Filter) {
        let field = ["day", "source", "kind", "$id"][self.rng.usize(..4)];
        let (is_descending, offset, limit) =
            (self.rng.bool(), self.rng.usize(..30), self.rng.usize(..12));
        let offset = if self.rng.u8(..5) == 0 { passing.len().saturating_sub(5) } else { offset };
        let mut expected = passing.to_vec();
        match (field, is_descending) {
            ("$id", true) => expected.reverse(),
            (_, true) => expected.sort_by_key(|row| {
                std::cmp::Reverse(values(row, field).into_iter().map(key).max())
            }),
            _ => {
                expected.sort_by_key(|row| values(row, field).into_iter().map(key).min().ok_or(()))
            }
        }
        let order = format!("{}{field}", if is_descending { "-" } else { "" });
        let select =
            Select::new().filter(filter.clone()).order_by(&order).offset(offset).limit(limit);
        let found = collection.select(&select).unwrap();
        assert!(found.iter().eq(expected.into_iter().skip(offset).take(limit)), "{select:?}");
    }

    fn check_facets(&mut self, collection: &Collection, passing: &[&Row], filter: &Filter) {
        let (field, limit) = (["day", "source", "kind"][self.rng.usize(..3)], self.rng.usize(..9));
        let mut counts = BTreeMap::new();
        for row in passing {
            for (key, value) in
                BTreeMap::from_iter(values(row, field).into_iter().map(|it| (key(it), it)))
            {
                counts.entry(key).or_insert((value.clone(), 0)).1 += 1;
            }
        }
        let mut expected = Vec::from_iter(counts.into_values());
        expected.sort_by_key(|&(_, count)| std::cmp::Reverse(count));
        expected.truncate(limit);
        let filter = Some(filter).filter(|it| !it.condition().is_blank() || passing.is_empty());
        assert_eq!(
            collection.facets(field, filter, limit).unwrap(),
            expected,
            "{field}, {filter:?}"
        );
    }

    fn check_queries(&mut self, collection: &Collection, passing: &[&Row], filter: &Filter) {
        let (vector, tokens, sparse) = (self.floats(DIM), self.floats(3 * DIM), self.sparse());
        let max_sim = |row: &Row| {
            let best = |one| {
                row.vectors.get("tokens")?.chunks(DIM).map(|it| dot(one, it)).reduce(f32::max)
            };
            tokens.chunks(DIM).map(best).sum::<Option<f32>>()
        };
        let product = |row: &Row| {
            let own = BTreeMap::from_iter(row.sparse.get("terms")?.iter());
            let products =
                sparse.iter().filter_map(|(index, weight)| Some(weight * own.get(&index)?));
            products.filter(|&it| it != 0.0).reduce(|a, b| a + b)
        };
        let closeness = |row: &Row| {
            let squares = row.get_vector("")?.iter().zip(&vector).map(|(a, b)| (a - b) * (a - b));
            Some(1.0 / (1.0 + squares.sum::<f32>()))
        };
        let (k, offset) = (self.rng.usize(1..8), self.rng.usize(..3) * self.rng.usize(..12));
        let base = Query::new().filter(filter.clone()).k(k).recall(1.0);
        for (query, all) in [
            (base.clone().sparse("terms", &sparse), ranked(passing, product)),
            (base.clone().named_vector("tokens", &tokens), ranked(passing, max_sim)),
            (base.clone().vector(&vector), ranked(passing, closeness)),
        ] {
            let found = collection.query(&query.clone().offset(offset)).unwrap();
            let expected = all.iter().skip(offset).take(k).map(|&(score, row)| (score, &row.id));
            assert!(
                found.iter().map(|hit| (hit.score, &hit.id)).eq(expected),
                "{query:?}, {offset}"
            );

            let (size, mut groups) = (self.rng.usize(1..4), Vec::<Vec<&Row>>::new());
            for &(_, row) in &all {
                let is_own =
                    |group: &&mut Vec<&Row>| group[0].metadata["source"] == row.metadata["source"];
                let has_room = groups.len() < offset + k;
                match groups.iter_mut().find(is_own) {
                    Some(group) => group.push(row),
                    None if has_room => groups.push(vec![row]),
                    None => {}
                }
            }
            let expected = groups
                .iter()
                .skip(offset)
                .flat_map(|rows| rows.iter().take(size).map(|row| &row.id));
            let query = query.group_by("source").per_group(size).offset(offset);
            assert_eq!(
                ids(&collection.query(&query).unwrap()),
                Vec::from_iter(expected),
                "{query:?}"
            );
        }
        let mut first =
            Vec::from_iter(ranked(passing, closeness).into_iter().take(20).map(|(_, row)| row));
        first.sort_by_key(|row| &row.id);
        let query = base.vector(&vector).rerank("tokens", &tokens).candidates(20);
        let expected =
            Vec::from_iter(ranked(&first, max_sim).into_iter().take(k).map(|(_, row)| &row.id));
        assert_eq!(ids(&collection.query(&query).unwrap()), expected);
    }

    /// The best few of a fused query are the first of all its hits.
    fn check_fusion(&mut self, collection: &Collection, filter: &Filter) {
        let (vector, sparse, text) = (self.floats(DIM), self.sparse(), self.words(2).join(" "));
        let query = Query::new().filter(filter.clone()).text(&text).recall(1.0);
        let query = match self.rng.u8(..3) {
            0 => query,
            1 => query.vector(&vector),
            _ => query.vector(&vector).sparse("terms", &sparse),
        };
        let Ok(all) = collection.query(&query.clone().k(20_000)) else {
            return assert!(collection.rows().all(|row| row.unwrap().text.is_none()));
        };
        let (k, offset) = (self.rng.usize(1..8), self.rng.usize(..15));
        let some = collection.query(&query.k(k).offset(offset)).unwrap();
        let expected = all.iter().skip(offset).take(k).map(|hit| &hit.id);
        // Expired texts count as words until they are deleted, which may come in between.
        let is_settled = some.iter().all(|hit| all.contains(hit));
        assert!(!is_settled || ids(&some).into_iter().eq(expected), "{filter:?}, {text}");
    }

    fn check(&mut self, collection: &Collection, model: &Model, queries: usize) {
        assert_eq!(collection.len().unwrap(), model.len());
        let id = self.id();
        assert_eq!(collection.get(&id).unwrap().as_ref(), model.get(&id));
        for _ in 0..queries {
            let (condition, test) = self.filter(0);
            let filter = Filter::new(&condition).unwrap();
            let passing = Vec::from_iter(model.values().filter(|row| test(row)));
            self.check_queries(collection, &passing, &filter);
            self.check_fusion(collection, &filter);
            self.check_order(collection, &passing, &filter);
            self.check_facets(collection, &passing, &filter);
            assert_eq!(collection.count(&filter).unwrap(), passing.len(), "{condition}");
        }
    }
}

fn run(seed: u64, ids: u64, queries: usize) {
    let ((directory, db), id_type) = (fresh(), [IdType::Int, IdType::Str][seed as usize % 2]);
    let collection = db.create_collection("c", schema(id_type)).unwrap();
    let (mut world, mut model) = (World { rng: Rng::with_seed(seed), ids, id_type }, Model::new());
    let few = (ids as usize / 20).max(3);
    world.change(&collection, &mut model, ids as usize);
    for round in 0..3 {
        world.check(&collection, &model, 3 * queries);
        let (snapshot, earlier) = (db.snapshot().unwrap(), model.clone());
        world.change(&collection, &mut model, few);
        let transaction = db.transaction().unwrap();
        let mut changed = model.clone();
        world.change(&transaction.collection("c").unwrap(), &mut changed, few);
        world.check(&transaction.collection("c").unwrap(), &changed, queries);
        // It conflicts if expired rows were deleted meanwhile. That leaves the later draws as they are.
        if transaction.commit().is_ok() {
            model = changed;
        }
        world.check(&snapshot.collection("c").unwrap(), &earlier, queries);
        drop(snapshot);
        db.check().unwrap();
        if round == 1 {
            db.compact().and_then(|()| db.check()).unwrap();
        }
    }
    let reader = Database::open(directory.path(), crate::options().read_only(true)).unwrap();
    world.check(&reader.collection("c").unwrap(), &model, queries);
    assert!(collection.rows().map(Result::unwrap).eq(model.into_values()));
}

#[test]
fn queries_answer_as_the_model_does() {
    for seed in 0..2 * scale() {
        run(seed, 12, 8);
        run(seed, 400, 8);
        run(seed, 9000, 2);
    }
}

#[test]
fn shards_answer_as_one_collection_does() {
    let ((_directory, db), mut world) =
        (fresh(), World { rng: Rng::with_seed(1), ids: 3000, id_type: IdType::Str });
    let create = |name: &str| db.create_collection(name, schema(IdType::Str)).unwrap();
    let (one, shards) = (create("one"), ["small", "a", "b"].map(create));
    let rows = Model::from_iter((0..3000).map(|_| world.row()).map(|row| (row.id.clone(), row)));
    let mut lots: [Gathered; 4] = Default::default();
    for (at, mut row) in rows.into_values().enumerate() {
        row.expires = None;
        lots[if at < 9 { 0 } else { 1 + at % 2 }].push(row.clone());
        lots[3].push(row);
    }
    for (collection, lot) in shards.iter().chain([&one]).zip(lots) {
        lot.with_rows(|rows| collection.add(rows)).unwrap();
    }
    let send = |message: &[u8]| shards.iter().map(|shard| shard.reply(message)).collect();
    let many = Shards { schema: one.schema(), send: &send };
    for _ in 0..25 * scale() {
        let (vector, tokens, sparse) = (world.floats(DIM), world.floats(2 * DIM), world.sparse());
        let (filter, text) = (Filter::new(&world.filter(1).0).unwrap(), world.words(2).join(" "));
        let base =
            Query::new().filter(filter.clone()).k(5).recall(1.0).offset(5 * world.rng.usize(..3));
        let both = base.clone().vector(&vector).text(&text);
        for query in [
            base.clone().text(&text).highlight(true),
            base.clone().sparse("terms", &sparse).vectors(true),
            base.clone().vector(&vector).diversity(0.5),
            base.clone().text(&text).rerank("tokens", &tokens),
            both.clone().sparse("terms", &sparse).weight(0.2),
            both.clone().fusion(Fusion::Rrf),
            both.clone().radius(6.0),
            both.clone().group_by("source").per_group(2),
        ] {
            assert_eq!(many.query(&query).unwrap(), one.query(&query).unwrap(), "{query:?}");
        }
        let select = Select::new().filter(filter.clone()).offset(3).limit(7);
        for select in [select.clone().order_by("-day"), select.clone().order_by("source"), select] {
            assert_eq!(many.select(&select).unwrap(), one.select(&select).unwrap());
        }
        let facets = one.facets("source", Some(&filter), 6).unwrap();
        assert_eq!(many.facets("source", Some(&filter), 6).unwrap(), facets);
    }
}

#[test]
fn the_pages_of_an_approximate_search_neither_repeat_nor_skip() {
    let ((_directory, db), (rows, dim)) = (fresh(), (6000, 48));
    let collection =
        db.create_collection("c", Schema::new(dim).with_index(IndexKind::Ivf)).unwrap();
    let texts = Vec::from_iter((0..rows).map(|n| format!("w{} w{}", n % 7, n % 11)));
    let texts = Vec::from_iter(texts.iter().map(|text| Some(&**text)));
    let metadata = Vec::from_iter((0..rows).map(|n| json!({"source": n % 500})));
    let (ids, vectors) = (crate::ids(0..rows as u64), crate::vectors(rows, dim, 1));
    collection.add(calicodb::Rows::new(&ids, &vectors).texts(&texts).metadata(&metadata)).unwrap();
    let transaction = db.transaction().unwrap();
    transaction.collection("c").unwrap().delete(&ids[..1]).unwrap();
    for collection in [collection, transaction.collection("c").unwrap()] {
        for vector in crate::vectors(4, dim, 2).chunks(dim) {
            let base = Query::new().vector(vector).recall(0.6);
            for query in [
                base.clone(),
                base.clone().text("w3"),
                base.clone().group_by("source"),
                base.diversity(0.3),
            ] {
                let page =
                    |number: usize| collection.query(&query.clone().offset(10 * number)).unwrap();
                let all = Vec::from_iter((0..18).flat_map(page).map(|hit| hit.id));
                assert_eq!(std::collections::BTreeSet::from_iter(&all).len(), 180, "{query:?}");
                // A longer first page may be audited, and then has some rows that this low recall misses.
                let longer = collection.query(&query.clone().k(40)).unwrap();
                let missed = longer.iter().filter(|hit| !all.contains(&hit.id)).count();
                assert!(missed <= 16, "{missed}: {query:?}");
            }
        }
    }
}

#[test]
fn facets_beside_a_writer_count_one_moment() {
    let ((_directory, db), rows) = (fresh(), 20_000);
    let collection = db.create_collection("c", Schema::without_vectors()).unwrap();
    let (ids, metadata) = (crate::ids(0..rows), Vec::from_iter((0..rows).map(|n| json!({"n": n}))));
    collection.add(calicodb::Rows::without_vectors(&ids).metadata(&metadata)).unwrap();
    let is_done = std::sync::atomic::AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let (mut rng, mut values) = (Rng::with_seed(1), metadata.clone());
            while !is_done.load(std::sync::atomic::Ordering::SeqCst) {
                let [a, b] = [rng.usize(..values.len()), rng.usize(..values.len())];
                values.swap(a, b);
                let (ids, values) =
                    ([a, b].map(|at| ids[at].clone()), [a, b].map(|at| values[at].clone()));
                collection.add(calicodb::Rows::without_vectors(&ids).metadata(&values)).unwrap();
            }
        });
        let is_whole = |_| {
            let found = collection.facets("n", None, 65_536);
            found.is_ok_and(|it| it.len() == rows as usize && it[0].1 == 1)
        };
        let are_all_whole = (0..30 * scale()).all(is_whole);
        is_done.store(true, std::sync::atomic::Ordering::SeqCst);
        assert!(are_all_whole);
    });
}

#[test]
fn expired_rows_are_deleted_unless_they_were_given_more_time() {
    let (_directory, db) = fresh();
    let collection = db.create_collection("c", Schema::new(2)).unwrap();
    let (ids, vectors) = (crate::ids(0..3000), crate::vectors(3000, 2, 1));
    collection
        .add(calicodb::Rows::new(&ids[..10], &vectors[..20]).ttl(Duration::from_secs(600)))
        .unwrap();
    collection
        .add(calicodb::Rows::new(&ids[10..], &vectors[20..]).ttl(Duration::from_millis(1)))
        .unwrap();
    collection.add(calicodb::Rows::new(&ids[10..20], &vectors[20..40])).unwrap();
    collection
        .update(calicodb::Update::new(&ids[..5]).metadata(&vec![json!({"a": 1}); 5]))
        .unwrap();
    let indexed = || collection.explain(&Query::new().vector(&[0.0, 0.0])).unwrap().estimates.rows;
    for _ in 0..600 {
        if indexed() > 20 {
            std::thread::sleep(Duration::from_millis(100));
        }
    }
    assert_eq!((indexed(), collection.len().unwrap()), (20, 20));
    assert!(
        collection.rows().map(|row| row.unwrap().expires.is_some()).eq((0..20).map(|n| n < 10))
    );
}

#[test]
fn a_later_page_lacks_the_rows_that_have_expired_since_the_first() {
    let (directory, db) = fresh();
    let collection = db.create_collection("c", Schema::new(2)).unwrap();
    let (ids, vectors) = (crate::ids(0..400), crate::vectors(400, 2, 1));
    let ttl = Duration::from_secs(2);
    collection.add(calicodb::Rows::new(&ids[..200], &vectors[..400])).unwrap();
    collection.add(calicodb::Rows::new(&ids[200..], &vectors[400..]).ttl(ttl)).unwrap();
    db.close().unwrap();
    // With no writer, nothing deletes them.
    let reader = Database::open(directory.path(), crate::options().read_only(true)).unwrap();
    let collection = reader.collection("c").unwrap();
    let page = |offset| collection.query(&Query::new().vector(&[0.0, 0.0]).offset(offset)).unwrap();
    page(10);
    std::thread::sleep(ttl);
    assert!(page(20).iter().all(|hit| ids[..200].contains(&hit.id)));
    assert_eq!(collection.rows().nth(199).unwrap().unwrap().id, ids[199]);
    assert!(collection.rows().nth(200).is_none());
}
