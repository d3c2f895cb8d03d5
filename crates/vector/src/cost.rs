//! What an index needs: the time of a search, and memory. Whoever plans queries and shares out memory asks here.

use crate::config::{Kind, Search};
use crate::index::{Index, Structure};
use crate::meta::Stage;
use calico_pool::Pages;

/// Measuring an exact vector takes as long as scanning so many codes.
const EXACT: u64 = 4;

/// The expected time of each way to search, in codes scanned.
#[derive(Clone, Copy, Debug)]
pub struct Costs {
    /// Through the graph or the lists, if there are any and they can serve.
    pub index: Option<u64>,
    /// Going through all the vectors that pass the filter.
    pub scan: u64,
}

/// The memory that searches would like.
#[derive(Clone, Copy, Debug)]
pub struct Demand {
    /// With less, they read several times as many pages.
    pub needs: u64,
    /// More is of no use.
    pub wants: u64,
}

impl<P: Pages> Index<P> {
    /// For a [tuned](Self::tuned) search among so many vectors.
    pub fn costs(&self, search: &Search, matches: usize) -> Costs {
        let (matches, store) = (matches.min(self.len()), &self.store);
        if let Some(lists) = self.lists_for(search, matches) {
            return lists.costs(store, search, matches);
        }
        match &self.structure {
            Structure::Hnsw(graph) if !search.is_exact() => Costs {
                index: graph.on(store).walk_cost(search, matches).map(|cost| cost as u64),
                scan: store.scan_cost(matches) as u64,
            },
            _ if store.stage == Stage::Coded => {
                Costs { index: None, scan: store.scan_cost(matches) as u64 }
            }
            _ => Costs { index: None, scan: EXACT * matches as u64 },
        }
    }

    /// The memory that searches would need of an index of that `kind`, with `more` vectors added.
    /// Lists make do with any.
    pub fn appetite(&self, kind: Kind, more: usize) -> u64 {
        let (store, slots) = (&self.store, self.len_with(more));
        let links = u64::from(slots) * 8 * self.config().m as u64;
        match kind {
            Kind::Hnsw => store.rows.bytes_for(slots) + store.codes.bytes_for(slots) + links,
            Kind::Flat => store.codes.bytes_for(slots),
            Kind::Ivf => 0,
        }
    }

    /// For this kind of index, with `more` vectors added.
    pub fn demand(&self, more: usize) -> Demand {
        let (kind, slots) = (self.config().kind, self.len_with(more));
        let exact = self.store.rows.bytes_for(slots);
        let needs = match kind {
            // Four bits a dimension, and 16 bytes besides.
            Kind::Ivf => u64::from(slots) * (self.config().dim as u64 / 2 + 16),
            _ => self.appetite(kind, more),
        };
        // A graph's edges take about as much again.
        Demand { needs, wants: needs + if kind == Kind::Hnsw { needs + needs / 4 } else { exact } }
    }

    fn len_with(&self, more: usize) -> u32 {
        self.len().saturating_add(more).min(i32::MAX as usize) as u32
    }
}
