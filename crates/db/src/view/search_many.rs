//! Answering many queries on several threads. Lists take neighbours one after another, in groups whose reads overlap.

use super::collection::CollectionView;
use crate::options::Options;
use calico_collection::Searches;
use calico_collection::parallel::Executor;
use calico_request::{Hit, Result, Search, VectorSchema};
use calico_vector::Kind;
use std::sync::OnceLock;

/// Fewer queries than this have too little in common to be worth sorting.
const FEW_QUERIES: usize = 32;
const MAX_GROUP: usize = 32;
/// The most exact searches that share a pass over the vectors. Nothing interrupts a pass.
const MAX_EXACT_GROUP: usize = 64;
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
        let done = self.vectors.len() - open.len();
        let is_exact = self.search.query.effort(1).is_exact();
        let lists = searches.index().filter(|dense| {
            dense.settings.index == Kind::Ivf && !is_exact && open.len() >= FEW_QUERIES
        });
        let keys: Vec<_> = open.iter().map(|_| OnceLock::new()).collect();
        if let Some(dense) = lists {
            let locate = |turn: usize| {
                let key = dense.index.locality(self.vectors[open[turn]])?;
                keys[turn].get_or_init(|| key);
                Ok(())
            };
            executor.for_each_watched(open.len(), self.threads, locate, |_| watch(done))?;
        }
        let mut order: Vec<_> = keys.into_iter().map(OnceLock::into_inner).zip(open).collect();
        order.sort_unstable();

        let size = match searches.index() {
            Some(dense) if is_exact && dense.settings.index == Kind::Ivf => self.exact_group_size(),
            _ if lists.is_some() && !searches.is_filtered() => self.group_size(),
            _ => 1,
        };
        let groups: Vec<_> = order.chunks(size).collect();
        let answer = |number: usize| {
            let begun = searches.prefetch(&Vec::from_iter(
                groups[number].iter().map(|&(_, at)| self.vectors[at]),
            ))?;
            for (&(_, at), prefetched) in groups[number].iter().zip(begun) {
                let hits = searches.find(self.vectors[at], prefetched)?;
                if !view.object.has_contents(view.contents) {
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
    fn group_size(&self) -> usize {
        let each = 2 * self.search.query.wanted() * (4 * self.settings.dim).next_multiple_of(4096);
        let fitting = (self.memory / 32).min(GROUP_BYTES) / each;
        (fitting.min(self.vectors.len() / 4) / self.threads).clamp(1, MAX_GROUP)
    }

    fn exact_group_size(&self) -> usize {
        let each = 32 * self.search.query.wanted() + 4 * self.settings.dim;
        ((GROUP_BYTES / each).min(self.vectors.len() / 4) / self.threads).clamp(1, MAX_EXACT_GROUP)
    }

    /// Forgets the answers, so that all come from one snapshot.
    pub fn clear(&mut self) {
        self.answers.iter_mut().for_each(|answer| drop(answer.take()));
    }

    pub fn into_answers(self) -> Vec<Vec<Hit>> {
        self.answers.into_iter().filter_map(OnceLock::into_inner).collect()
    }
}
