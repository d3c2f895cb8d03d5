use crate::{number, numbered, on_disk, simulated};
use calico_pool::storage::{Access, Storage, Temporary};
use calico_pool::{Error, Options, PageId, Pages, Pool};

#[test]
fn freed_pages_come_back_lowest_first_and_zeroed() {
    let file = numbered(&simulated(4).1, "f", 20);
    for page in [19, 3] {
        file.free(page).unwrap();
    }
    assert!(matches!(file.free(3), Err(Error::Invalid(_))));
    assert!(matches!(file.free(20), Err(Error::NoSuchPage { page: 20, .. })));
    for expected in [3, 19, 20] {
        let (page, bytes) = file.allocate().unwrap();
        assert!(page == expected && bytes.iter().all(|&byte| byte == 0));
    }
}

#[test]
fn the_last_page_number_works_and_holes_are_errors() {
    let (directory, pool) = on_disk(Options::new().frames(4));
    let file = pool.create_file("sparse").unwrap();
    file.create(u32::MAX).unwrap()[0] = 42;
    assert!(matches!(file.allocate(), Err(Error::Invalid(_))));
    pool.checkpoint().unwrap();
    drop((file, pool));

    let file = Pool::open(directory.path(), Options::new()).unwrap().file("sparse").unwrap();
    assert_eq!((file.page_count(), number(&file, u32::MAX).unwrap()), (1 << 32, 42));
    for hole in [0, u32::MAX - 1] {
        assert!(
            matches!(number(&file, hole), Err(Error::DamagedPage { page, .. }) if page == hole)
        );
    }
}

#[test]
fn a_hundred_thousand_files_share_one_pool() {
    let (directory, pool) = on_disk(Options::new().frames(1024));
    for n in 0..100_000u32 {
        pool.create_file(&n.to_string()).unwrap().allocate().unwrap().1[..4]
            .copy_from_slice(&n.to_le_bytes());
    }
    pool.checkpoint().unwrap();
    assert!(pool.stats().translation_bytes <= 100_000 * 64);
    drop(pool);

    let pool = Pool::open(directory.path(), Options::new().frames(1024)).unwrap();
    assert_eq!(pool.files().len(), 100_000);
    for file in pool.files() {
        assert_eq!(number(&file, 0).unwrap().to_string(), file.name());
    }
}

#[test]
fn every_page_size_survives_reopening() {
    for size in [4096, 16_384, 65_536] {
        let (directory, pool) = on_disk(Options::new().frames(8).page_size(size));
        numbered(&pool, "f", 40).exclusive(5).unwrap()[size - 9] = 7;
        pool.checkpoint().unwrap();
        drop(pool);
        let file = Pool::open(directory.path(), Options::new()).unwrap().file("f").unwrap();
        assert_eq!(file.shared(5).unwrap()[size - 9..], [7]);
    }
    assert!(matches!(
        Pool::open("/nowhere", Options::new().page_size(5000)),
        Err(Error::Invalid(_))
    ));
}

#[test]
fn the_path_cache_holds_several_files_and_outlives_a_drop() {
    let (_, pool) = simulated(64);
    let ids: Vec<_> =
        (0..8).map(|n| PageId { file: numbered(&pool, &n.to_string(), 2).id(), page: 1 }).collect();
    for id in ids.iter().cycle().take(800) {
        assert_eq!(pool.read(*id, |view| view.u32(0)).unwrap(), 1);
    }
    assert_eq!(pool.stats().index_lookups, 8);

    pool.drop_file("3").unwrap();
    numbered(&pool, "3", 2);
    assert!(matches!(pool.read(ids[3], |_| ()), Err(Error::NoSuchFile(_))));

    let other = simulated(4).1;
    other
        .write(PageId { file: numbered(&other, "f", 2).id(), page: 1 }, |bytes| bytes[0] = 9)
        .unwrap();
    assert_eq!(
        (
            other.read(ids[0], |view| view.u8(0)).unwrap(),
            pool.read(ids[0], |view| view.u8(0)).unwrap()
        ),
        (9, 1)
    );
}

#[test]
fn a_dropped_file_gives_back_frames_at_once_and_space_at_the_checkpoint() {
    let (disk, pool) = simulated(16);
    let segments = || disk.list().unwrap().iter().filter(|name| name.ends_with(".pages")).count();
    let file = numbered(&pool, "kept", 40);
    pool.checkpoint().unwrap();
    let guard = file.shared(39).unwrap();
    numbered(&pool, "temporary", 40);
    pool.drop_file("temporary").unwrap();
    pool.drop_file("kept").unwrap();
    assert_eq!((pool.stats().resident, segments(), guard[0]), (1, 1, 39));
    assert!(matches!(number(&file, 0), Err(Error::NoSuchFile(_))));
    drop(guard);
    pool.checkpoint().unwrap();
    assert_eq!((pool.stats().resident, segments()), (0, 0));
}

#[test]
fn one_writer_at_a_time() {
    let (directory, pool) = on_disk(Options::new());
    assert!(matches!(Pool::open(directory.path(), Options::new()), Err(Error::Locked { .. })));
    drop(pool);
    Pool::open(directory.path(), Options::new()).unwrap();
}

#[test]
fn temporary_files_behave_like_named_ones_and_reuse_their_room() {
    let (storage, mut rng) = (Temporary::new(), fastrand::Rng::with_seed(1));
    let mut model: [Vec<u8>; 3] = Default::default();
    for _ in 0..600 * crate::scale() {
        let (number, at, len) = (rng.usize(..3), rng.usize(..3 << 20), rng.usize(1..1_200_000));
        let (name, expected) = (number.to_string(), &mut model[number]);
        let file = storage.open(&name, Access::default().with_create(true)).unwrap();
        match rng.u8(..8) {
            0 => {
                storage.remove(&name).unwrap();
                expected.clear();
            }
            1 => {
                file.resize(at as u64).unwrap();
                expected.resize(at, 0);
            }
            2..=4 => {
                let bytes = vec![rng.u8(1..); len];
                file.write_at(&bytes, at as u64).unwrap();
                expected.resize(expected.len().max(at + len), 0);
                expected[at..][..len].copy_from_slice(&bytes);
            }
            _ => {
                let mut bytes = vec![7; len];
                let count = file.read_at(&mut bytes, at as u64).unwrap();
                let rest = expected.get(at..).unwrap_or_default();
                assert!(bytes[..count] == rest[..len.min(rest.len())]);
            }
        }
    }

    let pool = Pool::with_storage(std::sync::Arc::new(Temporary::new()), Options::new().frames(64));
    let pool = pool.unwrap();
    let files = ["a", "b"].map(|name| numbered(&pool, name, 1000));
    pool.checkpoint().unwrap();
    for page in (0..1000).step_by(3) {
        files[0].exclusive(page).unwrap()[4] = 1;
        files[1].load(&[page + 1, page + 2]);
        assert_eq!(files.each_ref().map(|file| number(file, page).unwrap()), [page; 2]);
    }
    pool.checkpoint().unwrap();
    files.iter().try_for_each(calico_pool::File::verify).unwrap();
}

#[test]
#[cfg(all(target_os = "linux", not(calico_posix)))]
fn a_file_system_that_is_not_known_to_be_local_needs_the_callers_word() {
    use calico_pool::storage::Directory;
    assert!(matches!(Directory::open("/proc/self/task"), Err(Error::UnreliableLock { .. })));
    assert!(Directory::open_exclusive("/proc/self/task").is_ok());
}
