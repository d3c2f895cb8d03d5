//! The settings of a search, and what it finds.

use super::filter::Filter;
use super::id::Id;
use crate::error::Result;
use crate::parallel;
use calico_vector::Walk;

/// The settings of a search.
#[derive(Clone, Debug)]
#[must_use]
pub struct Search {
    pub(crate) plan: calico_vector::Search,
    pub(crate) filter: Option<Filter>,
    pub(crate) threads: Option<usize>,
}

impl Search {
    /// A search for the `k` nearest rows, up to 65,536.
    pub fn new(k: usize) -> Self {
        Self { plan: calico_vector::Search::new(k), filter: None, threads: None }
    }

    pub(crate) fn validate(&self) -> Result<()> {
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
