//! The pool's behaviour through its public interface.
#![cfg(test)]

mod checkpoints;
mod eviction;
mod files;
mod io;
mod latches;
mod stress;

use calico_pool::storage::SimDisk;
use calico_pool::{File, IoEngine, Options, Pages, Pool, Result};
use std::sync::Arc;
use tempfile::TempDir;

fn try_simulated(disk: &SimDisk, frames: usize) -> Result<Pool> {
    Pool::with_storage(
        Arc::new(disk.clone()),
        Options::new().frames(frames).io_engine(IoEngine::Inline),
    )
}

fn simulated(frames: usize) -> (SimDisk, Pool) {
    let disk = SimDisk::new();
    let pool = try_simulated(&disk, frames).unwrap();
    (disk, pool)
}

fn on_disk(options: Options) -> (TempDir, Pool) {
    let directory = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let pool = Pool::open(directory.path(), options).unwrap();
    (directory, pool)
}

/// A file whose every page starts with its own number.
fn numbered(pool: &Pool, name: &str, pages: u32) -> File {
    let file = pool.create_file(name).unwrap();
    for _ in 0..pages {
        let (page, mut bytes) = file.allocate().unwrap();
        bytes[..4].copy_from_slice(&page.to_le_bytes());
    }
    file
}

fn number(file: &File, page: u32) -> Result<u32> {
    file.read(page, |view| view.u32(0))
}

/// Multiplies the length of randomised tests.
fn scale() -> u64 {
    std::env::var("CALICO_SCALE").map_or(1, |scale| scale.parse().unwrap())
}
