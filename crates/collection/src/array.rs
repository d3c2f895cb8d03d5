//! An array of small numbers on pages. What was never set is 0, and takes no room past the last that was.

use calico_pool::{File, Pages, Result, View};
use parking_lot::Mutex;

/// The bytes of a page that hold data.
pub(crate) const PAYLOAD: usize = 4088;

/// Each number has `WIDTH` bytes, which is 2 or 4.
pub(crate) struct Array<const WIDTH: usize> {
    pub file: File,
    growing: Mutex<()>,
}

impl<const WIDTH: usize> Array<WIDTH> {
    pub const PER_PAGE: u32 = (PAYLOAD / WIDTH) as u32;

    pub fn new(file: File) -> Self {
        Self { file, growing: Mutex::new(()) }
    }

    pub fn page_count(&self) -> u64 {
        self.file.page_count()
    }

    #[inline]
    fn has_page(&self, page: u32) -> bool {
        u64::from(page) < self.page_count()
    }

    #[inline]
    fn at(page: View<'_>, position: u32) -> u32 {
        let offset = position as usize * WIDTH;
        if WIDTH == 2 { page.u16(offset).into() } else { page.u32(offset) }
    }

    #[inline]
    pub fn get(&self, index: u32) -> Result<u32> {
        let page = index / Self::PER_PAGE;
        if !self.has_page(page) {
            return Ok(0);
        }
        self.file.read(page, |page| Self::at(page, index % Self::PER_PAGE))
    }

    /// The numbers at `indexes`, whose pages are read together.
    pub fn get_many(&self, indexes: impl Iterator<Item = u32> + Clone) -> Result<Vec<u32>> {
        let pages = indexes.clone().map(|index| index / Self::PER_PAGE);
        load(&self.file, pages.filter(|&page| self.has_page(page)));
        indexes.map(|index| self.get(index)).collect()
    }

    /// Fills `out` with the numbers at `indexes`, which ascend.
    #[inline]
    pub fn gather(&self, indexes: &[u32], out: &mut [u32]) -> Result<()> {
        let mut done = 0;
        while let Some(first) = indexes.get(done) {
            let (page, start) = (first / Self::PER_PAGE, first - first % Self::PER_PAGE);
            let mut copy = |view: View<'_>| {
                let positions = indexes[done..].iter().map(|index| index.wrapping_sub(start));
                let positions = positions.take_while(|&position| position < Self::PER_PAGE);
                positions.zip(&mut out[done..]).map(|(at, out)| *out = Self::at(view, at)).count()
            };
            done += if self.has_page(page) {
                self.file.read(page, copy)?
            } else {
                copy((&[][..]).into())
            };
        }
        Ok(())
    }

    pub fn set(&self, index: u32, value: u32) -> Result<()> {
        if self.get(index)? == value {
            return Ok(());
        }
        self.update(index, |_| value).map(drop)
    }

    /// Gives the number as it was.
    pub fn update(&self, index: u32, change: impl FnOnce(u32) -> u32) -> Result<u32> {
        let (page, position) = (index / Self::PER_PAGE, index % Self::PER_PAGE);
        if !self.has_page(page) {
            let _growing = self.growing.lock();
            for new in self.page_count() as u32..=page {
                drop(self.file.create(new)?);
            }
        }
        let mut bytes = self.file.exclusive(page)?;
        let old = Self::at(View::from(&*bytes), position);
        bytes[position as usize * WIDTH..][..WIDTH]
            .copy_from_slice(&change(old).to_le_bytes()[..WIDTH]);
        Ok(old)
    }

    /// Calls `visit` with a copy of each page, and the index of its first number.
    pub fn for_each_page(&self, mut visit: impl FnMut(u32, &[[u8; WIDTH]])) -> Result<()> {
        const READ_AHEAD: u32 = 32;
        let (pages, mut bytes) = (self.page_count() as u32, [0; PAYLOAD]);
        for page in 0..pages {
            if page.is_multiple_of(READ_AHEAD) {
                load(&self.file, page..pages.min(page + READ_AHEAD));
            }
            self.file.read(page, |view| view.copy_to(0, &mut bytes))?;
            visit(page * Self::PER_PAGE, bytes.as_chunks().0);
        }
        Ok(())
    }
}

/// Starts reading those of `pages` that are not resident, in one round, and gives them.
pub(crate) fn load(file: &File, pages: impl Iterator<Item = u32>) -> Vec<u32> {
    let mut absent: Vec<_> = pages.filter(|&page| file.try_optimistic(page).is_none()).collect();
    if !absent.is_empty() {
        absent.sort_unstable();
        absent.dedup();
        file.load(&absent);
    }
    absent
}
