//! The least estimates that a walk along edges has met.
//!
//! A node has a place for each edge that led to it before it was visited, and keeps them afterwards. So
//! where many edges agree the frontier soon fills and the walk ends, and elsewhere it goes on for longer.

/// Keys move this many at a time, and so many zeros come before the first.
const STEP: usize = 4;

#[derive(Default)]
pub(super) struct Frontier {
    /// In order. Each is an [`ordered`] estimate over a slot, and those not yet in use are the greatest.
    keys: Vec<u64>,
    /// The positions after the last key in use, after the last that counts, and of the first not taken.
    end: usize,
    limit: usize,
    cursor: usize,
}

/// Turns a float into a number that orders as it does.
#[inline]
pub(super) fn ordered(value: f32) -> u32 {
    value.to_bits() ^ ((value.to_bits() as i32 >> 31) as u32 | 1 << 31)
}

#[inline]
pub(super) fn unordered(bits: u32) -> f32 {
    f32::from_bits(bits ^ (!(bits as i32 >> 31) as u32 | 1 << 31))
}

#[inline]
pub(super) fn key(distance: f32, tag: u32) -> u64 {
    u64::from(ordered(distance)) << 32 | u64::from(tag)
}

impl Frontier {
    pub fn reset(&mut self, width: usize) {
        (self.end, self.limit, self.cursor) = (STEP, STEP + width, STEP);
        self.keys.clear();
        self.keys.resize(STEP, 0);
        self.keys.resize(self.limit + 1, key(f32::INFINITY, 0));
    }

    /// Only a lesser estimate can enter.
    #[inline]
    pub fn bound(&self) -> f32 {
        unordered((self.keys[self.limit - 1] >> 32) as u32)
    }

    #[inline]
    pub fn insert(&mut self, key: u64) {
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
        for width in [1, 2, 3, 4, 5, 9, 40] {
            frontier.reset(width);
            let (mut model, mut taken) = (Vec::<(f32, u32)>::new(), Vec::new());
            for slot in 0..300 {
                let estimate = rng.f32() * 100.0 - slot as f32;
                frontier.insert(key(estimate, slot));
                model.insert(model.partition_point(|other| other.0 <= estimate), (estimate, slot));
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
