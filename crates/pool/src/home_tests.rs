//! Homes, seen through a whole pool.
#![cfg(test)]

use crate::translation::{HOME_PAGES, LEAST_PAGES_FOR_HOMES};
use crate::{File, Options, Pages, Pool, Priority};

const PAGES: u32 = LEAST_PAGES_FOR_HOMES as u32 + 4 * HOME_PAGES;

fn fill(file: &File, pages: impl IntoIterator<Item = u32>) {
    for page in pages {
        file.create(page).unwrap()[..4].copy_from_slice(&page.to_le_bytes());
    }
}

/// How many resident pages have a right guess, and how many a wrong one.
fn guesses(file: &File) -> (u32, u32) {
    let guess = |page| {
        let (entry, home) = file.path().file.array.entry_and_home(page)?;
        let word = Some(entry.load()).filter(|word| !word.is_evicted())?;
        Some(home?.frame(page)? == word.frame())
    };
    let count = |right| (0..PAGES).filter(|&page| guess(page) == Some(right)).count() as u32;
    (count(true), count(false))
}

#[test]
fn pages_that_arrive_in_any_order_find_their_homes_and_cost_no_frame() {
    let folder = tempfile::tempdir().unwrap();
    let frames = PAGES + PAGES / 4;
    let pool = Pool::open(folder.path(), Options::new().frames(frames as usize)).unwrap();
    let (file, mut order) = (pool.create_file("a").unwrap(), Vec::from_iter(0..PAGES));
    fastrand::Rng::with_seed(1).shuffle(&mut order);
    let (early, late) = order.split_at(PAGES as usize / 9);
    fill(&file, early.iter().copied());
    assert_eq!(guesses(&file), (0, 0), "a few pages must not touch memory for all");
    fill(&file, late.iter().copied());
    assert!(guesses(&file).0 >= PAGES * 6 / 7, "{:?}", guesses(&file));

    fill(&pool.create_file("b").unwrap(), 0..frames - PAGES);
    let stats = pool.stats();
    assert_eq!((stats.resident, stats.evictions), (frames as usize, 0));
    for page in 0..PAGES {
        assert_eq!(file.read(page, |bytes| bytes.u32(0)).unwrap(), page);
    }
}

#[test]
fn homes_end_once_their_pages_move() {
    let folder = tempfile::tempdir().unwrap();
    let pool = Pool::open(folder.path(), Options::new().frames(PAGES as usize + 4096)).unwrap();
    let file = pool.create_file("a").unwrap();
    file.set_priority(Priority::High);
    fill(&file, 0..PAGES);
    let other = pool.create_file("b").unwrap();
    fill(&other, 0..4096);
    fill(&file, 0..PAGES);
    assert_eq!(guesses(&file), (4 * HOME_PAGES, 0), "the pool is full, and nothing has moved");
    file.set_priority(Priority::Normal);
    fill(&other, 0..3 * PAGES);
    fill(&file, 0..PAGES);
    assert_eq!(guesses(&file), (0, 0));
}
