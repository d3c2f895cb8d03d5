//! Answering many queries: on several threads, neighbours one after another, and in groups whose
//! reads overlap.

use super::collection::CollectionView;
use crate::options::Options;
use calico_collection::Searches;
use calico_collection::parallel::Executor;
use calico_request::{Hit, Result, Search, VectorSchema};
use calico_vector::{Kind, Lead, Route};
use std::sync::OnceLock;

/// Fewer queries than this have too little in common to be worth sorting.
const FEW_QUERIES: usize = 32;
const MAX_GROUP: usize = 32;
/// The most that the groups of all threads may need.
const GROUP_BYTES: usize = 16 << 20;
/// A thread may hold a page while it reads another, so each needs some of the pool.
const BYTES_PER_THREAD: usize = 64 << 10;

/// A batch of queries. Its answers outlast a new index, after which only the rest are looked for.
pub(crate) struct Queries<'a> {
    vectors: Vec<&'a [f32]>,
    answers: Vec<OnceLock<Vec<Hit>>>,
    search: &'a Search,
    settings: &'a VectorSchema,
    threads: usize,
    /// The pool's budget.
    memory: usize,
}

impl<'a> Queries<'a> {
    pub fn new(
        vectors: Vec<&'a [f32]>,
        search: &'a Search,
        settings: &'a VectorSchema,
        options: &Options,
    ) -> Self {
        let (answers, memory) = (vectors.iter().map(|_| OnceLock::new()).collect(), options.memory);
        let threads = search.threads.unwrap_or(options.threads).min(memory / BYTES_PER_THREAD);
        Self { vectors, answers, search, settings, threads, memory }
    }

    /// `watch` is often told about how many are answered, and may stop the work with an error.
    pub fn answer(
        &self,
        view: &CollectionView<'_>,
        executor: &Executor,
        mut watch: impl FnMut(usize) -> Result<()>,
    ) -> Result<()> {
        let open: Vec<_> =
            (0..self.vectors.len()).filter(|&at| self.answers[at].get().is_none()).collect();
        let searches = Searches::new(view.rows(), &self.search.query, self.settings, open.len())?;
        let (index, done) = (searches.index(), self.vectors.len() - open.len());
        let routes: Vec<_> = open.iter().map(|_| OnceLock::new()).collect();
        let sorted = index
            .filter(|(dense, _)| dense.settings.index != Kind::Flat && open.len() >= FEW_QUERIES);
        if let Some((dense, plan)) = sorted {
            let descend = |turn: usize| {
                let route = dense.index.route(self.vectors[open[turn]], &plan)?;
                routes[turn].get_or_init(|| route);
                Ok(())
            };
            executor.for_each_watched(open.len(), self.threads, descend, |_| watch(done))?;
        }
        let routes = routes.into_iter().map(|route| route.into_inner().unwrap_or(Route::UNKNOWN));
        let mut order: Vec<_> = routes.zip(open).collect();
        order.sort_unstable();

        let grouped = sorted.filter(|_| !searches.is_filtered());
        let size = grouped.map_or(1, |(dense, plan)| self.group_size(&dense.settings, plan));
        let groups: Vec<_> = order.chunks(size).collect();
        let answer = |number: usize| {
            let routed: Vec<_> =
                groups[number].iter().map(|&(route, at)| (route, self.vectors[at])).collect();
            let leads = match index {
                Some((dense, plan)) => dense.index.leads(&routed, &plan)?,
                None => routed.iter().map(|_| Lead::default()).collect(),
            };
            for (&(_, at), lead) in groups[number].iter().zip(leads) {
                let hits = searches.find(self.vectors[at], lead)?;
                if !std::ptr::eq(view.contents, &*view.object.current()) {
                    return Ok(());
                }
                self.answers[at].get_or_init(|| hits);
            }
            Ok(())
        };
        executor.for_each_watched(groups.len(), self.threads, answer, |number| {
            watch(done + number * size)
        })
    }

    /// Every thread gets several groups, and the groups in hand need a small part of the memory.
    fn group_size(&self, schema: &VectorSchema, plan: calico_vector::Search) -> usize {
        let calico_vector::Search { k, ef, .. } = plan;
        let each = match schema.index {
            Kind::Hnsw => k * (4 * schema.dim + 4096) + 16 * schema.m * ef.max(k),
            _ => 2 * k * (4 * schema.dim).next_multiple_of(4096),
        };
        let fitting = (self.memory / if schema.index == Kind::Hnsw { 16 } else { 32 })
            .min(GROUP_BYTES)
            / each;
        (fitting.min(self.vectors.len() / 4) / self.threads).clamp(1, MAX_GROUP)
    }

    /// Forgets the answers, so that all come from one snapshot.
    pub fn clear(&mut self) {
        self.answers.iter_mut().for_each(|answer| drop(answer.take()));
    }

    pub fn into_answers(self) -> Vec<Vec<Hit>> {
        self.answers.into_iter().filter_map(OnceLock::into_inner).collect()
    }
}
