//! Giving a vector another index: when asked, and when it outgrows its graph.
//!
//! 1. An index is built beside the old one while reads, writes and checkpoints go on. Its files
//!    are marked as unfinished, and opening drops those. So a crash finds the old index and its log.
//! 2. The collection's writers wait only for the swap, unless it is copied. Nobody else waits at all.
//! 3. Only a write starts a change that nobody asked for. Opening and replaying never do.

use super::checkpoint::Wait;
use super::writer::Writer;
use crate::store::{StagedFiles, StoredCollection};
use calico_collection::Dense;
use calico_collection::parallel::{Progress, Workers, contain};
use calico_request::VectorSchema;
use calico_request::{Error, Result, unless_passing};
use calico_vector::Kind;
use parking_lot::MutexGuard;
use std::ops::ControlFlow::Continue;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

/// A thread of a build needs this much of the pool.
const BYTES_PER_THREAD: usize = 128 << 10;

/// The right to build a collection's index, and the threads for it.
struct Turn<'a> {
    workers: Workers<'a>,
    _rebuilding: MutexGuard<'a, ()>,
}

/// The share of a job that is part `at` of so many.
fn part(at: usize, parts: usize) -> std::ops::Range<f32> {
    at as f32 / parts as f32..(at + 1) as f32 / parts as f32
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

    /// Rebuilds the index of each vector that `wanted` names, with those settings.
    pub fn reindex(
        &self,
        object: &StoredCollection,
        wanted: &[(&str, &VectorSchema)],
        progress: Progress<'_>,
    ) -> Result<()> {
        let mut turn = self.turn(object, self.state.options.threads, progress)?;
        self.leave_small(object)?;
        let old = object.current();
        let settle = |&(name, settings): &(&str, &VectorSchema)| {
            let dense = old.dense(old.schema.resolve(Some(name))?.1.number());
            dense.map(|dense| Ok((dense, dense.settle(settings)?))).transpose()
        };
        let vectors = wanted.iter().map(settle).collect::<Result<Vec<_>>>()?;
        for (at, (dense, settings)) in vectors.iter().flatten().enumerate() {
            turn.workers.within(part(at, vectors.len()));
            if settings.index == Kind::Ivf {
                self.replace_index(object, dense, settings, true, &mut turn.workers)?;
            } else {
                let pause = self.pause(&object.identity)?;
                let staged = StagedFiles::new(&self.state.pool, &object.identity);
                let copy = contain(|| old.copy_dense(dense, settings, &staged, &mut turn.workers))?;
                self.swap_vector(object, copy.into(), staged, &pause)?;
            }
        }
        drop(turn);
        // The new settings are not in the log, so no earlier creation of the collection may be replayed.
        self.checkpoint(Wait::ForAll)
    }

    /// Gives the vector with that number the index that suits a load of so many `vectors`.
    pub fn expect_vectors(
        &self,
        object: &StoredCollection,
        (number, vectors): (u32, usize),
        threads: usize,
        progress: Progress<'_>,
    ) -> Result<()> {
        let mut turn = self.turn(object, threads, progress)?;
        let Some(dense) = object.current().dense(number).cloned() else { return Ok(()) };
        let prospect = dense.prospect(vectors);
        if !prospect.changes {
            return Ok(());
        }
        if prospect.bulk {
            // This is quick, so it has no progress to report and is not interrupted.
            turn.workers = Workers::new(&self.state.executor, 1, |_| Ok(()));
        }
        self.replace_index(object, &dense, &prospect.settings, !prospect.bulk, &mut turn.workers)?;
        self.save_own_change()
    }

    /// Builds the next index of each vector that is `wanted`.
    pub fn index_if(
        &self,
        object: &StoredCollection,
        wanted: impl Fn(&Dense) -> bool,
        threads: usize,
        progress: Progress<'_>,
    ) -> Result<()> {
        let mut turn = self.turn(object, threads, progress)?;
        let vectors: Vec<_> =
            object.current().vectors().iter().filter(|it| wanted(it)).cloned().collect();
        for (at, dense) in vectors.iter().enumerate() {
            turn.workers.within(part(at, vectors.len()));
            self.replace_index(object, dense, &dense.next_settings(), true, &mut turn.workers)?;
            self.save_own_change()?;
        }
        Ok(())
    }

    /// Saves an index that nobody asked for by name. If a crash undoes that, it is only built again.
    fn save_own_change(&self) -> Result<()> {
        unless_passing(self.checkpoint(Wait::ForBrief))
    }

    /// Builds and calibrates the indexes that are due.
    pub fn build_due_indexes(&self, closing: bool) {
        self.build_unasked(|dense| dense.growth.is_due(closing));
        self.calibrate_all_due();
    }

    /// On opening: rebuilds format 1's lists, and leaves the index of an unfinished load to the background.
    pub fn see_to_missing_indexes(&self) {
        let catalog = &self.state.catalog;
        for identity in
            catalog.collections.identities().iter().filter(|it| it.lacks_index.load(SeqCst))
        {
            drop(catalog.collection(&identity.key));
        }
        self.build_unasked(|dense| dense.index.has_retired_lists());
        // Replay may have left calibrations stale.
        catalog.index_due.store(true, SeqCst);
    }

    /// A failure leaves the old index, and a warning.
    fn build_unasked(&self, wanted: impl Fn(&Dense) -> bool) {
        for object in self.state.catalog.collections.open_ones() {
            if object.current().vectors().iter().any(|dense| wanted(dense))
                && let Err(error) =
                    self.index_if(&object, &wanted, self.state.options.threads, &mut |_| {
                        Continue(())
                    })
            {
                object
                    .current()
                    .vectors()
                    .iter()
                    .filter(|it| wanted(it))
                    .for_each(|it| it.growth.give_up());
                if object.identity.check_exists().is_ok() && !self.state.closing.load(SeqCst) {
                    let name = &object.identity;
                    self.state.warn(format!("{name} could not be given its new index, and is searched as before: {error}"));
                }
            }
        }
    }

    /// For a caller whose [`Turn`] it is. Unless it is to be `indexed`, the vector is left with no index.
    fn replace_index(
        &self,
        object: &StoredCollection,
        old: &Arc<Dense>,
        settings: &VectorSchema,
        indexed: bool,
        workers: &mut Workers<'_>,
    ) -> Result<()> {
        let staged = StagedFiles::new(&self.state.pool, &object.identity);
        let rebuild = contain(|| old.build_index(settings, &staged, indexed, workers));
        let rebuild = rebuild.or_else(|error| object.identity.check_exists().and(Err(error)))?;
        let pause = self.pause(&object.identity)?;
        let successor = contain(|| old.succeed(rebuild, &staged, workers))?;
        self.swap_vector(object, successor, staged, &pause).map(drop)
    }
}
