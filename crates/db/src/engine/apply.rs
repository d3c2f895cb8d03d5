//! Applying logged changes to the tables and collections. Commits and recovery both come here.

use super::pace::Pace;
use super::state::State;
use crate::error::{Error, ErrorKind, Result};
use crate::model::{NewRow, Op, Schema, malformed, text};
use crate::order::ObjectId;
use crate::parallel::contain;
use crate::store::collection::Contents;
use crate::store::{Identity, Keeper, StoredCollection, StoredTable, Target};
use parking_lot::Mutex;
use std::borrow::Cow;
use std::collections::HashSet;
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
        let State { quarantine, catalog, .. } = self.state;
        if self.pace.is_none() {
            return contain(work);
        }
        self.state.critical(|| match object.check_exists().and_then(|()| work()) {
            Err(error) if error.kind() == ErrorKind::Damaged => {
                Err(quarantine.add(catalog, object.kind, &object.name, &error))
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
        let old = contents.logged(id)?;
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
                    && target.identity().name.as_bytes() == name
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
                        self.create(|| catalog.create_table(text(name)?, None))
                            .map(Target::Table)
                            .map(Cow::Owned)
                    };
                    selected = Some(known(name, true).map_or_else(create, Ok)?);
                }
                (Op::Collection(name), _) => {
                    let find = || {
                        catalog.collections.get(text(name)?).map(Target::Collection).map(Cow::Owned)
                    };
                    selected = Some(known(name, false).map_or_else(find, Ok)?);
                }
                (Op::Create { name, schema }, _) => {
                    let schema = Schema::decode(schema).ok_or_else(malformed)?;
                    self.create(|| catalog.create_collection(text(name)?, &schema, None))?;
                }
                (first @ (Op::Add(_) | Op::Remove { .. }), Some(Target::Collection(object))) => {
                    let start = Instant::now();
                    let is_alike = |op: &Result<Op<'_>>| match (op, first) {
                        (Ok(Op::Add(_)), Op::Add(_))
                        | (Ok(Op::Remove { .. }), Op::Remove { .. }) => true,
                        (Ok(Op::Collection(name)), _) => *name == object.identity.name.as_bytes(),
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
                _ => return Err(malformed()),
            }
        }
        Ok(outcome)
    }

    fn remove_rows(
        &self,
        object: &StoredCollection,
        ids: &[&[u8]],
        outcome: &mut Outcome,
    ) -> Result<usize> {
        let (identity, contents, mut removed) = (&object.identity, &*object.current(), 0);
        // Even the id of a row that is not there.
        self.state.note_remnants_in_log();
        for some in ids.chunks(REMOVALS_AHEAD) {
            self.guarded(identity, || contents.load_for_removal(some.iter().copied()))?;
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
        outcome.deleted += removed;
        outcome.growth.push((object.identity.id, -(removed as i64)));
        Ok(ids.len())
    }

    /// Adds rows in parallel. Of several with one id, only the last is needed.
    fn add_rows(
        &self,
        object: &StoredCollection,
        mut rows: Vec<NewRow<'_>>,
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
        let (contents, watch, replaced) = (&*object.current(), self.watch, AtomicUsize::new(0));
        let texts = Mutex::new(Vec::new());
        self.operation(identity, || contents.prepare_for(&rows))?;
        // Rows that are only stored keep their order, and gain nothing from threads.
        let threads = if contents.index.is_unlisted() { 1 } else { self.threads };
        for some in rows.chunks(contents.rows_between_tending()) {
            self.guarded(identity, || contents.load_for_removal(some.iter().map(|row| row.id)))?;
            self.state.executor.for_each(some.len(), threads, |at| {
                if watch.abandoned.load(SeqCst) && self.state.closing.load(SeqCst) {
                    return Err(Error::interrupted());
                }
                let text = self.operation(identity, || {
                    self.keep_row(object, contents, some[at].id, true)?;
                    let added = contents.add(some[at])?;
                    if added.replaced {
                        identity.set_remnants(true);
                        replaced.fetch_add(1, SeqCst);
                    }
                    Ok(added.text)
                })?;
                text.into_iter().for_each(|text| texts.lock().push(text));
                watch.rows.fetch_add(1, SeqCst);
                Ok(())
            })?;
            self.tend(identity, contents)?;
        }
        contents.add_texts(texts.into_inner(), |step| self.operation(identity, step))?;
        outcome.growth.push((object.identity.id, (rows.len() - replaced.into_inner()) as i64));
        if self.pace.is_some() && !watch.abandoned.load(SeqCst) {
            let warning = self.operation(identity, || {
                contents.note_growth(&object.identity.name, rows.len(), self.state.options.memory)
            })?;
            warning.into_iter().for_each(|warning| self.state.warn(warning));
            outcome.index_due |= contents.growth.is_due(true);
        }
        Ok(rows.len())
    }

    /// Does what changes have left for lists to do. A checkpoint may come between any two steps.
    fn tend(&self, object: &Identity, contents: &Contents) -> Result<()> {
        while self.operation(object, || Ok(contents.index.tend()?))? {}
        Ok(())
    }
}
