//! The graph with no database around it, and copies of it on any buffer manager.

use super::BUILD_THREADS;
use super::data::{Dataset, K};
use super::handicap::{Handicap, Handicapped};
use super::systems::{AMPLE, Answer, Request, Searcher};
use crate::measure::{Bench, in_parallel, timed};
use crate::rivals::{self, Job, PAGE, Running, System};
use anyhow::Result;
use calico_pool::{File, Options, Pages, Pool, Priority};
use calico_vector::{Config, Index, Part, Search, Walk};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use tempfile::TempDir;

/// The part that holds the codes of the edges. Only a walk along edges reads it.
const EDGES: &str = "nodes";

pub struct Bare<'a> {
    data: &'a Dataset,
    index: Index<File>,
    pool: Pool,
    _folder: TempDir,
}

impl<'a> Bare<'a> {
    /// With no log and no ids, and one checkpoint at the end.
    pub fn build(bench: &Bench<'_>, data: &'a Dataset) -> Result<Self> {
        let folder = bench.scratch()?;
        let pool = Pool::open(folder.path(), Options::new().memory(AMPLE))?;
        let index = Index::create(Config::new(data.dim), |part| pool.create_file(part.name()))?;
        let bare = Self { data, index, pool, _folder: folder };
        bare.index.prime(data.base.chunks(data.dim).take(256))?;
        let next = AtomicUsize::new(0);
        in_parallel(BUILD_THREADS, |_| {
            let rows = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
            rows.take_while(|&row| row < data.rows()).try_for_each(|row| {
                Ok(bare
                    .index
                    .insert(row as u64, &data.base[row * data.dim..][..data.dim])
                    .map(drop)?)
            })
        })?;
        Ok(bare.pool.checkpoint().map(|()| bare)?)
    }

    /// Without the edges.
    pub fn bytes(&self) -> usize {
        let edges = self.pool.file(EDGES).map_or(0, |edges| edges.page_count());
        (self.pool.files().iter().map(Pages::page_count).sum::<u64>() - edges) as usize * PAGE
    }

    /// A copy without the edges on `system`, with a budget of `memory`.
    pub fn on(&self, bench: &Bench<'_>, system: System, memory: usize) -> Result<Replica<'a>> {
        self.copy(bench, system, memory, false)
    }

    /// A copy on Calico that has the edges too, and room for them.
    pub fn with_edges(&self, bench: &Bench<'_>) -> Result<Replica<'a>> {
        self.copy(bench, System::Calico, AMPLE, true)
    }

    fn copy(
        &self,
        bench: &Bench<'_>,
        system: System,
        memory: usize,
        edges: bool,
    ) -> Result<Replica<'a>> {
        let running = rivals::start(bench, system, memory, &Copying { from: &self.pool, edges })?;
        running.meter.finish_loading()?;
        Ok(Replica {
            name: running.name,
            data: self.data,
            running: running.into(),
            walk: Walk::Exact,
            handicap: Handicap::default(),
        })
    }
}

fn find<P: Pages>(index: &Index<P>, queries: &[&[f32]], search: &Search) -> Result<Vec<Vec<i64>>> {
    let labels =
        |query| Ok(index.search(query, search, None)?.iter().map(|hit| hit.label as i64).collect());
    queries.iter().copied().map(labels).collect()
}

type Find = Box<dyn Fn(&[&[f32]], &Search) -> Result<Vec<Vec<i64>>> + Sync>;
type Open = Box<dyn Fn(Handicap) -> Result<Find>>;

struct Copying<'a> {
    from: &'a Pool,
    edges: bool,
}

impl Job for Copying<'_> {
    type Output = Open;

    fn start<P: Pages + 'static>(
        &self,
        create: &dyn Fn(Priority) -> calico_pool::Result<P>,
    ) -> Result<Open> {
        let missing = |part: Part| calico_pool::Error::NoSuchFile(part.name().into());
        let mut copies = Vec::new();
        Index::open(|part| {
            let copy = create(if part.is_hot() { Priority::High } else { Priority::Normal })?;
            let file = self.from.file(part.name()).ok_or_else(|| missing(part))?;
            for page in file.scan(..).take_while(|_| self.edges || part.name() != EDGES) {
                let (number, bytes) = page?;
                copy.create(number)?.copy_from_slice(&bytes);
            }
            copies.push((part, copy));
            Ok(file)
        })?;
        Ok(Box::new(move |handicap| {
            let index = Index::open(|part| {
                let found =
                    copies.iter().find(|(other, _)| *other == part).ok_or_else(|| missing(part))?;
                Ok(Handicapped(found.1.clone(), handicap))
            })?;
            Ok(Box::new(move |queries, search| find(&index, queries, search)))
        }))
    }
}

/// One way to search a copy, at first the paper's. Clones share the copy.
#[derive(Clone)]
pub struct Replica<'a> {
    name: &'static str,
    pub walk: Walk,
    handicap: Handicap,
    data: &'a Dataset,
    running: std::rc::Rc<Running<Open>>,
}

impl Replica<'_> {
    pub fn searching(self, name: &'static str, walk: Walk, handicap: Handicap) -> Self {
        Self { name, walk, handicap, ..self }
    }
}

impl Searcher for Replica<'_> {
    fn name(&self) -> &str {
        self.name
    }

    fn search(&mut self, request: Request) -> Result<Answer> {
        let (find, mut search) = ((self.running.job)(self.handicap)?, Search::new(K));
        (search.ef, search.walk) = (request.ef, self.walk);
        let queries: Vec<_> = request.queries(self.data).chunks(self.data.dim).collect();
        let (shares, before): (Vec<_>, _) = (
            queries.chunks(request.count.div_ceil(request.threads)).collect(),
            self.running.meter.reads(),
        );
        let answer = |thread: usize| find(shares[thread], &search);
        let (ids, seconds) = timed(|| in_parallel(shares.len(), answer))?;
        Ok(Answer { ids: ids.concat(), seconds, reads: self.running.meter.reads() - before })
    }
}
