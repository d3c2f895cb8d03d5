//! What every handle starts from: a database, and perhaps a snapshot or a transaction in it.

use crate::calls::{Begin, Call, CommitTransaction, Context};
use crate::engine::{self, Engine};
use crate::local::{self, Progress};
use crate::log::{Draft, Record};
use crate::remote::{Lease, Opening, Request};
use calico_request::{Error, ErrorKind, Result};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// How often a call of several steps starts again, because its holder has left.
const ATTEMPTS: usize = 16;

/// An open database. It is cheap to clone and to share between threads, as are its tables and
/// collections. It closes when the last of them all is dropped.
///
/// They all go on working in a forked child, unless the database is temporary. Snapshots, transactions and iterators
/// give [`ErrorKind::Closed`](crate::ErrorKind::Closed) there.
#[derive(Clone)]
pub struct Database(pub(crate) Arc<Opening>);

impl std::fmt::Debug for Database {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Database").field(&self.0.site.as_ref().map(|site| &site.path)).finish()
    }
}

/// A snapshot or a transaction.
pub(crate) struct Session {
    // First, so that it ends before the database may close.
    state: State,
    db: Database,
}

#[expect(clippy::large_enum_variant, reason = "the large one is that of a single process")]
enum State {
    /// In the engine with that nonce.
    Here(engine::Session, u64),
    There {
        lease: Lease,
        writes: bool,
        has_written: AtomicBool,
    },
}

pub(super) fn inherited() -> Error {
    Error::new(ErrorKind::Closed, "a snapshot, a transaction or a scan cannot be used after a fork")
}

impl Session {
    pub fn begin(db: &Database, writes: bool) -> Result<Arc<Self>> {
        let state = match db.here()? {
            Some(engine) => {
                State::Here(local::Scope::new(engine).begin(writes)?, engine.state.nonce)
            }
            None => {
                let lease = Lease::new(&db.0);
                db.call(&Begin { lease: lease.number, writes })?;
                State::There { lease, writes, has_written: false.into() }
            }
        };
        Ok(Arc::new(Self { state, db: db.clone() }))
    }

    pub fn end(&self) {
        match &self.state {
            State::Here(session, _) => _ = session.moment.end(),
            State::There { lease, .. } => lease.end(),
        }
    }

    pub fn commit(self: &Arc<Self>) -> Result<()> {
        let scope = Scope::In(self.clone());
        match (&self.state, scope.here()?) {
            (State::Here(session, _), Some(here)) => {
                here.engine.commit(session, None).and_then(|()| self.db.0.settle(here.engine))
            }
            (State::There { lease, has_written, .. }, _) if has_written.load(SeqCst) => {
                self.db.call(&CommitTransaction { lease: lease.number }).map(|_| lease.forget())
            }
            _ => Ok(()),
        }
    }
}

#[derive(Clone)]
pub(crate) enum Scope {
    Plain(Database),
    In(Arc<Session>),
}

impl Database {
    /// The engine, if this process has the pages.
    #[inline]
    pub(super) fn here(&self) -> Result<Option<&Arc<Engine>>> {
        let engine = self.0.link()?.engine();
        engine.map(|engine| engine.state.check_open().map(|()| engine)).transpose()
    }

    pub(super) fn call<C: Call>(&self, call: &C) -> Result<C::Answer> {
        self.0.call(call, Request::default())
    }

    pub(super) fn scope(&self) -> Scope {
        Scope::Plain(self.clone())
    }
}

impl Scope {
    #[inline]
    pub fn db(&self) -> &Database {
        match self {
            Self::Plain(db) => db,
            Self::In(session) => &session.db,
        }
    }

    #[inline]
    fn state(&self) -> Option<&State> {
        if let Self::In(session) = self { Some(&session.state) } else { None }
    }

    pub fn is_plain(&self) -> bool {
        matches!(self, Self::Plain(_))
    }

    /// Whether it is a transaction in another process.
    pub fn writes_there(&self) -> bool {
        matches!(self.state(), Some(State::There { writes: true, .. }))
    }

    /// The same scope in this process's engine, if a call can run there at once. It fails if the scope has ended.
    #[inline]
    pub fn here(&self) -> Result<Option<local::Scope<'_>>> {
        let here = self.db().here()?.map(local::Scope::new);
        match (self.state(), here) {
            (None, _) => Ok(here),
            (Some(State::Here(session, nonce)), Some(here))
                if *nonce == here.engine.state.nonce =>
            {
                Ok(Some(local::Scope { session: Some(session), ..here }))
            }
            (Some(State::There { lease, .. }), _) if !lease.is_inherited() => {
                if lease.is_open() {
                    Ok(None)
                } else {
                    Err(engine::ended())
                }
            }
            _ => Err(inherited()),
        }
    }

    /// After a write that ran [here](Self::here).
    #[inline]
    pub fn settle(&self, here: &local::Scope<'_>) -> Result<()> {
        if let Self::Plain(db) = self { db.0.settle(here.engine) } else { Ok(()) }
    }

    #[inline]
    pub fn call<C: Call>(&self, call: &C) -> Result<C::Answer> {
        self.call_with(call, Record::default(), None)
    }

    /// `record` has the changes of a write.
    #[inline]
    pub fn call_with<C: Call>(
        &self,
        call: &C,
        record: Record,
        progress: Progress<'_>,
    ) -> Result<C::Answer> {
        let draft = Draft::Checked(record);
        let Some(scope) = self.here()? else {
            return self.send(call, Request { draft, progress, ..Request::default() });
        };
        let leases = &self.db().0.own_link().leases;
        let answer = call.run(Context { scope, draft, progress, leases, is_client: false })?;
        if C::WRITES {
            self.settle(&scope)?;
        }
        Ok(answer)
    }

    #[inline(never)]
    fn send<C: Call>(&self, call: &C, request: Request<'_>) -> Result<C::Answer> {
        let Some(State::There { lease, writes, has_written }) = self.state() else {
            return self.db().0.call(call, request);
        };
        has_written.fetch_or(C::WRITES, SeqCst);
        let request = Request { session: Some((lease.number, *writes)), ..request };
        self.db().0.call(call, request).inspect_err(|error| {
            // Nobody knows whether the transaction has a write that got no answer.
            if C::WRITES && error.is_unanswered() {
                lease.end();
            }
        })
    }

    /// Runs `read`, and outside a snapshot again if its holder leaves between two of its steps.
    pub fn persistently<T>(&self, mut read: impl FnMut() -> Result<T>) -> Result<T> {
        for _ in 1..ATTEMPTS {
            match read() {
                Err(error) if error.kind() == ErrorKind::Expired && self.is_plain() => {}
                outcome => return outcome,
            }
        }
        read()
    }

    /// Runs `read` in this snapshot or transaction, or else in a snapshot of its own.
    pub fn at_one_moment<T>(&self, mut read: impl FnMut(&Self) -> Result<T>) -> Result<T> {
        self.persistently(|| read(&self.snapshot()?))
    }

    /// This snapshot or transaction, or else a new snapshot.
    pub fn snapshot(&self) -> Result<Self> {
        match self {
            Self::Plain(db) => Session::begin(db, false).map(Self::In),
            Self::In(_) => Ok(self.clone()),
        }
    }

    /// Joins what `ask` gives for parts of the `items`, at one moment. A part has at `most` so many groups of `unit`
    /// items, or in the holder all. `ask` is told where its part starts.
    pub fn in_parts<I, T>(
        &self,
        items: &[I],
        (most, unit): (usize, usize),
        mut ask: impl FnMut(&Self, usize, &[I]) -> Result<Vec<T>>,
    ) -> Result<Vec<T>> {
        if self.here()?.is_some() {
            return ask(self, 0, items);
        }
        // The holder refuses an answer that is too large, and then the parts are halved.
        let is_too_large =
            |error: &Error, len| error.kind() == ErrorKind::OutOfMemory && len > unit;
        if items.len() <= most * unit {
            match ask(self, 0, items) {
                Err(error) if is_too_large(&error, items.len()) => {}
                answer => return answer,
            }
        }
        self.at_one_moment(|scope| {
            let (mut all, mut start, mut size) = (Vec::new(), 0, most * unit);
            while start < items.len() {
                let part = &items[start..items.len().min(start + size)];
                match ask(scope, start, part) {
                    Err(error) if is_too_large(&error, part.len()) => {
                        size = (part.len() / unit).div_ceil(2) * unit
                    }
                    answer => {
                        all.extend(answer?);
                        start += part.len();
                    }
                }
            }
            Ok(all)
        })
    }
}
