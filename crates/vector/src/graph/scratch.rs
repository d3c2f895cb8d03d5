//! What a walk is asked for, and what it works in.

use super::beam::Beam;
use super::hop::Trail;
use super::visited::Visited;
use crate::codec::row::State;
use crate::filter::Filter;
use std::cell::Cell;

/// Each thread keeps this from one walk to the next.
#[derive(Default)]
pub(super) struct Scratch {
    pub beam: Beam,
    pub visited: Visited,
    pub links: Vec<u32>,
    pub trail: Trail,
    pub tables: Vec<u8>,
}

impl Scratch {
    pub fn with<T>(work: impl FnOnce(&mut Self) -> T) -> T {
        thread_local! {
            static SCRATCH: Cell<Option<Box<Scratch>>> = const { Cell::new(None) };
        }
        let mut scratch = SCRATCH.try_with(Cell::take).ok().flatten().unwrap_or_default();
        let result = work(&mut scratch);
        let _ = SCRATCH.try_with(|slot| slot.set(Some(scratch)));
        result
    }
}

#[derive(Clone, Copy)]
pub(super) struct WalkParams<'a> {
    pub level: u32,
    pub width: usize,
    pub filter: Option<&'a dyn Filter>,
    /// For a walk along edges: the width of its frontier, and how many nodes that count it must find.
    pub frontier: usize,
    pub least: usize,
    /// It also measures, without a hop, where about so many of the least estimates lead.
    pub gleaned: usize,
    /// It acts as if these nodes were not there.
    pub left_out: &'a [u32],
    /// The walk gives up after the work of measuring this many nodes.
    pub budget: usize,
    /// Nodes on this layer to start from, besides the end of the descent.
    pub hints: &'a [u32],
}

impl WalkParams<'_> {
    pub fn new(level: u32, width: usize) -> Self {
        Self {
            level,
            width,
            filter: None,
            frontier: width + width / 2,
            least: width.div_ceil(4),
            gleaned: 0,
            left_out: &[],
            budget: usize::MAX,
            hints: &[],
        }
    }

    /// Whether a node may stand for a row that passes the filter.
    #[inline]
    pub fn counts(&self, slot: u32, state: State) -> bool {
        state.has_twins() || self.filter.is_none_or(|filter| filter.contains(slot))
    }
}
