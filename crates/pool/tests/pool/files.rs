use crate::{number, numbered, on_disk, simulated};
use calico_pool::storage::{Directory, Storage};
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
fn one_writer_or_many_readers() {
    let (directory, pool) = on_disk(Options::new());
    assert!(matches!(Pool::open(directory.path(), Options::new()), Err(Error::Locked { .. })));
    assert!(matches!(Directory::open_read_only(directory.path()), Err(Error::Locked { .. })));
    drop(pool);
    let _readers = [(); 2].map(|()| Directory::open_read_only(directory.path()).unwrap());
    assert!(matches!(Pool::open(directory.path(), Options::new()), Err(Error::Locked { .. })));
}
