//! The tree against a model, alone and under many threads.
#![cfg(test)]

mod concurrent;
mod model;
mod shape;

use calico_btree::{BTree, Cursor};
use calico_pool::storage::SimDisk;
use calico_pool::{File, IoEngine, Options, Pool};
use std::sync::Arc;

fn pool(frames: usize) -> Pool {
    let options = Options::new().frames(frames).huge_pages(false).io_engine(IoEngine::Inline);
    Pool::with_storage(Arc::new(SimDisk::new()), options).unwrap()
}

fn tree(frames: usize) -> BTree<File> {
    BTree::create(pool(frames).create_file("tree").unwrap()).unwrap()
}

fn drain(tree: &BTree<File>, mut cursor: Cursor) -> Vec<(Vec<u8>, Vec<u8>)> {
    std::iter::from_fn(|| {
        cursor.next(tree).unwrap().map(|(key, value)| (key.to_vec(), value.to_vec()))
    })
    .collect()
}

/// Multiplies the length of randomised tests.
fn scale() -> u32 {
    std::env::var("CALICO_SCALE").map_or(1, |scale| scale.parse().unwrap())
}
