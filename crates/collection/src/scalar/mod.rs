//! The fields of the rows' metadata: an index of all of them, and columns for those that queries use.

mod column;
mod counting;
mod expiring;
mod index;

pub(crate) use column::{CodeTest, Column, Verdict};
pub(crate) use index::{Walk, spend};

use crate::host::{Host, Parts, RowSet, Tree, tree};
use calico_btree::Cursor;
use calico_pool::{File, Pages};
use calico_request::Result;
use calico_request::filter::Wanted;
use parking_lot::{Mutex, RwLock};
use roaring::RoaringBitmap;
use std::collections::{BTreeSet, VecDeque};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::sync::{Arc, Weak};

pub(crate) type Terms = BTreeSet<Vec<u8>>;

/// The most columns of a collection, and the most fields whose lookups are counted towards one.
const COLUMNS: usize = 16;
const DEBTORS: usize = 64;
/// Building a column reads up to a key for each row. It is done once lookups have cost this part of that.
const DEBT_SHARE: u64 = 16;
/// An index within this part of the memory stays there.
const LOADED_SHARE: u64 = 16;
/// A column is built again only once this part of the rows has changed.
const STALE_SHARE: u64 = 8;

#[derive(Default)]
struct Columns {
    /// The newest is last.
    ready: VecDeque<Arc<Column>>,
    /// While one is built, the rows that have changed.
    building: Option<Mutex<RoaringBitmap>>,
}

pub(crate) struct Scalars {
    index: Tree,
    columns: RwLock<Columns>,
    /// For each stem, what lookups have cost in keys. The latest is last.
    debts: Mutex<VecDeque<(Vec<u8>, u64)>>,
    expiring: expiring::Expiring,
    /// The counts that are under way beside writers.
    counting: RwLock<Vec<Weak<counting::Counting>>>,
    serial: u64,
    changes: AtomicU64,
}

impl Scalars {
    pub fn open(host: &Host, parts: Parts<'_>) -> Result<Self> {
        let index = tree(parts("terms")?)?;
        Ok(Self {
            expiring: expiring::Expiring::new(&index)?,
            index,
            counting: RwLock::default(),
            columns: RwLock::default(),
            debts: Mutex::default(),
            serial: host.serial(),
            changes: 0.into(),
        })
    }

    pub fn file(&self) -> File {
        self.index.pages().clone()
    }

    /// It differs after every change of a row, and between collections.
    pub fn version(&self) -> (u64, u64) {
        (self.serial, self.changes.load(SeqCst))
    }

    pub fn replace(&self, row: u32, id: &[u8], old: &Terms, new: &Terms) -> Result<()> {
        self.expiring.note(new);
        let counting = self.counting.read();
        counting.iter().filter_map(Weak::upgrade).for_each(|it| it.before_change(row, id, old));
        new.difference(old).try_for_each(|term| index::set(&self.index, term, row, true))?;
        old.difference(new).try_for_each(|term| index::set(&self.index, term, row, false))?;
        drop(counting);
        let columns = self.columns.read();
        if let Some(changed) = &columns.building {
            changed.lock().insert(row);
        }
        if columns.ready.iter().any(|column| column.set(row, Some(new)).is_err()) {
            drop(columns);
            self.drop_columns();
        }
        Ok(())
    }

    /// Reads the leaves in which new rows near that number will get these terms, if the index has outgrown its part
    /// of the `memory`.
    pub fn load(
        &self,
        terms: impl Iterator<Item = Vec<u8>>,
        row: u32,
        memory: usize,
    ) -> Result<()> {
        if self.index.pages().page_count() * 4096 < memory as u64 / LOADED_SHARE {
            return Ok(());
        }
        let keys = terms.take(memory >> 14).map(|term| index::key(&term, row));
        Ok(self.index.get_many(&Vec::from_iter(keys.collect::<Terms>()), |_, _| {})?)
    }

    /// Once a change of a row is complete.
    pub fn note_change(&self) {
        self.changes.fetch_add(1, SeqCst);
    }

    /// The rows that have a wanted value, or `None` if finding them would cost more keys than `budget` has.
    pub fn look_up(&self, wanted: &Wanted, budget: &mut u64) -> Result<Option<RowSet>> {
        index::look_up(&self.index, wanted, budget)
    }

    /// Goes through a range of terms.
    pub fn walk(&self, terms: &std::ops::Range<Vec<u8>>, reverse: bool) -> Walk<'_> {
        Walk::new(&self.index, Cursor::new(&terms.start[..]..&terms.end[..], reverse))
    }

    pub fn column(&self, stem: &[u8]) -> Option<Arc<Column>> {
        self.columns.read().ready.iter().find(|column| column.stem == stem).cloned()
    }

    /// Notes what a lookup has cost, and builds a column once that would have been worth it. A query goes on without
    /// one that cannot be built.
    pub fn charge(&self, host: &Host, stem: &[u8], cost: u64, rows: u32) {
        let mut debts = self.debts.lock();
        let old = debts.iter().position(|(other, _)| other == stem).and_then(|at| debts.remove(at));
        let debt = old.map_or(0, |(_, debt)| debt).saturating_add(cost);
        // One lookup alone never builds one, since a command may ask only once.
        if debt == cost || debt < u64::from(rows) / DEBT_SHARE {
            debts.push_back((stem.to_vec(), debt));
            if debts.len() > DEBTORS {
                debts.pop_front();
            }
            return;
        }
        drop(debts);
        let is_fresh =
            |column: Arc<Column>| column.changes.load(Relaxed) < u64::from(rows) / STALE_SHARE;
        if !self.column(stem).is_some_and(is_fresh) {
            self.build_column(host, stem, rows);
        }
    }

    /// A writer changes the index before it looks here. So the build either reads its change, or is told of its row.
    fn build_column(&self, host: &Host, stem: &[u8], rows: u32) {
        let mut columns = self.columns.write();
        if columns.building.is_some() {
            return;
        }
        columns.building = Some(Mutex::default());
        drop(columns);
        let built = crate::parallel::contain(|| Column::build(host, &self.index, stem, rows));
        let mut columns = self.columns.write();
        let changed = columns.building.take().unwrap_or_default().into_inner();
        if let Ok(column) = built
            && changed.iter().all(|row| column.set(row, None).is_ok())
        {
            columns.ready.retain(|other| other.stem != stem);
            columns.ready.push_back(column.into());
            if columns.ready.len() > COLUMNS {
                columns.ready.pop_front();
            }
        }
    }

    pub fn drop_columns(&self) {
        self.columns.write().ready.clear();
    }

    pub fn has(&self, term: &[u8], row: u32) -> Result<bool> {
        index::has(&self.index, term, row)
    }

    /// Checks the tree, and gives the number of pairs of a term and a row.
    pub fn check(&self) -> Result<u64> {
        self.index.check()?;
        let mut pairs = 0;
        index::for_each_term(&self.index, &[], |_, rows| {
            pairs += rows.len();
            Ok(())
        })?;
        Ok(pairs)
    }
}
