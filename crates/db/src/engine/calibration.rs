//! Calibrating an index again once its vectors have changed much, so that searches know what effort a recall takes.
//!
//! It holds up no writer, and is not logged. If a crash loses a calibration, the one before is stale again.

use super::writer::Writer;
use crate::store::{StoredCollection, Target};
use crate::view::Changes;
use calico_collection::Dense;
use calico_collection::parallel::{Workers, contain};
use calico_request::Result;
use std::sync::atomic::Ordering::SeqCst;

/// A commit calibrates an index itself if the vectors have at most this many bytes, and this many times its own. So a
/// small collection's hits do not change a moment after a write, and a single write to a large one does not wait.
const SMALL_BYTES: usize = 16 << 20;
const TIMES_THE_COMMIT: usize = 16;

fn is_due(dense: &Dense) -> bool {
    dense.index.needs_calibration() || dense.index.has_unsaved_calibration()
}

impl Writer {
    /// For a commit that has ended.
    pub(super) fn calibrate_after(&self, changes: &Changes, threads: usize) {
        for target in changes.written() {
            let Target::Collection(object) = target else { continue };
            for dense in object.current().vectors().iter().filter(|dense| is_due(dense)) {
                let bytes = 4 * dense.settings.dim * dense.index.slots() as usize;
                let is_small = bytes <= SMALL_BYTES + TIMES_THE_COMMIT * changes.record.len();
                match is_small.then(|| dense.growth.calibrating.try_lock()).flatten() {
                    Some(mut has_failed) => self.calibrate(object, dense, threads, &mut has_failed),
                    None => self.state.catalog.index_due.store(true, SeqCst),
                }
            }
        }
    }

    pub(super) fn calibrate_all_due(&self) {
        for object in self.state.catalog.collections.open_ones() {
            for dense in object.current().vectors().iter().filter(|dense| is_due(dense)) {
                self.calibrate(
                    &object,
                    dense,
                    self.state.options.threads,
                    &mut dense.growth.calibrating.lock(),
                );
            }
        }
    }

    /// After a failure it goes by the old calibration or scans, and tries again at the next opening.
    fn calibrate(
        &self,
        object: &StoredCollection,
        dense: &Dense,
        threads: usize,
        has_failed: &mut bool,
    ) {
        if *has_failed {
            return;
        }
        let check = || -> Result<()> {
            object.identity.check_exists().and_then(|()| self.check_may_go_on())
        };
        let mut workers =
            Workers::new(&self.state.executor, self.build_threads(threads), |_| check());
        let was_usable = dense.index.is_calibrated();
        let outcome = contain(|| {
            if dense.index.needs_calibration() {
                workers.directing(|runner| dense.index.calibrate(runner))?;
            }
            let _operation = self.state.pool.operation();
            check()?;
            // A close that finds nothing due must already see this.
            self.has_unlogged_pages.store(true, SeqCst);
            Ok(dense.index.save_calibration()?)
        });
        match outcome {
            // Reader processes scan until a checkpoint has it.
            Ok(()) if !was_usable => self.pace.hurry(),
            Ok(()) => {}
            Err(error) => *has_failed = !error.is_passing(),
        }
    }
}
