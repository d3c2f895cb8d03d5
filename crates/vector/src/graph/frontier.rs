//! The least estimates that a walk along edges has met.
//!
//! A node has a place for each edge that led to it before it was visited, and keeps them afterwards. So
//! where many edges agree the frontier soon fills and the walk ends, and elsewhere it goes on for longer.

use crate::kernels::bits::BLOCK;
use crate::nearest::{distance_of, key};

/// Keys move this many at a time, and so many zeros come before the first.
const STEP: usize = 4;
/// In a frontier of more keys, a binary search finds a new one's place.
const LONG: usize = 96;

#[derive(Default)]
pub(super) struct Frontier {
    /// In order. Each is the [`key`] of an estimate and a slot, and those not yet in use are the greatest.
    keys: Vec<u64>,
    /// The positions after the last key in use, after the last that counts, and of the first not taken.
    end: usize,
    limit: usize,
    cursor: usize,
}

impl Frontier {
    pub fn reset(&mut self, width: usize) {
        (self.end, self.limit, self.cursor) = (STEP, STEP + width, STEP);
        self.keys.clear();
        self.keys.resize(STEP, 0);
        self.keys.resize(self.limit + BLOCK, key(f32::INFINITY, 0));
    }

    /// Only a lesser estimate can enter.
    #[inline]
    pub fn bound(&self) -> f32 {
        distance_of(self.keys[self.limit - 1])
    }

    /// Inserts the keys that one hop has found.
    #[inline]
    pub fn extend(&mut self, keys: &mut [u64]) {
        if self.end <= LONG {
            return keys.iter().for_each(|&key| self.insert(key));
        }
        // From the greatest down, so that each old key moves once.
        keys.sort_unstable();
        let mut end = self.end;
        for (before, &key) in keys.iter().enumerate().rev() {
            let at = self.keys[..end].partition_point(|&other| other <= key);
            self.keys.copy_within(at..end, at + before + 1);
            self.keys[at + before] = key;
            end = at;
        }
        self.cursor = self.cursor.min(end);
        self.end = self.limit.min(self.end + keys.len());
    }

    #[inline]
    fn insert(&mut self, key: u64) {
        let (keys, mut at) = (&mut self.keys[..], self.end);
        while keys[at - STEP] > key {
            keys.copy_within(at - STEP..at, at - STEP + 1);
            at -= STEP;
        }
        // The rest has no branch to mispredict.
        if let [a, b, c, d, e] = &mut keys[at - STEP..=at] {
            let at = at - usize::from(*b > key) - usize::from(*c > key) - usize::from(*d > key);
            (*b, *c, *d, *e) =
                (key.max(*a).min(*b), key.max(*b).min(*c), key.max(*c).min(*d), key.max(*d));
            self.cursor = self.cursor.min(at);
        }
        self.end = self.limit.min(self.end + 1);
    }

    /// The slot of the least estimate that `is_new` accepts. It must not accept a slot twice.
    #[inline]
    pub fn take(&mut self, mut is_new: impl FnMut(u32) -> bool) -> Option<u32> {
        while self.cursor < self.end {
            let slot = self.keys[self.cursor] as u32;
            self.cursor += 1;
            if is_new(slot) {
                return Some(slot);
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_gives_the_least_of_the_few_that_it_keeps() {
        let (mut rng, mut frontier) = (fastrand::Rng::with_seed(1), Frontier::default());
        for width in [1, 2, 3, 4, 5, 9, 40, 150, 400] {
            frontier.reset(width);
            let (mut model, mut taken) = (Vec::<(f32, u32)>::new(), Vec::new());
            for hop in 0..300 {
                let mut keys = Vec::new();
                for slot in (32 * hop..).take(rng.usize(..=BLOCK)) {
                    let estimate = rng.f32() * 100.0 - hop as f32;
                    keys.push(key(estimate, slot));
                    model.insert(
                        model.partition_point(|other| other.0 <= estimate),
                        (estimate, slot),
                    );
                }
                frontier.extend(&mut keys);
                model.truncate(width);
                assert_eq!(
                    frontier.bound(),
                    model.get(width - 1).map_or(f32::INFINITY, |last| last.0)
                );
                if rng.bool() {
                    let found = frontier.take(|slot| !taken.contains(&slot));
                    assert_eq!(
                        found,
                        model.iter().map(|one| one.1).find(|slot| !taken.contains(slot))
                    );
                    taken.extend(found);
                }
            }
        }
    }
}
