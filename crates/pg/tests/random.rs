//! Seeded runs of the table against a map, and of the page reader on noise.
#![cfg(test)]
#![allow(dead_code, unsafe_code)]

#[path = "../src/arena.rs"]
mod arena;
#[path = "../src/arrays.rs"]
mod arrays;
#[path = "../src/directory.rs"]
mod directory;
#[path = "../src/page.rs"]
mod page;
#[path = "../src/path_cache.rs"]
mod path_cache;
#[path = "../src/table.rs"]
mod table;
#[path = "../../pool/src/view/unlatched.rs"]
mod view;
use std::sync::atomic as sync;

use std::collections::HashMap;
use sync::{AtomicU64, Ordering::Relaxed};
use table::Tag;

#[test]
fn the_table_agrees_with_a_map_while_slots_and_memory_run_out() {
    let config = arena::Config { slots: 40, os_page: 4096, budget: 60 * 4096 };
    let memory: Vec<_> = (0..(config.size() + 4096) / 8).map(|_| AtomicU64::new(0)).collect();
    let start = memory.as_ptr().cast::<u8>().map_addr(|address| address.next_multiple_of(4096));
    // SAFETY: the memory is zeros, large enough, and outlives the tables.
    let processes = [(); 2].map(|()| unsafe { config.table(start) });
    let sweep = || {
        processes[0].arrays.sweep(|run| {
            assert!(run.iter().all(|entry| entry.load(Relaxed) == 0));
            true
        })
    };
    let (mut rng, mut map, mut refused) = (fastrand::Rng::with_seed(1), HashMap::new(), 0);
    for step in 0..300_000 {
        let block = rng.choice([0, 1023, 1024, 131_071, 131_072, u32::MAX - 1]).unwrap();
        let key = ([1, rng.u32(..2), rng.u32(..8), rng.u32(..2)], block);
        let (tag, table) = (Tag { file: key.0, block }, &processes[rng.usize(..2)]);
        assert_eq!(table.lookup(tag), map.get(&key).copied());
        if map.contains_key(&key) || rng.u8(..3) > 0 {
            assert_eq!(table.remove(tag), map.remove(&key).is_some());
        } else if table.insert(tag, step) {
            map.insert(key, step);
        } else {
            refused += 1;
        }
        if step % 20 == 0 {
            sweep();
            assert!(table.arrays.totals.backed.load(Relaxed) <= 60);
            assert_eq!(table.directory.entries().sum::<u64>(), map.len() as u64);
        }
    }
    assert!(refused > 100 && map.len() > 10);
    assert!(map.into_keys().all(|(file, block)| processes[1].remove(Tag { file, block })));
    while sweep() {}
    assert_eq!(processes[0].arrays.totals.backed.load(Relaxed), 0);
}

#[test]
fn an_item_lies_within_its_page_whatever_the_bytes() {
    let (mut rng, mut bytes, mut found) = (fastrand::Rng::with_seed(1), [0; 8192], 0);
    for _ in 0..2000 {
        rng.fill(&mut bytes);
        bytes[13] >>= rng.u8(..8);
        for number in (0..2100).chain([u16::MAX]) {
            if let Some(item) = page::item(bytes[..].into(), number) {
                let offset = item.as_ptr().addr() - bytes.as_ptr().addr();
                assert!(offset >= 24 + 4 * usize::from(number) && offset + item.len() <= 8192);
                assert!(number > 0 && offset.is_multiple_of(8));
                found += 1;
            }
        }
    }
    assert!(found > 100);
}
