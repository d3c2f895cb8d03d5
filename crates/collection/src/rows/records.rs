//! The records of all rows, and the *directory*: an array from a row's number to the page of its record.
//!
//! 1. A record that moves is on its new page before the directory says so, and leaves the old one after that. So a
//!    reader that finds the directory unchanged after reading the page has the row's record.
//! 2. A reader of spilled pages shares a lock from before it reads their cell. A writer passes through that lock
//!    between unlinking such pages and freeing them.

use super::page;
use super::record::{Extent, MAX_LISTED, Record, Spill};
use super::space::Space;
use crate::array::{Array, PAYLOAD, load};
use calico_pool::{File, Pages, View};
use calico_request::Result;
use parking_lot::{Mutex, RwLock};
use roaring::RoaringBitmap;

/// The directory's first entries are not for rows. [`super::RowStore`] keeps its counts there.
pub(super) const RESERVED: u32 = 2;
/// The spilled pages that are read in one round.
const READ_TOGETHER: usize = 64;

pub(super) struct Records {
    /// One more than the page, or 0 for a number that no row has.
    pub directory: Array<4>,
    pub file: File,
    /// Held to change anything.
    space: Mutex<Space>,
    spilled: RwLock<()>,
}

impl Records {
    pub fn new(directory: File, file: File) -> Self {
        Self {
            directory: Array::new(directory),
            file,
            space: Mutex::default(),
            spilled: RwLock::new(()),
        }
    }

    fn page_of(&self, row: u32) -> Result<Option<u32>> {
        Ok(self.directory.get(RESERVED + row)?.checked_sub(1))
    }

    /// Starts reading the pages of these rows' cells, and gives those that were not resident.
    pub fn load(&self, rows: &[u32]) -> Result<Vec<u32>> {
        let pages = self.directory.get_many(rows.iter().map(|row| RESERVED + row))?;
        Ok(load(&self.file, pages.into_iter().filter_map(|page| page.checked_sub(1))))
    }

    fn cell(&self, row: u32) -> Result<Option<(Record, Spill)>> {
        let mut found = self.page_of(row)?;
        while let Some(page) = found {
            let cell = self.file.read(page, |view| page::cell(view, row).map(Record::from_cell))?;
            found = self.page_of(row)?;
            if found == Some(page) {
                // It may have left and come back, unless writers are kept out.
                let _space = cell.is_none().then(|| self.space.lock());
                return cell.map_or_else(|| self.cell_at_rest(row), |cell| Ok(Some(cell)));
            }
        }
        Ok(None)
    }

    /// For a caller that keeps writers out.
    fn cell_at_rest(&self, row: u32) -> Result<Option<(Record, Spill)>> {
        let Some(page) = self.page_of(row)? else { return Ok(None) };
        let cell = self.file.read(page, |view| page::cell(view, row).map(Record::from_cell))?;
        Ok(Some(cell.ok_or_else(|| self.file.damaged(page, &format!("it lacks row {row}")))?))
    }

    /// The record of each of `rows`. Their pages are read in one round, and then retired.
    pub fn get_many(&self, rows: &[u32], extent: Extent) -> Result<Vec<Option<Record>>> {
        let absent = self.load(rows)?;
        let mut cells = rows.iter().map(|&row| self.cell(row)).collect::<Result<Vec<_>>>()?;
        let is_cut = |cell: &Option<(Record, Spill)>| {
            cell.as_ref().is_some_and(|(record, _)| record.missing(extent) > 0)
        };
        if cells.iter().any(is_cut) {
            let _spilled = self.spilled.read();
            for (cell, &row) in cells.iter_mut().zip(rows).filter(|(cell, _)| is_cut(cell)) {
                *cell = self.cell(row)?;
            }
            self.complete(cells.iter_mut().flatten(), extent)?;
        }
        self.file.retire(&absent);
        Ok(cells.into_iter().map(|cell| cell.map(|(record, _)| record)).collect())
    }

    /// Reads what the records lack of an extent.
    fn complete<'r>(
        &self,
        cells: impl Iterator<Item = &'r mut (Record, Spill)>,
        extent: Extent,
    ) -> Result<()> {
        let (mut records, mut wanted) = (Vec::new(), Vec::new());
        for (record, spill) in cells.filter(|(record, _)| record.missing(extent) > 0) {
            let pages = self.spilled_pages(record, spill)?;
            let pages = pages.into_iter().take(record.missing(extent).div_ceil(PAYLOAD));
            wanted.extend(pages.map(|page| (records.len(), page)));
            records.push(record);
        }
        for some in wanted.chunks(READ_TOGETHER) {
            let absent = load(&self.file, some.iter().map(|&(_, page)| page));
            for &(at, page) in some {
                let len = records[at].missing(Extent::Whole).min(PAYLOAD);
                records[at].bytes.extend_from_slice(&self.file.shared(page)?[..len]);
            }
            self.file.retire(&absent);
        }
        Ok(())
    }

    /// The pages that hold what a record's cell does not.
    fn spilled_pages(&self, record: &Record, spill: &Spill) -> Result<Vec<u32>> {
        if !spill.is_indirect {
            return Ok(spill.pages.clone());
        }
        let mut pages = Vec::new();
        for &list in &spill.pages {
            pages.extend(
                self.file.shared(list)?.as_chunks().0.iter().map(|&it| u32::from_le_bytes(it)),
            );
        }
        pages.truncate(record.missing(Extent::Whole).div_ceil(PAYLOAD));
        Ok(pages)
    }

    /// Those and the pages that list them.
    fn all_spilled(&self, (record, spill): (Record, Spill)) -> Result<Vec<u32>> {
        let mut pages = self.spilled_pages(&record, &spill)?;
        pages.extend(spill.pages.iter().filter(|_| spill.is_indirect));
        Ok(pages)
    }

    fn write_pages(&self, bytes: &[u8]) -> Result<Vec<u32>> {
        let write = |piece: &[u8]| {
            let (page, mut guard) = self.file.allocate()?;
            guard[..piece.len()].copy_from_slice(piece);
            drop(guard);
            self.file.retire(&[page]);
            Ok(page)
        };
        bytes.chunks(PAYLOAD).map(write).collect()
    }

    /// Stores or replaces a row's record, beside that of the row before it if there is room. One that `keeps_apart`
    /// does not go onto a page that other new records share.
    pub fn put(&self, row: u32, record: &Record, keeps_apart: bool) -> Result<()> {
        let pages = self.write_pages(&record.bytes[record.bytes_in_cell()..])?;
        let mut spill = Spill { pages, ..Spill::default() };
        if spill.pages.len() > MAX_LISTED {
            let pages = self.write_pages(bytemuck::cast_slice(&spill.pages))?;
            spill = Spill { pages, is_indirect: true };
        }
        let (cell, mut space) = (record.to_cell(&spill), self.space.lock());
        let (old_page, old) = (self.page_of(row)?, self.cell_at_rest(row)?);
        let before = if row > 0 { self.page_of(row - 1)? } else { None };
        let mut new_page = None;
        for page in [old_page, before, space.find(cell.len(), !keeps_apart)].into_iter().flatten() {
            if self.try_insert(&mut space, page, row, &cell)? {
                new_page = Some(page);
                break;
            }
        }
        let new_page = match new_page {
            Some(page) => page,
            None => {
                let (page, mut guard) = self.file.allocate()?;
                page::insert(&mut guard, row, &cell);
                let room = page::room(View::from(&*guard));
                drop(guard);
                let full = if keeps_apart { None } else { space.open(page, room) };
                self.file.retire(full.as_slice());
                page
            }
        };
        self.directory.set(RESERVED + row, new_page + 1)?;
        if let Some(page) = old_page.filter(|&page| page != new_page) {
            self.remove_cell(&mut space, page, row)?;
        }
        drop(space);
        old.map_or(Ok(()), |old| self.free_spilled(old))
    }

    /// Puts a cell on a page, in place of any that the row has there, if there is room.
    fn try_insert(&self, space: &mut Space, page: u32, row: u32, cell: &[u8]) -> Result<bool> {
        let (before, own) = self
            .file
            .read(page, |view| (page::room(view), page::cell(view, row).map_or(0, View::len)))?;
        if before + own < cell.len() {
            return Ok(false);
        }
        let mut guard = self.file.exclusive(page)?;
        page::remove(&mut guard, row);
        page::insert(&mut guard, row, cell);
        space.resize(page, before, page::room(View::from(&*guard)));
        Ok(true)
    }

    fn remove_cell(&self, space: &mut Space, page: u32, row: u32) -> Result<()> {
        let mut guard = self.file.exclusive(page)?;
        let before = page::room(View::from(&*guard));
        page::remove(&mut guard, row);
        if page::count(View::from(&*guard)) > 0 {
            space.resize(page, before, page::room(View::from(&*guard)));
            return Ok(());
        }
        drop(guard);
        space.forget(page, before);
        Ok(self.file.free(page)?)
    }

    fn free_spilled(&self, cell: (Record, Spill)) -> Result<()> {
        let pages = self.all_spilled(cell)?;
        if !pages.is_empty() {
            drop(self.spilled.write());
        }
        Ok(pages.into_iter().try_for_each(|page| self.file.free(page))?)
    }

    pub fn remove(&self, row: u32) -> Result<()> {
        let mut space = self.space.lock();
        let Some((page, old)) = self.page_of(row)?.zip(self.cell_at_rest(row)?) else {
            return Ok(());
        };
        self.directory.set(RESERVED + row, 0)?;
        self.remove_cell(&mut space, page, row)?;
        drop(space);
        self.free_spilled(old)
    }

    /// The rows that have a record.
    pub fn rows(&self) -> Result<RoaringBitmap> {
        let mut rows = RoaringBitmap::new();
        self.directory.for_each_page(|first, entries| {
            let used = (first..).zip(entries).filter(|(_, entry)| **entry != [0; 4]);
            rows.extend(used.filter_map(|(index, _)| index.checked_sub(RESERVED)));
        })?;
        Ok(rows)
    }

    /// Whether each page is free or has one use, and no page has a cell for any but these `rows`.
    pub fn is_sound(&self, rows: &RoaringBitmap) -> Result<bool> {
        let (mut of_cells, mut spilled, mut uses) = (RoaringBitmap::new(), RoaringBitmap::new(), 0);
        let mut cells = 0;
        for row in rows {
            let (Some(page), Some(cell)) = (self.page_of(row)?, self.cell(row)?) else {
                return Ok(false);
            };
            if of_cells.insert(page) {
                cells += self.file.read(page, page::count)? as u64;
            }
            let pages = self.all_spilled(cell)?;
            uses += pages.len() as u64;
            spilled.extend(pages);
        }
        uses += of_cells.len();
        let used = of_cells | spilled;
        Ok(cells == rows.len()
            && uses == used.len()
            && uses + self.file.free_page_count() == self.file.page_count()
            && used.iter().all(|page| !self.file.is_free(page)))
    }
}
