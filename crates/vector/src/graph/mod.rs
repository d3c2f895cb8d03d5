//! The HNSW graph (Malkov and Yashunin), with nothing outside its pages.
//!
//! 1. No thread holds a latch on one link list while it reads another record. A list is changed by
//!    computing its successor unlatched, and installing that only if the list is still the same.
//! 2. A node's own lists are written before any other list names it.
//! 3. A list may name a slot that has since been freed or reused. Walks skip the first and take the
//!    second for a long link. The level of a slot never changes, so its lists are always there.
//! 4. The entry node changes, and the nodes' records are given up, only while no insert or removal is running.
//! 5. A node's [edges] follow its bottom list. They are written while that list is latched, and no
//!    list is latched while a node's record is.

mod beam;
mod bulk;
mod check;
mod edges;
mod frontier;
mod hop;
mod insert;
mod layers;
mod recent;
mod relink;
mod remove;
mod scratch;
mod search;
mod select;
mod tuning;
mod visited;
mod walk;

use crate::codec::Origin;
use crate::config::Config;
use crate::part::Part;
use crate::store::Store;
use calico_pool::{Pages, Result};
use layers::Layers;
use parking_lot::{Mutex, RwLock};
use recent::Recent;
pub use relink::BulkRemoval;
use std::sync::atomic::AtomicUsize;

pub(crate) struct Graph<P> {
    layers: Layers<P>,
    /// Shared by inserts and removals, and exclusive for those that change the entry node.
    changing: RwLock<()>,
    /// Held to change a chain of twins, or the state of the node at its head.
    twins: Mutex<()>,
    recent: Recent,
    bulk_removals: AtomicUsize,
}

/// A graph together with the slots that are its nodes.
pub(crate) struct Hnsw<'a, P> {
    store: &'a Store<P>,
    layers: &'a Layers<P>,
    graph: &'a Graph<P>,
}

impl<P: Pages> Hnsw<'_, P> {
    /// Whether a walk from `origin` goes along edges.
    fn has_edges(&self, origin: &Origin<'_>) -> bool {
        !origin.rotated.is_empty() && self.store.nodes_fit()
    }
}

impl<P: Pages> Graph<P> {
    pub fn open(config: &Config, mut parts: impl FnMut(Part) -> Result<P>) -> Result<Self> {
        let layers = Layers::new(
            config.m,
            parts(Part::new("links", false))?,
            parts(Part::new("upper", true))?,
        );
        Ok(Self {
            layers,
            changing: RwLock::default(),
            twins: Mutex::default(),
            recent: Recent::new(),
            bulk_removals: 0.into(),
        })
    }

    pub fn on<'a>(&'a self, store: &'a Store<P>) -> Hnsw<'a, P> {
        Hnsw { store, layers: &self.layers, graph: self }
    }
}
