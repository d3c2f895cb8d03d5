//! Giving a collection another index: when asked, and when it outgrows its graph.
//!
//! 1. An index is built beside the old one while reads, writes and checkpoints go on. Its files
//!    are marked as unfinished, and opening drops those. So a crash finds the old index and its log.
//! 2. The collection's writers wait only for the swap, unless it is copied. Nobody else waits at all.
//! 3. Only a write starts a change that nobody asked for. Opening and replaying never do.

use super::checkpoint::Wait;
use super::writer::Writer;
use crate::error::{Error, Result, unless_passing};
use crate::model::Schema;
use crate::parallel::{Progress, Workers, contain};
use crate::store::collection::Contents;
use crate::store::{StagedFiles, StoredCollection};
use calico_vector::Kind;
use parking_lot::MutexGuard;
use std::ops::ControlFlow::Continue;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

/// A thread of a build needs this much of the pool.
const BYTES_PER_THREAD: usize = 128 << 10;

/// The right to build a collection's index, and the threads for it.
struct Turn<'a> {
    workers: Workers<'a>,
    _rebuilding: MutexGuard<'a, ()>,
}

impl Writer {
    /// How many of `threads` the pool has room for in a build.
    pub(super) fn build_threads(&self, threads: usize) -> usize {
        threads.min(self.state.options.memory / BYTES_PER_THREAD)
    }

    /// Waits for any other build of the collection to end.
    fn turn<'a>(
        &'a self,
        object: &'a StoredCollection,
        threads: usize,
        progress: Progress<'a>,
    ) -> Result<Turn<'a>> {
        let mut watch = move |share| {
            object.identity.check_exists().and_then(|()| self.check_may_go_on())?;
            if progress(share).is_break() { Err(Error::interrupted()) } else { Ok(()) }
        };
        loop {
            let rebuilding = object.rebuilding.try_lock_for(Duration::from_millis(20));
            watch(0.0)?;
            if let Some(_rebuilding) = rebuilding {
                let workers =
                    Workers::new(&self.state.executor, self.build_threads(threads), watch);
                return Ok(Turn { workers, _rebuilding });
            }
        }
    }

    pub fn reindex(
        &self,
        object: &StoredCollection,
        schema: &Schema,
        progress: Progress<'_>,
    ) -> Result<()> {
        let mut turn = self.turn(object, self.state.options.threads, progress)?;
        let old = object.current();
        let schema = old.settle(schema, self.state.options.memory)?;
        if schema.index == Kind::Ivf {
            self.replace_index(object, &schema, true, &mut turn.workers)?;
        } else {
            let pause = self.pause(&object.identity)?;
            let staged = StagedFiles::new(&self.state.pool, &object.identity);
            let heir = contain(|| old.copy(&schema, &staged, &mut turn.workers))?;
            self.swap_collection(object, heir, staged, &pause)?;
        }
        drop(turn);
        // The new settings are not in the log, so no earlier creation of the collection may be replayed.
        self.checkpoint(Wait::ForAll)
    }

    /// Gives a collection the index that suits a load of so many rows.
    pub fn expect_rows(
        &self,
        object: &StoredCollection,
        rows: usize,
        threads: usize,
        progress: Progress<'_>,
    ) -> Result<()> {
        let mut turn = self.turn(object, threads, progress)?;
        let prospect = object.current().prospect(rows, self.state.options.memory);
        if !prospect.changes {
            return Ok(());
        }
        if prospect.bulk {
            // This is quick, so it has no progress to report and is not interrupted.
            turn.workers = Workers::new(&self.state.executor, 1, |_| Ok(()));
        }
        self.replace_index(object, &prospect.schema, !prospect.bulk, &mut turn.workers)?;
        self.save_own_change()
    }

    /// Builds the index of a collection that waits for one.
    pub fn index_rows(
        &self,
        object: &StoredCollection,
        threads: usize,
        progress: Progress<'_>,
    ) -> Result<()> {
        self.index_if(object, |contents| contents.index.is_unlisted(), threads, progress)
    }

    fn index_if(
        &self,
        object: &StoredCollection,
        wanted: impl Fn(&Contents) -> bool,
        threads: usize,
        progress: Progress<'_>,
    ) -> Result<()> {
        let mut turn = self.turn(object, threads, progress)?;
        if !wanted(&object.current()) {
            return Ok(());
        }
        let schema = object.current().next_schema(self.state.options.memory);
        self.replace_index(object, &schema, true, &mut turn.workers)?;
        self.save_own_change()
    }

    /// Saves an index that nobody asked for by name. If a crash undoes that, it is only built again.
    fn save_own_change(&self) -> Result<()> {
        unless_passing(self.checkpoint(Wait::ForBrief))
    }

    /// Builds the indexes that are due. A failure leaves the old index, and a warning.
    pub fn build_due_indexes(&self, closing: bool) {
        let due = |contents: &Contents| contents.growth.is_due(closing);
        for object in self.state.catalog.collections.readable() {
            if due(&object.current())
                && let Err(error) =
                    self.index_if(&object, due, self.state.options.threads, &mut |_| Continue(()))
            {
                self.give_up(&object, &error);
            }
        }
    }

    /// On opening: rebuilds format 1's lists, and leaves the index of an unfinished load to the background.
    pub fn see_to_missing_indexes(&self) {
        for object in self.state.catalog.collections.readable() {
            let contents = object.current();
            if contents.index.is_unlisted() && contents.index.has_retired_lists() {
                let outcome =
                    self.index_rows(&object, self.state.options.threads, &mut |_| Continue(()));
                outcome.unwrap_or_else(|error| self.give_up(&object, &error));
            } else if contents.index.is_unlisted() {
                contents.growth.left_over.store(true, SeqCst);
                self.index_due.store(true, SeqCst);
            }
        }
    }

    fn give_up(&self, object: &StoredCollection, error: &Error) {
        object.current().growth.give_up();
        if object.identity.check_exists().is_ok() && !self.state.closing.load(SeqCst) {
            let name = &object.identity.name;
            self.state.warn(format!("collection {name:?} could not be given its new index, and is searched as before: {error}"));
        }
    }

    /// For a caller whose [`Turn`] it is. Unless it is to be `indexed`, the collection is left with no index.
    fn replace_index(
        &self,
        object: &StoredCollection,
        schema: &Schema,
        indexed: bool,
        workers: &mut Workers<'_>,
    ) -> Result<()> {
        let (old, staged) =
            (object.current(), StagedFiles::new(&self.state.pool, &object.identity));
        let rebuild = contain(|| old.build_index(schema, &staged, indexed, workers));
        let rebuild = rebuild.or_else(|error| object.identity.check_exists().and(Err(error)))?;
        let pause = self.pause(&object.identity)?;
        let heir = contain(|| old.succeed(rebuild, &staged, workers))?;
        self.swap_collection(object, heir, staged, &pause).map(drop)
    }
}
