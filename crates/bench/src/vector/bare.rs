//! The graph with no database around it, and copies of it on any buffer manager.

use super::BUILD_THREADS;
use super::data::{Dataset, K};
use super::handicap::{Handicap, Handicapped};
use super::systems::{AMPLE, Answer, Request, Searcher};
use crate::measure::{Bench, in_parallel, timed};
use crate::rivals::{self, Job, PAGE, Running, System};
use anyhow::Result;
use calico_pool::{File, Options, Pages, Pool, Priority};
use calico_vector::{Config, Crew, Index, Part, Route, Search, Walk};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use tempfile::TempDir;

/// The part that holds the codes of the edges. Only a walk along edges reads it.
const EDGES: &str = "nodes";

struct Alone;

impl Crew for Alone {
    fn run(
        &mut self,
        _: std::ops::Range<f32>,
        count: usize,
        job: &(dyn Fn(usize) -> calico_pool::Result<()> + Sync),
    ) -> calico_pool::Result<()> {
        (0..count).try_for_each(job)
    }

    fn threads(&self) -> usize {
        1
    }
}

pub struct Bare<'a> {
    data: &'a Dataset,
    index: Index<File>,
    pool: Pool,
    _folder: TempDir,
}

impl<'a> Bare<'a> {
    /// With no log and no ids, and one checkpoint at the end.
    pub fn build(bench: &Bench<'_>, data: &'a Dataset) -> Result<Self> {
        let bare = Self::make(bench, data, |pool| {
            Index::create(Config::new(data.dim), |part| pool.create_file(part.name()))
        })?;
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

    pub fn renumbered(&self, bench: &Bench<'_>) -> Result<Self> {
        Self::make(bench, self.data, |pool| {
            let (index, _) = self.index.renumber(
                |part| pool.create_file(part.name()),
                pool.create_file("")?,
                &mut Alone,
            )?;
            pool.drop_file("").map(|()| index)
        })
    }

    fn make(
        bench: &Bench<'_>,
        data: &'a Dataset,
        index: impl FnOnce(&Pool) -> calico_pool::Result<Index<File>>,
    ) -> Result<Self> {
        let folder = bench.scratch()?;
        let pool = Pool::open(folder.path(), Options::new().memory(AMPLE))?;
        Ok(Self { data, index: index(&pool)?, pool, _folder: folder })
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
            group: 1,
        })
    }
}

/// With groups of more than one, queries are sorted and interleaved as the database does it.
fn find<P: Pages>(
    index: &Index<P>,
    queries: &[&[f32]],
    search: &Search,
    group: usize,
) -> Result<Vec<Vec<i64>>> {
    let route = |query| if group > 1 { index.route(query, search) } else { Ok(Route::UNKNOWN) };
    let mut order =
        (0..queries.len()).map(|at| Ok((route(queries[at])?, at))).collect::<Result<Vec<_>>>()?;
    order.sort_unstable();
    let mut ids = vec![Vec::new(); queries.len()];
    for some in order.chunks(group) {
        let routed: Vec<_> = some.iter().map(|&(route, at)| (route, queries[at])).collect();
        for (&(_, at), lead) in some.iter().zip(index.leads(&routed, search)?) {
            let hits = index.search_on(lead, queries[at], search, None)?.hits;
            ids[at].extend(hits.iter().map(|hit| hit.label as i64));
        }
    }
    Ok(ids)
}

type Find = Box<dyn Fn(&[&[f32]], &Search, usize) -> Result<Vec<Vec<i64>>> + Sync>;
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
            Ok(Box::new(move |queries, search, group| find(&index, queries, search, group)))
        }))
    }
}

/// One way to search a copy, at first the paper's. Clones share the copy.
#[derive(Clone)]
pub struct Replica<'a> {
    name: &'static str,
    pub walk: Walk,
    handicap: Handicap,
    group: usize,
    data: &'a Dataset,
    running: std::rc::Rc<Running<Open>>,
}

impl Replica<'_> {
    pub fn searching(self, name: &'static str, walk: Walk, handicap: Handicap) -> Self {
        Self { name, walk, handicap, ..self }
    }

    pub fn in_batches(self) -> Self {
        Self { group: 32, ..self }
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
        let group = self.group;
        let answer = |thread: usize| find(shares[thread], &search, group);
        let (ids, seconds) = timed(|| in_parallel(shares.len(), answer))?;
        Ok(Answer { ids: ids.concat(), seconds, reads: self.running.meter.reads() - before })
    }
}
