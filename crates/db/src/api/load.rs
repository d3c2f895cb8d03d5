//! Adding rows: in one batch, in several, or as a load that is indexed at its end.

use super::collection::Collection;
use super::scope::Progress;
use crate::error::{Error, Result};
use crate::model::{MAX_BATCH, Rows};
use crate::parallel::{self, check_threads, watched};
use crate::store::collection::{BULK_ROWS, Contents, PIECE, STORING};
use crate::view::Changes;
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
    /// The contents, if they wait for their index.
    unlisted: Option<Arc<Contents>>,
}

impl Collection {
    /// Inserts rows, or replaces those with the same ids. Of several with one id, the last wins.
    ///
    /// Every row is checked before any is stored. Up to [`MAX_BATCH`](crate::MAX_BATCH) bytes this
    /// is one batch. More are committed in order, so a crash leaves the first so many rows.
    pub fn add(&self, rows: Rows<'_>) -> Result<()> {
        self.add_as_load(rows, None)
    }

    /// As [`add`](Self::add), calling `progress` now and then with about how many rows are done. If
    /// it breaks, this stops as [`Batch::commit_with_progress`](crate::Batch::commit_with_progress) does.
    pub fn add_with_progress(
        &self,
        rows: Rows<'_>,
        mut progress: impl FnMut(usize) -> ControlFlow<()>,
    ) -> Result<()> {
        self.add_as_load(rows, Some(&mut progress))
    }

    /// Begins to add about so many `rows` in several calls. Knowing their number, the collection
    /// starts with the right kind of index, and may build it for all of them at the end, which is
    /// several times faster. Until then a search scans every row.
    pub fn load(&self, rows: usize) -> Result<Load<'_>> {
        self.begin_load(rows, self.scope.db.engine()?.state.options.threads, &mut |_| Continue(()))
    }

    fn begin_load(
        &self,
        rows: usize,
        threads: usize,
        progress: parallel::Progress<'_>,
    ) -> Result<Load<'_>> {
        let (writer, object) = (
            self.scope.check_plain("a load").and_then(|()| self.scope.db.writer())?,
            &*self.object,
        );
        writer.check_writable().and(object.identity.check_exists())?;
        if object.current().prospect(rows, writer.state.options.memory).changes {
            watched(progress, |progress| writer.expect_rows(object, rows, threads, progress))?;
        }
        let unlisted = Some(object.current())
            .filter(|contents| contents.index.is_unlisted() && rows >= BULK_ROWS);
        unlisted.as_ref().map(|contents| contents.growth.loads.fetch_add(1, SeqCst));
        Ok(Load { collection: self, threads, unlisted })
    }

    fn add_as_load(&self, rows: Rows<'_>, progress: Progress<'_>) -> Result<()> {
        if self.scope.defer(&self.object, |changes| {
            rows.check(self.schema()).and_then(|_| changes.add(&self.object, &rows, 0..rows.len()))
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
        let bytes = rows.check(self.schema())?;
        let Some(progress) = progress else {
            let load = self.begin_load(rows.len(), threads, &mut |_| Continue(()))?;
            return load.add_checked(rows, bytes, None).and_then(|()| load.finish());
        };
        // Putting the index off is quick, and whoever stops an `add` expects its first batch to be stored.
        let quick = self.object.current().prospect(rows.len(), options.memory).bulk;
        let load = self.begin_load(rows.len(), threads, &mut |_| {
            if quick { Continue(()) } else { progress(0) }
        })?;
        let stored = if load.unlisted.is_some() {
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
        self.add_checked(rows, rows.check(self.collection.schema())?, None)
    }

    fn add_checked(&self, rows: Rows<'_>, bytes: usize, mut progress: Progress<'_>) -> Result<()> {
        let threads = Some(rows.threads.map_or(Ok(self.threads), check_threads)?);
        let piece = if bytes + 1024 <= MAX_BATCH { usize::MAX } else { PIECE };
        let mut first = 0;
        while first < rows.len() {
            let (Collection { scope, object }, mut changes, mut end) =
                (self.collection, Changes::default(), first);
            while end < rows.len() && changes.record.len() < piece {
                changes.add(object, &rows, end..end + 1)?;
                end += 1;
            }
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
        if self.unlisted.is_some() {
            let (writer, object) = (self.collection.scope.db.writer()?, &*self.collection.object);
            watched(&mut progress, |progress| writer.index_rows(object, self.threads, progress))?;
            let _ = progress(1.0);
        }
        Ok(())
    }
}

impl Drop for Load<'_> {
    fn drop(&mut self) {
        if let Some(contents) = &self.unlisted {
            // If the load did not get as far as its index, the background builds that.
            contents.growth.left_over.store(true, SeqCst);
            contents.growth.loads.fetch_sub(1, SeqCst);
            let _ = self
                .collection
                .scope
                .db
                .writer()
                .map(|writer| writer.index_due.store(true, SeqCst));
        }
    }
}

impl std::fmt::Debug for Load<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Load").field(self.collection).finish()
    }
}
