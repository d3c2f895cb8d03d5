//! What a commit touches, roughly. Two whose claims do not meet have nothing to do with each other.

use twox_hash::XxHash3_64;

/// Stands for a table or a collection while the database is open.
pub(crate) type ObjectId = u32;

const WORDS: usize = 8;

/// A set of keys, as one bit for each of their hashes.
#[derive(Clone, Copy, Default)]
pub(crate) struct Stripes([u64; WORDS]);

impl Stripes {
    #[inline]
    pub fn add(&mut self, key: &[u8]) {
        let hash = XxHash3_64::oneshot(key);
        self.0[hash as usize / 64 % WORDS] |= 1 << (hash % 64);
    }

    pub fn add_all(&mut self) {
        self.0 = [u64::MAX; WORDS];
    }

    pub fn is_empty(&self) -> bool {
        self.0 == [0; WORDS]
    }

    fn meets(&self, other: &Self) -> bool {
        self.0.iter().zip(other.0).fold(0, |any, (a, b)| any | a & b) != 0
    }
}

#[derive(Clone)]
pub(crate) struct Claim {
    pub object: ObjectId,
    pub writes: Stripes,
    pub reads: Stripes,
}

impl Claim {
    pub fn new(object: ObjectId) -> Self {
        Self { object, writes: Stripes::default(), reads: Stripes::default() }
    }

    pub(super) fn meets(&self, other: &Self) -> bool {
        self.object == other.object
            && (self.writes.meets(&other.writes)
                || self.writes.meets(&other.reads)
                || self.reads.meets(&other.writes))
    }
}
