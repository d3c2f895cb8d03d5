//! Applying logged changes to the tables and collections. Commits and recovery both come here.

use super::pace::Pace;
use super::state::State;
use crate::error::{Error, Result};
use crate::model::{NewRow, Op, Schema, malformed, text};
use crate::order::ObjectId;
use crate::parallel::{self, contain};
use crate::store::collection::Contents;
use crate::store::{Keeper, StoredCollection, StoredTable, Target};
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
    /// Runs a change that no checkpoint may cut through. If it fails, writing has stopped by the
    /// time that a checkpoint could begin.
    #[inline]
    fn operation<T>(&self, change: impl FnOnce() -> Result<T>) -> Result<T> {
        let _operation = self.state.pool.operation();
        if self.pace.is_some() { self.state.critical(change) } else { contain(change) }
    }

    /// Puts or deletes. Says whether it has deleted anything.
    #[inline]
    pub fn set(&self, table: &StoredTable, key: &[u8], value: Option<&[u8]>) -> Result<bool> {
        self.operation(|| {
            let tree = table.current();
            if let Some(keeper) = &self.keeper {
                let old = tree.get(key)?;
                if old.is_some() || value.is_some() {
                    keeper.keep(&table.identity, key, old.as_deref(), false)?;
                }
            }
            Ok(value
                .map_or_else(|| tree.delete(key), |value| tree.put(key, value).map(|()| false))?)
        })
    }

    /// Keeps the row that is about to change, and says whether there is one, if versions are kept.
    fn keep_row(
        &self,
        object: &StoredCollection,
        contents: &Contents,
        id: &[u8],
        adding: bool,
    ) -> Result<bool> {
        let Some(keeper) = &self.keeper else { return Ok(false) };
        let old = contents.logged(id)?;
        if old.is_some() || adding {
            keeper.keep(&object.identity, id, old.as_deref(), true)?;
        }
        Ok(old.is_some())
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
                    _ = self.set(table, key, Some(value))?
                }
                (Op::Delete { key }, Some(Target::Table(table))) => {
                    outcome.deleted += usize::from(self.set(table, key, None)?)
                }
                (Op::Table(name), _) => {
                    let create = || {
                        self.operation(|| catalog.create_table(text(name)?, None))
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
                    self.operation(|| catalog.create_collection(text(name)?, &schema, None))?;
                }
                (first @ (Op::Add(_) | Op::Remove { .. }), Some(Target::Collection(object))) => {
                    let (same, start) =
                        (Op::Collection(object.identity.name.as_bytes()), Instant::now());
                    let continues = |op: &Result<Op<'_>>| matches!(op, Ok(op) if *op == same || std::mem::discriminant(op) == std::mem::discriminant(&first));
                    let run = std::iter::once(first)
                        .chain(std::iter::from_fn(|| ops.next_if(continues)?.ok()));
                    let count = match first {
                        Op::Add(_) => self.add_rows(
                            object,
                            run.filter_map(
                                |op| if let Op::Add(row) = op { Some(row) } else { None },
                            )
                            .collect(),
                            &mut outcome,
                        )?,
                        _ => self.remove_rows(
                            object,
                            &run.filter_map(Op::key).collect::<Vec<_>>(),
                            &mut outcome,
                        )?,
                    };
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
        let (contents, mut removed) = (&*object.current(), 0);
        for some in ids.chunks(REMOVALS_AHEAD) {
            contents.load_for_removal(some.iter().copied())?;
            for id in some {
                removed += usize::from(self.operation(|| {
                    self.keep_row(object, contents, id, false).and_then(|_| contents.remove(id))
                })?);
                self.tend(contents)?;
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
        if rows.len() > 1 {
            let mut seen = HashSet::with_capacity(rows.len());
            rows.reverse();
            rows.retain(|row| seen.insert(row.id));
            rows.reverse();
        }
        let (contents, watch, replaced) = (&*object.current(), self.watch, AtomicUsize::new(0));
        let texts = Mutex::new(Vec::new());
        self.operation(|| contents.prepare_for(&rows))?;
        // Rows that are only stored keep their order, and gain nothing from threads.
        let threads = if contents.index.is_unlisted() { 1 } else { self.threads };
        for some in rows.chunks(contents.rows_between_tending()) {
            contents.load_for_removal(some.iter().map(|row| row.id))?;
            parallel::for_each(some.len(), threads, |at| {
                if watch.abandoned.load(SeqCst) && self.state.closing.load(SeqCst) {
                    return Err(Error::interrupted());
                }
                let text = self.operation(|| {
                    replaced.fetch_add(
                        self.keep_row(object, contents, some[at].id, true)?.into(),
                        SeqCst,
                    );
                    contents.add(some[at])
                })?;
                text.into_iter().for_each(|text| texts.lock().push(text));
                watch.rows.fetch_add(1, SeqCst);
                Ok(())
            })?;
            self.tend(contents)?;
        }
        contents.add_texts(texts.into_inner(), |step| self.operation(step))?;
        outcome.growth.push((object.identity.id, (rows.len() - replaced.into_inner()) as i64));
        if self.pace.is_some() && !watch.abandoned.load(SeqCst) {
            let warning = self.operation(|| {
                contents.note_growth(&object.identity.name, rows.len(), self.state.options.memory)
            })?;
            warning.into_iter().for_each(|warning| self.state.warn(warning));
            outcome.index_due |= contents.growth.is_due(true);
        }
        Ok(rows.len())
    }

    /// Does what changes have left for lists to do. A checkpoint may come between any two steps.
    fn tend(&self, contents: &Contents) -> Result<()> {
        while self.operation(|| Ok(contents.index.tend()?))? {}
        Ok(())
    }
}
