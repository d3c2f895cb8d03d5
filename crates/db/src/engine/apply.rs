//! Applying logged changes to the tables and collections. Commits and recovery both come here.

use super::pace::Pace;
use super::state::State;
use crate::log::{Op, text};
use crate::order::ObjectId;
use crate::store::{Identity, Keeper, Object, StagedFiles, StoredCollection, StoredTable, Target};
use calico_collection::Contents;
use calico_collection::parallel::contain;
use calico_request::{EncodedRow, Schema, UNNAMED, malformed};
use calico_request::{Error, ErrorKind, Result};
use parking_lot::{Mutex, MutexGuard};
use std::borrow::Cow;
use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Instant;

/// The rows to remove whose pages are read together.
const REMOVALS_AHEAD: usize = 128;

/// What a commit on another thread shares with its caller.
#[derive(Default)]
pub(crate) struct Watch {
    /// The rows that have been added.
    pub rows: AtomicUsize,
    /// The caller has left, so closing the database need not wait for the rest.
    pub abandoned: AtomicBool,
    pub logged: AtomicBool,
}

/// What a commit has done.
#[derive(Default)]
pub(crate) struct Outcome {
    /// The keys and rows that were there to be deleted.
    pub deleted: usize,
    /// For each run of changes to a collection, the rows that it gained.
    pub growth: Vec<(ObjectId, i64)>,
    /// Whether some collection is due another index.
    pub index_due: bool,
    /// Why an object went into quarantine in place of taking its part.
    pub damage: Option<Error>,
}

impl Outcome {
    /// What the changes to one object gave. A batch goes on past an object in quarantine.
    #[inline]
    pub fn or_note_damage<T: Default>(&mut self, result: Result<T>) -> Result<T> {
        match result {
            Err(error) if error.is_quarantined() => {
                self.damage.get_or_insert(error);
                Ok(T::default())
            }
            result => result,
        }
    }
}

pub(crate) struct Applier<'a> {
    pub state: &'a State,
    /// Nothing while the log is replayed.
    pub pace: Option<&'a Pace>,
    pub keeper: Option<Keeper<'a>>,
    pub threads: usize,
    pub watch: &'a Watch,
}

impl Applier<'_> {
    /// Runs `work` on an object. In a commit, damage puts the object in quarantine, and any other failure stops
    /// all writing.
    #[inline]
    fn guarded<T>(&self, object: &Identity, work: impl FnOnce() -> Result<T>) -> Result<T> {
        if self.pace.is_none() {
            return contain(work);
        }
        self.state.critical(|| match object.check_exists().and_then(|()| work()) {
            Err(error) if error.kind() == ErrorKind::Damaged => {
                Err(self.state.quarantine.add(object, &error))
            }
            outcome => outcome,
        })
    }

    /// The same for a change that no checkpoint may cut through. If it fails, checkpoints are refused by the time
    /// that one could begin.
    #[inline]
    fn operation<T>(&self, object: &Identity, change: impl FnOnce() -> Result<T>) -> Result<T> {
        let _operation = self.state.pool.operation();
        self.guarded(object, change)
    }

    fn create<T>(&self, create: impl FnOnce() -> Result<T>) -> Result<T> {
        let _operation = self.state.pool.operation();
        if self.pace.is_some() { self.state.critical(create) } else { contain(create) }
    }

    /// Puts or deletes. Says whether it has deleted anything.
    #[inline]
    pub fn set(&self, table: &StoredTable, key: &[u8], value: Option<&[u8]>) -> Result<bool> {
        self.operation(&table.identity, || {
            let tree = table.current();
            if let Some(keeper) = &self.keeper {
                let old = tree.get(key)?;
                if old.is_some() || value.is_some() {
                    keeper.keep(&table.identity, key, old.as_deref(), false)?;
                }
            }
            let was_there =
                value.map_or_else(|| tree.delete(key), |value| tree.replace(key, value))?;
            if was_there {
                table.identity.set_remnants(true);
            } else if value.is_none() {
                self.state.note_remnants_in_log();
            }
            Ok(was_there && value.is_none())
        })
    }

    /// Keeps the row that is about to change, if versions are kept.
    fn keep_row(
        &self,
        object: &StoredCollection,
        contents: &Contents,
        id: &[u8],
        adding: bool,
    ) -> Result<()> {
        let Some(keeper) = &self.keeper else { return Ok(()) };
        let old = contents.encoded(id)?;
        if old.is_some() || adding {
            keeper.keep(&object.identity, id, old.as_deref(), true)?;
        }
        Ok(())
    }

    /// Objects that are among the `targets` need not be looked up.
    pub fn apply(&self, changes: &[u8], targets: &[Target]) -> Result<Outcome> {
        let (catalog, mut outcome, mut ops) =
            (&self.state.catalog, Outcome::default(), Op::decode(changes).peekable());
        let known = |name: &[u8], is_table: bool| {
            let same = |target: &&Target| {
                matches!(target, Target::Table(_)) == is_table
                    && target.identity().key.as_bytes() == name
            };
            targets.iter().find(same).map(Cow::Borrowed)
        };
        let mut selected: Option<Cow<'_, Target>> = None;
        while let Some(op) = ops.next() {
            match (op?, selected.as_deref()) {
                (Op::Put { key, value }, Some(Target::Table(table))) => {
                    outcome.or_note_damage(self.set(table, key, Some(value)))?;
                }
                (Op::Delete { key }, Some(Target::Table(table))) => {
                    let deleted = outcome.or_note_damage(self.set(table, key, None))?;
                    outcome.deleted += usize::from(deleted);
                }
                (Op::Table(name), _) => {
                    let create = || {
                        self.create(|| catalog.create_table(text(name)?, 0))
                            .map(Target::Table)
                            .map(Cow::Owned)
                    };
                    selected = Some(known(name, true).map_or_else(create, Ok)?);
                }
                (Op::Collection(name), _) => {
                    let find =
                        || catalog.collection(text(name)?).map(Target::Collection).map(Cow::Owned);
                    selected = Some(known(name, false).map_or_else(find, Ok)?);
                }
                (Op::Create { key, schema }, _) => {
                    let schema = Schema::decode(schema).ok_or_else(malformed)?;
                    self.create(|| catalog.create_collection(text(key)?, &schema, 0))?;
                }
                (Op::Alter { key, schema }, _) => {
                    let schema = Schema::decode(schema).ok_or_else(malformed)?;
                    let object = catalog.collection(text(key)?)?;
                    drop(self.create(|| catalog.alter_collection(&object, &schema))?);
                    self.state.note_remnants_in_log();
                }
                (Op::Name { key, name }, _) => {
                    catalog.rename_collection(text(key)?, text(name)?)?
                }
                (first @ (Op::Add(_) | Op::Remove { .. }), Some(Target::Collection(object))) => {
                    let start = Instant::now();
                    let is_alike = |op: &Result<Op<'_>>| match (op, first) {
                        (Ok(Op::Add(_)), Op::Add(_))
                        | (Ok(Op::Remove { .. }), Op::Remove { .. }) => true,
                        (Ok(Op::Collection(name)), _) => *name == object.identity.key.as_bytes(),
                        _ => false,
                    };
                    let run = std::iter::once(first)
                        .chain(std::iter::from_fn(|| ops.next_if(is_alike)?.ok()));
                    let count = match first {
                        Op::Add(_) => {
                            self.add_rows(object, run.filter_map(Op::row).collect(), &mut outcome)
                        }
                        _ => self.remove_rows(
                            object,
                            &Vec::from_iter(run.filter_map(Op::key)),
                            &mut outcome,
                        ),
                    };
                    let count = outcome.or_note_damage(count)?;
                    self.pace.inspect(|pace| pace.add(count, start.elapsed()));
                }
                (Op::Receipt(_), _) => {}
                _ => return Err(malformed()),
            }
        }
        Ok(outcome)
    }

    /// The contents, which have room for so many more rows and bytes. While those are small, the caller has them alone.
    fn contents<'o>(
        &self,
        object: &'o StoredCollection,
        rows: usize,
        bytes: usize,
    ) -> Result<(Arc<Contents>, Option<MutexGuard<'o, ()>>)> {
        let alone = object.current().is_small().then(|| object.small.lock());
        if !object.current().has_room_for(rows, bytes) {
            drop(self.operation(&object.identity, || {
                let (old, staged) =
                    (object.current(), StagedFiles::new(&self.state.pool, &object.identity));
                object.replace(old.with_indexes(&staged)?);
                staged.install(old.files(), &object.files())
            })?);
        }
        let contents = object.current();
        let alone = alone.filter(|_| contents.is_small());
        Ok((contents, alone))
    }

    fn remove_rows(
        &self,
        object: &StoredCollection,
        ids: &[&[u8]],
        outcome: &mut Outcome,
    ) -> Result<usize> {
        let (contents, _alone) = self.contents(object, 0, 0)?;
        let (identity, contents, mut removed) = (&object.identity, &*contents, 0);
        // Even the id of a row that is not there.
        self.state.note_remnants_in_log();
        let mut bulk_removals = Vec::new();
        for dense in self.guarded(identity, || contents.emptied_by(ids))? {
            bulk_removals.push(self.operation(identity, || Ok(dense.index.begin_bulk_removal()?))?);
        }
        for some in ids.chunks(REMOVALS_AHEAD) {
            self.guarded(identity, || contents.load_for_change(some))?;
            for id in some {
                self.operation(identity, || {
                    self.keep_row(object, contents, id, false)?;
                    if contents.remove(id)? {
                        identity.set_remnants(true);
                        removed += 1;
                    }
                    Ok(())
                })?;
                self.tend(identity, contents)?;
            }
        }
        // A replay may not have come to the end of such a removal, so it links when it has ended itself.
        if !bulk_removals.is_empty() && self.pace.is_some() {
            drop(bulk_removals);
            self.relink(identity, contents)?;
        }
        outcome.deleted += removed;
        outcome.growth.push((object.identity.id, -(removed as i64)));
        Ok(ids.len())
    }

    /// Adds rows in parallel. Of several with one id, only the last is needed.
    fn add_rows(
        &self,
        object: &StoredCollection,
        mut rows: Vec<EncodedRow<'_>>,
        outcome: &mut Outcome,
    ) -> Result<usize> {
        let (identity, given) = (&object.identity, rows.len());
        if given > 1 {
            let mut seen = HashSet::with_capacity(given);
            rows.reverse();
            rows.retain(|row| seen.insert(row.id));
            rows.reverse();
        }
        if rows.len() < given {
            self.state.note_remnants_in_log();
        }
        let bytes = rows.iter().map(|&row| Op::Add(row).size()).sum();
        let (contents, _alone) = self.contents(object, rows.len(), bytes)?;
        let (contents, watch, replaced) = (&*contents, self.watch, AtomicUsize::new(0));
        let deferred = Mutex::new(Vec::new());
        rows.iter().for_each(|&row| object.note_row(row));
        self.operation(identity, || {
            // A vector may have been dropped since these rows were made.
            let mut numbers = rows.iter().flat_map(|row| row.vectors()).map(|(number, _)| number);
            if numbers.any(|number| contents.schema.numbered(number).is_none()) {
                identity.set_remnants(true);
            }
            contents.prepare_for(&rows)
        })?;
        let threads = if contents.gains_from_threads() { self.threads } else { 1 };
        for some in rows.chunks(contents.rows_together()) {
            self.guarded(identity, || contents.load_for_put(some))?;
            self.state.executor.for_each(some.len(), threads, |at| {
                if watch.abandoned.load(SeqCst) && self.state.closing.load(SeqCst) {
                    return Err(Error::interrupted());
                }
                let rest = self.operation(identity, || {
                    self.keep_row(object, contents, some[at].id, true)?;
                    let added = contents.put(some[at])?;
                    if added.replaced {
                        identity.set_remnants(true);
                        replaced.fetch_add(1, SeqCst);
                    }
                    Ok(added.deferred)
                })?;
                rest.into_iter().for_each(|rest| deferred.lock().push(rest));
                watch.rows.fetch_add(1, SeqCst);
                Ok(())
            })?;
            self.tend(identity, contents)?;
        }
        contents.finish(deferred.into_inner(), |step| self.operation(identity, step))?;
        outcome.growth.push((object.identity.id, (rows.len() - replaced.into_inner()) as i64));
        if self.pace.is_some() && !watch.abandoned.load(SeqCst) {
            for dense in contents.vectors() {
                let number = dense.settings.number();
                let added = rows.iter().filter(|row| row.vector(number).is_some()).count();
                if added > 0
                    && let Some(news) = self.operation(identity, || dense.note_growth(added))?
                {
                    self.state.warn(match contents.schema.numbered(number) {
                        Some((name, _)) if name != UNNAMED => {
                            format!("vector {name:?} of {identity} {news}")
                        }
                        _ => format!("{identity} {news}"),
                    });
                }
                outcome.index_due |= dense.growth.is_due(true);
            }
        }
        Ok(rows.len())
    }

    /// Does what changes have left for the indexes to do. A checkpoint may come between any two steps.
    fn tend(&self, object: &Identity, contents: &Contents) -> Result<()> {
        for dense in contents.vectors() {
            while self.operation(object, || Ok(dense.index.tend()?))? {}
        }
        Ok(())
    }

    /// Links the graphs again that have lost most of their nodes at once.
    pub fn relink(&self, object: &Identity, contents: &Contents) -> Result<()> {
        for dense in contents.vectors() {
            while self.operation(object, || Ok(dense.index.relink()?))? {}
        }
        Ok(())
    }
}
