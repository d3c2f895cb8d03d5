//! The best candidates of a walk so far, nearest first.
//!
//! It holds `width` candidates that *count*, and among them any that do not: nodes that fail the
//! filter, which a walk passes through but cannot return.

use crate::codec::row::State;
use crate::codec::scorer::Measure;

#[derive(Clone, Copy)]
pub(super) struct Candidate {
    pub slot: u32,
    pub distance: f32,
    pub step: f32,
    pub state: State,
    pub counts: bool,
    expanded: bool,
}

impl Candidate {
    #[inline]
    pub fn new(slot: u32, Measure { distance, step, state }: Measure, counts: bool) -> Self {
        Self { slot, distance, step, state, counts, expanded: false }
    }

    pub fn measure(&self) -> Measure {
        Measure { distance: self.distance, step: self.step, state: self.state }
    }
}

#[derive(Default)]
pub(super) struct Beam {
    pub candidates: Vec<Candidate>,
    width: usize,
    counted: usize,
    /// Everything before this position is expanded.
    cursor: usize,
    /// Only what is nearer than this can enter.
    pub bound: f32,
}

impl Beam {
    pub fn reset(&mut self, width: usize) {
        self.candidates.clear();
        (self.width, self.counted, self.cursor, self.bound) = (width, 0, 0, f32::INFINITY);
    }

    /// Leaves `slot` alone in the beam, as a greedy descent does.
    pub fn start_at(&mut self, slot: u32) {
        self.reset(1);
        self.insert(Candidate::new(slot, Measure::default(), true));
    }

    /// Makes every candidate open again, for the next layer.
    pub fn reopen(&mut self) {
        self.candidates.iter_mut().for_each(|candidate| candidate.expanded = false);
        self.cursor = 0;
    }

    /// Inserts a candidate that is nearer than `bound`. Returns whether it is next to be expanded.
    #[inline]
    pub fn insert(&mut self, candidate: Candidate) -> bool {
        let before = |other: &Candidate| other.distance <= candidate.distance;
        // Counting by eights and then by ones has no branch to mispredict, unlike a binary search.
        let first =
            8 * self.candidates.as_chunks::<8>().0.iter().filter(|eight| before(&eight[7])).count();
        let at =
            first + self.candidates[first..].iter().take(7).filter(|other| before(other)).count();
        self.candidates.insert(at, candidate);
        self.counted += usize::from(candidate.counts);
        if self.counted >= self.width {
            while let Some(last) = self.candidates.last() {
                if last.counts && self.counted == self.width {
                    self.bound = last.distance;
                    break;
                }
                self.counted -= usize::from(last.counts);
                self.candidates.pop();
            }
        }
        self.cursor = self.cursor.min(at);
        self.cursor == at
    }

    /// Whether the `noise` of measuring is large beside the differences that had to be told apart
    /// among the `nearest`.
    pub fn is_too_coarse(
        &self,
        noise: impl Fn(Measure) -> f32,
        tolerance: f32,
        nearest: usize,
    ) -> bool {
        let (found, count) = (&self.candidates, nearest.min(self.candidates.len()));
        is_too_coarse(count, |at| found[at].distance, |at| noise(found[at].measure()), tolerance)
    }

    /// The slots that are still to be expanded, nearest first.
    #[inline]
    pub fn open(&self) -> impl Iterator<Item = u32> {
        let rest = self.candidates.get(self.cursor..).unwrap_or_default();
        rest.iter().filter(|candidate| !candidate.expanded).map(|candidate| candidate.slot)
    }

    /// Takes the first of them.
    #[inline]
    pub fn expand(&mut self) -> Option<u32> {
        let best = self.candidates.get_mut(self.cursor)?;
        best.expanded = true;
        let slot = best.slot;
        while self.candidates.get(self.cursor).is_some_and(|candidate| candidate.expanded) {
            self.cursor += 1;
        }
        Some(slot)
    }
}

/// Whether the noise of measuring `count` nodes, which are in order, is large beside their differences.
pub(super) fn is_too_coarse(
    count: usize,
    distance: impl Fn(usize) -> f32,
    noise: impl Fn(usize) -> f32,
    tolerance: f32,
) -> bool {
    count >= 8 && noise(count / 4) > tolerance * (distance(count - 1) - distance(count / 4))
}
