//! The slots among which a search looks.

use calico_pool::Result;
use roaring::RoaringBitmap;

/// The slots among which a search looks. A walk tests those that it meets, and a scan asks for them all.
pub trait Filter: Sync {
    /// About how many pass. It is 0 only if none does.
    fn count(&self) -> usize;

    /// Whether `slot` passes.
    fn contains(&self, slot: u32) -> bool;

    /// Whether each of `slots` passes. Their cache misses overlap, since nothing waits for one answer before the next.
    fn contains_each(&self, slots: &[u32]) -> Vec<bool> {
        slots.iter().map(|&slot| self.contains(slot)).collect()
    }

    /// All that pass.
    fn slots(&self) -> Result<&RoaringBitmap>;
}

impl Filter for RoaringBitmap {
    fn count(&self) -> usize {
        self.len() as usize
    }

    fn contains(&self, slot: u32) -> bool {
        self.contains(slot)
    }

    fn slots(&self) -> Result<&RoaringBitmap> {
        Ok(self)
    }
}
