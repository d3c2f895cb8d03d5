//! Choosing a node's links.
//!
//! The *firm* links are the nearest candidates, except those that a chosen one is nearer to. They are
//! what makes the graph navigable. The rest of the list is filled with *spare* links, the least
//! redundant first, since an edge that is there costs a hop nothing. A spare link gives way to any
//! new node that needs the place. A crowd of near copies gets only half of the firm links, so that some lead out of it.

use super::Hnsw;
use super::layers::SPARE;
use super::tuning::{COVER_WEIGHT, CROWD_GAP, HOPELESS};
use crate::codec::scorer::{Measure, Scorer};
use crate::nearest::{distance_of, key};
use crate::records::GROUP;
use calico_pool::{Pages, Result};

/// Private copies of the records of some nodes, for measuring them against one another.
pub(super) struct Gathered {
    pub slots: Vec<u32>,
    bytes: Vec<u8>,
    size: usize,
}

#[derive(Clone, Copy)]
struct Contender {
    /// Its place among the gathered.
    at: u32,
    distance: f32,
    /// Its distance from the nearest chosen link.
    covered: f32,
}

impl Contender {
    fn new(at: u32, distance: f32) -> Self {
        Self { at, distance, covered: f32::INFINITY }
    }

    /// The lower this is, the better a spare link it makes.
    fn redundancy(&self) -> f32 {
        self.distance + COVER_WEIGHT * (self.distance - self.covered)
    }
}

impl Gathered {
    pub fn record(&self, at: usize) -> &[u8] {
        &self.bytes[at * self.size..][..self.size]
    }

    pub fn records(&self) -> impl Iterator<Item = &[u8]> {
        self.bytes.chunks_exact(self.size)
    }

    /// Calls `note` with each contender and its measure.
    #[inline]
    fn measure<R: Scorer>(
        &self,
        scorer: &R,
        contenders: &mut [Contender],
        mut note: impl FnMut(&mut Contender, Measure),
    ) {
        let (groups, rest) = contenders.as_chunks_mut::<GROUP>();
        for group in groups {
            let measures = scorer
                .measure_group(std::array::from_fn(|n| self.record(group[n].at as usize).into()));
            group.iter_mut().zip(measures).for_each(|(one, measure)| note(one, measure));
        }
        rest.iter_mut()
            .for_each(|one| note(one, scorer.measure(self.record(one.at as usize).into())));
    }

    /// Picks up to `firm` firm links and `all` in all from `ranked`, which is nearest first.
    fn diverse<R: Scorer>(
        &self,
        scorer: &mut R,
        mut ranked: Vec<Contender>,
        firm: usize,
        all: usize,
    ) -> Vec<u32> {
        let (mut chosen, mut passed) =
            (Vec::with_capacity(all + 1), Vec::with_capacity(ranked.len()));
        let (mut next, reach) = (0, ranked.last().map_or(0.0, |farthest| farthest.distance));
        while let Some(&best) = ranked.get(next) {
            next += 1;
            let is_crowding = 2 * chosen.len() >= firm && CROWD_GAP * best.distance.abs() < reach;
            if best.covered < best.distance || chosen.len() == firm || is_crowding {
                passed.push(best);
                continue;
            }
            chosen.push(self.slots[best.at as usize]);
            scorer.aim(self.record(best.at as usize));
            self.measure(scorer, &mut ranked[next..], |other, measure| {
                other.covered = other.covered.min(measure.distance)
            });
            let mut kept = next;
            for at in next..ranked.len() {
                let other = ranked[at];
                // An inner product's distances may be negative.
                if other.covered.max(other.covered * HOPELESS) < other.distance {
                    passed.push(other)
                } else {
                    ranked[kept] = other;
                    kept += 1
                }
            }
            ranked.truncate(kept);
        }
        let mut spares: Vec<_> = passed
            .iter()
            .map(|one| key(one.redundancy(), self.slots[one.at as usize] | SPARE))
            .collect();
        spares.sort_unstable();
        chosen.extend(spares.iter().take(all.saturating_sub(chosen.len())).map(|&key| key as u32));
        chosen
    }
}

impl<P: Pages> Hnsw<'_, P> {
    pub(super) fn gather<R: Scorer>(&self, slots: Vec<u32>) -> Result<Gathered> {
        let records = self.store.records(R::FORM);
        let mut bytes = vec![0; slots.len() * records.size()];

        if slots.iter().filter(|&&slot| !records.prefetch(slot)).count() > 1 {
            records.load(slots.iter().copied());
        }
        for (&slot, copy) in slots.iter().zip(bytes.chunks_exact_mut(records.size())) {
            records.read(slot, |record| record.copy_to(0, copy))?;
        }
        Ok(Gathered { slots, bytes, size: records.size() })
    }

    /// A scorer from a stored node. Any `scorer` of the right kind will do.
    pub(super) fn aimed<R: Scorer>(&self, scorer: &R, slot: u32) -> Result<R> {
        let mut scorer = scorer.clone();
        scorer.aim(self.gather::<R>(vec![slot])?.record(0));
        Ok(scorer)
    }

    /// How many firm links a new node may take. With fewer, a group of similar rows would use them all
    /// among itself. The rest of the bottom list is left for those who link back.
    pub(super) fn firm_links(&self, level: u32) -> usize {
        (3 * self.layers.width(0) / 4).min(self.layers.width(level))
    }

    /// Chooses a list among `candidates`, with up to `firm` firm links, for the node that `scorer`
    /// measures from.
    pub(super) fn select<R: Scorer>(
        &self,
        scorer: &R,
        candidates: Vec<u32>,
        level: u32,
        firm: usize,
    ) -> Result<Vec<u32>> {
        let gathered = self.gather::<R>(candidates)?;
        let mut all: Vec<_> =
            (0..gathered.slots.len() as u32).map(|at| Contender::new(at, 0.0)).collect();
        let mut keys = Vec::with_capacity(all.len());
        gathered.measure(scorer, &mut all, |one, measure| {
            keys.extend(measure.state.is_node().then(|| key(measure.distance, one.at)))
        });
        keys.sort_unstable();
        let ranked = keys.iter().map(|&key| Contender::new(key as u32, distance_of(key))).collect();
        Ok(gathered.diverse(&mut scorer.clone(), ranked, firm, self.layers.width(level)))
    }

    /// Makes `to` a firm link of `from`, in place of a spare one if need be. If there is none, the list
    /// is chosen afresh. Any `scorer` of the right kind will do.
    pub(super) fn link<R: Scorer>(&self, scorer: &R, from: u32, to: u32, level: u32) -> Result<()> {
        self.edit((from, level), to, |links| self.admit(scorer, (from, level), links, to))
    }

    pub(super) fn admit<R: Scorer>(
        &self,
        scorer: &R,
        (from, level): (u32, u32),
        links: &mut Vec<u32>,
        to: u32,
    ) -> Result<()> {
        if from == to || links.contains(&to) {
            return Ok(());
        }
        let width = self.layers.width(level);
        links.retain(|&link| link != to | SPARE);
        links.insert(links.partition_point(|link| link & SPARE == 0), to);
        if links.len() > width && links[width] & SPARE == 0 {
            *links =
                self.select(&self.aimed(scorer, from)?, std::mem::take(links), level, width)?;
        }
        links.truncate(width);
        Ok(())
    }
}
