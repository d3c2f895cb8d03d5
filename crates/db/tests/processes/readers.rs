//! Reader processes beside a writer that overwrites pages and takes checkpoints all the time.

use crate::child::{Child, part, tell};
use crate::workload::{Acknowledged, create, options, write_for_ever};
use calicodb::Database;
use std::path::Path;

const TEST: &str = "readers_see_whole_batches";

fn open_reader(path: &Path) -> Database {
    Database::open(path, options().read_only(true)).unwrap()
}

fn read_for_ever(path: &Path) -> ! {
    let db = open_reader(path);
    loop {
        db.refresh().unwrap();
        Acknowledged::default().verify(&db.snapshot().unwrap());
        tell("verified");
    }
}

#[test]
fn readers_see_whole_batches_while_writers_and_other_readers_are_killed() {
    match part() {
        Some((part, path)) if part == "reader" => read_for_ever(&path),
        Some((part, path)) => write_for_ever(&path, part == "durable"),
        None => {}
    }
    let (directory, mut acknowledged) = (create(), Acknowledged::default());
    let reader = open_reader(directory.path());
    for part in ["durable", "unsynced"].repeat(2) {
        let mut writer = Child::start(TEST, part, directory.path());
        let mut catch_up = |writer: &mut Child, batches| {
            (0..batches).for_each(|_| acknowledged.note(&writer.hear().unwrap()));
            reader.refresh().unwrap();
            let view = reader.snapshot().unwrap();
            acknowledged.verify(&view);
            view
        };
        let early = catch_up(&mut writer, 1);

        let mut other = Child::start(TEST, "reader", directory.path());
        for _ in 0..2 {
            catch_up(&mut writer, 50);
            other.hear().unwrap();
        }
        other.kill();
        other.assert_killed();
        catch_up(&mut writer, 50);
        Acknowledged::default().verify(&early);
        drop(early);

        writer.kill();
        std::iter::from_fn(|| writer.hear()).for_each(|line| acknowledged.note(&line));
        writer.assert_killed();
        reader.refresh().unwrap();
        acknowledged.verify(&reader.snapshot().unwrap());
    }
    reader.check().unwrap();
}
