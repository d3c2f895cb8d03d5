//! Adding rows: in one batch, in several, or as a load that is indexed at its end.

use super::collection::Collection;
use super::scope::Progress;
use crate::log::MAX_BATCH;
use crate::view::Changes;
use calico_collection::parallel::{self, watched};
use calico_collection::{BULK_ROWS, Dense, PIECE, STORING};
use calico_request::Rows;
use calico_request::check_threads;
use calico_request::{Error, Result};
use std::ops::ControlFlow::{self, Continue};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

/// Fewer rows than this are added before anyone would want to interrupt them.
const FEW_ROWS: usize = 32;

/// Many rows on their way into a collection. Made by [`Collection::load`].
///
/// Each [`add`](Self::add) is as durable as the collection's own. If the load is not finished, the
/// rows are there all the same, and are indexed in the background.
#[must_use = "the rows may not be indexed until the load is finished"]
pub struct Load<'a> {
    collection: &'a Collection,
    threads: usize,
    /// The vectors that wait for their index.
    unlisted: Vec<Arc<Dense>>,
}

impl Collection {
    /// Inserts rows, or replaces those with the same ids. Of several with one id, the last wins.
    ///
    /// Every row is checked before any is stored. Up to [`MAX_BATCH`](crate::MAX_BATCH) bytes this
    /// is one batch. More are committed in order, so a crash leaves the first so many rows.
    pub fn add(&self, rows: Rows<'_>) -> Result<()> {
        self.with_embedded(rows, |rows| self.add_as_load(rows, None))
    }

    /// As [`add`](Self::add), calling `progress` now and then with about how many rows are done. If
    /// it breaks, this stops as [`Batch::commit_with_progress`](crate::Batch::commit_with_progress) does.
    pub fn add_with_progress(
        &self,
        rows: Rows<'_>,
        mut progress: impl FnMut(usize) -> ControlFlow<()>,
    ) -> Result<()> {
        self.with_embedded(rows, |rows| self.add_as_load(rows, Some(&mut progress)))
    }

    /// Begins to add about so many `rows` in several calls. Knowing their number, the collection
    /// starts with the right kind of index, and may build it for all of them at the end, which is
    /// several times faster. Until then a search scans every row.
    pub fn load(&self, rows: usize) -> Result<Load<'_>> {
        let counts: Vec<_> = self.schema().vectors().map(|(_, it)| (it.number(), rows)).collect();
        self.begin_load(&counts, self.scope.db.engine()?.state.options.threads, &mut |_| {
            Continue(())
        })
    }

    /// `counts` has the number of each vector, and how many of it are to come.
    fn begin_load(
        &self,
        counts: &[(u32, usize)],
        threads: usize,
        progress: parallel::Progress<'_>,
    ) -> Result<Load<'_>> {
        self.scope.check_plain("a load")?;
        let (writer, object) = (self.scope.db.writer()?, &*self.object);
        writer.check_writable().and(object.identity.check_exists())?;
        let mut load = Load { collection: self, threads, unlisted: Vec::new() };
        for &(number, count) in counts {
            if !object.current().has_room_for(count, 0) {
                writer.leave_small(object)?;
            }
            let dense = || object.current().dense(number).cloned();
            match dense().map(|dense| dense.prospect(count)).filter(|prospect| prospect.changes) {
                // Putting the index off is quick, and whoever stops an `add` expects its first batch to be stored.
                Some(prospect) if prospect.bulk => writer.expect_vectors(
                    object,
                    (number, count),
                    threads,
                    &mut |_| Continue(()),
                )?,
                Some(_) => watched(progress, |it| {
                    writer.expect_vectors(object, (number, count), threads, it)
                })?,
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

    fn add_as_load(&self, rows: Rows<'_>, progress: Progress<'_>) -> Result<()> {
        if self.scope.defer(&self.object, |changes| {
            rows.check(self.schema()).and_then(|_| changes.add(&self.object, &rows))
        })? {
            return Ok(());
        }
        let options = &self
            .scope
            .db
            .writer()
            .and_then(|writer| writer.check_writable().map(|()| writer))?
            .state
            .options;
        let threads = rows.threads.map_or(Ok(options.threads), check_threads)?;
        let (bytes, counts) = (rows.check(self.schema())?, rows.counts(self.schema())?);
        let Some(progress) = progress else {
            let load = self.begin_load(&counts, threads, &mut |_| Continue(()))?;
            return load.add_checked(rows, bytes, None).and_then(|()| load.finish());
        };
        let load = self.begin_load(&counts, threads, &mut |_| progress(0))?;
        let stored = if !load.unlisted.is_empty() {
            (rows.len() as f32 * STORING) as usize
        } else {
            rows.len()
        };
        load.add_checked(
            rows,
            bytes,
            Some(&mut |done| progress((done as u64 * stored as u64 / rows.len() as u64) as usize)),
        )?;
        let rest = rows.len() - stored;
        load.finish_with_progress(|share| {
            progress(stored + ((rest as f64 * f64::from(share)) as usize).min(rest))
        })
    }
}

impl Load<'_> {
    /// As [`Collection::add`].
    pub fn add(&self, rows: Rows<'_>) -> Result<()> {
        let schema = self.collection.schema();
        self.collection
            .with_embedded(rows, |rows| self.add_checked(rows, rows.check(schema)?, None))
    }

    fn add_checked(&self, rows: Rows<'_>, bytes: usize, mut progress: Progress<'_>) -> Result<()> {
        let threads = Some(rows.threads.map_or(Ok(self.threads), check_threads)?);
        let piece = if bytes + 1024 <= MAX_BATCH { usize::MAX } else { PIECE };
        let mut first = 0;
        while first < rows.len() {
            let (Collection { scope, object, .. }, mut changes) =
                (self.collection, Changes::default());
            let end = changes.add_some(object, &rows, first, piece)?;
            match progress.as_mut().filter(|_| rows.len() > FEW_ROWS) {
                Some(progress) => {
                    scope.db.commit(changes, threads, Some(&mut |done| progress(first + done)))?
                }
                None => scope.db.commit(changes, threads, None)?,
            };
            first = end;
            if progress.as_mut().is_some_and(|progress| progress(first).is_break()) {
                return Err(Error::interrupted());
            }
        }
        Ok(())
    }

    /// Builds the index, if that was left until now.
    pub fn finish(self) -> Result<()> {
        self.finish_with_progress(|_| Continue(()))
    }

    /// As [`finish`](Self::finish), calling `progress` now and then with the share that is done, from
    /// 0 to 1. If it breaks, this returns [`Interrupted`](crate::ErrorKind::Interrupted).
    pub fn finish_with_progress(
        self,
        mut progress: impl FnMut(f32) -> ControlFlow<()>,
    ) -> Result<()> {
        if !self.unlisted.is_empty() {
            let (writer, object) = (self.collection.scope.db.writer()?, &*self.collection.object);
            let waits = |dense: &Dense| dense.index.is_unlisted();
            watched(&mut progress, |progress| {
                writer.index_if(object, waits, self.threads, progress)
            })?;
            let _ = progress(1.0);
        }
        Ok(())
    }
}

impl Drop for Load<'_> {
    fn drop(&mut self) {
        for dense in &self.unlisted {
            // If the load did not get as far as its index, the background builds that.
            dense.growth.left_over.store(true, SeqCst);
            dense.growth.loads.fetch_sub(1, SeqCst);
            if let Ok(writer) = self.collection.scope.db.writer() {
                writer.state.catalog.index_due.store(true, SeqCst);
            }
        }
    }
}

impl std::fmt::Debug for Load<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Load").field(self.collection).finish()
    }
}
