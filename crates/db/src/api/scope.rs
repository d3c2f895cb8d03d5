//! What every handle starts from: a database, and perhaps a snapshot or a transaction in it.

use crate::engine::{At, Engine, Moment, Session, Share, Watch, Writer};
use crate::store::{Identity, Object, Tree};
use crate::view::{Changes, Overlay, Read, Scan};
use calico_request::Keys;
use calico_request::{Error, Result};
use std::ops::ControlFlow;
use std::sync::Arc;

/// An open database. It is cheap to clone and to share between threads, as are its tables and
/// collections. It closes when the last of them all is dropped.
///
/// A forked child must open its own: there, an inherited one gives [`ErrorKind::Closed`](crate::ErrorKind::Closed).
#[derive(Clone)]
pub struct Database(pub(crate) Arc<Share>);

pub(crate) type Progress<'a> = Option<&'a mut dyn FnMut(usize) -> ControlFlow<()>>;

impl Database {
    #[inline]
    pub(crate) fn engine(&self) -> Result<&Engine> {
        self.0.check_open().map(|()| &*self.0.engine)
    }

    #[inline]
    pub(crate) fn writer(&self) -> Result<&Arc<Writer>> {
        self.engine()?.writer()
    }

    /// Gives the number of keys and rows that were deleted.
    pub(crate) fn commit(
        &self,
        changes: Changes,
        threads: Option<usize>,
        progress: Progress<'_>,
    ) -> Result<usize> {
        let writer = self.writer()?;
        let threads = threads.unwrap_or(writer.state.options.threads);
        match progress {
            Some(progress) => writer.commit_watched(changes, threads, progress),
            None => writer.commit(None, &changes, threads, &Watch::default()),
        }
    }
}

impl std::fmt::Debug for Database {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Database").field(&self.0.engine.state.pool).finish()
    }
}

#[derive(Clone)]
pub(crate) struct Scope {
    pub db: Database,
    pub session: Option<Arc<Session>>,
}

impl Scope {
    /// Runs `read` at this scope's snapshot, or `otherwise`. A transaction notes `what` it reads.
    #[inline]
    pub fn read<T: Object, R>(
        &self,
        object: &Arc<T>,
        (otherwise, what): (At<'_>, Read<'_>),
        read: impl FnMut(&T::Content, Overlay<'_>, u64) -> Result<R>,
    ) -> Result<R> {
        let mut pending = self
            .session
            .as_ref()
            .and_then(|session| session.pending.as_ref())
            .filter(|_| self.db.0.check_process().is_ok())
            .map(|pending| pending.lock());
        if let Some(pending) = &mut pending {
            pending.note(object, what);
        }
        let at = self
            .session
            .as_ref()
            .map_or(otherwise, |session| At::Then(&session.moment, pending.as_deref()));
        let engine = self.db.engine()?;
        // Closing drops the versions under a read that is still running.
        engine
            .read(&**object, at, read)
            .and_then(|result| engine.state.check_open().map(|()| result))
    }

    /// Notes more that a transaction has read.
    pub fn note<'k, T: Object>(&self, object: &Arc<T>, keys: impl Iterator<Item = &'k [u8]>) {
        if let Some(pending) = self.session.as_ref().and_then(|session| session.pending.as_ref()) {
            let mut pending = pending.lock();
            keys.for_each(|key| pending.note(object, Read::Key(key)));
        }
    }

    /// Lets `write` add to the transaction. False if this is no snapshot or transaction.
    pub fn defer<T: Object>(
        &self,
        object: &Arc<T>,
        write: impl FnOnce(&mut Changes) -> Result<()>,
    ) -> Result<bool> {
        let Some(session) = &self.session else { return Ok(false) };
        self.db.engine().and_then(|_| object.identity().check_exists())?;
        session.for_writing()?.write(object, write).map(|()| true)
    }

    pub fn check_plain(&self, what: &str) -> Result<()> {
        self.session.as_ref().map_or(Ok(()), |_| {
            Err(Error::invalid(format!(
                "{what} needs a handle from the database, not from a snapshot or a transaction"
            )))
        })
    }
}

/// A scan of a table, or of a collection's ids. Outside a snapshot it has one of its own, from its first entry on.
pub(crate) struct Scanning {
    pub scan: Scan,
    moment: Option<Moment>,
    /// In a transaction: the keys that it was asked for, and its number among the transaction's scans.
    range: Option<(Keys, Option<usize>)>,
    /// The transaction's changes when the last entry was given.
    changes: usize,
}

impl Scanning {
    pub fn new(scope: &Scope, keys: Keys, reverse: bool) -> Self {
        let range = scope
            .session
            .as_ref()
            .filter(|session| session.pending.is_some())
            .map(|_| (keys.clone(), None));
        Self { scan: Scan::new(keys, reverse), moment: None, range, changes: 0 }
    }

    /// Where reads that belong to the scan take place, outside a snapshot or a transaction.
    pub fn at(&self) -> At<'_> {
        self.moment.as_ref().map_or(At::Now, |moment| At::Then(moment, None))
    }

    /// Takes a snapshot of its own, if it has none to read from.
    pub fn begin(&mut self, scope: &Scope, object: &Identity) -> Result<()> {
        if scope.session.is_none() && self.moment.is_none() {
            self.moment = Some(scope.db.engine()?.open_moment(Some(object.id))?);
        }
        Ok(())
    }

    /// Makes sure that the scan has an entry, unless it has ended. `tree` gives the tree of the object's content,
    /// and `filled` is called for each new stretch.
    #[inline]
    pub fn prepare<T: Object>(
        &mut self,
        (scope, object): (&Scope, &Arc<T>),
        tree: fn(&T::Content) -> &Tree,
        filled: Option<fn(&T::Content, &Scan)>,
    ) -> Result<()> {
        scope.db.engine().and_then(|_| object.identity().check_exists())?;
        if let Some(((all, _), session)) = self.range.as_ref().zip(scope.session.as_ref()) {
            let changes = session.for_writing()?.changes.record.changes();
            if std::mem::replace(&mut self.changes, changes) != changes {
                self.scan.forget_ahead(all);
            }
        }
        while self.scan.is_dry() {
            self.begin(scope, object.identity())?;
            let (scan, at) = (
                &mut self.scan,
                self.moment.as_ref().map_or(At::Now, |moment| At::Then(moment, None)),
            );
            // A stretch that was read must not be read again, even if the content was replaced just afterwards.
            scope.read(object, (at, Read::Later), |content, overlay, moves| {
                if scan.is_dry() {
                    scan.fill(tree(content), &overlay, moves, filled.is_none())?;
                    filled.inspect(|filled| filled(content, scan));
                }
                Ok(())
            })?;
        }
        if let Some(((all, number), session)) = self.range.as_mut().zip(scope.session.as_ref()) {
            let mut pending = session.for_writing()?;
            let passed = pending.range(object, number);
            passed.start.clone_from(&all.start);
            passed.end.clone_from(&all.end);
            self.scan
                .ahead()
                .take(1)
                .for_each(|(key, _)| passed.stop_after(key, self.scan.reverse));
        } else if let Some(session) = &scope.session {
            session.moment.check_open()?;
        }
        Ok(())
    }

    /// Lets go of its snapshot if the stretch in hand is the last.
    #[inline]
    pub fn release_early(&mut self) {
        if self.scan.is_last() {
            self.moment = None;
        }
    }

    pub fn finish(&mut self) {
        self.scan.finish();
        (self.moment, self.range) = (None, None);
    }
}

impl std::fmt::Debug for Scanning {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Scanning").field("reverse", &self.scan.reverse).finish_non_exhaustive()
    }
}
