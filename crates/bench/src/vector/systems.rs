//! The systems that are searched: `calicodb`, and peers in a Python process each.

use super::BUILD_THREADS;
use super::data::{Dataset, K, bucket};
use crate::measure::{Bench, timed};
use anyhow::{Context, Result};
use calico_pool::{File, Pool, Priority};
use calico_vector::{Config, Index};
use calicodb::{Collection, Database, Filter, Id, IndexKind, Options, Rows, Schema, Search};
use serde_json::{Value, json};
use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use tempfile::TempDir;

/// More than any index here needs. It is touched only as far as it is used.
const AMPLE: usize = 4 << 30;

#[derive(Clone, Copy)]
pub struct Request {
    /// How many of the data set's queries to ask.
    pub count: usize,
    pub ef: usize,
    pub threads: usize,
    /// Only rows whose bucket is below this may be returned.
    pub below: Option<usize>,
    /// One call for each query.
    pub singly: bool,
}

impl Request {
    pub fn new(count: usize) -> Self {
        Self { count, ef: 1, threads: BUILD_THREADS, below: None, singly: false }
    }
}

pub struct Answer {
    pub ids: Vec<Vec<i64>>,
    pub seconds: f64,
}

pub trait Searcher {
    fn name(&self) -> &str;
    fn search(&mut self, request: Request) -> Result<Answer>;
}

pub struct Calico<'a> {
    data: &'a Dataset,
    collection: Collection,
    pub folder: TempDir,
    pub stored_bytes: u64,
    pub build_seconds: f64,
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
        let (folder, options) =
            (bench.scratch()?, Options::new().memory(AMPLE).threads(BUILD_THREADS));
        let ids: Vec<_> = (0..rows as u64).map(Id::Int).collect();
        let metadata = with_buckets
            .then(|| (0..rows).map(|row| json!({"bucket": bucket(row)})).collect::<Vec<_>>());
        let ((), build_seconds) = timed(|| {
            let db = Database::open(folder.path(), options.clone())?;
            let new = metadata
                .as_deref()
                .into_iter()
                .fold(Rows::new(&ids, &data.base[..rows * data.dim]), Rows::metadata);
            db.create_collection("bench", Schema::new(data.dim).with_index(index))?.add(new)?;
            Ok(db.close()?)
        })?;
        bench.report("calico", &format!("{}, build {rows} rows", data.name), build_seconds, "s");
        let db = Database::open(folder.path(), options.read_only(true))?;
        let calico = Self {
            data,
            collection: db.collection("bench")?,
            folder,
            stored_bytes: db.stats().stored_bytes,
            build_seconds,
        };
        // Reading every row brings the exact vectors into memory. Tuning brings the rest.
        calico.collection.rows().try_for_each(|row| row.map(drop))?;
        Ok(calico)
    }
}

/// The same graph with no database around it: no log, no ids, and one checkpoint at the end.
pub fn bare_index(folder: &TempDir, data: &Dataset, rows: usize) -> Result<Index<File>> {
    let pool = Pool::open(folder.path(), calico_pool::Options::new().memory(AMPLE))?;
    let index = Index::create(Config::new(data.dim), |part| {
        pool.create_file(part.name()).inspect(|file| {
            file.set_priority(if part.is_hot() { Priority::High } else { Priority::Normal })
        })
    })?;
    index.prime(data.base.chunks(data.dim).take(256))?;
    let next = AtomicUsize::new(0);
    let work = || {
        let numbers = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
        numbers.take_while(|&row| row < rows).try_for_each(|row| {
            index.insert(row as u64, &data.base[row * data.dim..][..data.dim]).map(drop)
        })
    };
    std::thread::scope(|scope| {
        [(); BUILD_THREADS]
            .map(|()| scope.spawn(work))
            .into_iter()
            .try_for_each(|worker| anyhow::Ok(worker.join().ok().context("a worker panicked")??))
    })?;
    pool.checkpoint()?;
    Ok(index)
}

pub fn search_collection(
    collection: &Collection,
    queries: &[f32],
    request: Request,
) -> Result<Answer> {
    let filter =
        request.below.map(|below| Filter::new(&json!({"bucket": {"$lt": below}}))).transpose()?;
    let search = filter
        .into_iter()
        .fold(Search::new(K).ef(request.ef).threads(request.threads), Search::filter);
    let (results, seconds) = timed(|| match request.singly {
        true => queries
            .chunks(collection.schema().dim)
            .map(|query| Ok(collection.search(query, &search)?))
            .collect(),
        false => Ok(collection.search_many(queries, &search)?),
    })?;
    let id = |hit: calicodb::Hit| if let Id::Int(id) = hit.id { id as i64 } else { -1 };
    Ok(Answer {
        ids: results.into_iter().map(|hits| hits.into_iter().map(id).collect()).collect(),
        seconds,
    })
}

impl Searcher for Calico<'_> {
    fn name(&self) -> &str {
        "calico"
    }

    fn search(&mut self, request: Request) -> Result<Answer> {
        search_collection(
            &self.collection,
            &self.data.queries[..request.count * self.data.dim],
            request,
        )
    }
}

pub struct Peer<'a> {
    name: &'static str,
    data: &'a Dataset,
    process: Child,
    answers: BufReader<ChildStdout>,
}

impl<'a> Peer<'a> {
    /// Nothing if no Python was given.
    pub fn build(
        bench: &Bench<'_>,
        data: &'a Dataset,
        rows: usize,
        names: &[&'static str],
    ) -> Result<Vec<Self>> {
        let mut peers = Vec::new();
        for &name in names {
            let request = json!({"system": name, "base": data.folder.join("base.npy"), "rows": rows, "threads": BUILD_THREADS});
            if let Some((peer, seconds)) = Self::start(bench, data, name, &request)? {
                bench.report(name, &format!("{}, build {rows} rows", data.name), seconds, "s");
                peers.push(peer);
            }
        }
        Ok(peers)
    }

    pub fn open_calicodb(
        bench: &Bench<'_>,
        data: &'a Dataset,
        calico: &Calico<'_>,
    ) -> Result<Option<Self>> {
        let request = json!({"system": "calicodb", "path": calico.folder.path(), "memory": AMPLE});
        Ok(Self::start(bench, data, "python", &request)?.map(|(peer, _)| peer))
    }

    fn start(
        bench: &Bench<'_>,
        data: &'a Dataset,
        name: &'static str,
        request: &Value,
    ) -> Result<Option<(Self, f64)>> {
        let Some(python) = &bench.args.python else { return Ok(None) };
        let mut command = Command::new(python);
        // Their memory gets huge pages too, as Calico's frames do.
        command
            .args(["-c", include_str!("../../python/peers.py")])
            .env("GLIBC_TUNABLES", "glibc.malloc.hugetlb=1");
        let mut process = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .context("cannot start Python")?;
        let answers = BufReader::new(process.stdout.take().context("no pipe")?);
        let mut peer = Self { name, data, process, answers };
        let (_, seconds) = peer.ask(request)?;
        Ok(Some((peer, seconds)))
    }

    fn ask(&mut self, request: &Value) -> Result<(Value, f64)> {
        writeln!(self.process.stdin.as_ref().context("no pipe")?, "{request}")?;
        let mut line = String::new();
        self.answers.read_line(&mut line)?;
        let mut answer: Value =
            serde_json::from_str(&line).with_context(|| format!("{} failed", self.name))?;
        Ok((answer["ids"].take(), answer["seconds"].as_f64().context("no time")?))
    }
}

impl Searcher for Peer<'_> {
    fn name(&self) -> &str {
        self.name
    }

    fn search(&mut self, Request { count, ef, threads, below, singly }: Request) -> Result<Answer> {
        let queries = self.data.folder.join("queries.npy");
        let (ids, seconds) = self.ask(&json!({"queries": queries, "count": count, "ef": ef, "threads": threads, "below": below, "singly": singly}))?;
        Ok(Answer { ids: serde_json::from_value(ids)?, seconds })
    }
}

impl Drop for Peer<'_> {
    fn drop(&mut self) {
        let _ = self.process.wait();
    }
}
