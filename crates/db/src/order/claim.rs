//! What a commit touches. Two whose claims do not meet have nothing to do with each other.

use smallvec::SmallVec;
use twox_hash::XxHash3_64;

/// Stands for a table or a collection while the database is open.
pub(crate) type ObjectId = u32;

/// Claims are compared under the sequencer's lock, so one of more keys claims them all.
const MAX_KEYS: usize = 1024;

/// A set of keys, by their hashes.
#[derive(Clone, Default)]
pub(crate) struct KeySet {
    /// In order.
    hashes: SmallVec<[u32; 14]>,
    has_all: bool,
}

impl KeySet {
    #[inline]
    pub fn add(&mut self, key: &[u8]) {
        if self.has_all {
            return;
        }
        let hash = XxHash3_64::oneshot(key) as u32;
        match self.hashes.binary_search(&hash) {
            Ok(_) => {}
            Err(_) if self.hashes.len() == MAX_KEYS => self.add_all(),
            Err(at) => self.hashes.insert(at, hash),
        }
    }

    pub fn add_all(&mut self) {
        *self = Self { hashes: SmallVec::new(), has_all: true };
    }

    pub fn is_empty(&self) -> bool {
        !self.has_all && self.hashes.is_empty()
    }

    fn meets(&self, other: &Self) -> bool {
        if self.has_all || other.has_all {
            return !self.is_empty() && !other.is_empty();
        }
        let (mut few, mut many) = (&self.hashes[..], &other.hashes[..]);
        if few.len() > many.len() {
            (few, many) = (many, few);
        }
        few.iter().any(|hash| many.binary_search(hash).is_ok())
    }
}

#[derive(Clone)]
pub(crate) struct Claim {
    pub object: ObjectId,
    pub writes: KeySet,
    pub reads: KeySet,
}

impl Claim {
    pub fn new(object: ObjectId) -> Self {
        Self { object, writes: KeySet::default(), reads: KeySet::default() }
    }

    pub(super) fn meets(&self, other: &Self) -> bool {
        self.object == other.object
            && (self.writes.meets(&other.writes)
                || self.writes.meets(&other.reads)
                || self.reads.meets(&other.writes))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn writing(keys: std::ops::Range<u32>) -> Claim {
        let mut claim = Claim::new(0);
        keys.for_each(|key| claim.writes.add(&key.to_le_bytes()));
        claim
    }

    #[test]
    fn claims_meet_only_on_a_shared_key_or_past_the_limit() {
        for first in (0..10_000).step_by(100) {
            let claim = writing(first..first + 50);
            assert!(!claim.meets(&writing(first + 50..first + 100)));
            assert!(claim.meets(&writing(first + 49..first + 100)));
        }
        let large = writing(0..MAX_KEYS as u32 + 1);
        assert!(large.meets(&writing(5000..5001)) && !large.meets(&writing(0..0)));
    }
}
