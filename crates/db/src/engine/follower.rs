//! A reader process: the pages of a checkpoint, with what the log has since as versions on top.
//!
//! 1. It changes no page of the checkpoint, and so indexes nothing. Taking in a change costs one small insert.
//! 2. A checkpoint may hold parts of later batches. Those are in the log, which is read after the header.
//! 3. It catches up at the start of a call, if it has not done so for half a second. An idle one costs nothing.
//! 4. It moves to a newer checkpoint between calls, once every open snapshot sees all that that may hold.
//! 5. If the writer has not kept what it needs, it starts afresh at the last checkpoint. Its snapshots then end.

use super::note::{Note, log_start};
use super::state::{Pulse, State, with_formats};
use super::turnstile::{Closed, Turnstile};
use crate::log::{Next, Reader, Start};
use crate::log::{Op, text};
use crate::options::Options;
use crate::order::{Sight, Ticket, Weight};
use crate::store::{Keeper, StoredCollection, Target, is_transient};
use calico_collection::parallel::contain;
use calico_pool::storage::Storage;
use calico_pool::{File, Hold, Newer, Pages, Pool};
use calico_request::integer;
use calico_request::{Error, ErrorKind, Result};
use calico_request::{IdType, Schema, malformed};
use parking_lot::{Mutex, RwLockReadGuard};
use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

/// After so many milliseconds a call catches up, unless another thread is doing that. After the second it waits.
const STALE: (u64, u64) = (500, 900);
/// How long each attempt at a fresh start waits for the running calls.
const PATIENCE: Duration = Duration::from_millis(50);
/// How much its own files may exceed the database's.
const SPARE_PAGES: u64 = 1 << 18;
const SPARE_FILES: usize = 4096;
/// A fresh start is not put off, but tries this often.
const ATTEMPTS: usize = 200;

#[derive(Default)]
struct Progress {
    /// Nothing before the database has a log, or when a fresh start is needed.
    log: Option<Reader>,
    /// The checkpoint to move to, and the first commit that it cannot hold any part of.
    candidate: Option<(Newer, Option<u64>)>,
}

pub(crate) struct Follower {
    pub state: Arc<State>,
    turnstile: Turnstile,
    /// Shared by the open snapshots and scans.
    hold: Mutex<Weak<Hold>>,
    progress: Mutex<Progress>,
    opened: Instant,
    /// The milliseconds since then at which it last began to catch up, and the pulse at that time.
    caught_up: AtomicU64,
    pulse: AtomicU64,
    /// Count the moves, and those among them that ended all snapshots.
    pub moves: AtomicU64,
    pub fresh_starts: AtomicU64,
    broken: AtomicBool,
}

impl Follower {
    pub fn open(
        storage: Arc<dyn Storage>,
        options: Options,
        pool: calico_pool::Options,
        pulse: Pulse,
    ) -> Result<Self> {
        let state = loop {
            let pool =
                Pool::follow(storage.clone(), with_formats(pool.clone())).map_err(Error::from);
            match pool
                .and_then(|pool| State::new(storage.clone(), pool, options.clone(), pulse.clone()))
            {
                Err(error) if error.kind() == ErrorKind::Expired => {}
                state => break Arc::new(state?),
            }
        };
        let (hold, progress, caught_up, pulse, moves, fresh_starts, broken) = Default::default();
        let follower = Self {
            state,
            turnstile: Turnstile::new(),
            hold,
            progress,
            opened: Instant::now(),
            caught_up,
            pulse,
            moves,
            fresh_starts,
            broken,
        };
        follower.refresh(false)?;
        // Opening them gives their warnings.
        let catalog = &follower.state.catalog;
        for identity in
            catalog.collections.identities().iter().filter(|it| it.lacks_index.load(SeqCst))
        {
            drop(catalog.collection(&identity.key));
        }
        Ok(follower)
    }

    /// Lets the writer give back what it has kept for this reader.
    pub fn close(&self) {
        self.state.closed.store(true, SeqCst);
        *self.progress.lock() = Progress::default();
        self.state.pool.close();
        self.state.executor.close();
    }

    /// Asks the writer not to erase what this reader's snapshots need.
    pub fn hold(&self) -> Result<Arc<Hold>> {
        let mut shared = self.hold.lock();
        let hold = shared.upgrade().map_or_else(|| self.state.pool.hold().map(Arc::new), Ok)?;
        *shared = Arc::downgrade(&hold);
        Ok(hold)
    }

    fn now(&self) -> u64 {
        self.opened.elapsed().as_millis() as u64
    }

    /// How late it may be, in milliseconds.
    #[inline]
    fn lag(&self) -> u64 {
        if self.state.pulse.now() == self.pulse.load(SeqCst) {
            self.now().saturating_sub(self.caught_up.load(SeqCst))
        } else {
            u64::MAX
        }
    }

    /// Catches up if it is time, and keeps the checkpoint from changing.
    #[inline]
    pub fn enter(&self) -> Result<RwLockReadGuard<'_, ()>> {
        if let lag = self.lag()
            && lag >= STALE.0
        {
            let progress =
                if lag >= STALE.1 { Some(self.progress.lock()) } else { self.progress.try_lock() };
            progress
                .filter(|_| self.lag() >= STALE.0)
                .map_or(Ok(()), |mut progress| self.catch_up(&mut progress))?;
        }
        let gate = self.turnstile.enter();
        if self.broken.load(SeqCst) { Err(calico_pool::Error::Outdated.into()) } else { Ok(gate) }
    }

    /// Catches up now, `afresh` if the pool has said that it is outdated.
    pub fn refresh(&self, afresh: bool) -> Result<()> {
        let (starts, mut progress) = (self.fresh_starts.load(SeqCst), self.progress.lock());
        if afresh && starts == self.fresh_starts.load(SeqCst) {
            progress.log = None;
        }
        self.catch_up(&mut progress)
    }

    #[cold]
    fn catch_up(&self, progress: &mut Progress) -> Result<()> {
        self.state.check_open()?;
        let (begun, pulse) = (self.now(), self.state.pulse.listen());
        let mut attempts = 0..;
        while let Err(error) = contain(|| self.try_catch_up(progress)) {
            // The next call must not take a half-read log for the latest state.
            progress.log = None;
            self.pulse.store(u64::MAX, SeqCst);
            if error.kind() != ErrorKind::Expired || attempts.next() >= Some(ATTEMPTS) {
                return Err(error);
            }
        }
        self.state.pool.finish_loads();
        self.caught_up.store(begun, SeqCst);
        self.pulse.store(pulse, SeqCst);
        Ok(())
    }

    fn try_catch_up(&self, progress: &mut Progress) -> Result<()> {
        let State { pool, order, versions, catalog, .. } = &*self.state;
        let is_free = !order.has_sights();
        if progress.candidate.is_none() || is_free || progress.log.is_none() {
            progress.candidate = pool.newer()?.map(|newer| (newer, None));
        }
        let start = progress
            .candidate
            .as_ref()
            .map(|(newer, _)| log_start(newer.note()))
            .transpose()?
            .flatten();
        let Some(log) = &progress.log else {
            let gate = self.turnstile.close_within(PATIENCE).ok_or(calico_pool::Error::Outdated)?;
            return self.start_afresh(progress, gate);
        };
        // With nothing to keep up, the files of the log before that checkpoint need not be read.
        if is_free
            && start.is_some_and(|start| start.file > log.id.file)
            && let Some(gate) = self.turnstile.try_close().filter(|_| !order.has_sights())
        {
            return self.start_afresh(progress, gate);
        }
        self.read_log(&mut progress.log, false)?;
        let Some(((_, beyond), start)) = progress.candidate.as_mut().zip(start) else {
            return Ok(());
        };
        // After a failed sync, the writer links its log at a place before batches that this reader has taken in.
        if progress.log.as_ref().is_none_or(|log| log.id.file < start.file)
            || !is_free && self.holds_too_much()
        {
            return Err(calico_pool::Error::Outdated.into());
        }
        if order.floor() >= *beyond.get_or_insert(order.next())
            && let Some(_gate) = self.turnstile.try_close()
            && let Some((newer, _)) = progress.candidate.take()
        {
            self.moves.fetch_add(1, SeqCst);
            let moved = pool
                .advance(newer)
                .map_err(Error::from)
                .and_then(|()| catalog.reload(start.file, false));
            moved
                .and_then(|()| versions.drop_before(start.file, order.next()))
                .inspect_err(|_| self.end_snapshots())?;
        }
        Ok(())
    }

    /// Whether the versions that snapshots keep it from dropping have outgrown their limits.
    fn holds_too_much(&self) -> bool {
        let (own, theirs): (Vec<_>, Vec<_>) =
            self.state.pool.files().into_iter().partition(is_transient);
        let pages = |files: &[File]| files.iter().map(Pages::page_count).sum::<u64>();
        pages(&own) > pages(&theirs) + SPARE_PAGES || own.len() > theirs.len() + SPARE_FILES
    }

    /// Also turns calls away until a fresh start is complete.
    fn end_snapshots(&self) {
        self.fresh_starts.fetch_add(1, SeqCst);
        self.broken.store(true, SeqCst);
        self.state.order.reset();
    }

    fn start_afresh(&self, progress: &mut Progress, _: Closed<'_>) -> Result<()> {
        let State { storage, pool, order, versions, catalog, .. } = &*self.state;
        self.moves.fetch_add(1, SeqCst);
        self.end_snapshots();
        progress.log = None;
        progress.candidate.take().map_or(Ok(()), |(newer, _)| pool.advance(newer))?;
        versions.drop_before(u64::MAX, order.next())?;
        let note = Note::decode(&pool.note())?;
        catalog.reload(note.as_ref().map_or(u64::MAX, |note| note.start.file), true)?;
        if let Some(note) = note {
            note.restore(&catalog.identities());
            progress.log = Some(self.open_log(storage, note.start)?);
            self.read_log(&mut progress.log, true)?;
        }
        self.broken.store(false, SeqCst);
        Ok(())
    }

    fn open_log(&self, storage: &Arc<dyn Storage>, id: Start) -> Result<Reader> {
        match Reader::open(storage, id)? {
            Some(mut log) => {
                log.pin();
                log.check_length().map(|()| log)
            }
            None if self.state.pool.newer()?.is_some() => Err(calico_pool::Error::Outdated.into()),
            None => Err(Reader::missing(&**storage, id)),
        }
    }

    /// Takes in what the log has gained, each file as one commit. At `first` it may be what a crash has left.
    ///
    /// It leaves the files that the writer begins meanwhile, or a faster writer would keep it here for ever.
    fn read_log(&self, log: &mut Option<Reader>, first: bool) -> Result<()> {
        let mut newest = None;
        while let Some(file) = log {
            file.survey(first)?;
            let mut ticket = self.state.order.enter_and_start(&[], Weight::Long);
            let linked = self.read_file(file, &mut ticket).inspect_err(|_| ticket.failed = true)?;
            drop(ticket);
            if !linked {
                return if first { file.check_end() } else { Ok(()) };
            }
            let (read, last) = (file.id, newest.map_or_else(|| file.newest(), Ok)?);
            *log = Some(self.open_log(&self.state.storage, Start { file: read.file + 1, ..read })?);
            if read.file >= *newest.insert(last) {
                break;
            }
        }
        Ok(())
    }

    /// Says whether the file has ended with a link.
    fn read_file(&self, file: &mut Reader, ticket: &mut Ticket<'_>) -> Result<bool> {
        let (State { catalog, versions, .. }, born) = (&*self.state, file.id.file);
        let (sights, mut keeper, mut growth) =
            (ticket.keeps_for.clone().unwrap_or_default(), None, HashMap::new());
        let (mut selected, all): (Option<Target>, _) = (None, Sight::of_all());
        let linked = loop {
            let batch = match file.next()? {
                Next::Batch(batch) => batch,
                next => break matches!(next, Next::Link),
            };
            let keeper = match &keeper {
                Some(keeper) => keeper,
                None => keeper.insert(versions.keeper(ticket.number, &sights, born)?),
            };
            for op in Op::decode(batch) {
                match (op?, &selected) {
                    (Op::Put { key, value }, Some(Target::Table(table))) => {
                        keeper.keep(&table.identity, key, Some(value), false)?
                    }
                    (Op::Delete { key }, Some(Target::Table(table))) => {
                        keeper.keep(&table.identity, key, None, false)?
                    }
                    (Op::Table(name), Some(Target::Table(table)))
                        if table.identity.key.as_bytes() == name => {}
                    (Op::Table(name), _) => {
                        selected = Some(Target::Table(catalog.create_table(text(name)?, born)?))
                    }
                    (Op::Collection(key), _) => {
                        selected = self.readable(key)?.map(Target::Collection)
                    }
                    (Op::Create { key, schema }, _) => {
                        let schema = Schema::decode(schema).ok_or_else(malformed)?;
                        catalog.create_collection(text(key)?, &schema, born)?;
                    }
                    (Op::Alter { key, schema }, _) => {
                        let schema = Schema::decode(schema).ok_or_else(malformed)?;
                        // The checkpoint may have a later collection with that key.
                        let object =
                            self.readable(key)?.filter(|it| schema.is_revision_of(it.schema()));
                        object
                            .map(|object| catalog.alter_collection(&object, &schema))
                            .transpose()?;
                    }
                    (Op::Name { key, name }, _) => {
                        drop(catalog.rename_collection(text(key)?, text(name)?))
                    }
                    (Op::Drop(kind, name), _) => {
                        selected = None;
                        catalog.forget(kind, text(name)?)?;
                    }
                    (op @ (Op::Add(_) | Op::Remove { .. }), Some(Target::Collection(object))) => {
                        match self.keep_row((keeper, &all), object, op) {
                            Err(error) if error.kind() == ErrorKind::Damaged => {
                                object.identity.withdraw(error)
                            }
                            gained => *growth.entry(object.identity.id).or_default() += gained?,
                        }
                    }
                    (Op::Add(_) | Op::Remove { .. }, None) | (Op::Receipt(_), _) => {}
                    _ => return Err(malformed()),
                }
            }
        };
        ticket.growth.extend(growth);
        Ok(linked)
    }

    /// The collection with that key, unless it is gone or has only its damage to give.
    fn readable(&self, key: &[u8]) -> Result<Option<Arc<StoredCollection>>> {
        match self.state.catalog.collection(text(key)?) {
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Damaged) => {
                Ok(None)
            }
            found => found.map(Some),
        }
    }

    /// Gives the rows that the collection gains by it.
    fn keep_row(
        &self,
        (keeper, all): (&Keeper<'_>, &Sight),
        object: &StoredCollection,
        op: Op<'_>,
    ) -> Result<i64> {
        let (id, row) = (op.key().unwrap_or_default(), op.row().map(|row| row.to_bytes()));
        let was_there = match self.state.versions.has(&object.identity, all, id)? {
            Some(present) => present,
            None => object.current().contains(id)?,
        };
        if row.is_some() && object.schema().id_type == IdType::Int {
            object.logged_next_id.fetch_max(integer(id) + 1, SeqCst);
        }
        op.row().inspect(|&row| object.note_row(row));
        keeper.keep(&object.identity, id, row.as_deref(), true)?;
        Ok(i64::from(row.is_some()) - i64::from(was_there))
    }
}
