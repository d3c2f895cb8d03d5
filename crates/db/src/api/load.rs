//! Adding rows: in one batch, in several, or as a load that is indexed at its end.

use super::collection::Collection;
use crate::calls::{Add, BeginLoad, FinishLoad};
use crate::local::{self, Progress, WHOLE};
use crate::log::{MAX_BATCH, Record};
use crate::remote::Lease;
use calico_collection::{BULK_ROWS, PIECE, STORING};
use calico_request::{Error, Result, Rows};
use std::ops::ControlFlow::{self, Continue};

/// Fewer rows than this are added before anyone would want to interrupt them.
const FEW_ROWS: usize = 32;

/// Many rows on their way into a collection. Made by [`Collection::load`].
///
/// Each [`add`](Self::add) is as durable as the collection's own. If the load is not finished, the
/// rows are there all the same, and are indexed in the background.
#[must_use = "the rows may not be indexed until the load is finished"]
pub struct Load<'a> {
    collection: &'a Collection,
    /// It has one if some vectors wait for their index.
    lease: Option<Lease>,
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
        self.begin_load(&counts, None, None)
    }

    /// `counts` has the number of each vector, and how many of it are to come.
    fn begin_load(
        &self,
        counts: &[(u32, usize)],
        threads: Option<usize>,
        progress: Progress<'_>,
    ) -> Result<Load<'_>> {
        if !self.scope.is_plain() {
            return Err(local::Scope::not_plain("a load"));
        }
        let lease = Lease::new(&self.scope.db().0);
        let begin =
            BeginLoad { lease: lease.number, rows: self.bound(), counts: counts.into(), threads };
        let defers = self.scope.call_with(&begin, Record::default(), progress)?;
        Ok(Load { collection: self, lease: defers.then_some(lease) })
    }

    fn add_as_load(&self, rows: Rows<'_>, progress: Progress<'_>) -> Result<()> {
        let (_, schema) = self.subject()?;
        let (bytes, counts) = (rows.check(schema)?, rows.counts(schema)?);
        if !self.scope.is_plain() {
            return self.add_checked(rows, 0, &[], None);
        } else if rows.len() < BULK_ROWS {
            return self.add_checked(rows, bytes, &counts, progress);
        }
        let Some(progress) = progress else {
            let load = self.begin_load(&counts, rows.threads, None)?;
            return self.add_checked(rows, bytes, &[], None).and_then(|()| load.finish());
        };
        let load = self.begin_load(&counts, rows.threads, Some(progress))?;
        let stored = match load.lease {
            Some(_) => (rows.len() as f32 * STORING) as usize,
            None => rows.len(),
        };
        let report =
            &mut |done| progress((done as u64 * stored as u64 / rows.len() as u64) as usize);
        self.add_checked(rows, bytes, &[], Some(report))?;
        let rest = rows.len() - stored;
        load.finish_with_progress(|share| {
            progress(stored + ((rest as f64 * f64::from(share)) as usize).min(rest))
        })
    }

    /// The rows take about so many `bytes`. Unless a load has begun for them, `counts` is as for that.
    fn add_checked(
        &self,
        rows: Rows<'_>,
        bytes: usize,
        mut counts: &[(u32, usize)],
        mut progress: Progress<'_>,
    ) -> Result<()> {
        let piece = if bytes + 1024 <= MAX_BATCH { usize::MAX } else { PIECE };
        let (mut first, is_watched) = (0, rows.len() > FEW_ROWS);
        loop {
            let mut record = Record::default();
            let end = record.push_rows(self.subject()?, &rows, first, piece)?;
            let counts = std::mem::take(&mut counts).into();
            let add = Add { rows: self.bound(), counts, threads: rows.threads, is_watched };
            match progress.as_mut() {
                Some(progress) => {
                    self.scope.call_with(&add, record, Some(&mut |done| progress(first + done)))?
                }
                None => self.scope.call_with(&add, record, None)?,
            };
            if end > 0 && progress.as_mut().is_some_and(|progress| progress(end).is_break()) {
                return Err(Error::interrupted());
            } else if end == rows.len() {
                return Ok(());
            }
            first = end;
        }
    }
}

impl Load<'_> {
    /// As [`Collection::add`].
    pub fn add(&self, rows: Rows<'_>) -> Result<()> {
        let collection = self.collection;
        collection.with_embedded(rows, |rows| {
            collection.add_checked(rows, rows.check(collection.schema())?, &[], None)
        })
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
        if let Some(lease) = &self.lease {
            let report = &mut |done| progress(done as f32 / WHOLE as f32);
            let finish = FinishLoad { lease: lease.number };
            self.collection.scope.call_with(&finish, Record::default(), Some(report))?;
            let _ = progress(1.0);
        }
        Ok(())
    }
}

impl std::fmt::Debug for Load<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Load").field(self.collection).finish()
    }
}
