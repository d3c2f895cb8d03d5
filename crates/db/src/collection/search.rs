//! Searching a collection, with or without a filter.

use super::contents::Contents;
use super::filter::{Condition, Filter};
use super::postings::Lookup;
use super::rows::Id;
use super::schema::IdType;
use crate::error::{Error, ErrorKind, Result};
use crate::parallel;
use calico_pool::File;
use calico_vector::{Lead, Walk};
use parking_lot::Mutex;
use roaring::RoaringBitmap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

/// A search whose hits were changed under it is tried this often before it returns fewer.
const ATTEMPTS: usize = 4;
const CACHED_FILTERS: usize = 8;
const CACHED_BYTES: usize = 4 << 20;

/// The settings of a search.
#[derive(Clone, Debug)]
#[must_use]
pub struct Search {
    pub(super) plan: calico_vector::Search,
    pub(super) filter: Option<Filter>,
    pub(super) threads: Option<usize>,
}

impl Search {
    /// A search for the `k` nearest rows, up to 65,536.
    pub fn new(k: usize) -> Self {
        Self { plan: calico_vector::Search::new(k), filter: None, threads: None }
    }

    pub(super) fn validate(&self) -> Result<()> {
        self.threads.map(parallel::check_threads).transpose()?;
        Ok(self.plan.validate()?)
    }

    /// The effort, which is 64 by default: more is slower and misses fewer. HNSW keeps this many
    /// candidates, and IVF scans about this many lists, or more in a large collection. Either does
    /// more if `k` needs it.
    pub fn ef(mut self, ef: usize) -> Self {
        self.plan.ef = ef;
        self
    }

    /// Returns only rows that pass `filter`.
    pub fn filter(self, filter: Filter) -> Self {
        Self { filter: Some(filter), ..self }
    }

    /// The threads that answer many queries, in place of the database's.
    pub fn threads(self, threads: usize) -> Self {
        Self { threads: Some(threads), ..self }
    }

    /// Makes HNSW measure exact vectors on its way, not their compact forms. It is several times
    /// slower, and is chosen by itself for a query whose neighbours those cannot tell apart.
    pub fn exact_walk(mut self, exact: bool) -> Self {
        self.plan.walk = if exact { Walk::Exact } else { Walk::default() };
        self
    }
}

/// A row that a search found.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Hit {
    /// Its id.
    pub id: Id,
    /// Its exact distance from the query.
    pub distance: f32,
}

/// The slots that pass recent filters, each good until the next change.
#[derive(Default)]
pub(super) struct Cache {
    retired: AtomicBool,
    begun: AtomicU64,
    ended: AtomicU64,
    recent: Mutex<Vec<(Filter, Matches)>>,
}

#[derive(Clone)]
pub(super) struct Matches {
    slots: Arc<RoaringBitmap>,
    /// The changes that had ended before they were looked up.
    after: u64,
}

pub(super) struct Changing<'a>(&'a Cache);

impl Drop for Changing<'_> {
    fn drop(&mut self) {
        self.0.ended.fetch_add(1, SeqCst);
    }
}

impl Cache {
    pub fn change(&self) -> Changing<'_> {
        self.begun.fetch_add(1, SeqCst);
        Changing(self)
    }

    fn is_current(&self, matches: &Matches) -> bool {
        self.begun.load(SeqCst) == matches.after
    }
}

impl Contents {
    /// For contents that have just been replaced, before anything changes the rows that they share.
    pub fn retire(&self) {
        self.cache.retired.store(true, SeqCst);
        self.cache.recent.lock().clear();
    }

    /// A search that ends in retired contents may have met changes that it could not know of. The
    /// error makes it start again in the new.
    pub(super) fn check_current(&self) -> Result<()> {
        match self.cache.retired.load(SeqCst) {
            true => Err(Error::new(ErrorKind::Internal, "the index was replaced during a search")),
            false => Ok(()),
        }
    }

    pub(super) fn matches(&self, filter: &Filter) -> Result<Matches> {
        let cache = &self.cache;
        if let Some((_, matches)) = cache
            .recent
            .lock()
            .iter()
            .find(|(other, matches)| cache.is_current(matches) && other == filter)
        {
            return Ok(matches.clone());
        }
        let after = cache.ended.load(SeqCst);
        let test = |slot, condition: &Condition| match self.index.get(slot)? {
            Some((label, _)) => Ok(condition.holds(&self.terms_of(label)?)),
            None => Ok(false),
        };
        let slots = Lookup { tree: &self.fields, slots: self.index.slots(), test: &test }
            .matches(&filter.0)?;
        let matches = Matches { slots: Arc::new(slots), after };
        let mut recent = cache.recent.lock();
        recent.insert(0, (filter.clone(), matches.clone()));
        recent.truncate(CACHED_FILTERS);
        let mut bytes = 0;
        recent.retain(|(_, matches)| {
            bytes += matches.slots.serialized_size();
            cache.is_current(matches) && bytes <= CACHED_BYTES
        });
        Ok(matches)
    }

    pub(super) fn search(&self, query: &[f32], search: &Search) -> Result<Vec<Hit>> {
        self.search_among(query, Lead::default(), search, None)
    }

    pub(super) fn search_among(
        &self,
        query: &[f32],
        mut lead: Lead<'_, File>,
        search: &Search,
        mut known: Option<Matches>,
    ) -> Result<Vec<Hit>> {
        let mut hits = Vec::new();
        for _ in 0..ATTEMPTS {
            let matches = search
                .filter
                .as_ref()
                .map(|filter| known.take().map_or_else(|| self.matches(filter), Ok))
                .transpose()?;
            let found = self.index.search_on(
                std::mem::take(&mut lead),
                query,
                &search.plan,
                matches.as_ref().map(|matches| &*matches.slots),
            )?;
            // After a change, a slot that passed may hold a row that does not.
            let doubt = search.filter.as_ref().filter(|_| {
                matches.as_ref().is_some_and(|matches| !self.cache.is_current(matches))
            });
            let ids = match self.schema.id_type {
                IdType::Int => found.iter().map(|hit| Some(Id::Int(hit.label))).collect(),
                IdType::Str => self.string_ids(found.iter().map(|hit| hit.label))?,
            };
            hits = Vec::with_capacity(found.len());
            for (hit, id) in found.iter().zip(ids) {
                if let Some(id) = id
                    && doubt.map_or(Ok(true), |filter| {
                        self.terms_of(hit.label).map(|terms| filter.0.holds(&terms))
                    })?
                {
                    hits.push(Hit { id, distance: hit.distance });
                }
            }
            // And a row that passes may have moved to a slot that did not.
            if hits.len() == search.plan.k || (hits.len() == found.len() && doubt.is_none()) {
                break;
            }
        }
        Ok(hits)
    }
}
