//! Committing a batch: take a place in the order, log it, apply it.

use super::apply::{Applier, Outcome, Watch};
use super::writer::Writer;
use crate::log::{Mark, Op, Position, Receipt, Record};
use crate::order::{Claim, Ticket, Weight};
use crate::store::{Deletion, Identity, Object, StoredCollection, StoredTable, Target, Undo};
use crate::view::Changes;
use calico_collection::parallel::contain;
use calico_request::{Error, ErrorKind, Result};
use std::cell::Cell;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Release, SeqCst};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::{Duration, Instant};

const REPORT_EVERY: Duration = Duration::from_millis(50);
/// How long a large deletion waits for the reads that began before it, so that it need keep no rows for them.
const PATIENCE: Duration = Duration::from_millis(if cfg!(test) { 0 } else { 100 });
/// A thread keeps its buffer for single changes up to this size.
const KEPT_BUFFER: usize = 16 << 10;

/// What the steps of a commit need to know of it.
struct Commit<'a, W> {
    record: &'a Record,
    claims: &'a [Claim],
    /// The objects that it changes.
    written: W,
    /// Finds one of its tables by name.
    tables: &'a dyn Fn(&[u8]) -> Option<&'a StoredTable>,
    grows: bool,
    /// The collection, if it is a [large deletion](Deletion).
    deletes_from: Option<&'a StoredCollection>,
    weight: Weight,
    threads: usize,
    watch: &'a Watch,
}

impl Writer {
    /// Gives a commit its place, and waits until nothing else can change what it claims. Its caller may then
    /// read that, and decide what to write.
    pub fn claim(&self, claims: &[Claim]) -> Result<Ticket<'_>> {
        let ticket = self.state.order.enter_in_turn(claims);
        self.check_writable().map(|()| ticket)
    }

    /// The caller has a ticket.
    #[inline]
    pub(super) fn append(&self, record: &Record) -> Result<Position> {
        let position = self.log.append(record)?;
        record.receipt().inspect(|&receipt| self.state.receipts.add(receipt));
        Ok(position)
    }

    /// Makes every commit so far durable.
    pub fn flush(&self) -> Result<()> {
        self.state.critical(|| self.log.flush())
    }

    #[inline]
    fn run<'a, W: Iterator<Item = &'a Identity>>(
        &self,
        claimed: Option<Ticket<'_>>,
        commit: Commit<'a, impl Fn() -> W>,
        apply: impl FnOnce(&Applier<'_>) -> Result<Outcome>,
    ) -> Result<usize> {
        let (state, sync, Commit { claims, weight, written, .. }) =
            (&*self.state, self.state.options.sync, &commit);
        let mut ticket = match claimed {
            Some(ticket) if sync => ticket,
            Some(mut ticket) => {
                ticket.start(*weight);
                ticket
            }
            None if sync => state.order.enter_after_logged(claims),
            None => state.order.enter_and_start(claims, *weight),
        };
        written().try_for_each(Identity::check_exists).and_then(|()| self.check_writable())?;
        let append = || self.append(commit.record);
        if commit.grows {
            self.check_room()?;
        }
        let position = state
            .repeatable(|| if commit.grows { append() } else { self.reserve.sparing(append) })?;
        if sync {
            ticket.mark_logged();
            state.critical(|| self.log.sync_to(position))?;
            ticket.start(*weight);
            // The commit before it on these keys may have failed half way.
            state.check_no_failure()?;
        }

        commit.watch.logged.store(true, Release);

        let disturbs = *weight != Weight::Single || ticket.keeps_for.is_some();
        written().filter(|_| disturbs).for_each(|object| object.activity.begin());
        let hiding =
            commit.deletes_from.filter(|object| self.publish(&mut ticket, object, commit.record));
        let outcome = state.critical(|| {
            // If this fails, so will the change that it was for, and that knows which table it concerns.
            let undo = || Undo::read(ticket.number, commit.record, commit.tables).ok().flatten();
            let is_kept = ticket.keeps_for.is_none()
                || *weight != Weight::Long && state.versions.keep_whole(ticket.floor, undo);
            let keeper = ticket
                .keeps_for
                .as_ref()
                .filter(|_| !is_kept)
                .map(|sights| state.versions.keeper(ticket.number, sights, 0))
                .transpose()?;
            apply(&Applier {
                state,
                pace: Some(&self.pace),
                keeper,
                threads: commit.threads,
                watch: commit.watch,
            })
        });
        state.pool.finish_loads();
        let Outcome { deleted, growth, index_due, damage } = outcome.inspect_err(|error| {
            ticket.failed = true;
            // Without the old values, the part that was applied cannot be hidden.
            if ticket.keeps_for.is_none() && *weight != Weight::Single {
                let message = format!(
                    "it has only a part of a batch until the database is reopened, since {error}"
                );
                for object in written() {
                    let message = format!("{object} cannot be read: {message}");
                    object.withdraw(Error::new(ErrorKind::Stopped, message));
                }
            }
        })?;
        if let Some(object) = hiding {
            object.identity.set_deletion(None);
        }
        ticket.growth = growth;
        drop(ticket);
        written().filter(|_| disturbs).for_each(|object| object.activity.end());
        state.pulse.beat();
        if index_due {
            state.catalog.index_due.store(true, SeqCst);
        }
        damage.map_or(Ok(deleted), Err)
    }

    /// Makes a large deletion visible before it is applied, and says whether it has. If its rows cannot be found,
    /// applying it gives the error.
    fn publish(&self, ticket: &mut Ticket<'_>, object: &StoredCollection, record: &Record) -> bool {
        let (contents, id) = (object.current(), object.identity.id);
        let ids = Op::decode(record).filter_map(|op| op.ok()?.key());
        let deletion = contain(|| Deletion::new(ticket.number, &contents, ids));
        let Some(deletion) = deletion.ok().filter(|_| !contents.is_small()) else { return false };
        let rows = deletion.rows.len() as i64;
        object.identity.set_deletion(Some(deletion));
        ticket.publish(id, -rows);
        let begun = Instant::now();
        while self
            .state
            .order
            .sights()
            .0
            .iter()
            .any(|it| it.is_good_for(id) && !it.sees(ticket.number))
        {
            if begun.elapsed() >= PATIENCE {
                return true;
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        ticket.keeps_for = None;
        true
    }

    /// Gives the number of keys and rows that were deleted.
    pub fn commit(
        &self,
        claimed: Option<Ticket<'_>>,
        changes: &Changes,
        threads: usize,
        watch: &Watch,
    ) -> Result<usize> {
        let Changes { record, targets, claims, grows, .. } = changes;
        if record.changes() == 0 {
            return self.check_writable().map(|()| 0);
        }
        let written = || changes.written().map(Target::identity);
        let commit = Commit {
            record,
            claims,
            written,
            tables: &|name| {
                targets.iter().find_map(|target| match target {
                    Target::Table(table) if table.identity.key.as_bytes() == name => Some(&**table),
                    _ => None,
                })
            },
            grows: *grows,
            deletes_from: changes.large_deletion(),
            weight: changes.weight(),
            threads,
            watch,
        };
        let deleted = self.run(claimed, commit, |applier| applier.apply(record, targets))?;
        self.calibrate_after(changes, threads);
        Ok(deleted)
    }

    /// Puts or deletes one key, with no allocation. Says whether it has deleted anything.
    pub fn set(
        &self,
        claimed: Option<Ticket<'_>>,
        table: &StoredTable,
        key: &[u8],
        value: Option<&[u8]>,
        receipt: Option<Receipt>,
    ) -> Result<bool> {
        thread_local! {
            static RECORD: Cell<Record> = Cell::default();
        }
        let (mut record, mut claim) =
            (RECORD.try_with(Cell::take).unwrap_or_default(), Claim::new(table.identity.id));
        record.truncate(Mark::default());
        record.push(
            table.subject(),
            value.map_or(Op::Delete { key }, |value| Op::Put { key, value }),
        )?;
        record.sign(receipt);
        claim.writes.add(key);
        let (claims, written, watch) =
            (&[claim], || std::iter::once(&*table.identity), &Watch::default());
        let commit = Commit {
            record: &record,
            claims,
            written,
            tables: &|_| Some(table),
            grows: value.is_some(),
            deletes_from: None,
            weight: Weight::Single,
            threads: 1,
            watch,
        };
        let deleted = self.run(claimed, commit, |applier| {
            let mut outcome = Outcome::default();
            outcome.deleted = outcome.or_note_damage(applier.set(table, key, value))?.into();
            Ok(outcome)
        });
        if record.len() <= KEPT_BUFFER {
            let _ = RECORD.try_with(|buffer| buffer.set(record));
        }
        Ok(deleted? > 0)
    }

    /// Commits on another thread, and reports the rows added so far until `progress` asks to stop.
    /// The batch is then in the log, and so is completed all the same: in the background, or by the
    /// next opening.
    pub fn commit_watched(
        self: &Arc<Self>,
        changes: Changes,
        threads: usize,
        progress: &mut dyn FnMut(usize) -> ControlFlow<()>,
    ) -> Result<usize> {
        let (watch, (sender, receiver)) = (Arc::new(Watch::default()), channel());
        let (writer, shared) = (self.clone(), watch.clone());
        let work = move || {
            let outcome = writer.commit(None, &changes, threads, &shared);
            drop((writer, changes));
            drop(sender.send(outcome));
        };
        std::thread::Builder::new()
            .spawn(work)
            .map_err(|cause| calico_pool::Error::io("start", "a thread", cause))?;
        loop {
            match receiver.recv_timeout(REPORT_EVERY) {
                Ok(outcome) => return outcome,
                Err(RecvTimeoutError::Disconnected) => {
                    return Err(Error::new(ErrorKind::Internal, "a commit's thread was lost"));
                }
                // Leaving before the batch has its place in the log could put it after the caller's next.
                Err(_)
                    if watch.logged.load(SeqCst)
                        && progress(watch.rows.load(SeqCst)).is_break() =>
                {
                    watch.abandoned.store(true, SeqCst);
                    return Err(Error::interrupted());
                }
                Err(_) => {}
            }
        }
    }
}
