//! The entry's real code under loom, which also tries the reorderings that ARM allows.

#[allow(dead_code)]
#[path = "../src/entry.rs"]
mod entry;
mod sync {
    pub use loom::sync::atomic::{AtomicU64, fence};
}

use entry::{Entry, Word};
use loom::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use sync::AtomicU64;

/// Runs `write` on a latched page of two words, beside an optimistic reader.
#[cfg(test)]
fn beside_a_reader(release: fn(&Entry, Word)) {
    loom::model(move || {
        let page = Arc::new((Entry::default(), AtomicU64::new(0), AtomicU64::new(0)));
        let arriving = Word::arriving(1, 0, false);
        assert!(page.0.try_install(arriving));
        page.0.release_exclusive(arriving, false, true);
        let seen = page.0.load();

        let shared = page.clone();
        let writer = loom::thread::spawn(move || {
            assert!(shared.0.try_exclusive(seen));
            shared.1.store(1, Relaxed);
            shared.2.store(1, Relaxed);
            release(&shared.0, seen);
        });
        let words = (page.1.load(Relaxed), page.2.load(Relaxed));
        if page.0.validate(seen) {
            assert_eq!(words, (0, 0));
        }
        writer.join().unwrap();
    });
}

#[test]
fn a_reader_that_saw_any_new_byte_fails_validation() {
    beside_a_reader(|entry, held| assert!(!entry.release_exclusive(held, true, true)));
}

#[test]
fn a_reader_that_saw_the_next_tenant_fails_validation() {
    beside_a_reader(|entry, _| assert!(!entry.release_evicted()));
}
