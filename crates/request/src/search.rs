//! A search: a query by one vector, for ids and distances alone.

use crate::error::{Error, Result};
use crate::filter::Filter;
use crate::id::Id;
use crate::query::Query;
use serde::{Deserialize, Serialize};

const MAX_THREADS: usize = 1024;

/// The settings of a search.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[must_use]
pub struct Search {
    /// It has no vector, since one search may serve many.
    #[doc(hidden)]
    pub query: Query<'static>,
    #[doc(hidden)]
    pub threads: Option<usize>,
}

impl Search {
    /// A search for the `k` nearest rows, up to 65,536.
    pub fn new(k: usize) -> Self {
        Self { query: Query::new().k(k), threads: None }
    }

    /// The share of the true nearest rows to find, on average over queries. It is above 0 and at most 1, and 0.95 by
    /// default. The index finds the effort that this takes. At 1 the search is exact.
    pub fn recall(self, recall: f32) -> Self {
        Self { query: self.query.recall(recall), ..self }
    }

    /// A fixed effort in place of a recall: more is slower and misses fewer. HNSW keeps this many
    /// candidates, and IVF scans about this many lists, or more in a large collection. Either does
    /// more if `k` needs it.
    pub fn ef(self, ef: usize) -> Self {
        Self { query: self.query.ef(ef), ..self }
    }

    /// Returns only rows that pass `filter`.
    pub fn filter(self, filter: Filter) -> Self {
        Self { query: self.query.filter(filter), ..self }
    }

    /// Searches the vector of that name. Without this it is the unnamed one, or else the only one.
    pub fn using(self, name: &str) -> Self {
        Self { query: self.query.using(name), ..self }
    }

    /// The threads that answer many queries, in place of the database's.
    pub fn threads(self, threads: usize) -> Self {
        Self { threads: Some(threads), ..self }
    }

    /// Makes HNSW measure exact vectors on its way, not their compact forms. It is several times
    /// slower, and is chosen by itself for a query whose neighbours those cannot tell apart.
    pub fn exact_walk(mut self, exact: bool) -> Self {
        self.query.exact_walk = exact;
        self
    }

    #[doc(hidden)]
    pub fn validate(&self) -> Result<()> {
        self.threads.map(check_threads).transpose()?;
        self.query.validate_effort()
    }
}

/// Checks a number of threads against the limit.
pub fn check_threads(threads: usize) -> Result<usize> {
    match threads {
        1..=MAX_THREADS => Ok(threads),
        _ => Err(Error::invalid(format!("threads must be from 1 to {MAX_THREADS}, not {threads}"))),
    }
}

/// A row that a search found: the id and the distance of a [`Match`](crate::Match).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Hit {
    /// Its id.
    pub id: Id,
    /// Its exact distance from the query.
    pub distance: f32,
}

impl Hit {
    #[doc(hidden)]
    pub fn new(id: Id, distance: f32) -> Self {
        Self { id, distance }
    }
}
