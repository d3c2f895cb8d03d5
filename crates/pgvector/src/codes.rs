//! The cache of codes: a ring that forgets its oldest pages, and hints of where each page lies in it.
//!
//! ```text
//! the cache: cursor, on a line of its own | hints | ring
//! a page:    an entry for every second item, from the start of a line
//! an entry:  stamp: u32 | deadline: u32 | code
//! ```
//!
//! pgvector puts a tuple of neighbours after each element, hence every second item. The stamp is a
//! hash of the index and the item. Writers go upwards, so they destroy a stamp before its code, and
//! readers check it last. Only a writer that stalls for a whole lap can spoil a code unnoticed, and
//! that costs no more than a wrong estimate.

use crate::hints::{Hints, Place, mix, view};
use calico_pool::View;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64, fence};

/// The words of a cache line, and of an entry's header.
pub const LINE: usize = 16;
const HEADER: usize = 2;

/// An index as the cache knows it.
#[derive(Clone, Copy)]
pub struct Index {
    pub key: u64,
    pub code_size: usize,
}

impl Index {
    fn words(&self) -> usize {
        HEADER + self.code_size / 4
    }

    #[inline]
    fn stamp(&self, block: u32, item: u16) -> u32 {
        mix(self.key ^ (u64::from(block) << 16 | u64::from(item))) as u32 | 1
    }
}

fn position(item: u16) -> usize {
    usize::from(item.wrapping_sub(1) / 2)
}

pub struct Codes<'a> {
    /// The line after the newest page.
    cursor: &'a AtomicU64,
    hints: Hints<'a>,
    ring: &'a [AtomicU32],
}

impl<'a> Codes<'a> {
    /// `words` start as zeros.
    pub fn new(cursor: &'a AtomicU64, words: &'a [AtomicU32]) -> Self {
        // A page's codes take about 200 words, so there is an entry or two to spare for each.
        let (places, ring) = words.split_at(2 * (words.len() / 256).next_power_of_two());
        let places: &[Place] = places.as_chunks().0;
        Self { cursor, hints: Hints::new(places, (ring.len() / LINE) as u32), ring }
    }

    /// Replaces the codes of a page. `last` is its highest item.
    pub fn store(
        &self,
        index: Index,
        (block, last): (u32, u16),
        deadline: u32,
        codes: impl Iterator<Item = (u16, impl AsRef<[u8]>)>,
    ) {
        let (words, all) = (index.words(), self.ring.len() / LINE);
        let lines = ((position(last) + 1) * words).div_ceil(LINE);
        if lines > all / 2 {
            return;
        }
        // A page that does not fit starts the next lap, whose first stamps must be overwritten too.
        let place = |cursor: u64| if cursor as usize + lines <= all { cursor as usize } else { 0 };
        let moved =
            self.cursor.fetch_update(Relaxed, Relaxed, |at| Some((place(at) + lines) as u64));
        let first = moved.map_or(0, place);
        let page = &self.ring[first * LINE..][..lines * LINE];
        page.iter().for_each(|word| word.store(0, Release));
        for (item, code) in codes {
            let entry = &page[position(item) * words..][..words];
            for (word, bytes) in entry[HEADER..].iter().zip(code.as_ref().as_chunks().0) {
                word.store(u32::from_ne_bytes(*bytes), Relaxed);
            }
            entry[1].store(deadline, Relaxed);
            entry[0].store(index.stamp(block, item), Release);
        }
        self.hints.set(index.key, block, first as u32 + 1);
    }

    /// Where an item's entry is, if it has one.
    #[inline]
    fn entry(&self, index: Index, (block, item): (u32, u16)) -> Option<&[AtomicU32]> {
        let first = self.hints.get(index.key, block).checked_sub(1)? as usize;
        self.ring.get(first * LINE + position(item) * index.words()..)?.get(..index.words())
    }

    /// Measures the codes of a group of items, and gives NaN for those that have none at `now`.
    pub fn measure(
        &self,
        index: Index,
        items: impl Iterator<Item = (u32, u16)> + Clone,
        now: u32,
        out: &mut [f32],
        measure: impl Fn(View<'_>) -> f32,
    ) {
        items.clone().for_each(|(block, _)| self.hints.prefetch(index.key, block));
        items.clone().filter_map(|item| self.entry(index, item)).for_each(|it| view(it).prefetch());
        for (out, (block, item)) in out.iter_mut().zip(items) {
            let stamp = index.stamp(block, item);
            let is_current = |entry: &[AtomicU32]| {
                entry[0].load(Acquire) == stamp && entry[1].load(Relaxed) > now
            };
            *out = match self.entry(index, (block, item)).filter(|entry| is_current(entry)) {
                Some(entry) => {
                    let distance = measure(view(&entry[HEADER..]));
                    fence(Acquire);
                    if is_current(entry) { distance } else { f32::NAN }
                }
                None => f32::NAN,
            };
        }
    }

    pub fn forget(&self, index: Index, (block, item): (u32, u16)) {
        if let Some(entry) = self.entry(index, (block, item)) {
            let _ = entry[0].compare_exchange(index.stamp(block, item), 0, Relaxed, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const INDEX: Index = Index { key: 0x1234_5678_9abc_def0, code_size: 24 };

    fn with_cache(test: impl FnOnce(&Codes<'_>)) {
        let words: Vec<_> = (0..4096).map(|_| AtomicU32::new(0)).collect();
        test(&Codes::new(&AtomicU64::new(0), &words));
    }

    /// Items 1, 3 and 6, each of whose bytes is the sum of its block and its number.
    fn store(cache: &Codes<'_>, block: u32) {
        let codes = [1, 3, 6].map(|item| (item, vec![block as u8 + item as u8; 24]));
        cache.store(INDEX, (block, 6), 10, codes.into_iter());
    }

    fn read(cache: &Codes<'_>, index: Index, item: (u32, u16), now: u32) -> Option<u8> {
        let mut out = [0.0];
        cache.measure(index, [item].into_iter(), now, &mut out, |code| code.u8(23).into());
        Some(out[0] as u8).filter(|_| !out[0].is_nan())
    }

    #[test]
    fn a_code_is_found_only_by_its_own_item_and_in_time() {
        with_cache(|cache| {
            (20..23).for_each(|block| store(cache, block));
            let found = (0..12).map(|item| read(cache, INDEX, (20, item), 9).unwrap_or(0));
            assert!(found.eq([0, 21, 0, 23, 0, 0, 26, 0, 0, 0, 0, 0]));
            assert_eq!(read(cache, INDEX, (20, 1), 10), None);
            assert_eq!(read(cache, Index { key: INDEX.key ^ 1 << 20, ..INDEX }, (20, 1), 9), None);
            cache.forget(INDEX, (20, 1));
            assert_eq!([20, 21].map(|block| read(cache, INDEX, (block, 1), 9)), [None, Some(22)]);
        });
    }

    #[test]
    fn every_code_that_outlasts_a_lap_is_whole() {
        with_cache(|cache| {
            let (index, mut kept) = (Index { code_size: 776, ..INDEX }, 0);
            for newest in 0..100 {
                cache.store(index, (newest, 1), 10, [(1, vec![newest as u8; 776])].into_iter());
                for block in 0..=newest {
                    let mut out = [0.0];
                    cache.measure(index, [(block, 1)].into_iter(), 0, &mut out, |code| {
                        f32::from((0..776).all(|at| code.u8(at) == block as u8))
                    });
                    assert!(out[0] != 0.0, "{block} after {newest}");
                    kept += u32::from(out[0] == 1.0);
                }
            }
            assert!(kept > 1500);
        });
    }

    #[test]
    fn a_code_that_is_overwritten_while_it_is_read_is_not_used() {
        with_cache(|cache| {
            store(cache, 1);
            let mut out = [0.0];
            cache.measure(INDEX, [(1, 3)].into_iter(), 0, &mut out, |_| {
                (0..200).for_each(|_| store(cache, 2));
                1.0
            });
            assert!(out[0].is_nan());
            assert_eq!([1, 2].map(|block| read(cache, INDEX, (block, 3), 0)), [None, Some(5)]);
        });
    }
}
