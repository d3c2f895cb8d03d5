//! Replaying logged changes on opening.
//!
//! Changes to different tables and collections do not depend on one another, so they are sorted
//! out by object. That lets reads and vector inserts overlap across batches, and keeps a damaged
//! page from costing more than its own object.
//!
//! The checkpoint may hold a drop that is also in the log. The changes before that drop then meet no object, or a
//! later one of that name, or files that were purged. So a failure counts only if no drop follows it.

use super::apply::{Applier, Watch};
use super::state::State;
use crate::log::ObjectKind::{self, Collection, Table};
use crate::log::{Op, text};
use crate::store::StoredTable;
use calico_pool::Pages;
use calico_request::{Error, ErrorKind, Result};
use std::collections::{BTreeMap, HashSet};
use std::ops::Range;

/// The keys of a table whose leaves one thread reads together.
const KEYS_TOGETHER: usize = 512;

type Name<'a> = (ObjectKind, &'a str);

pub(super) struct Replay<'a> {
    state: &'a State,
    /// The objects whose changes have failed since they were last dropped.
    failed: BTreeMap<(ObjectKind, String), Error>,
    /// The tables that were read whole.
    warm: HashSet<u32>,
    pub any: bool,
}

impl<'a> Replay<'a> {
    pub fn new(state: &'a State) -> Self {
        Self { state, failed: BTreeMap::new(), warm: HashSet::new(), any: false }
    }

    /// `changes` are from a file of `file_bytes`.
    pub fn replay(&mut self, changes: &[u8], file_bytes: u64) -> Result<()> {
        let (mut runs, mut object, mut at): (BTreeMap<Name<'_>, Vec<Range<usize>>>, _, _) =
            (BTreeMap::new(), (Collection, ""), 0);
        for op in Op::decode(changes) {
            let (op, start) = (op?, at);
            (at, self.any) = (at + op.size(), true);
            match op {
                Op::Table(name) => object = (Table, text(name)?),
                Op::Collection(key)
                | Op::Create { key, .. }
                | Op::Alter { key, .. }
                | Op::Name { key, .. } => object = (Collection, text(key)?),
                Op::Drop(kind, name) => {
                    let name = text(name)?;
                    runs.remove(&(kind, name));
                    self.failed.remove(&(kind, name.to_owned()));
                    drop(self.state.catalog.remove(kind, name)?);
                    continue;
                }
                Op::Receipt(receipt) => {
                    self.state.receipts.add(receipt);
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
        for ((kind, name), runs) in runs {
            let key = (kind, name.to_owned());
            let runs: Vec<_> = runs.into_iter().map(|run| &changes[run]).collect();
            let apply =
                |changes: &[u8]| self.applier(&Watch::default()).apply(changes, &[]).map(drop);
            let outcome = match kind {
                _ if self.failed.contains_key(&key) => Ok(()),
                Table => self.replay_table(name, &runs, file_bytes as f64 / changes.len() as f64),
                // Runs are joined only where that copies little.
                Collection if changes.len() <= 4 << 20 => apply(&runs.concat()),
                Collection => runs.iter().copied().try_for_each(apply),
            };
            if let Err(error) = outcome {
                self.failed.insert(key, error);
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
        let (table, mut changes) = (self.state.catalog.create_table(name, 0)?, Vec::new());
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
        self.state.executor.for_each(groups.len(), threads, |at| {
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

    /// Puts the objects that are damaged or cannot be opened in quarantine. Any other failure fails the opening.
    pub fn finish(mut self) -> Result<()> {
        let State { catalog, quarantine, .. } = self.state;
        for object in catalog.collections.open_ones() {
            let key = (Collection, object.identity.key.to_string());
            if !self.failed.contains_key(&key)
                && let Err(error) =
                    self.applier(&Watch::default()).relink(&object.identity, &object.current())
            {
                self.failed.insert(key, error);
            }
        }
        for ((kind, key), error) in self.failed {
            match catalog.identity(kind, &key) {
                Some(object)
                    if error.kind() == ErrorKind::Damaged || catalog.get(kind, &key).is_err() =>
                {
                    quarantine.add(&object, &error);
                }
                _ => return Err(error),
            }
        }
        catalog.collections.open_ones().iter().for_each(|collection| collection.recount());
        Ok(())
    }
}
