//! The real latch, fault, eviction, punching and checkpoint code under shuttle's scheduler.
//!
//! Shuttle explores interleavings under sequential consistency. `tests/sequence_lock.rs` covers the
//! weaker orderings. `CALICO_SCALE=100` makes a long run.

use crate::storage::SimDisk;
use crate::{Error, File, IoEngine, Options, Pages, Pool, Result, Snapshot, View};
use shuttle::scheduler::{PctScheduler, RandomScheduler};
use shuttle::thread::{spawn, yield_now};
use shuttle::{Config, MaxSteps, Runner};
use std::sync::Arc;

fn explore(runs: usize, scenario: fn()) {
    let runs = runs * std::env::var("CALICO_SCALE").map_or(1, |scale| scale.parse().unwrap());
    let config = || {
        let mut config = Config::new();
        config.stack_size = 256 << 10;
        config.silence_warnings = true;
        config.max_steps = MaxSteps::FailAfter(2_000_000);
        config
    };
    Runner::new(RandomScheduler::new_from_seed(1, runs), config()).run(scenario);
    Runner::new(PctScheduler::new_from_seed(2, 4, runs), config()).run(scenario);
}

fn open(disk: &SimDisk, frames: usize) -> Pool {
    Pool::with_storage(
        Arc::new(disk.clone()),
        Options::new().frames(frames).io_engine(IoEngine::Inline),
    )
    .unwrap()
}

/// Each page holds its own number and a counter, twice.
fn setup(frames: usize, pages: u32) -> (SimDisk, Pool, File) {
    let disk = SimDisk::new();
    let pool = open(&disk, frames);
    let file = pool.create_file("f").unwrap();
    for _ in 0..pages {
        let (page, mut bytes) = file.allocate().unwrap();
        (bytes[0], bytes[100]) = (page as u8, page as u8);
    }
    (disk, pool, file)
}

/// With more threads than frames a fault may find every frame pinned.
fn retry<T>(mut attempt: impl FnMut() -> Result<T>) -> T {
    loop {
        match attempt() {
            Err(Error::Exhausted { .. }) => yield_now(),
            other => return other.unwrap(),
        }
    }
}

fn bump(bytes: &mut [u8]) {
    let count = bytes[1] + 1;
    bytes[1] = count;
    yield_now();
    bytes[101] = count;
}

fn halves(view: View<'_>) -> [[u8; 2]; 2] {
    let first = view.array(0);
    yield_now();
    [first, view.array(100)]
}

fn count(file: &File, page: u32) -> u8 {
    let [first, second] = retry(|| file.read(page, halves));
    assert_eq!(first, second, "a torn read was validated");
    assert_eq!(first[0], page as u8, "another page's bytes were validated");
    first[1]
}

fn together(file: &File, jobs: &[fn(&File)]) {
    let start = |&job: &fn(&File)| {
        let file = file.clone();
        spawn(move || job(&file))
    };
    let threads: Vec<_> = jobs.iter().map(start).collect();
    threads.into_iter().for_each(|thread| thread.join().unwrap());
}

#[test]
fn readers_never_validate_a_writer_at_work() {
    explore(300, || {
        let (_, _, file) = setup(2, 1);
        together(
            &file,
            &[
                |file| bump(&mut file.exclusive(0).unwrap()),
                |file| loop {
                    if let Some(mut bytes) = file.optimistic(0).unwrap().upgrade().unwrap() {
                        break bump(&mut bytes);
                    }
                },
                |file| assert!(count(file, 0) <= 2),
                |file| {
                    let [first, second] = halves(View::from(&*file.shared(0).unwrap()));
                    assert_eq!(first, second);
                },
            ],
        );
        assert_eq!(count(&file, 0), 2);
    });
}

#[test]
fn a_page_that_returns_to_its_frame_fails_old_readers() {
    explore(500, || {
        let (_, _, file) = setup(1, 2);
        let alternate: fn(&File) =
            |file| (0..4).for_each(|turn| assert_eq!(count(file, turn % 2), 0));
        let slow: fn(&File) = |file| {
            let snapshot = retry(|| file.optimistic(0));
            (0..20).for_each(|_| yield_now());
            let seen = snapshot.view().u8(0);
            (0..20).for_each(|_| yield_now());
            assert!(!snapshot.validate() || seen == 0);
        };
        together(&file, &[alternate, alternate, slow]);
    });
}

#[test]
fn faults_evictions_and_punches_lose_no_update() {
    explore(1500, || {
        let (_, _, file) = setup(2, 6);
        fn visit(file: &File, pages: [u32; 4]) {
            pages.into_iter().for_each(|page| bump(&mut retry(|| file.exclusive(page))));
        }
        together(
            &file,
            &[
                |file| visit(file, [0, 2, 4, 1]),
                |file| visit(file, [1, 4, 0, 2]),
                |file| visit(file, [2, 0, 1, 4]),
            ],
        );
        assert_eq!([0, 1, 2, 4].map(|page| count(&file, page)), [3; 4]);
    });
}

#[test]
fn a_fault_under_a_latch_does_not_wait_for_its_victim() {
    explore(300, || {
        let (_, _, file) = setup(2, 4);
        fn pair(file: &File, first: u32) {
            let _held = retry(|| file.exclusive(first));
            assert!(matches!(file.exclusive(first + 1), Ok(_) | Err(Error::Exhausted { .. })));
        }
        together(&file, &[|file| pair(file, 0), |file| pair(file, 2)]);
    });
}

#[test]
fn anyone_can_finish_a_prefetch() {
    explore(500, || {
        let (_, _, file) = setup(4, 8);
        together(
            &file,
            &[
                |file| (0..3).for_each(|page| file.load(&[page])),
                |file| {
                    file.load(&[1]);
                    bump(&mut retry(|| file.exclusive(0)));
                },
                |file| assert_eq!(count(file, 1) + count(file, 2), 0),
            ],
        );
        assert_eq!(count(&file, 0), 1);
    });
}

#[test]
fn spilled_sharers_keep_a_writer_out() {
    explore(200, || {
        let (_, _, file) = setup(2, 1);
        let share: fn(&File) = |file| {
            let mut guards: Vec<_> = (0..20).map(|_| file.shared(0).unwrap()).collect();
            let before = guards[0][1];
            guards.drain(..19);
            assert_eq!(halves(View::from(&*guards[0])), [[0, before]; 2]);
        };
        together(&file, &[share, share, share, |file| bump(&mut file.exclusive(0).unwrap())]);
    });
}

#[test]
fn a_checkpoint_holds_whole_operations() {
    explore(700, || {
        let (disk, pool, file) = setup(3, 4);
        pool.checkpoint().unwrap();
        let writers = [[0, 1], [2, 3]].map(|pages| {
            let (pool, file) = (pool.clone(), file.clone());
            spawn(move || {
                for _ in 0..3 {
                    let _operation = pool.operation();
                    pages.into_iter().for_each(|page| bump(&mut retry(|| file.exclusive(page))));
                }
            })
        });
        let crashes = [1, 2].map(|seed| {
            pool.checkpoint().unwrap();
            yield_now();
            disk.after_power_cut(seed)
        });
        writers.into_iter().for_each(|writer| writer.join().unwrap());
        assert_eq!([0, 1, 2, 3].map(|page| count(&file, page)), [3; 4]);
        for disk in crashes.iter().chain([&disk.after_power_cut(3)]) {
            let file = open(disk, 4).file("f").unwrap();
            assert_eq!((count(&file, 0), count(&file, 2)), (count(&file, 1), count(&file, 3)));
        }
    });
}

#[test]
fn a_change_outside_an_operation_is_whole_in_the_next_checkpoint() {
    explore(1500, || {
        let (disk, pool, file) = setup(3, 1);
        pool.checkpoint().unwrap();
        let writer = spawn(move || (0..2).for_each(|_| bump(&mut retry(|| file.exclusive(0)))));
        pool.checkpoint().unwrap();
        writer.join().unwrap();
        pool.checkpoint().unwrap();
        assert_eq!(count(&open(&disk.after_power_cut(1), 4).file("f").unwrap(), 0), 2);
    });
}

#[test]
fn dropping_a_file_under_its_readers_frees_every_frame() {
    explore(500, || {
        let (_, pool, file) = setup(2, 3);
        let reader = spawn(move || {
            for page in 0..3 {
                match file.read(page, |view| view.u8(0)) {
                    Ok(found) => assert_eq!(found, page as u8),
                    Err(error) => assert!(
                        matches!(error, Error::NoSuchFile(_) | Error::Exhausted { .. }),
                        "{error}"
                    ),
                }
            }
        });
        pool.drop_file("f").unwrap();
        reader.join().unwrap();
        let other = pool.create_file("g").unwrap();
        let _both = (other.allocate().unwrap(), other.allocate().unwrap());
    });
}
