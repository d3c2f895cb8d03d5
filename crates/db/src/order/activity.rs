//! Letting a read do without a snapshot when no commit gets in its way.

use super::sync::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

const BEGUN: u64 = 1 << 24;

/// For one table or collection. High 40 bits: commits started. Low 24: commits running.
/// It leaves out those that change a single key and keep no old value, which are atomic by themselves.
#[derive(Default)]
pub(crate) struct Activity(AtomicU64);

impl Activity {
    /// Before the commit's first change.
    pub fn begin(&self) {
        self.0.fetch_add(BEGUN + 1, SeqCst);
    }

    /// Once new snapshots see the commit.
    pub fn end(&self) {
        self.0.fetch_sub(1, SeqCst);
    }

    /// What `read` gives, unless it may have met a commit.
    #[inline]
    pub fn undisturbed<R>(&self, read: impl FnOnce() -> R) -> Option<R> {
        let before = self.0.load(SeqCst);
        let result = before.is_multiple_of(BEGUN).then(read);
        std::sync::atomic::fence(std::sync::atomic::Ordering::Acquire);
        result.filter(|_| self.0.load(SeqCst) == before)
    }
}
