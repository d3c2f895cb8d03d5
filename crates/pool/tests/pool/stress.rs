use crate::{on_disk, scale};
use calico_pool::{IoEngine, Options, Pages, Pool, Snapshot, View};
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

const PAGES: u32 = 200;

/// Spreads the pages over many groups, so that punching has work.
fn page_of(slot: u32) -> u32 {
    slot * 173
}

/// Every word of a page is its slot and a counter. Gives the counter if that is so.
fn counter(view: View<'_>, slot: u32) -> Option<u32> {
    let word = view.u64(0);
    ((0..view.len()).step_by(8).all(|at| view.u64(at) == word) && word as u32 == slot)
        .then_some((word >> 32) as u32)
}

fn stamp(bytes: &mut [u8], slot: u32, count: u32) {
    bytes.chunks_mut(8).for_each(|word| {
        word.copy_from_slice(&(u64::from(count) << 32 | u64::from(slot)).to_le_bytes())
    });
}

#[test]
fn many_threads_on_a_tiny_pool_read_only_what_was_last_written() {
    for engine in [IoEngine::Uring, IoEngine::Threads] {
        let (directory, pool) = on_disk(Options::new().frames(48).io_engine(engine));
        let file = pool.create_file("f").unwrap();
        (0..PAGES).for_each(|slot| stamp(&mut file.create(page_of(slot)).unwrap(), slot, 0));
        let written: Vec<_> = (0..PAGES).map(|_| AtomicU32::new(0)).collect();
        let step = |rng: &mut fastrand::Rng| {
            let slot = if rng.bool() { rng.u32(0..4) } else { rng.u32(0..PAGES) };
            let (page, written) = (page_of(slot), &written[slot as usize]);
            let before = written.load(SeqCst);
            let bump = |bytes: &mut [u8]| {
                assert_eq!(counter(View::from(&*bytes), slot), Some(written.load(SeqCst)));
                stamp(bytes, slot, written.fetch_add(1, SeqCst) + 1);
            };
            match rng.u32(0..1000) {
                0 => pool.checkpoint().unwrap(),
                1..150 => {
                    let _operation = pool.operation();
                    bump(&mut file.exclusive(page).unwrap());
                }
                150..250 => {
                    let _operation = pool.operation();
                    if let Some(mut guard) = file.optimistic(page).unwrap().upgrade().unwrap() {
                        bump(&mut guard);
                    }
                }
                250..350 => file.load(&[page, page_of(rng.u32(0..PAGES)), page + 1]),
                350..500 => {
                    let guard = file.shared(page).unwrap();
                    assert_eq!(counter(View::from(&*guard), slot), Some(written.load(SeqCst)));
                }
                _ => {
                    let seen = file.read(page, |view| counter(view, slot)).unwrap().unwrap();
                    assert!((before..=written.load(SeqCst)).contains(&seen));
                }
            }
        };
        std::thread::scope(|scope| {
            for seed in 0..32 {
                let mut rng = fastrand::Rng::with_seed(seed);
                scope.spawn(move || (0..3000 * scale()).for_each(|_| step(&mut rng)));
            }
        });
        pool.checkpoint().unwrap();
        assert!(pool.stats().punches > 0);
        drop((file, pool));

        let file = Pool::open(directory.path(), Options::new()).unwrap().file("f").unwrap();
        for (slot, written) in (0..).zip(&written) {
            assert_eq!(
                file.read(page_of(slot), |view| counter(view, slot)).unwrap(),
                Some(written.load(SeqCst))
            );
        }
    }
}
