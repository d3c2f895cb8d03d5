//! Whether a collection is due another index.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

/// What is known of this since the collection was opened.
#[derive(Default)]
pub(crate) struct Growth {
    pub due: AtomicBool,
    /// An earlier load was left without its index.
    pub left_over: AtomicBool,
    given_up: AtomicBool,
    pub warned: AtomicBool,
    /// The loads that will build the index themselves.
    pub loads: AtomicUsize,
}

impl Growth {
    /// Whether an index should be built now. Closing waits only for one that writes have made due.
    pub fn is_due(&self, closing: bool) -> bool {
        let wanted = self.due.load(SeqCst) || (self.left_over.load(SeqCst) && !closing);
        wanted && !self.given_up.load(SeqCst) && self.loads.load(SeqCst) == 0
    }

    pub fn give_up(&self) {
        self.given_up.store(true, SeqCst);
    }
}
