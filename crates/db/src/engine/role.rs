//! What differs between the writer and a reader process, behind one face.

use super::apply::Watch;
use super::checkpoint::Wait;
use super::follower::Follower;
use super::maintenance;
use super::session::{Moment, Session};
use super::state::{Pulse, State};
use super::writer::Writer;
use crate::log::Receipt;
use crate::options::Options;
use crate::order::{ObjectId, Sight};
use crate::store::{Identity, Object};
use crate::view::{Overlay, Pending};
use calico_collection::parallel::contain;
use calico_pool::Hold;
use calico_pool::storage::Storage;
use calico_request::{Error, ErrorKind, Result, unless_passing};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

/// How often a reader process starts a call again, because the writer had gone on too far.
const ATTEMPTS: usize = 8;

/// When a read takes place.
#[derive(Clone, Copy)]
pub(crate) enum At<'a> {
    /// Now. It reads one key, or a collection, and may be run twice.
    Once,
    Now,
    /// At an open snapshot, with a transaction's own writes on top.
    Then(&'a Moment, Option<&'a Pending>),
}

enum Role {
    Writer(Arc<Writer>),
    Follower(Box<Follower>),
}

pub(crate) struct Engine {
    pub state: Arc<State>,
    role: Role,
}

impl Engine {
    pub(crate) fn open(
        storage: Arc<dyn Storage>,
        options: Options,
        pool: calico_pool::Options,
        pulse: Pulse,
    ) -> Result<Self> {
        contain(|| {
            if options.read_only {
                let follower = Follower::open(storage, options, pool, pulse)?;
                return Ok(Self {
                    state: follower.state.clone(),
                    role: Role::Follower(follower.into()),
                });
            }
            let writer = Writer::open(storage, options, pool, pulse)?;
            writer.see_to_missing_indexes();
            writer.state.pool.finish_loads();
            Ok(Self { state: writer.state.clone(), role: Role::Writer(writer.into()) })
        })
    }

    #[inline]
    pub fn writer(&self) -> Result<&Arc<Writer>> {
        match &self.role {
            Role::Writer(writer) => Ok(writer),
            Role::Follower(_) => {
                Err(Error::new(ErrorKind::ReadOnly, "the database is open read-only"))
            }
        }
    }

    /// Runs `work` on a state that is at most a second old. It is told how often that has moved to another
    /// checkpoint, and how often it has started afresh.
    #[inline]
    pub fn current<R>(&self, mut work: impl FnMut(u64, u64) -> Result<R>) -> Result<R> {
        let outcome = match &self.role {
            Role::Writer(_) => work(0, 0),
            Role::Follower(follower) => Self::following(follower, work),
        };
        self.state.pool.finish_loads();
        outcome
    }

    fn following<R>(follower: &Follower, mut work: impl FnMut(u64, u64) -> Result<R>) -> Result<R> {
        let (mut attempts, mut hold) = (0, None);
        loop {
            let starts = follower.fresh_starts.load(SeqCst);
            let outcome = follower.enter().and_then(|_gate| {
                // A compaction may outdate it again and again.
                if attempts > 0 && hold.is_none() {
                    hold = Some(follower.hold()?);
                }
                work(follower.moves.load(SeqCst), follower.fresh_starts.load(SeqCst))
            });
            attempts += 1;
            match &outcome {
                Err(error) if error.is_outdated() && attempts < ATTEMPTS => {
                    follower.refresh(starts == follower.fresh_starts.load(SeqCst))?
                }
                // On a full disk the writer removes a file as soon as the log says that it was dropped.
                Err(error) if error.kind() == ErrorKind::Damaged && attempts == 1 => {
                    follower.refresh(false)?
                }
                _ => return outcome,
            }
        }
    }

    /// Lets a reader process catch up, if it is time. A failure comes again with its next call.
    #[inline]
    pub fn keep_up(&self) {
        if let Role::Follower(follower) = &self.role {
            drop(follower.enter());
        }
    }

    pub fn refresh(&self) -> Result<()> {
        if let Role::Follower(follower) = &self.role { follower.refresh(false) } else { Ok(()) }
    }

    pub fn open_moment(&self, only: Option<ObjectId>) -> Result<Moment> {
        self.current(|_, era| Ok(Moment::open(&self.state, only, era, self.hold_now()?)))
    }

    /// For a call that may take long: keeps a compaction from making a reader process start it again.
    pub fn hold(&self) -> Result<Option<Arc<Hold>>> {
        self.current(|_, _| self.hold_now())
    }

    fn hold_now(&self) -> Result<Option<Arc<Hold>>> {
        match &self.role {
            Role::Writer(_) => Ok(None),
            Role::Follower(follower) => follower.hold().map(Some),
        }
    }

    /// Runs `read` on an object's content and overlay. It is also told what [`Scan::fill`](crate::view::Scan::fill) wants.
    #[inline]
    pub fn read<T: Object, R>(
        &self,
        object: &T,
        at: At<'_>,
        mut read: impl FnMut(&T::Content, Overlay<'_>, u64) -> Result<R>,
    ) -> Result<R> {
        let (State { versions, order, .. }, identity) = (&*self.state, object.identity());
        self.current(|moves, era| {
            let mut with = |sight: Option<&Sight>, own| {
                object.read(|content| {
                    let deletion = sight.and_then(|sight| identity.deletion_for(sight));
                    let deletion = deletion.as_deref();
                    read(content, Overlay { object: identity, versions, sight, era, own, deletion }, moves)
                })
            };
            match at {
                At::Then(moment, _) if moment.era != era => {
                    Err(Error::new(ErrorKind::Expired, "the snapshot or scan has ended, since this reader fell too far behind the writer"))
                }
                // What it needs may be dropped as soon as another thread ends it.
                At::Then(moment, own) => moment.check_open().map(|()| with(Some(&moment.sight), own)).and_then(|outcome| moment.check_open().and(outcome)),
                At::Once | At::Now => {
                    if matches!(at, At::Once) && let Some(outcome) = self.undisturbed(identity, || with(None, None)) {
                        return outcome;
                    }
                    let sight = order.open(Some(identity.id));
                    let outcome = contain(|| with(Some(&sight), None));
                    order.close(&sight);
                    outcome
                }
            }
        })
    }

    #[inline]
    fn undisturbed<R>(&self, object: &Identity, read: impl FnOnce() -> R) -> Option<R> {
        match &self.role {
            Role::Writer(_) => object.activity.undisturbed(read),
            Role::Follower(_) => (!self.state.versions.has_new(object)).then(read),
        }
    }

    /// Commits a transaction if nothing that it read has changed, and ends it in any case.
    pub fn commit(&self, session: &Session, receipt: Option<Receipt>) -> Result<()> {
        let (mut pending, moment) = (session.for_writing()?, &session.moment);
        if pending.changes.record.is_empty() {
            moment.end();
            return Ok(());
        }
        let claimed = self.writer().and_then(|writer| {
            let ticket = writer.claim(&pending.changes.claims)?;
            pending
                .changes
                .targets
                .iter()
                .try_for_each(|target| target.identity().check_exists())?;
            pending.validate(&self.state.versions, &moment.sight).map(|()| (writer, ticket))
        });
        // Before it is applied, or it would keep versions for itself.
        moment.end();
        let (writer, ticket) = claimed?;
        pending.changes.record.sign(receipt);
        writer
            .commit(Some(ticket), &pending.changes, self.state.options.threads, &Watch::default())
            .map(drop)
    }

    pub fn checkpoint(&self) -> Result<()> {
        self.writer().map_or(Ok(()), |writer| writer.checkpoint(Wait::ForAll))
    }

    pub fn check(&self) -> Result<()> {
        let _hold = self.hold()?;
        self.current(|_, _| {
            contain(|| {
                self.writer().map_or_else(
                    |_| maintenance::check(&self.state, false),
                    |writer| writer.check(),
                )
            })
        })
    }

    /// A short log makes a copy quick to open.
    pub fn prepare_backup(&self) -> Result<()> {
        unless_passing(self.writer().map_or(Ok(()), |writer| writer.checkpoint(Wait::ForBrief)))
    }

    pub fn close(&self) -> Result<()> {
        match &self.role {
            Role::Writer(writer) => return writer.close(),
            Role::Follower(follower) => follower.close(),
        }
        Ok(())
    }
}
