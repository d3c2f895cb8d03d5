//! The rows themselves: from an id to a row's number, and from that to its record.

mod numbers;
mod page;
mod record;
mod records;
mod space;

pub(crate) use record::{Extent, Record};

use crate::budget::Share;
use crate::head::Head;
use crate::host::{Host, Parts, Tree};
use calico_pool::{File, Pages, Priority, View};
use calico_request::{Error, Keys, Result};
use numbers::Numbers;
use parking_lot::Mutex;
use records::Records;
use roaring::RoaringBitmap;
use std::ops::RangeBounds;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

/// The part that leads from ids to numbers.
pub(crate) const IDS: &str = "numbers";
/// Where the directory has the number of rows, and the end of their numbers.
const LEN: u32 = 0;
const END: u32 = 1;
/// A partition of so many rows gets pages of its own for its records.
const ROWS_FOR_OWN_PAGES: u32 = 64;
/// Reading a row's id from its record costs about as much as passing over this many ids in order.
const IDS_PER_RECORD: u64 = 64;
/// The most ids that are read so and sorted.
const MAX_SORTED: u64 = 1 << 16;

/// An id's key, and its row's number.
pub(crate) type NumberedId = (Vec<u8>, u32);

/// A number that was taken for a new row.
#[derive(Clone, Copy)]
pub(crate) struct NewNumber {
    pub row: u32,
    keeps_apart: bool,
}

impl From<u32> for NewNumber {
    fn from(row: u32) -> Self {
        Self { row, keeps_apart: false }
    }
}

pub(crate) struct RowStore {
    /// From each id to its row's number: u32.
    pub ids: Tree,
    records: Records,
    numbers: Mutex<Numbers>,
    /// Copies of what `numbers` has.
    len: AtomicU32,
    end: AtomicU32,
    /// For the directory.
    share: Share,
}

/// The row's number in a value of [`RowStore::ids`].
pub(crate) fn number_in(value: &[u8]) -> u32 {
    View::from(value).u32(0)
}

impl RowStore {
    pub fn open(host: &Host, head: &Head, parts: Parts<'_>) -> Result<Self> {
        let records = Records::new(parts("directory")?, parts("records")?);
        records.directory.file.set_priority(Priority::High);
        let (used, end) = (records.directory.get(LEN)?, records.directory.get(END)?);
        Ok(Self {
            ids: crate::host::tree(parts(IDS)?)?,
            records,
            numbers: Numbers { tree: head.tree.clone(), used, end }.into(),
            len: used.into(),
            end: end.into(),
            share: host.share(),
        })
    }

    pub fn files(&self) -> [File; 3] {
        [self.ids.pages(), &self.records.directory.file, &self.records.file].map(File::clone)
    }

    pub fn len(&self) -> u32 {
        self.len.load(SeqCst)
    }

    /// Every row's number is below this.
    pub fn end(&self) -> u32 {
        self.end.load(SeqCst)
    }

    pub fn find(&self, id: &[u8]) -> Result<Option<u32>> {
        Ok(self.ids.get(id)?.map(|value| number_in(&value)))
    }

    /// The numbers of those of `ids` that are there, in no fixed order.
    pub fn find_many(&self, ids: &[impl AsRef<[u8]>]) -> Result<Vec<u32>> {
        let mut rows = Vec::with_capacity(ids.len());
        self.ids.get_many(ids, |_, value| rows.push(number_in(value)))?;
        Ok(rows)
    }

    /// The number and the record of the row with that id. It may fail if the row changes meanwhile.
    pub fn get(&self, id: &[u8]) -> Result<Option<(u32, Record)>> {
        let Some(row) = self.find(id)? else { return Ok(None) };
        let record = self.record(row)?.filter(|record| record.id() == id);
        Ok(Some((row, record.ok_or_else(|| self.damaged("has an id without its record"))?)))
    }

    pub fn record(&self, row: u32) -> Result<Option<Record>> {
        Ok(self.records.get_many(&[row], Extent::Whole)?.pop().flatten())
    }

    /// The record of each of `rows`, unless that number is free. They are read in one round.
    pub fn records(&self, rows: &[u32], extent: Extent) -> Result<Vec<Option<Record>>> {
        if rows.is_empty() {
            return Ok(Vec::new());
        }
        if rows.len() > 1 {
            self.share.reserve(self.records.directory.page_count());
        }
        self.records.get_many(rows, extent)
    }

    /// Starts reading the records of `rows`.
    pub fn load(&self, rows: &[u32]) -> Result<()> {
        self.records.load(rows).map(drop)
    }

    /// The first ids among `keys` with their numbers, of some `rows` or of all, and whether those are all that there
    /// are. If not, there are `count`.
    pub fn first_ids(
        &self,
        rows: Option<&RoaringBitmap>,
        (keys, reverse): (&Keys, bool),
        count: usize,
    ) -> Result<(Vec<NumberedId>, bool)> {
        let mut ids = Vec::new();
        let is_narrow = |rows: &&RoaringBitmap| {
            let passed_over =
                u64::from(self.end()) * rows.len().min(count as u64) / rows.len().max(1);
            rows.len() <= MAX_SORTED && IDS_PER_RECORD * rows.len() <= passed_over
        };
        if let Some(rows) = rows.filter(is_narrow) {
            for some in Vec::from_iter(rows).chunks(crate::READ_AHEAD) {
                let records = self.records(some, Extent::IdAndMetadata)?.into_iter().zip(some);
                ids.extend(records.filter_map(|(record, &row)| Some((record?.id().to_vec(), row))));
            }
            ids.retain(|(id, _)| RangeBounds::<[u8]>::contains(&keys.bounds(), &id[..]));
            ids.sort_unstable_by(|a, b| if reverse { b.cmp(a) } else { a.cmp(b) });
            return Ok((ids, true));
        }
        let mut cursor = keys.cursor(reverse);
        while ids.len() < count {
            let Some((id, value)) = cursor.next(&self.ids)? else { return Ok((ids, true)) };
            if rows.is_none_or(|rows| rows.contains(number_in(value))) {
                ids.push((id.to_vec(), number_in(value)));
            }
        }
        Ok((ids, false))
    }

    /// The numbers of all rows.
    pub fn all(&self) -> Result<RoaringBitmap> {
        self.records.rows()
    }

    fn change_numbers<T>(&self, change: impl FnOnce(&mut Numbers) -> Result<T>) -> Result<T> {
        let mut numbers = self.numbers.lock();
        let result = change(&mut numbers)?;
        self.records.directory.set(LEN, numbers.used)?;
        self.records.directory.set(END, numbers.end)?;
        self.len.store(numbers.used, SeqCst);
        self.end.store(numbers.end, SeqCst);
        Ok(result)
    }

    /// A number for a new row: beside the others of its `partition`, or else the `preferred` one if that is free.
    pub fn take_number(
        &self,
        partition: Option<&[u8]>,
        preferred: Option<u32>,
    ) -> Result<NewNumber> {
        self.change_numbers(|numbers| match partition {
            Some(partition) => {
                let (row, size) = numbers.take_in(partition)?;
                Ok(NewNumber { row, keeps_apart: size >= ROWS_FOR_OWN_PAGES })
            }
            None => numbers.take(preferred).map(NewNumber::from),
        })
    }

    /// Stores a new row.
    pub fn insert(&self, number: NewNumber, record: &Record) -> Result<()> {
        self.records.put(number.row, record, number.keeps_apart)?;
        Ok(self.ids.put(record.id(), &number.row.to_le_bytes())?)
    }

    pub fn replace(&self, row: u32, record: &Record) -> Result<()> {
        self.records.put(row, record, false)
    }

    /// No index may lead to the number any more, since another thread may take it at once.
    pub fn remove(&self, id: &[u8], row: u32, partition: Option<&[u8]>) -> Result<()> {
        self.ids.delete(id)?;
        self.records.remove(row)?;
        self.change_numbers(|numbers| numbers.give_back(row, partition))
    }

    /// Checks that the ids, the numbers and the records agree, and gives the numbers of all rows.
    pub fn check(&self) -> Result<RoaringBitmap> {
        let rows = self.all()?;
        let (mut known, mut free) = (rows.clone(), 0);
        self.numbers.lock().for_each_free(|range| {
            free += range.len() as u64;
            known.insert_range(range);
        })?;
        let (len, end) = (u64::from(self.len()), u64::from(self.end()));
        if self.ids.check()? != len || rows.len() != len {
            return Err(self.damaged("has ids or records that belong to no row"));
        } else if known.len() != end || len + free != end {
            return Err(self.damaged("has row numbers that are lost or used twice"));
        } else if !self.records.is_sound(&rows)? {
            return Err(self.damaged("has pages of records that are lost or used twice"));
        }
        Ok(rows)
    }

    pub fn damaged(&self, problem: &str) -> Error {
        self.ids.pages().damaged(0, &format!("the collection {problem}")).into()
    }
}
