//! The library's own source under loom, which tries the interleavings and the reorderings that ARM
//! allows. What the server does around it is restated here.
#![cfg(test)]
#![allow(dead_code)]

#[path = "../../src/arrays.rs"]
mod arrays;
#[path = "../../src/descriptor.rs"]
mod descriptor;
#[path = "../../src/directory.rs"]
mod directory;
#[path = "../../src/path_cache.rs"]
mod path_cache;
#[path = "../../src/table.rs"]
mod table;
mod sync {
    pub use loom::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, fence};
}

mod hints;
mod translation;

use loom::sync::Arc;

fn tag(relation: u32, block: u32) -> table::Tag {
    table::Tag { file: [1, 1, relation, 0], block }
}

/// Runs `first` and `second` side by side on a state, and `finally` after both.
fn race<S: Send + Sync + 'static, A: 'static, B: 'static>(
    start: fn() -> S,
    first: impl Fn(&S) -> A + Copy + Send + Sync + 'static,
    second: impl Fn(&S) -> B + Send + Sync + 'static,
    finally: fn(&S, A, B),
) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound = Some(3);
    model.check(move || {
        let state = Arc::new(start());
        let shared = state.clone();
        let other = loom::thread::spawn(move || first(&shared));
        let own = second(&state);
        finally(&state, other.join().unwrap(), own);
    });
}
