//! What is asked of every system, and `calicodb` as one of them.

use super::BUILD_THREADS;
use super::data::{Dataset, K, bucket};
use crate::measure::{Bench, timed};
use anyhow::Result;
use calicodb::{Collection, Database, Filter, Id, IndexKind, Options, Rows, Schema, Search};
use serde_json::json;
use std::rc::Rc;
use tempfile::TempDir;

/// More than any index here needs. It is touched only as far as it is used.
pub const AMPLE: usize = 4 << 30;

#[derive(Clone, Copy)]
pub struct Request {
    /// Which of the data set's queries to ask.
    pub first: usize,
    pub count: usize,
    pub ef: usize,
    /// A peer's second setting: the rows that it reranks for each hit, or the width of its beam.
    pub depth: usize,
    pub threads: usize,
    /// Only rows whose bucket is below this may be returned.
    pub below: Option<usize>,
    /// One call for each query.
    pub singly: bool,
}

impl Request {
    pub fn new(count: usize) -> Self {
        Self {
            first: 0,
            count,
            ef: 1,
            depth: 1,
            threads: BUILD_THREADS,
            below: None,
            singly: false,
        }
    }

    pub fn queries(self, data: &Dataset) -> &[f32] {
        &data.queries[self.first * data.dim..][..self.count * data.dim]
    }
}

pub struct Answer {
    pub ids: Vec<Vec<i64>>,
    pub seconds: f64,
    /// In pages of 4 KiB.
    pub reads: u64,
}

pub trait Searcher {
    fn name(&self) -> &str;
    fn search(&mut self, request: Request) -> Result<Answer>;
}

#[derive(Clone)]
pub struct Calico<'a> {
    name: &'static str,
    data: &'a Dataset,
    db: Database,
    collection: Collection,
    pub folder: Rc<TempDir>,
    pub build_seconds: f64,
    singly: bool,
}

fn options() -> Options {
    Options::new().memory(AMPLE).threads(BUILD_THREADS)
}

impl<'a> Calico<'a> {
    /// The time is that of a durable build: logged, synced, checkpointed and closed.
    pub fn build(
        bench: &Bench<'_>,
        data: &'a Dataset,
        rows: usize,
        index: IndexKind,
        with_buckets: bool,
    ) -> Result<Self> {
        let (folder, ids): (_, Vec<_>) =
            (bench.scratch()?, (0..rows as u64).map(Id::Int).collect());
        let metadata = with_buckets
            .then(|| (0..rows).map(|row| json!({"bucket": bucket(row)})).collect::<Vec<_>>());
        let ((), seconds) = timed(|| {
            let db = Database::open(folder.path(), options())?;
            let new = metadata
                .as_deref()
                .into_iter()
                .fold(Rows::new(&ids, &data.base[..rows * data.dim]), Rows::metadata);
            db.create_collection("bench", Schema::new(data.dim).with_index(index))?.add(new)?;
            Ok(db.close()?)
        })?;
        bench.report("calico", &format!("{}, build {rows} rows", data.name), seconds, "s");
        Self::open("calico", data, folder.into(), AMPLE, seconds)
    }

    /// With one call for each query, and so on one thread.
    pub fn one_at_a_time(self) -> Self {
        Self { name: "calico, one at a time", singly: true, ..self }
    }

    /// The same database with a pool of its own.
    pub fn with_memory(&self, memory: usize) -> Result<Self> {
        Self::open(self.name, self.data, self.folder.clone(), memory, self.build_seconds)
    }

    /// A database that is there already.
    pub fn at(data: &'a Dataset, folder: Rc<TempDir>, memory: usize) -> Result<Self> {
        Self::open("calico", data, folder, memory, 0.0)
    }

    fn open(
        name: &'static str,
        data: &'a Dataset,
        folder: Rc<TempDir>,
        memory: usize,
        build_seconds: f64,
    ) -> Result<Self> {
        let db = Database::open(folder.path(), options().memory(memory).read_only(true))?;
        let collection = db.collection("bench")?;
        if memory == AMPLE {
            // Reading every row brings the exact vectors into memory. Tuning brings the rest.
            collection.rows().try_for_each(|row| row.map(drop))?;
        }
        Ok(Self { name, data, db, collection, folder, build_seconds, singly: false })
    }

    pub fn stats(&self) -> calicodb::Stats {
        self.db.stats()
    }

    /// What a user gets who sets nothing, and asks the queries in one call.
    pub fn default_recall(&self) -> Result<f64> {
        let queries = self.data.request().queries(self.data);
        let found = ids_of(self.collection.search_many(queries, &Search::new(K))?);
        Ok(super::data::recall(&found, &self.data.truth))
    }
}

fn ids_of(results: Vec<Vec<calicodb::Hit>>) -> Vec<Vec<i64>> {
    let id = |hit: calicodb::Hit| if let Id::Int(id) = hit.id { id as i64 } else { -1 };
    results.into_iter().map(|hits| hits.into_iter().map(id).collect()).collect()
}

impl Searcher for Calico<'_> {
    fn name(&self) -> &str {
        self.name
    }

    fn search(&mut self, request: Request) -> Result<Answer> {
        let filter = request
            .below
            .map(|below| Filter::new(&json!({"bucket": {"$lt": below}})))
            .transpose()?;
        let search = filter
            .into_iter()
            .fold(Search::new(K).ef(request.ef).threads(request.threads), Search::filter);
        let (queries, before) = (request.queries(self.data), self.stats().reads);
        let (results, seconds) = timed(|| match request.singly || self.singly {
            true => queries
                .chunks(self.data.dim)
                .map(|query| Ok(self.collection.search(query, &search)?))
                .collect(),
            false => Ok(self.collection.search_many(queries, &search)?),
        })?;
        Ok(Answer { ids: ids_of(results), seconds, reads: self.stats().reads - before })
    }
}
