//! The walk over the bottom layer of a graph whose nodes carry the codes of their edges.
//!
//! A *hop* reads one record. That gives the distance of its node, and an estimate for each link. The
//! walk goes on to the least estimate, until it has visited all of its [frontier](super::frontier).

use super::beam::{Beam, Candidate};
use super::frontier::{Frontier, key};
use super::visited::Visited;
use crate::codec::scorer::{EdgeScorer, Measure, Scorer};
use crate::kernels::bits::{BLOCK, Edges};
use crate::store::Nodes;
use calico_pool::{Pages, Result, Snapshot, View};

/// A page that must be read brings this many with it. All of them fit in memory, and will be wanted.
const PAGES_TOGETHER: u32 = 16;

/// What these walks work in.
#[derive(Default)]
pub(super) struct Trail {
    frontier: Frontier,
    blocks: Vec<(u32, Edges)>,
    /// The nodes that were visited, and a key for each: its distance over its position.
    reached: Vec<(u32, Measure)>,
    order: Vec<u64>,
}

impl Trail {
    pub fn hops(&self) -> usize {
        self.reached.len()
    }

    /// Fills the beam with up to `width` of the nearest nodes that were visited and that `count`.
    pub fn collect(
        &mut self,
        beam: &mut Beam,
        width: usize,
        counts: impl Fn(u32, Measure) -> bool,
    ) {
        let useful = (0..)
            .zip(&self.reached)
            .filter(|&(_, &(slot, measure))| measure.state.is_node() && counts(slot, measure));
        self.order.clear();
        self.order.extend(useful.map(|(at, (_, measure))| key(measure.distance, at)));
        if self.order.len() > width {
            self.order.select_nth_unstable(width);
            self.order.truncate(width);
        }
        self.order.sort_unstable();
        beam.reset(width);
        let nearest = self.order.iter().map(|&key| self.reached[key as u32 as usize]);
        beam.candidates.extend(nearest.map(|(slot, measure)| Candidate::new(slot, measure, true)));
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
        let Trail { frontier, blocks, reached, .. } = self.trail;
        frontier.reset(width);
        blocks.resize(self.nodes.layout.lanes() / BLOCK, Default::default());
        reached.clear();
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
        let (Trail { frontier, blocks, reached, .. }, Nodes { layout, records, .. }) =
            (&mut *self.trail, self.nodes);
        let (bound, third) = (frontier.bound(), later.len() / 3);
        let mut read = |node: View<'_>| {
            let measure = self.scorer.measure(node);
            later.slice(third, third).prefetch();
            let outlook = self.edge_scorer.outlook(node, measure.distance, bound);
            for ((at, len), (near, edges)) in layout.blocks().zip(&mut *blocks) {
                *near = self.edge_scorer.estimate(node.slice(at, len), &outlook, edges);
            }
            measure
        };
        let measure = record.and_then(|(node, page)| Some(read(node)).filter(|_| page.validate()));
        reached.push((slot, measure.map_or_else(|| records.read(slot, read), Ok)?));
        later.slice(2 * third, later.len() - 2 * third).prefetch();
        for (near, edges) in &*blocks {
            // Those that are new are set aside without a branch, which would often be mispredicted.
            let (mut near, mut new, mut count) = (*near, [0u8; BLOCK], 0);
            while near != 0 {
                let lane = near.trailing_zeros() as usize % BLOCK;
                new[count % BLOCK] = lane as u8;
                count += usize::from(!self.visited.contains(edges.links[lane].wrapping_sub(1)));
                near &= near - 1;
            }
            for lane in new[..count].iter().map(|&lane| usize::from(lane) % BLOCK) {
                let link = edges.links[lane].wrapping_sub(1);
                records.prefetch_entry(link);
                frontier.insert(key(edges.estimates[lane], link));
            }
        }
        Ok(())
    }
}
