//! Several processes that write at once, while holders and clients are killed and stopped.
//!
//! No write here can be repeated unnoticed. Each transaction adds its reads and its name to a history, which must be a
//! serial one that has every acknowledged transaction once, and none that gave a conflict.

use crate::child::{Child, part};
use calicodb::{
    Change, Database, ErrorKind, Id, Options, Result, Rows, Schema, Table, Value, json,
};
use std::collections::{HashMap, HashSet};
use std::io::Write;
use std::path::Path;
use std::time::{Duration, Instant};

const TEST: &str = "histories_of_several_writers";
const WRITERS: usize = 4;
const ACCOUNTS: u8 = 4;

fn open(path: &Path, sync: bool) -> Database {
    Database::open(path.join("db"), Options::new().memory(4 << 20).sync(sync)).unwrap()
}

fn number(table: &Table, key: &[u8]) -> Result<i64> {
    Ok(table.get(key)?.map_or(0, |bytes| i64::from_le_bytes(bytes.try_into().unwrap())))
}

/// Moves 1 between two accounts, and takes the first token that anybody has left.
fn transfer(db: &Database, name: &str, from: u8) -> Result<()> {
    let transaction = db.transaction()?;
    let (bank, tokens) = (transaction.table("bank")?, transaction.table("tokens")?);
    let (clock, to) = (number(&bank, b"clock")?, (from + 1) % ACCOUNTS);
    let read = [number(&bank, &[from])?, number(&bank, &[to])?];
    let token = tokens.range(.., false).next().transpose()?.map(|(key, _)| key);
    token.as_ref().map(|key| tokens.delete(key)).transpose()?;
    bank.put(&[from], &(read[0] - 1).to_le_bytes())?;
    bank.put(&[to], &(read[1] + 1).to_le_bytes())?;
    bank.put(b"clock", &(clock + 1).to_le_bytes())?;
    let token = token.map(|key| String::from_utf8(key).unwrap());
    let entry = [json!({"name": name, "from": from, "read": read, "token": token})];
    let id = [Id::Int(clock as u64)];
    transaction.collection("history")?.add(Rows::new(&id, &[clock as f32]).metadata(&entry))?;
    transaction.commit()
}

fn audit(db: &Database) -> Result<()> {
    let view = db.snapshot()?;
    let bank = view.table("bank")?;
    assert_eq!((0..ACCOUNTS).map(|account| number(&bank, &[account])).sum::<Result<i64>>()?, 0);
    assert_eq!(view.collection("history")?.len()? as i64, number(&bank, b"clock")?);
    Ok(())
}

/// Each call must give what it would if no process ever failed.
fn work(db: &Database, worker: &str, seed: u64, mut note: impl FnMut(&str, &str)) -> Result<()> {
    let (own, tokens, rows) = (db.table("own")?, db.table("tokens")?, db.collection("rows")?);
    let (mut rng, mut increments) = (fastrand::Rng::with_seed(seed), 0);
    for step in 0.. {
        let name = &format!("{worker}-{step}");
        match rng.u8(..100) {
            0..35 => match transfer(db, name, rng.u8(..ACCOUNTS)) {
                Err(error) if error.kind() == ErrorKind::Conflict => note("undone", name),
                outcome => outcome.map(|()| note("done", name))?,
            },
            35..42 => tokens.put(name.as_bytes(), b"").map(|()| note("token", name))?,
            42..60 => {
                own.put(name.as_bytes(), b"")?;
                assert!(own.delete(name.as_bytes())?);
            }
            60..80 => {
                let ids = [Id::from(&**name), Id::from(format!("{name}+"))];
                rows.add(Rows::new(&ids, &[1.0, 2.0]))?;
                assert_eq!(rows.delete(&ids)?, 2);
            }
            80..94 => {
                own.update(worker.as_bytes(), |old| {
                    assert_eq!(old.map_or(0, <[u8]>::len), increments);
                    Change::Put(vec![0; increments + 1])
                })?;
                increments += 1;
            }
            94 => {
                db.create_collection(name, Schema::new(1))?
                    .add_vector("v", calicodb::VectorSchema::new(1))?;
                db.rename_collection(name, worker, false)?;
                db.drop_collection(worker)?;
            }
            _ => match audit(db) {
                Err(error) if error.kind() == ErrorKind::Expired => {}
                outcome => outcome?,
            },
        }
    }
    Ok(())
}

fn write_for_ever(path: &Path, seed: u64) -> ! {
    let db = &open(path, seed.is_multiple_of(2));
    std::thread::scope(|scope| {
        for thread in 0..2 {
            scope.spawn(move || {
                let worker = format!("{seed}.{thread}");
                let mut notes = std::fs::File::create(path.join("notes").join(&worker)).unwrap();
                let note = |what: &str, name: &str| {
                    notes.write_all(format!("{what} {name}\n").as_bytes()).unwrap()
                };
                let work = std::panic::AssertUnwindSafe(|| {
                    work(db, &worker, 2 * seed + thread, note).unwrap()
                });
                let _ = std::panic::catch_unwind(work);
                std::process::exit(101);
            });
        }
    });
    unreachable!()
}

/// The whole lines of all writers' notes.
fn notes(path: &Path) -> Vec<String> {
    let mut lines = Vec::new();
    for file in path.join("notes").read_dir().unwrap() {
        let notes = std::fs::read_to_string(file.unwrap().path()).unwrap();
        let whole = notes.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n'));
        lines.extend(whole.map(str::to_owned));
    }
    lines
}

fn wait_for_transfers(path: &Path, count: usize) {
    let begun = Instant::now();
    while notes(path).iter().filter(|line| line.starts_with("done ")).count() < count {
        assert!(begun.elapsed() < Duration::from_secs(120), "the writers have stopped");
        std::thread::sleep(Duration::from_millis(20));
    }
}

fn verify(path: &Path) -> usize {
    let db = open(path, true);
    db.check().unwrap();
    audit(&db).unwrap();
    let (mut accounts, mut names, mut tokens) =
        ([0; ACCOUNTS as usize], HashSet::new(), HashSet::new());
    let mut last_steps = HashMap::new();
    for (clock, row) in db.collection("history").unwrap().rows().map(Result::unwrap).enumerate() {
        let (entry, from) = (&row.metadata, row.metadata["from"].as_u64().unwrap() as usize);
        let (to, name) = ((from + 1) % accounts.len(), entry["name"].as_str().unwrap());
        assert_eq!(
            (&row.id, &entry["read"]),
            (&Id::Int(clock as u64), &json!([accounts[from], accounts[to]]))
        );
        accounts[from] -= 1;
        accounts[to] += 1;
        let (worker, step) = name.split_once('-').unwrap();
        let step = step.parse::<u64>().ok();
        assert!(
            last_steps.insert(worker.to_owned(), step).flatten() < step,
            "{name} is out of order"
        );
        names.insert(name.to_owned());
        if let Value::String(token) = &entry["token"] {
            assert!(tokens.insert(token.clone()), "{token} was put twice");
        }
    }
    for (key, _) in db.table("tokens").unwrap().range(.., false).map(Result::unwrap) {
        assert!(tokens.insert(String::from_utf8(key).unwrap()), "a token was put twice");
    }
    for line in notes(path) {
        match line.split_once(' ').unwrap() {
            ("token", name) => assert!(tokens.contains(name), "{line}"),
            (what, name) => assert_eq!(names.contains(name), what == "done", "{line}"),
        }
    }
    names.len()
}

#[test]
fn histories_of_several_writers_are_serial_through_kills_and_stops() {
    if let Some((seed, path)) = part() {
        write_for_ever(&path, seed.parse().unwrap());
    }
    let directory = tempfile::TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let (path, mut rng) = (directory.path(), fastrand::Rng::with_seed(1));
    std::fs::create_dir(path.join("notes")).unwrap();
    let db = open(path, true);
    db.create_collection("history", Schema::new(1)).unwrap();
    db.create_collection("rows", Schema::new(1).with_id_type(calicodb::IdType::Str)).unwrap();
    db.table("bank").unwrap();
    db.close().unwrap();

    let mut starts = (0..).map(|seed: u64| Child::start(TEST, &seed.to_string(), path));
    let mut writers = Vec::from_iter(starts.by_ref().take(WRITERS));
    let rounds = std::env::var("CALICO_SCALE").map_or(1, |it| it.parse().unwrap()) * 100;
    for round in 1..=rounds {
        std::thread::sleep(Duration::from_millis(rng.u64(20..250)));
        let holder = std::fs::read_to_string(path.join("db/calico.writer")).unwrap_or_default();
        let holder = writers.iter().position(|writer| writer.id().to_string() == holder);
        let victim = holder.filter(|_| rng.u8(..4) > 0).unwrap_or(rng.usize(..WRITERS));
        if rng.u8(..4) == 0 {
            writers[victim].stop_for(Duration::from_millis(rng.u64(10..150)));
        }
        // One that was stopped is sometimes killed just as it goes on.
        if rng.u8(..8) > 0 {
            let mut old = std::mem::replace(&mut writers[victim], starts.next().unwrap());
            old.kill();
            old.assert_killed();
        }
        // On a slow machine, every holder might otherwise be killed before it has recovered.
        if round % 10 == 0 {
            wait_for_transfers(path, round + 1);
        }
    }
    for mut writer in writers {
        writer.kill();
        writer.assert_killed();
    }
    let transactions = verify(path);
    println!("{transactions} transactions");
    assert!(transactions > rounds);
}
