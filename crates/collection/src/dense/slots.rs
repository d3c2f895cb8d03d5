//! From a row's number to the slot of its vector, and back.
//!
//! Each array holds the XOR of the two, so it has no pages while every row's slot is its number. Nothing is cleared
//! when a vector goes. A row has a slot only if the way back leads to it, and the slot is not free.

use crate::array::Array;
use crate::host::Parts;
use calico_pool::{File, Priority, Result};

pub(crate) struct SlotMap {
    slots: Array<4>,
    rows: Array<4>,
}

impl SlotMap {
    pub fn open(parts: Parts<'_>) -> Result<Self> {
        let map = Self {
            slots: Array::new(parts("slot-of-row")?),
            rows: Array::new(parts("row-of-slot")?),
        };
        map.rows.file.set_priority(Priority::High);
        Ok(map)
    }

    pub fn files(&self) -> [File; 2] {
        [self.slots.file.clone(), self.rows.file.clone()]
    }

    /// Whether every row's slot is its number.
    #[inline]
    pub fn is_identity(&self) -> bool {
        self.rows.page_count() == 0
    }

    /// The row whose vector a slot holds, unless it is free.
    #[inline]
    pub fn row(&self, slot: u32) -> Result<u32> {
        Ok(self.rows.get(slot)? ^ slot)
    }

    /// The same for several slots, whose pages are read together.
    pub fn rows(&self, slots: impl Iterator<Item = u32> + Clone) -> Result<Vec<u32>> {
        let stored = self.rows.get_many(slots.clone())?;
        Ok(stored.into_iter().zip(slots).map(|(stored, slot)| stored ^ slot).collect())
    }

    /// The slot of a row that is known to have this vector.
    #[inline]
    pub fn known_slot(&self, row: u32) -> Result<u32> {
        Ok(self.slots.get(row)? ^ row)
    }

    /// The slot of any row. It may be free.
    pub fn slot(&self, row: u32) -> Result<Option<u32>> {
        let slot = self.known_slot(row)?;
        Ok((self.row(slot)? == row).then_some(slot))
    }

    pub fn link(&self, row: u32, slot: u32) -> Result<()> {
        self.rows.set(slot, row ^ slot)?;
        self.slots.set(row, row ^ slot)
    }
}
