//! Where a call takes place: in an engine, and perhaps in a snapshot or a transaction of it.

use crate::engine::{At, Engine, Session, Watch, Writer};
use crate::log::{Receipt, WriteId};
use crate::order::Ticket;
use crate::store::Object;
use crate::view::{Changes, Overlay, Read};
use calico_request::{Error, ErrorKind, Result};
use std::ops::ControlFlow;
use std::sync::Arc;

pub(crate) type Progress<'a> = Option<&'a mut dyn FnMut(usize) -> ControlFlow<()>>;

/// The bytes that an answer may still take.
#[derive(Clone, Copy)]
pub(crate) struct Room(pub usize);

impl Room {
    pub const ANY: Self = Self(usize::MAX);

    #[inline]
    pub(super) fn take(&mut self, bytes: usize) -> Result<()> {
        let too_large =
            || Error::new(ErrorKind::OutOfMemory, "the answer is too large: ask for fewer at once");
        self.0.checked_sub(bytes).map(|left| self.0 = left).ok_or_else(too_large)
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Scope<'a> {
    pub engine: &'a Arc<Engine>,
    pub session: Option<&'a Session>,
    /// For a client's write.
    pub write: Option<WriteId>,
}

impl<'a> Scope<'a> {
    #[inline]
    pub fn new(engine: &'a Arc<Engine>) -> Self {
        Self { engine, session: None, write: None }
    }

    #[inline]
    pub fn writer(&self) -> Result<&'a Arc<Writer>> {
        self.engine.writer()
    }

    /// `outcome` is what the call will return.
    #[inline]
    pub fn receipt(&self, outcome: usize) -> Option<Receipt> {
        self.write.map(|id| Receipt { id, outcome: outcome as u64 })
    }

    /// Begins a snapshot, or one that `writes`.
    pub fn begin(&self, writes: bool) -> Result<Session> {
        if writes {
            self.writer()?.check_writable()?;
        }
        Ok(Session {
            moment: self.engine.open_moment(None)?,
            pending: writes.then(Default::default),
        })
    }

    /// Commits the changes of a call that returns nothing.
    pub fn commit(
        &self,
        mut changes: Changes,
        threads: Option<usize>,
        progress: Progress<'_>,
    ) -> Result<usize> {
        let writer = self.writer()?;
        let threads = threads.unwrap_or(writer.state.options.threads);
        changes.record.sign(self.receipt(0));
        match progress {
            Some(progress) => writer.commit_watched(changes, threads, progress),
            None => writer.commit(None, &changes, threads, &Watch::default()),
        }
        .map(|_| 0)
    }

    /// Commits what a call has decided under its `ticket`, and gives its `outcome`.
    pub fn commit_claimed(
        &self,
        ticket: Ticket<'_>,
        mut changes: Changes,
        outcome: usize,
    ) -> Result<usize> {
        let writer = self.writer()?;
        changes.record.sign(self.receipt(outcome));
        let threads = writer.state.options.threads;
        writer.commit(Some(ticket), &changes, threads, &Watch::default()).map(|_| outcome)
    }

    /// Runs `read` at this scope's snapshot, or `otherwise`. A transaction notes `what` it reads.
    #[inline]
    pub fn read<T: Object, R>(
        &self,
        object: &Arc<T>,
        (otherwise, what): (At<'_>, Read<'_>),
        read: impl FnMut(&T::Content, Overlay<'_>, u64) -> Result<R>,
    ) -> Result<R> {
        let mut pending = self.session.and_then(|it| it.pending.as_ref()).map(|it| it.lock());
        if let Some(pending) = &mut pending {
            pending.note(object, what);
        }
        let at =
            self.session.map_or(otherwise, |session| At::Then(&session.moment, pending.as_deref()));
        // Closing drops the versions under a read that is still running.
        self.engine
            .read(&**object, at, read)
            .and_then(|result| self.engine.state.check_open().map(|()| result))
    }

    /// Notes more that a transaction has read.
    pub fn note<'k, T: Object>(&self, object: &Arc<T>, keys: impl Iterator<Item = &'k [u8]>) {
        if let Some(pending) = self.session.and_then(|session| session.pending.as_ref()) {
            let mut pending = pending.lock();
            keys.for_each(|key| pending.note(object, Read::Key(key)));
        }
    }

    pub fn check_plain(&self, what: &str) -> Result<()> {
        match self.session {
            Some(_) => Err(Self::not_plain(what)),
            None => Ok(()),
        }
    }

    pub fn not_plain(what: &str) -> Error {
        Error::invalid(format!(
            "{what} needs a handle from the database, not from a snapshot or a transaction"
        ))
    }
}

/// Lets `write` add to a transaction.
#[inline]
pub(super) fn defer<T: Object>(
    session: &Session,
    object: &Arc<T>,
    write: impl FnOnce(&mut Changes) -> Result<()>,
) -> Result<()> {
    object.identity().check_exists()?;
    session.for_writing()?.write(object, write)
}
