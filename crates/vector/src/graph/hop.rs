//! The walk over the bottom layer of a graph whose nodes carry the codes of their edges.
//!
//! A *hop* reads one record. That gives the distance of its node, and an estimate for each link. The
//! walk goes on to the least estimate, until it has visited all of its [frontier](super::frontier).
//!
//! It then *gleans*: it measures the anchors of the nodes with the next least estimates, but not their edges. That costs a
//! fraction of a hop, and nothing for a node that fails the filter. So a walk need not visit each of its hits.

use super::beam::{Beam, Candidate};
use super::frontier::Frontier;
use super::visited::Visited;
use crate::codec::scorer::{EdgeScorer, Measure, Scorer};
use crate::filter::Filter;
use crate::kernels::bits::{BLOCK, Edges};
use crate::nearest::key;
use crate::records::Stream;
use crate::store::Nodes;
use calico_pool::{Pages, Result, Snapshot, View};

/// A page that must be read brings this many with it. All of them fit in memory, and will be wanted.
const PAGES_TOGETHER: u32 = 16;

/// The most blocks of edges that a walk remembers, which take 1 MiB.
const MAX_BLOCKS: usize = 4096;
/// The estimates from which gleaning judges them all.
const SAMPLE: usize = 192;

/// What these walks work in.
#[derive(Default)]
pub(super) struct Trail {
    frontier: Frontier,
    /// The edges of the nodes that were visited, in the first so many blocks.
    blocks: Vec<Edges>,
    used: usize,
    /// For each block of the node in hand, the edges that may enter the frontier.
    near: Vec<u32>,
    /// The nodes that were measured.
    reached: Vec<(u32, Measure)>,
    keys: Vec<u64>,
    slots: Vec<u32>,
}

impl Trail {
    pub fn hops(&self) -> usize {
        self.reached.len()
    }

    pub fn has_met_twins(&self) -> bool {
        self.reached.iter().any(|(_, measure)| measure.state.has_twins())
    }

    /// Forgets the nodes that do not `count`.
    pub fn keep(&mut self, counts: impl Fn(u32, Measure) -> bool) {
        self.reached.retain(|&(slot, measure)| measure.state.is_node() && counts(slot, measure));
    }

    /// Fills the beam with up to `width` of the nearest nodes that were measured.
    pub fn collect(&mut self, beam: &mut Beam, width: usize) {
        self.keys.clear();
        self.keys
            .extend((0..).zip(&self.reached).map(|(at, (_, measure))| key(measure.distance, at)));
        if self.keys.len() > width {
            self.keys.select_nth_unstable(width);
            self.keys.truncate(width);
        }
        self.keys.sort_unstable();
        beam.reset(width);
        let nearest = self.keys.iter().map(|&key| self.reached[key as u32 as usize]);
        beam.candidates.extend(nearest.map(|(slot, measure)| Candidate::new(slot, measure, true)));
    }

    /// An estimate that about `count` edges stay under.
    fn quantile(&mut self, count: usize) -> f32 {
        let edges = self.used * BLOCK;
        // An odd stride meets every lane.
        let stride = (edges / SAMPLE) | 1;
        let sample = (0..edges).step_by(stride).map(|at| (&self.blocks[at / BLOCK], at % BLOCK));
        self.keys.clear();
        self.keys.extend(
            sample
                .filter(|(it, lane)| it.links[*lane] != 0)
                .map(|(it, lane)| key(it.estimates[lane], 0)),
        );
        match count / stride < self.keys.len() {
            true => crate::nearest::distance_of(*self.keys.select_nth_unstable(count / stride).1),
            false => f32::INFINITY,
        }
    }
}

pub(super) struct Hopper<'a, P, R> {
    pub nodes: &'a Nodes<P>,
    pub scorer: &'a R,
    pub edge_scorer: EdgeScorer<'a>,
    pub visited: &'a mut Visited,
    pub trail: &'a mut Trail,
}

/// A node whose record is on its way into the processor's cache.
struct Chosen<'a, P: Pages + 'a> {
    slot: u32,
    record: Option<(View<'a>, P::Optimistic<'a>)>,
}

impl<'a, P: Pages, R: Scorer> Hopper<'a, P, R> {
    /// Walks from `starts`, with a frontier of that `width`. False if it gave up after `most` hops.
    pub fn walk(&mut self, starts: &[u32], width: usize, most: usize) -> Result<bool> {
        self.trail.frontier.reset(width);
        self.trail.near.resize(self.nodes.layout.lanes() / BLOCK, 0);
        self.trail.reached.clear();
        self.trail.used = 0;
        for &slot in starts {
            if self.visited.insert(slot) {
                self.hop(
                    Chosen { slot, record: self.nodes.records.peek(slot) },
                    View::from(&[][..]),
                )?;
            }
        }
        // Each node is chosen a hop before its turn, so that its record arrives while another is scored.
        let mut next = None;
        while let Some(chosen) = next.take().or_else(|| self.choose()) {
            if self.trail.reached.len() > most {
                return Ok(false);
            }
            next = self.choose();
            let later = next
                .as_ref()
                .and_then(|next| next.record)
                .map_or(View::from(&[][..]), |(record, _)| record);
            self.hop(chosen, later)?;
        }
        Ok(true)
    }

    /// Measures the nodes that pass, and that about `count` of the least estimates lead to.
    pub fn glean(&mut self, count: usize, filter: Option<&dyn Filter>) -> Result<()> {
        if count == 0 {
            return Ok(());
        }
        let bound = self.trail.quantile(count);
        let Trail { blocks, used, reached, slots, .. } = self.trail;
        slots.clear();
        for edges in &blocks[..*used] {
            let is_near = |lane: usize| (edges.estimates[lane] < bound) & (edges.links[lane] != 0);
            let mut near =
                (0..BLOCK).fold(0u32, |mask, lane| mask | u32::from(is_near(lane)) << lane);
            while near != 0 {
                slots.push(edges.links[near.trailing_zeros() as usize % BLOCK] - 1);
                near &= near - 1;
            }
        }
        self.visited.keep_new(slots);
        if let Some(filter) = filter {
            let mut passing = filter.contains_each(slots).into_iter();
            slots.retain(|_| passing.next() == Some(true));
        }
        let mut stream = Stream::new(&self.nodes.anchors);
        stream.push(slots);
        while stream.waiting() > 0 {
            let note = |slot, measure: Measure| {
                reached.extend(measure.state.is_node().then_some((slot, measure)))
            };
            stream.pop(
                |one| self.scorer.measure(one),
                |group| self.scorer.measure_group(group),
                note,
            )?;
        }
        Ok(())
    }

    #[inline]
    fn choose(&mut self) -> Option<Chosen<'a, P>> {
        let slot = self.trail.frontier.take(|slot| self.visited.insert(slot))?;
        let record = self.nodes.records.peek(slot);
        match record {
            Some((record, _)) => record.slice(0, record.len() / 3).prefetch(),
            None => self.nodes.records.load_around(slot, PAGES_TOGETHER),
        }
        Some(Chosen { slot, record })
    }

    /// The rest of the `later` record is asked for between the steps, since a long run of prefetches
    /// would stall the processor.
    #[inline]
    fn hop(&mut self, Chosen { slot, record }: Chosen<'a, P>, later: View<'_>) -> Result<()> {
        let Trail { frontier, blocks, used, near, reached, .. } = &mut *self.trail;
        let Nodes { layout, records, .. } = self.nodes;
        let first = (*used).min(MAX_BLOCKS);
        *used = first + near.len();
        if blocks.len() < *used {
            blocks.resize(*used, Edges::default());
        }
        let blocks = &mut blocks[first..*used];
        let (bound, third) = (frontier.bound(), later.len() / 3);
        let mut read = |node: View<'_>| {
            let measure = self.scorer.measure(node);
            later.slice(third, third).prefetch();
            let outlook = self.edge_scorer.outlook(node, measure.distance, bound);
            for (((at, len), near), edges) in layout.blocks().zip(&mut *near).zip(&mut *blocks) {
                *near = self.edge_scorer.estimate(node.slice(at, len), &outlook, edges);
            }
            measure
        };
        let measure = record.and_then(|(node, page)| Some(read(node)).filter(|_| page.validate()));
        let measure = measure.map_or_else(|| records.read(slot, read), Ok)?;
        reached.push((slot, measure));
        if !measure.state.is_node() {
            // A free slot still has its edges, and they mostly lead to others.
            *used = first;
            return Ok(());
        }
        later.slice(2 * third, later.len() - 2 * third).prefetch();
        for (near, edges) in near.iter().zip(&*blocks) {
            // Those that are new are set aside without a branch, which would often be mispredicted.
            let (mut near, mut new, mut count) = (*near, [0u8; BLOCK], 0);
            while near != 0 {
                let lane = near.trailing_zeros() as usize % BLOCK;
                new[count % BLOCK] = lane as u8;
                count += usize::from(!self.visited.contains(edges.links[lane].wrapping_sub(1)));
                near &= near - 1;
            }
            let mut keys = [0; BLOCK];
            for (own, &lane) in keys.iter_mut().zip(&new[..count]) {
                let lane = usize::from(lane) % BLOCK;
                let link = edges.links[lane].wrapping_sub(1);
                records.prefetch_entry(link);
                *own = key(edges.estimates[lane], link);
            }
            frontier.extend(&mut keys[..count]);
        }
        Ok(())
    }
}
