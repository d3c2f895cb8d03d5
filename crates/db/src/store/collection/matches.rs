//! The slots that pass recent filters, each good until the next change.

use crate::error::Result;
use crate::model::Filter;
use parking_lot::Mutex;
use roaring::RoaringBitmap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

const CACHED_FILTERS: usize = 8;
const CACHED_BYTES: usize = 4 << 20;

#[derive(Default)]
pub(crate) struct Cache {
    begun: AtomicU64,
    ended: AtomicU64,
    /// Each with the changes that had ended before its slots were looked up.
    recent: Mutex<Vec<(Filter, Arc<RoaringBitmap>, u64)>>,
}

pub(crate) struct Changing<'a>(&'a Cache);

impl Drop for Changing<'_> {
    fn drop(&mut self) {
        self.0.ended.fetch_add(1, SeqCst);
    }
}

impl Cache {
    pub fn change(&self) -> Changing<'_> {
        self.begun.fetch_add(1, SeqCst);
        Changing(self)
    }

    pub fn get(
        &self,
        filter: &Filter,
        look_up: impl FnOnce() -> Result<RoaringBitmap>,
    ) -> Result<Arc<RoaringBitmap>> {
        let is_current = |after: u64| self.begun.load(SeqCst) == after;
        if let Some((_, slots, _)) = self
            .recent
            .lock()
            .iter()
            .find(|(other, _, after)| is_current(*after) && other == filter)
        {
            return Ok(slots.clone());
        }
        let (after, slots) = (self.ended.load(SeqCst), Arc::new(look_up()?));
        let (mut recent, mut bytes) = (self.recent.lock(), 0);
        recent.insert(0, (filter.clone(), slots.clone(), after));
        recent.truncate(CACHED_FILTERS);
        recent.retain(|(_, slots, after)| {
            bytes += slots.serialized_size();
            is_current(*after) && bytes <= CACHED_BYTES
        });
        Ok(slots)
    }
}
