//! The commits that a snapshot sees.

use super::claim::ObjectId;
use smallvec::SmallVec;
use std::sync::Arc;

/// How many rows each collection has gained, in the order of their ids.
pub(super) type Growth = Arc<Vec<(ObjectId, i64)>>;

/// All commits numbered below `next`, except the `hidden` ones, which had not ended.
pub(crate) struct Sight {
    pub(super) next: u64,
    pub(super) hidden: SmallVec<[u64; 4]>,
    /// It sees all below this.
    pub floor: u64,
    /// The one object that it is good for, if not all.
    pub(super) only: Option<ObjectId>,
    pub(super) growth: Growth,
}

impl Sight {
    /// One that sees even the commits under way.
    pub fn of_all() -> Self {
        Self {
            next: u64::MAX,
            hidden: SmallVec::new(),
            floor: u64::MAX,
            only: None,
            growth: Growth::default(),
        }
    }

    #[inline]
    pub fn sees(&self, commit: u64) -> bool {
        commit < self.floor || commit < self.next && !self.hidden.contains(&commit)
    }

    /// Two sights with the same see the same commits.
    pub fn commits(&self) -> (u64, &[u64]) {
        (self.next, &self.hidden)
    }

    pub fn is_good_for(&self, object: ObjectId) -> bool {
        self.only.is_none_or(|only| only == object)
    }

    /// The rows that the commits it sees have added to a collection, less those that they removed.
    pub fn growth(&self, object: ObjectId) -> i64 {
        self.growth.binary_search_by_key(&object, |&(id, _)| id).map_or(0, |at| self.growth[at].1)
    }
}
