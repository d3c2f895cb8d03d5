//! Handing out row numbers, and taking them back.
//!
//! The rows of a partition get theirs in runs, so that they lie together in every array. A run is as long as the
//! partition is large, within limits. What a partition has not used or has freed stays its own until it is empty.
//!
//! ```text
//! FREE_NUMBERS | partition | end: u32     the start of a range of free numbers: u32
//! PARTITION_SIZES | partition             its rows: u32
//! ```
//!
//! A partition is named by its term. Numbers that belong to none are under [`SHARED`].

use crate::head::{FREE_NUMBERS, PARTITION_SIZES};
use crate::host::Tree;
use calico_btree::Cursor;
use calico_pool::View;
use calico_request::{Error, Keys, Result};
use std::ops::Range;

/// No term of a partition starts so, since its field has a name.
const SHARED: &[u8] = &[0];
const SHORTEST_RUN: u32 = 4;
/// About a page of the arrays that have four bytes for each row.
const LONGEST_RUN: u32 = 1024;
const MAX_ROWS: u32 = (1 << 31) - 1;

/// One thread at a time may use it.
pub(super) struct Numbers {
    pub tree: Tree,
    /// The numbers in use, and one more than the highest that was ever handed out or kept for a partition.
    pub used: u32,
    pub end: u32,
}

fn key(owner: &[u8], end: u32) -> Vec<u8> {
    [&FREE_NUMBERS, owner, &end.to_be_bytes()].concat()
}

fn decode(key: &[u8], start: &[u8]) -> Range<u32> {
    View::from(start).u32(0)..key.last_chunk().map_or(0, |&end| u32::from_be_bytes(end))
}

impl Numbers {
    /// A number for a row outside any partition: the `preferred` one if that is free.
    pub fn take(&mut self, preferred: Option<u32>) -> Result<u32> {
        let wanted = match preferred {
            Some(number) if number >= self.end => {
                let skipped = self.append(number - self.end + 1)?;
                self.free(SHARED, skipped.start..number)?;
                Some(number)
            }
            Some(number) if let Some(range) = self.first_free(SHARED, number)? => range
                .contains(&number)
                .then(|| self.cut(SHARED, range, number..number + 1))
                .transpose()?,
            _ => None,
        };
        let number = match wanted {
            Some(number) => number,
            None => self.take_shared(1)?.start,
        };
        self.used += 1;
        Ok(number)
    }

    /// A number for a row of a partition, and how many rows that had.
    pub fn take_in(&mut self, partition: &[u8]) -> Result<(u32, u32)> {
        let size = self.resize(partition, 1)? - 1;
        let number = match self.first_free(partition, 0)? {
            Some(range) => self.cut(partition, range.clone(), range.start..range.start + 1)?,
            None => {
                let run = self.take_shared(size.clamp(SHORTEST_RUN, LONGEST_RUN))?;
                self.free(partition, run.start + 1..run.end)?;
                run.start
            }
        };
        self.used += 1;
        Ok((number, size))
    }

    pub fn give_back(&mut self, number: u32, partition: Option<&[u8]>) -> Result<()> {
        self.free(partition.unwrap_or(SHARED), number..number + 1)?;
        self.used = self.used.saturating_sub(1);
        if let Some(partition) = partition
            && self.resize(partition, -1)? == 0
        {
            while let Some(range) = self.first_free(partition, 0)? {
                self.cut(partition, range.clone(), range.clone())?;
                self.free(SHARED, range)?;
            }
        }
        Ok(())
    }

    /// Calls `visit` with each range of free numbers.
    pub fn for_each_free(&self, mut visit: impl FnMut(Range<u32>)) -> Result<()> {
        let mut cursor = Cursor::prefix(&FREE_NUMBERS, false);
        while let Some((key, start)) = cursor.next(&self.tree)? {
            visit(decode(key, start));
        }
        Ok(())
    }

    /// Gives the partition's new size.
    fn resize(&self, partition: &[u8], by: i32) -> Result<u32> {
        let key = [&PARTITION_SIZES, partition].concat();
        let old = View::from(&self.tree.get(&key)?.unwrap_or_default()[..]).u32(0);
        let size = old.saturating_add_signed(by);
        match size {
            0 => _ = self.tree.delete(&key)?,
            _ => self.tree.put(&key, &size.to_le_bytes())?,
        }
        Ok(size)
    }

    /// Up to `most` numbers in a row, and at least one.
    fn take_shared(&mut self, most: u32) -> Result<Range<u32>> {
        let Some(range) = self.first_free(SHARED, 0)? else { return self.append(most) };
        let taken = range.start..range.end.min(range.start + most);
        self.cut(SHARED, range, taken.clone()).map(|_| taken)
    }

    fn append(&mut self, count: u32) -> Result<Range<u32>> {
        if count > MAX_ROWS - self.end {
            return Err(Error::invalid(format!(
                "the collection is at its limit of {MAX_ROWS} rows"
            )));
        }
        self.end += count;
        Ok(self.end - count..self.end)
    }

    /// The owner's first range that ends after `number`.
    fn first_free(&self, owner: &[u8], number: u32) -> Result<Option<Range<u32>>> {
        if self.used == self.end {
            return Ok(None);
        }
        let keys = Keys { start: key(owner, number + 1), end: Some(key(owner, u32::MAX)) };
        Ok(keys.cursor(false).next(&self.tree)?.map(|(key, start)| decode(key, start)))
    }

    /// Takes a `part` out of a free range, and gives its start.
    fn cut(&self, owner: &[u8], range: Range<u32>, part: Range<u32>) -> Result<u32> {
        if part.end == range.end {
            self.tree.delete(&key(owner, range.end))?;
        }
        for rest in [range.start..part.start, part.end..range.end] {
            if !rest.is_empty() {
                self.tree.put(&key(owner, rest.end), &rest.start.to_le_bytes())?;
            }
        }
        Ok(part.start)
    }

    /// Joins the range with those on either side of it.
    fn free(&self, owner: &[u8], mut range: Range<u32>) -> Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        if let Some(after) = self.first_free(owner, range.end)?.filter(|it| it.start == range.end) {
            range.end = after.end;
        }
        if let Some(start) = self.tree.get(&key(owner, range.start))? {
            self.tree.delete(&key(owner, range.start))?;
            range.start = View::from(&start[..]).u32(0);
        }
        Ok(self.tree.put(&key(owner, range.end), &range.start.to_le_bytes())?)
    }
}
