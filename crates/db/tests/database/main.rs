//! The database through its public interface, on a real file system.
#![cfg(test)]

mod collections;
mod documents;
mod erasure;
mod filters;
mod growth;
mod isolation;
mod keywords;
mod lifecycle;
mod model;
mod queries;
mod recall;
mod rows;
mod tables;
mod upkeep;

use calicodb::{Database, Hit, Id, Options};
use std::path::Path;
use tempfile::TempDir;

fn options() -> Options {
    Options::new().memory(8 << 20).sync(false)
}

fn fresh() -> (TempDir, Database) {
    let directory = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let db = Database::open(directory.path(), options()).unwrap();
    (directory, db)
}

/// Runs `test` on a small collection, and again once that has indexes.
fn small_and_indexed(collection: &calicodb::Collection, mut test: impl FnMut()) {
    test();
    collection.reindex(collection.schema().clone()).unwrap();
    test();
}

fn scale() -> u64 {
    std::env::var("CALICO_SCALE").map_or(1, |scale| scale.parse().unwrap())
}

fn ids(range: std::ops::Range<u64>) -> Vec<Id> {
    range.map(Id::Int).collect()
}

fn ids_of(hits: Vec<Hit>) -> Vec<Id> {
    hits.into_iter().map(|hit| hit.id).collect()
}

fn vectors(count: usize, dim: usize, seed: u64) -> Vec<f32> {
    let mut rng = fastrand::Rng::with_seed(seed);
    (0..count * dim).map(|_| rng.f32() - 0.5).collect()
}

fn files(directory: &Path) -> std::collections::BTreeMap<std::path::PathBuf, Vec<u8>> {
    directory
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .filter(|path| !path.file_name().unwrap().to_string_lossy().starts_with("calico."))
        // An open database may remove a file meanwhile.
        .filter_map(|path| Some((path.clone(), std::fs::read(path).ok()?)))
        .collect()
}

fn size_on_disk(directory: &Path) -> usize {
    files(directory)
        .iter()
        .filter(|(path, _)| !path.ends_with("room.reserve"))
        .map(|(_, bytes)| bytes.len())
        .sum()
}
