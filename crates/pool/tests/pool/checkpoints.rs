use crate::{number, numbered, on_disk, scale, simulated, try_simulated};
use calico_pool::storage::{Access, Call, SimDisk, Storage};
use calico_pool::{Error, Options, Pages, Pool, Result};
use std::collections::BTreeMap;

/// For each file, the first byte of each page that is in use.
type State = BTreeMap<String, BTreeMap<u32, u8>>;

fn state(pool: &Pool) -> Result<State> {
    let pages = |file: &calico_pool::File| {
        file.scan(..).map(|page| page.map(|(n, bytes)| (n, bytes[0]))).collect::<Result<_>>()
    };
    pool.files().iter().map(|file| Ok((file.name(), pages(file)?))).collect()
}

/// Random changes with checkpoints between them. `allowed` ends up as the states that a crash may
/// lead back to.
fn workload(disk: &SimDisk, seed: u64, allowed: &mut Vec<State>) -> Result<()> {
    let (pool, mut rng, mut model) =
        (try_simulated(disk, 4)?, fastrand::Rng::with_seed(seed), State::new());
    for _ in 0..150 {
        let name = rng.u8(0..3).to_string();
        let file = pool.file(&name).map_or_else(|| pool.create_file(&name), Ok)?;
        let (pages, value) = (model.entry(name.clone()).or_default(), rng.u8(..));
        match (rng.u8(0..40), rng.choice(pages.keys().copied().collect::<Vec<_>>())) {
            (0, _) => {
                pool.drop_file(&name)?;
                model.remove(&name);
            }
            (1..=3, _) => {
                allowed.push(model.clone());
                pool.checkpoint()?;
                allowed.remove(0);
            }
            (4..=7, Some(page)) => {
                file.free(page)?;
                pages.remove(&page);
            }
            (8..=27, Some(page)) => {
                file.exclusive(page)?.fill(value);
                pages.insert(page, value);
            }
            _ => {
                let (page, mut bytes) = file.allocate()?;
                bytes.fill(value);
                pages.insert(page, value);
            }
        }
    }
    Ok(())
}

fn die_after(disk: &SimDisk, mut calls: u64) {
    disk.fail_when(move |_, _| {
        calls = calls.saturating_sub(1);
        calls == 0
    });
}

#[test]
fn a_crash_at_any_call_and_again_in_recovery_leads_back_to_a_checkpoint() {
    for seed in 0..2 * scale() {
        let whole = SimDisk::new();
        workload(&whole, seed, &mut vec![State::new()]).unwrap();
        for call in 1..=whole.calls() {
            let (mut disk, mut allowed) = (SimDisk::new(), vec![State::new()]);
            die_after(&disk, call);
            let _ = workload(&disk, seed, &mut allowed);
            let mut rng = fastrand::Rng::with_seed(call);
            disk = if rng.bool() { disk.after_kill() } else { disk.after_power_cut(rng.u64(..)) };
            die_after(&disk, rng.u64(1..40));
            let _ = try_simulated(&disk, 4);
            let found =
                try_simulated(&disk.after_power_cut(rng.u64(..)), 4).and_then(|pool| state(&pool));
            assert!(
                found.as_ref().is_ok_and(|found| allowed.contains(found)),
                "seed {seed}, call {call}: {found:?}"
            );
        }
    }
}

#[test]
fn a_bulk_load_is_written_once() {
    let (_, pool) = simulated(64);
    numbered(&pool, "old", 10);
    pool.checkpoint().unwrap();
    numbered(&pool, "new", 1000);
    pool.checkpoint().unwrap();
    assert_eq!((pool.stats().writes, pool.stats().journaled), (1010, 0));
}

#[test]
fn a_failed_sync_stops_writing_but_not_reading() {
    let (disk, pool) = simulated(8);
    let file = numbered(&pool, "f", 40);
    pool.checkpoint_with(|| Ok(b"first".to_vec())).unwrap();
    file.exclusive(0).unwrap()[0] = 99;
    disk.fail_when(|call, _| call == Call::Sync);
    assert!(matches!(pool.checkpoint(), Err(Error::Io { action: "sync", .. })));
    disk.fail_when(|_, _| false);
    assert!(matches!(pool.checkpoint(), Err(Error::Stopped(_))));
    assert!(matches!(file.exclusive(1), Err(Error::Stopped(_))));
    (1..40).for_each(|page| assert_eq!(number(&file, page).unwrap(), page));

    let pool = try_simulated(&disk.after_kill(), 8).unwrap();
    assert_eq!((number(&pool.file("f").unwrap(), 0).unwrap(), pool.note()), (0, b"first".to_vec()));
}

#[test]
fn one_damaged_header_is_repaired_and_a_damaged_journal_is_reported() {
    let (disk, pool) = simulated(4);
    let file = numbered(&pool, "f", 20);
    pool.checkpoint().unwrap();
    let expected = state(&pool).unwrap();
    (0..20).for_each(|page| file.exclusive(page).unwrap().fill(0xff));
    let damaged = |names: &[&str], offset| {
        let copy = disk.after_kill();
        names.iter().for_each(|name| {
            copy.open(name, Access::default()).unwrap().write_at(b"?", offset).unwrap()
        });
        try_simulated(&copy, 4).and_then(|pool| state(&pool))
    };
    for offset in 0..80 {
        assert_eq!(damaged(&["checkpoint.a"], offset).unwrap(), expected);
        assert_eq!(damaged(&["checkpoint.b"], offset).unwrap(), expected);
    }
    assert!(damaged(&["checkpoint.a", "checkpoint.b"], 30).unwrap_err().is_damage());
    assert_eq!(damaged(&["1.journal"], 3).unwrap(), expected);
    assert!(damaged(&["1.journal"], 9000).unwrap_err().is_damage());
}

#[test]
fn what_is_not_ours_is_refused_untouched() {
    let (directory, pool) = on_disk(Options::new().format(1));
    drop(pool);
    let path = directory.path();
    let contents = || {
        let read = |entry: std::io::Result<std::fs::DirEntry>| entry.unwrap().path();
        std::fs::read_dir(path)
            .unwrap()
            .map(read)
            .filter(|file| !file.ends_with("calico.lock"))
            .map(|file| (std::fs::read(&file).unwrap(), file))
            .collect::<Vec<_>>()
    };
    let refused = |format, reason: &str| {
        let before = contents();
        let error = Pool::open(path, Options::new().format(format)).unwrap_err();
        assert!(
            matches!(error, Error::Foreign { .. }) && error.to_string().contains(reason),
            "{error}"
        );
        assert_eq!(contents(), before);
    };
    refused(2, "its format is");
    for name in ["checkpoint.a", "checkpoint.b"] {
        let mut bytes = std::fs::read(path.join(name)).unwrap();
        bytes[8] = 7;
        std::fs::write(path.join(name), bytes).unwrap();
    }
    refused(1, "format version 7");
    contents().iter().for_each(|(_, file)| std::fs::remove_file(file).unwrap());
    std::fs::write(path.join("thesis.tex"), "mine").unwrap();
    refused(1, "thesis.tex");
}

#[test]
fn an_earlier_format_stays_until_the_next_checkpoint() {
    let (directory, pool) = on_disk(Options::new().format(1));
    drop(pool);
    let open = |options: Options| Pool::open(directory.path(), options);
    drop(open(Options::new().format(2).upgrade_from(1)).unwrap());
    drop(open(Options::new().format(1)).unwrap());
    open(Options::new().format(2).upgrade_from(1)).unwrap().checkpoint().unwrap();
    assert!(matches!(open(Options::new().format(1)), Err(Error::Foreign { .. })));
    open(Options::new().format(2)).unwrap();
}

#[test]
fn a_header_whose_sync_failed_is_not_trusted_after_reopening() {
    for seed in 0..60 {
        let (disk, pool) = simulated(4);
        numbered(&pool, "f", 20);
        disk.fail_when(|call, name| (call, name) == (Call::Sync, "checkpoint.b"));
        assert!(pool.checkpoint().is_err());

        let disk = disk.after_kill();
        let pool = try_simulated(&disk, 4).unwrap();
        let file = pool.file("f").unwrap();
        (0..20).for_each(|page| file.exclusive(page).unwrap()[9] = 1);
        disk.fail_when(|call, name| (call, name) == (Call::Sync, "checkpoint.a"));
        assert!(pool.checkpoint().is_err());
        assert_eq!(
            state(&try_simulated(&disk.after_power_cut(seed), 4).unwrap()).unwrap()["f"].len(),
            20
        );
    }
}

#[test]
fn a_note_that_fails_costs_only_its_checkpoint() {
    let (disk, pool) = simulated(16);
    numbered(&pool, "f", 40);
    assert!(pool.checkpoint_with(|| Err(Error::Invalid("not now".into()))).is_err());
    assert!(pool.has_changed_files());
    assert!(try_simulated(&disk.after_kill(), 16).unwrap().files().is_empty());
    pool.checkpoint().unwrap();
    assert!(!pool.has_changed_files());
    let reopened = try_simulated(&disk.after_power_cut(1), 16).unwrap();
    assert_eq!(state(&reopened).unwrap(), state(&pool).unwrap());
}

/// The long operation ends only once the short ones have, so they must not wait for the checkpoint.
#[test]
fn a_checkpoint_that_waits_for_one_long_operation_lets_others_pass() {
    let (_disk, pool) = simulated(16);
    let (long, (done, finished)) = (pool.operation(), std::sync::mpsc::channel());
    std::thread::scope(|scope| {
        let checkpoint = scope.spawn(|| pool.checkpoint());
        scope.spawn(|| {
            for _ in 0..100 {
                std::thread::sleep(std::time::Duration::from_millis(1));
                drop(pool.operation());
            }
            done.send(()).unwrap();
        });
        let passed = finished.recv_timeout(std::time::Duration::from_secs(30));
        assert!(!checkpoint.is_finished());
        drop(long);
        passed.unwrap();
        checkpoint.join().unwrap().unwrap();
    });
}
