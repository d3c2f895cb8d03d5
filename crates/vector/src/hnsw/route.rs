//! The descent as a step of its own, so that a batch can be sorted between it and the walk.

use super::Hnsw;
use super::scratch::{Leg, Scratch};
use crate::config::Walk;
use crate::row::NONE;
use crate::ruler::{CodeRuler, ExactRuler, Origin, Ruler, SketchRuler};
use calico_pool::{Pages, Result};

/// A query's way down to the bottom layer. Queries in the order of their routes walk much the same
/// nodes one after another, and find them still in the processor's caches or in the pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Route(
    /// The nodes by which it left the last few layers, the highest first.
    [u32; 5],
);

impl Route {
    /// No descent has been made.
    pub const UNKNOWN: Self = Self([NONE; 5]);

    /// The way to a list of an inverted file, through its group.
    pub(crate) fn to_list([group, list]: [u32; 2]) -> Self {
        Self([group, list, NONE, NONE, NONE])
    }

    pub(super) fn end(self) -> Option<u32> {
        self.0.last().copied().filter(|&slot| slot != NONE)
    }
}

impl<P: Pages> Hnsw<'_, P> {
    pub fn route(&self, origin: Origin<'_>, walk: Walk) -> Result<Route> {
        let mut route = Route::UNKNOWN;
        let Some(entry) = self.store.entry() else { return Ok(route) };
        let pass = |slot| {
            route.0[0] = slot;
            route.0.rotate_left(1);
        };
        let leg = Leg::new(0, 1);
        Scratch::with(|scratch| match self.coarsest(walk, origin) {
            Walk::Edges | Walk::Sketches => {
                self.walker(&SketchRuler::new(origin), entry, scratch).descend(leg, pass)
            }
            Walk::Codes => self.walker(&CodeRuler::new(origin), entry, scratch).descend(leg, pass),
            Walk::Exact => self.walker(&ExactRuler::new(origin), entry, scratch).descend(leg, pass),
        })?;
        Ok(route)
    }
}
