//! Replaying logged changes on opening.
//!
//! Changes to different tables and collections do not depend on one another, so they are sorted
//! out by object. That lets reads and vector inserts overlap across batches, and keeps a damaged
//! page from costing more than its own object.

use super::apply::{Applier, Watch};
use super::state::State;
use crate::error::{Error, ErrorKind, Result};
use crate::model::{Op, text};
use crate::parallel;
use crate::store::StoredTable;
use calico_pool::Pages;
use std::collections::{BTreeMap, HashSet};
use std::ops::Range;

/// The keys of a table whose leaves one thread reads together.
const KEYS_TOGETHER: usize = 512;

/// Whether it is a table, and its name.
type Name<'a> = (bool, &'a str);

pub(super) struct Replay<'a> {
    state: &'a State,
    /// The objects whose changes met damage. They are withdrawn, unless the log goes on to drop them.
    damaged: BTreeMap<(bool, String), Error>,
    /// The tables that were read whole.
    warm: HashSet<u32>,
    pub any: bool,
}

impl<'a> Replay<'a> {
    pub fn new(state: &'a State) -> Self {
        Self { state, damaged: BTreeMap::new(), warm: HashSet::new(), any: false }
    }

    /// `changes` are from a file of `file_bytes`.
    pub fn replay(&mut self, changes: &[u8], file_bytes: u64) -> Result<()> {
        let (mut runs, mut object, mut at): (BTreeMap<Name<'_>, Vec<Range<usize>>>, _, _) =
            (BTreeMap::new(), (false, ""), 0);
        for op in Op::decode(changes) {
            let (op, start) = (op?, at);
            (at, self.any) = (at + op.size(), true);
            match op {
                Op::Table(name) => object = (true, text(name)?),
                Op::Collection(name) | Op::Create { name, .. } => object = (false, text(name)?),
                Op::DropTable(name) | Op::DropCollection(name) => {
                    let (is_table, name) = (matches!(op, Op::DropTable(_)), text(name)?);
                    runs.remove(&(is_table, name));
                    self.damaged.remove(&(is_table, name.to_owned()));
                    self.state.catalog.drop_object(is_table, name, true)?;
                    continue;
                }
                _ => {}
            }
            let runs = runs.entry(object).or_default();
            match runs.last_mut().filter(|run| run.end == start) {
                Some(run) => run.end = at,
                None => runs.push(start..at),
            }
        }
        for ((is_table, name), runs) in runs {
            let (key, runs) = (
                (is_table, name.to_owned()),
                runs.into_iter().map(|run| &changes[run]).collect::<Vec<_>>(),
            );
            let outcome = match is_table {
                _ if self.damaged.contains_key(&key) => Ok(()),
                true => self.replay_table(name, &runs, file_bytes as f64 / changes.len() as f64),
                // Runs are joined only where that copies little.
                false if changes.len() <= 4 << 20 => {
                    self.applier(&Watch::default()).apply(&runs.concat(), &[]).map(drop)
                }
                false => runs
                    .iter()
                    .try_for_each(|run| self.applier(&Watch::default()).apply(run, &[]).map(drop)),
            };
            let unopened = || {
                !is_table
                    && self.state.catalog.collections.contains(name)
                    && self.state.catalog.collections.get(name).is_err()
            };
            match outcome {
                Err(error) if error.kind() == ErrorKind::Damaged || unopened() => {
                    drop(self.damaged.insert(key, error))
                }
                outcome => outcome?,
            }
        }
        Ok(())
    }

    fn applier<'w>(&'w self, watch: &'w Watch) -> Applier<'w> {
        Applier {
            state: self.state,
            pace: None,
            keeper: None,
            threads: self.state.options.threads,
            watch,
        }
    }

    /// Only each key's last change matters. They are applied in the order of the keys, on all threads. The file
    /// is about `times` as long as the part that these `runs` are from.
    fn replay_table(&mut self, name: &str, runs: &[&[u8]], times: f64) -> Result<()> {
        let (table, mut changes) = (self.state.catalog.create_table(name, None)?, Vec::new());
        for op in runs.iter().flat_map(|run| Op::decode(run)) {
            match op? {
                Op::Put { key, value } => changes.push((key, Some(value))),
                Op::Delete { key } => changes.push((key, None)),
                _ => {}
            }
        }
        self.read_whole_if_cheaper(&table, changes.len() as f64 * times);
        changes.reverse();
        changes.sort_by_key(|&(key, _)| key);
        changes.dedup_by_key(|&mut (key, _)| key);
        let (watch, groups) = (Watch::default(), Vec::from_iter(changes.chunks(KEYS_TOGETHER)));
        let (applier, threads) =
            (self.applier(&watch), self.state.options.threads.min(self.state.options.memory >> 20));
        parallel::for_each(groups.len(), threads, |at| {
            table
                .current()
                .get_many(&Vec::from_iter(groups[at].iter().map(|&(key, _)| key)), |_, _| {})?;
            groups[at]
                .iter()
                .try_for_each(|&(key, value)| applier.set(&table, key, value).map(drop))
        })
    }

    /// Reading pages in order is several times faster than finding them for so many `changes`.
    fn read_whole_if_cheaper(&mut self, table: &StoredTable, changes: f64) {
        let pages = table.current().pages();
        let count = pages.page_count();
        if changes >= count as f64 / 2.0
            && count * 4500 <= self.state.options.memory as u64
            && self.warm.insert(table.identity.id)
        {
            (0..count as u32)
                .step_by(64)
                .for_each(|first| pages.load(&Vec::from_iter(first..first + 64)));
        }
    }

    /// Damage stops all writing, which keeps the log for when the page has been restored.
    pub fn finish(self) {
        let catalog = &self.state.catalog;
        for ((is_table, name), error) in self.damaged {
            match is_table {
                true => {
                    catalog.tables.get(&name).map(|table| table.identity.withdraw(error.clone()))
                }
                false => catalog
                    .collections
                    .get(&name)
                    .map(|collection| collection.identity.withdraw(error.clone())),
            }
            .ok();
            let _ = self.state.failure.set(error);
        }
        catalog.collections.readable().iter().for_each(|collection| collection.recount());
    }
}
