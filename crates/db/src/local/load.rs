//! Adding rows, and giving them their indexes.

use super::collection::Collection;
use super::scope::{Progress, defer};
use crate::engine::{Engine, Writer};
use crate::log::Draft;
use crate::store::{Object, StoredCollection};
use crate::view::Changes;
use calico_collection::parallel::{self, watched};
use calico_collection::{BULK_ROWS, Dense};
use calico_request::{Result, Schema, VectorSchema, check_threads};
use std::ops::ControlFlow::Continue;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

/// The progress that stands for all of a work whose steps are not counted.
pub(crate) const WHOLE: usize = 1 << 24;

/// Keeps the background from indexing the vectors of a load that is under way.
pub(crate) struct Load {
    engine: Arc<Engine>,
    object: Arc<StoredCollection>,
    threads: usize,
    /// The vectors that wait for their index.
    unlisted: Vec<Arc<Dense>>,
}

/// Runs `work` on another thread, and reports its share of [`WHOLE`].
fn in_shares(
    mut progress: Progress<'_>,
    work: impl FnOnce(parallel::Progress<'_>) -> Result<()> + Send,
) -> Result<()> {
    let mut report = |share: f32| {
        progress.as_mut().map_or(Continue(()), |progress| progress((share * WHOLE as f32) as usize))
    };
    watched(&mut report, work)
}

impl Collection<'_> {
    fn writer_for(&self, what: &str) -> Result<&Writer> {
        self.scope.check_plain(what)?;
        Ok(self.scope.writer()?)
    }

    /// `counts` has the number of each vector, and how many of it are to come. `progress` is only told 0.
    pub fn begin_load(
        &self,
        counts: &[(u32, usize)],
        threads: Option<usize>,
        progress: &mut Progress<'_>,
    ) -> Result<Load> {
        let (writer, object) = (self.writer_for("a load")?, &**self.object);
        writer.check_writable().and(object.identity.check_exists())?;
        let threads = threads.map_or(Ok(writer.state.options.threads), check_threads)?;
        let (engine, unlisted) = (self.scope.engine.clone(), Vec::new());
        let mut load = Load { engine, object: Arc::clone(&self.object), threads, unlisted };
        for &(number, count) in counts {
            // No collection holds more.
            let count = count.min(u32::MAX as usize);
            if !object.current().has_room_for(count, 0) {
                writer.leave_small(object)?;
            }
            let dense = || object.current().dense(number).cloned();
            let expect = |progress: parallel::Progress<'_>| {
                writer.expect_vectors(object, (number, count), threads, progress)
            };
            match dense().map(|dense| dense.prospect(count)).filter(|prospect| prospect.changes) {
                // Putting the index off is quick, and whoever stops an `add` expects its first batch to be stored.
                Some(prospect) if prospect.bulk => expect(&mut |_| Continue(()))?,
                Some(_) => {
                    let mut report = |_| progress.as_mut().map_or(Continue(()), |it| it(0));
                    watched(&mut report, expect)?
                }
                None => {}
            }
            if let Some(dense) =
                dense().filter(|dense| dense.index.is_unlisted() && count >= BULK_ROWS)
            {
                dense.growth.loads.fetch_add(1, SeqCst);
                load.unlisted.push(dense);
            }
        }
        Ok(load)
    }

    /// Commits the rows of `draft`. Unless a load has done so, `counts` prepares for them as in
    /// [`begin_load`](Self::begin_load).
    pub fn add(
        &self,
        draft: Draft,
        counts: &[(u32, usize)],
        threads: Option<usize>,
        mut progress: Progress<'_>,
        is_watched: bool,
    ) -> Result<usize> {
        let targets = [self.object.target()];
        if let Some(session) = self.scope.session {
            return defer(session, &self.object, |it| it.append(draft, &targets)).map(|()| 0);
        }
        let changes = Changes::of(draft, &targets)?;
        let load = self.begin_load(counts, threads, &mut progress)?;
        self.scope.commit(changes, Some(load.threads), progress.filter(|_| is_watched))
    }

    /// Gives the collection the revision of its settings that `change` makes.
    pub fn alter(&self, what: &str, change: impl FnOnce(&Schema) -> Result<Schema>) -> Result<()> {
        self.writer_for(what)?.alter(&self.object, self.scope.receipt(0), change)
    }

    pub fn partition_by(&self, field: &str) -> Result<()> {
        self.writer_for("partitioning")?.partition(&self.object, field)
    }

    pub fn reindex(&self, vectors: &[(&str, &VectorSchema)], progress: Progress<'_>) -> Result<()> {
        let (writer, object) = (self.writer_for("reindexing")?, &**self.object);
        vectors.iter().try_for_each(|(_, settings)| settings.validate())?;
        in_shares(progress, |progress| writer.reindex(object, vectors, progress))
    }
}

impl Load {
    /// Whether any index is left until its end.
    pub fn defers(&self) -> bool {
        !self.unlisted.is_empty()
    }

    /// Builds the indexes that were left until now.
    pub fn finish(&self, progress: Progress<'_>) -> Result<()> {
        let (writer, waits) = (self.engine.writer()?, |dense: &Dense| dense.index.is_unlisted());
        in_shares(progress, |progress| writer.index_if(&self.object, waits, self.threads, progress))
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        for dense in &self.unlisted {
            // If the load did not get as far as its index, the background builds that.
            dense.growth.left_over.store(true, SeqCst);
            dense.growth.loads.fetch_sub(1, SeqCst);
            self.engine.state.catalog.index_due.store(true, SeqCst);
        }
    }
}
