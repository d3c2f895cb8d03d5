//! Giving back the memory of translation entries that are all evicted.
//!
//! A group is the entries in one OS page. The hole-punching array has a counter for each group.
//!
//! 1. An entry is counted before it is first written, and until after it is zero again. So a group
//!    that counts nothing holds only zeros, and punching it erases no latch.
//! 2. Nothing is counted in a group while it is being punched.
//! 3. A group that empties is queued, and punched a round later if it is still empty. One that
//!    keeps emptying and refilling costs no system call, and neighbours go in one call.

use super::array::Position;
use super::group::{BACKED, COUNT, Group, PUNCHING, QUEUED};
use super::index::Index;
use crate::id::PageId;
use crate::sync::{Mutex, yield_now};
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};

/// The evictions from one round of punching to the next.
const ROUND: usize = if cfg!(shuttle) { 1 } else { 256 };

impl<'a> Position<'a> {
    fn group_number(self) -> usize {
        self.index / self.chunk.arena.group_entries
    }

    fn group(self) -> &'a Group {
        &self.chunk.groups[self.group_number()]
    }

    /// Counts the entry in its group. Call this before writing to it.
    pub fn count(self) {
        let next = |word| (word & PUNCHING == 0).then_some((word + 1) | BACKED);
        loop {
            match self.group().0.fetch_update(AcqRel, Acquire, next) {
                Ok(word) if word & BACKED != 0 => return,
                Ok(_) => break,
                Err(_) => yield_now(),
            }
        }
        self.chunk.arena.backed_groups.fetch_add(1, Relaxed);
    }
}

/// The groups that wait to be punched, each named by one of its pages.
#[derive(Default)]
pub(crate) struct Puncher {
    queues: Mutex<Queues>,
    evictions: AtomicUsize,
    pub calls: AtomicU64,
}

#[derive(Default)]
struct Queues {
    young: Vec<PageId>,
    old: Vec<PageId>,
}

impl Puncher {
    /// Undoes [`Position::count`] once the entry of page `id` is zero again.
    pub fn uncount(&self, position: Position<'_>, id: PageId) {
        let next = |word| Some((word - 1) | if word & COUNT == 1 { QUEUED } else { 0 });
        let before = position.group().0.fetch_update(AcqRel, Acquire, next);
        if before.is_ok_and(|word| word & (COUNT | QUEUED) == 1) {
            self.queues.lock().young.push(id);
        }
    }

    /// Notes that `pages` were evicted, and runs a round when one is due.
    pub fn after_evicting(&self, pages: usize, index: &Index) {
        if self.evictions.fetch_add(pages, Relaxed) + pages >= ROUND {
            self.evictions.store(0, Relaxed);
            self.round(index);
        }
    }

    /// Punches every empty group now.
    pub fn drain(&self, index: &Index) {
        self.round(index);
        self.round(index);
    }

    fn round(&self, index: &Index) {
        let mut due = {
            let mut queues = self.queues.lock();
            let young = std::mem::take(&mut queues.young);
            std::mem::replace(&mut queues.old, young)
        };
        due.sort_unstable();
        for ids in due.chunk_by(|a, b| a.file == b.file) {
            index.with(ids[0].file, |file| {
                let queued = ids.iter().filter_map(|id| file.array.position(id.page));
                self.punch(&queued.filter(|at| at.group().dequeue()).collect::<Vec<_>>());
            });
        }
    }

    fn punch(&self, locked: &[Position<'_>]) {
        let adjacent = |a: &Position<'_>, b: &Position<'_>| {
            std::ptr::eq(a.chunk, b.chunk) && a.group_number() + 1 == b.group_number()
        };
        for run in locked.chunk_by(adjacent) {
            let (chunk, first) = (run[0].chunk, run[0].group_number());
            let punched = chunk.punch(first..first + run.len());
            self.calls.fetch_add(1, Relaxed);
            if punched {
                chunk.arena.backed_groups.fetch_sub(run.len(), Relaxed);
            }
            for position in run {
                position.group().0.store(if punched { 0 } else { BACKED }, Release);
            }
        }
    }
}

#[cfg(all(test, not(shuttle)))]
mod tests {
    use super::super::{Arena, array::Array};
    use super::*;
    use crate::entry::Word;
    use crate::id::FileId;

    #[test]
    fn a_group_is_one_os_page_of_any_size() {
        for os_page in [4 << 10, 16 << 10, 64 << 10] {
            if os_page < crate::memory::os_page_size() {
                continue;
            }
            let (arena, array, puncher) =
                (Arena::with_os_page(os_page), Array::new(), Puncher::default());
            let per_group = os_page as u32 / 8;
            let pages = [100, per_group - 1, per_group];
            let positions = pages.map(|page| array.reserve(page, &arena).unwrap().1.unwrap());
            for position in positions {
                position.count();
                assert!(position.entry().try_install(Word::arriving(1, 0, false)));
            }
            assert_eq!(arena.backed_bytes(), 2 * os_page);

            for (page, position) in pages.into_iter().zip(positions).take(2) {
                assert!(!positions[0].group().dequeue(), "the group is still in use");
                position.entry().release_evicted();
                puncher.uncount(position, PageId { file: FileId(1), page });
            }
            assert!(positions[0].group().dequeue());
            puncher.punch(&positions[..1]);
            assert_eq!(arena.backed_bytes(), os_page);
            assert!(!positions[2].entry().load().is_evicted(), "the next group is untouched");
        }
    }
}
