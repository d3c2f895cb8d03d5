//! From rough distances to the exact nearest, reading as few exact vectors as the errors allow.
//!
//! Each candidate comes with an interval for its distance. One whose interval starts beyond the
//! ends of `k` others is never read.

use crate::codec::row::{self, Header, NONE, State};
use crate::codec::scorer::{CodeScorer, ExactScorer, Measure, Scorer};
use crate::config::Search;
use crate::filter::Filter;
use crate::meta::Stage;
use crate::nearest::key;
use crate::records::{Loaded, Records};
use crate::store::Store;
use calico_pool::{Pages, Result, View};

/// At this many waiting candidates they are settled, which bounds memory.
const MAX_WAITING: usize = 4096;

/// A vector that a search found.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Hit {
    /// The label that it was inserted with.
    pub label: u64,
    /// Its exact distance from the query.
    pub distance: f32,
    /// Its slot.
    pub slot: u32,
}

/// The candidates of a search that only waits for their exact vectors.
pub struct Prefetched<'a, P: Pages> {
    /// Each slot, with the most that its distance can be.
    pub(crate) rows: Vec<(u32, f32)>,
    /// More rows were about as likely to be hits, and were left out.
    pub(crate) crowded: bool,
    /// They were chosen among all that pass the filter.
    pub(crate) scanned: bool,
    pub(crate) _loaded: Option<Loaded<'a, P>>,
}

pub(crate) struct Shortlist<'a, P> {
    store: &'a Store<P>,
    exact: &'a ExactScorer,
    pub filter: Option<&'a dyn Filter>,
    pub k: usize,
    /// The low end, high end and slot of each candidate.
    waiting: Vec<(f32, f32, u32)>,
    tighten_at: usize,
    radius: f32,
    /// The search acts as if these slots held nothing.
    pub left_out: &'a [u32],
    /// The `k`th hit is known to be no further than this.
    bound: f32,
    hits: Vec<Hit>,
    /// A candidate was removed or replaced meanwhile, and may have kept others out.
    pub disturbed: bool,
    /// Only a candidate whose exact vector has been read keeps others out. So one that goes does no harm.
    cautious: bool,
    /// Whether the pages of exact vectors are retired after their use.
    pub reads_once: bool,
}

impl<'a, P: Pages> Shortlist<'a, P> {
    pub fn new(
        store: &'a Store<P>,
        exact: &'a ExactScorer,
        search: &Search,
        filter: Option<&'a dyn Filter>,
    ) -> Self {
        let (k, waiting) = (search.k, Vec::with_capacity(64));
        let radius = if search.is_exact() { search.radius } else { f32::INFINITY };
        Self {
            store,
            exact,
            filter,
            k,
            waiting,
            tighten_at: 2 * k,
            radius,
            bound: radius,
            left_out: &[],
            hits: Vec::with_capacity(32),
            disturbed: false,
            cautious: false,
            reads_once: false,
        }
    }

    /// Forgets everything offered so far.
    pub fn clear(&mut self) {
        self.waiting.clear();
        self.hits.clear();
        self.tighten_at = 2 * self.k;
        self.bound = self.radius;
        self.disturbed = false;
    }

    /// The true nearest of all that pass. A scan that is disturbed is repeated in a way that reads more exact vectors,
    /// and cannot come short.
    pub fn scan(&mut self, scorer: &CodeScorer) -> Result<Vec<Hit>> {
        let mut hits = Vec::new();
        for cautious in [self.disturbed, true] {
            self.clear();
            self.cautious = cautious;
            self.offer_all(scorer)?;
            hits = self.finish()?;
            if cautious || !self.disturbed {
                break;
            }
        }
        Ok(hits)
    }

    #[inline]
    pub fn passes(&self, slot: u32) -> bool {
        self.filter.is_none_or(|filter| filter.contains(slot))
    }

    /// Offers a stored vector that passes the filter, and whose distance is within `error`.
    #[inline]
    pub fn offer(&mut self, slot: u32, distance: f32, error: f32) -> Result<()> {
        if distance - error <= self.bound && !self.left_out.contains(&slot) {
            self.waiting.push((distance - error, distance + error, slot));
            if self.waiting.len() >= self.tighten_at {
                return self.make_room();
            }
        }
        Ok(())
    }

    fn make_room(&mut self) -> Result<()> {
        self.tighten();
        if self.cautious || self.waiting.len() >= MAX_WAITING + self.k {
            self.settle()?;
        }
        self.tighten_at = 2 * self.waiting.len().max(self.k);
        Ok(())
    }

    fn tighten(&mut self) {
        if !self.cautious && self.waiting.len() >= self.k {
            let kth = self.waiting.select_nth_unstable_by(self.k - 1, |a, b| a.1.total_cmp(&b.1)).1;
            self.bound = self.bound.min(kth.1);
        }
        self.waiting.retain(|&(low, ..)| low <= self.bound);
    }

    /// Reads the exact vectors of the waiting candidates, the most promising first.
    fn settle(&mut self) -> Result<()> {
        let mut waiting = std::mem::take(&mut self.waiting);
        waiting.sort_unstable_by_key(|&(low, _, slot)| key(low, slot));
        // The exact distances of the first `k` usually rule out many of the rest.
        let (first, rest) = waiting.split_at(self.k.min(waiting.len()));
        for group in [first].into_iter().chain(rest.chunks(self.k.max(32))) {
            let slots: Vec<_> = group
                .iter()
                .filter(|&&(low, ..)| low <= self.bound)
                .map(|&(.., slot)| slot)
                .collect();
            if slots.is_empty() {
                break;
            }
            let plausible = group
                .iter()
                .map(|&(low, high, _)| high + 4.0 * (high - low) + high.abs() * 1e-4 + 1e-6)
                .fold(f32::MIN, f32::max);
            let _loaded = self.reads_once.then(|| self.store.rows.load_once(slots.iter().copied()));
            self.measure(&slots, std::iter::repeat(plausible))?;
        }
        Ok(())
    }

    /// Reads the candidates' exact vectors. If they were picked from a crowd that estimates could not tell apart, that
    /// settles the search only if they prove to be equally near. Otherwise this forgets them, and gives false.
    pub fn decide(&mut self, candidates: &Prefetched<'_, P>) -> Result<bool> {
        let (rows, crowd) = (&candidates.rows, candidates.crowded);
        let slots: Vec<_> = rows.iter().map(|&(slot, _)| slot).collect();
        self.measure(&slots, rows.iter().map(|&(_, most)| most))?;
        let mut ties = 0;
        if crowd {
            let distance = |row: View<'_>| self.exact.distance(row::components(row));
            self.store.rows.visit(&slots, distance, |_, distance| {
                ties += usize::from(distance <= self.bound)
            })?;
        }
        let settled = !crowd || 2 * ties >= slots.len();
        if !settled {
            self.clear();
        }
        Ok(settled)
    }

    /// Reads the exact vectors of `slots`. One that is further than is `plausible` has been replaced.
    fn measure(&mut self, slots: &[u32], mut plausible: impl Iterator<Item = f32>) -> Result<()> {
        let (exact, radius, before) = (self.exact, self.radius, self.hits.len());
        let (hits, disturbed, left_out) = (&mut self.hits, &mut self.disturbed, self.left_out);
        self.store.rows.visit(
            slots,
            |row| (Header::read(row), exact.distance(row::components(row))),
            |slot, (header, distance)| {
                *disturbed |= plausible.next().is_some_and(|most| distance > most)
                    || !header.state.is_stored();
                if header.state.is_stored() && distance <= radius && !left_out.contains(&slot) {
                    hits.push(Hit { label: header.label, distance, slot });
                }
            },
        )?;
        if self.hits.len() > before {
            self.trim();
        }
        Ok(())
    }

    /// Reads the exact vector of every row that passes the filter.
    fn measure_all(&mut self) -> Result<()> {
        let (rows, slots) = (&self.store.rows, self.store.slots());
        let mut passing: Box<dyn Iterator<Item = u32>> = match self.filter {
            Some(filter) => Box::new(filter.slots()?.range(..slots)),
            None => Box::new(0..slots),
        };
        loop {
            let group: Vec<_> = passing.by_ref().take(self.hits.len().max(256)).collect();
            if group.is_empty() {
                // Nothing was passed over for the sake of a row that has gone.
                self.disturbed = false;
                return Ok(());
            }
            let _loaded = rows.load_once(group.iter().copied());
            self.measure(&group, std::iter::empty())?;
        }
    }

    fn trim(&mut self) {
        // While a label is being replaced, two slots have it.
        self.hits.sort_unstable_by_key(|hit| hit.label);
        let count = self.hits.len();
        self.hits.dedup_by_key(|hit| hit.label);
        self.disturbed |= self.hits.len() < count;
        self.hits.sort_unstable_by_key(|hit| (key(hit.distance, 0), hit.label));
        self.hits.truncate(self.k);
        if let Some(kth) = self.hits.get(self.k - 1) {
            self.bound = self.bound.min(kth.distance);
        }
    }

    /// Offers a node with twins: itself if it is stored, and up to `k` of its chain.
    pub fn offer_family(&mut self, head: u32, distance: f32, error: f32) -> Result<()> {
        let (mut slot, mut offered) = (head, 0);
        // The chain may be changing, so the walk along it is bounded.
        for _ in 0..self.store.slots() {
            let header = self.store.header(slot)?;
            if slot != head && header.state != State::Twin {
                break;
            }
            if header.state.is_stored() && self.passes(slot) {
                self.offer(slot, distance, error)?;
                offered += 1;
            }
            slot = header.next;
            if slot == NONE || offered == self.k || distance - error > self.bound {
                break;
            }
        }
        Ok(())
    }

    /// Offers every stored vector that passes the filter, with errors that are never exceeded. So
    /// the result is exact, though only codes are scanned where there are any.
    fn offer_all(&mut self, scorer: &CodeScorer) -> Result<()> {
        if self.store.stage != Stage::Coded {
            return self.measure_all();
        }
        let measure = |code: View<'_>| {
            let measure = scorer.measure(code);
            (measure, scorer.worst_error(measure, code))
        };
        let (codes, slots): (&Records<P>, _) = (&self.store.codes, self.store.slots());
        let Some(filter) = self.filter else {
            return codes.for_scan().scan(
                0..slots,
                measure,
                |slot, (measure, error)| match measure.state.is_stored() {
                    true => self.offer(slot, measure.distance, error),
                    false => Ok(()),
                },
            );
        };
        self.offer_codes(codes, filter.slots()?.range(..slots), measure, Ok)
    }

    /// Offers the vectors that have these `records` among `codes`. `measure` gives a code's distance and its error.
    pub fn offer_codes(
        &mut self,
        codes: &Records<P>,
        mut records: impl Iterator<Item = u32>,
        measure: impl Fn(View<'_>) -> (Measure, f32),
        slot_of: impl Fn(u32) -> Result<u32>,
    ) -> Result<()> {
        let (mut group, mut near) = (Vec::with_capacity(256), Vec::new());
        loop {
            group.clear();
            group.extend(records.by_ref().take(256));
            codes.visit(&group, &measure, |record, (measure, error)| {
                if measure.distance - error <= self.bound && measure.state.is_stored() {
                    near.push((record, measure.distance, error));
                }
            })?;
            for (record, distance, error) in near.drain(..) {
                self.offer(slot_of(record)?, distance, error)?;
            }
            if group.is_empty() {
                return Ok(());
            }
        }
    }

    /// The nearest of all that were offered, nearest first.
    pub fn finish(&mut self) -> Result<Vec<Hit>> {
        self.tighten();
        self.settle()?;
        Ok(std::mem::take(&mut self.hits))
    }
}
