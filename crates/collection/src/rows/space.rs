//! Which pages of records have room. It is kept in memory only, so after reopening a page's room is found again at
//! the next change to it.

use roaring::RoaringBitmap;
use std::collections::VecDeque;

/// Pages with a hole are told apart by their room, in steps of this.
const STEP: usize = 256;
/// The newest pages, which take any record that fits.
const OPEN_PAGES: usize = 4;

#[derive(Default)]
pub(super) struct Space {
    /// Each with its room. The newest is last.
    open: VecDeque<(u32, usize)>,
    /// The pages that a record has left, by their room.
    holes: [RoaringBitmap; 4096 / STEP],
}

impl Space {
    /// A page with room for `len` bytes. Without `any`, only one that a record has left.
    pub fn find(&self, len: usize, any: bool) -> Option<u32> {
        let open = self.open.iter().find(|&&(_, room)| any && room >= len).map(|&(page, _)| page);
        open.or_else(|| self.holes.iter().skip(len.div_ceil(STEP)).find_map(RoaringBitmap::min))
    }

    /// Notes a new page. Gives the one that takes no more records in its place.
    pub fn open(&mut self, page: u32, room: usize) -> Option<u32> {
        self.open.push_back((page, room));
        (self.open.len() > OPEN_PAGES)
            .then(|| self.open.pop_front())
            .flatten()
            .map(|(page, _)| page)
    }

    /// Notes that a page's room has changed.
    pub fn resize(&mut self, page: u32, before: usize, after: usize) {
        if let Some((_, room)) = self.open.iter_mut().find(|(other, _)| *other == page) {
            *room = after;
        } else if (self.holes[before / STEP].remove(page) || after > before) && after >= STEP {
            self.holes[after / STEP].insert(page);
        }
    }

    /// Notes that a page which had this `room` was freed.
    pub fn forget(&mut self, page: u32, room: usize) {
        self.open.retain(|&(other, _)| other != page);
        self.holes[room / STEP].remove(page);
    }
}
