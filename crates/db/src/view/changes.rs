//! The changes of one commit, as they will be logged, and what they touch.

use crate::log::{Op, Record};
use crate::order::{Claim, Weight};
use crate::store::{Object, StoredCollection, Target};
use calico_request::{EncodedRow, Id, Rows};
use calico_request::{Error, Result};
use std::collections::HashMap;
use std::sync::Arc;

/// The most changes to tables that make a small commit, and the most that make a large one.
const SMALL: usize = 64;
const LARGE: usize = 1 << 14;
const LARGE_BYTES: usize = 8 << 20;
/// From so many rows on, a commit that only deletes is [made visible first](crate::store::Deletion).
pub(crate) const LARGE_DELETION: usize = if cfg!(test) { 8 } else { 1024 };

#[derive(Default)]
pub(crate) struct Changes {
    pub record: Record,
    /// The objects, and their claims in the same order.
    pub targets: Vec<Target>,
    pub claims: Vec<Claim>,
    /// Whether any change needs room, where the others only delete.
    pub grows: bool,
    /// The object of the last change.
    selected: Option<usize>,
}

impl Changes {
    /// Changes to the catalog, which claim no key.
    pub fn alone(ops: &[Op<'_>]) -> Result<Self> {
        Ok(Self { record: Record::of(ops)?, grows: true, ..Self::default() })
    }

    /// The object's position among the targets.
    pub fn target<T: Object>(&mut self, object: &Arc<T>) -> usize {
        let id = object.identity().id;
        self.selected
            .filter(|&at| self.claims[at].object == id)
            .or_else(|| self.claims.iter().position(|claim| claim.object == id))
            .unwrap_or_else(|| {
                self.targets.push(object.target());
                self.claims.push(Claim::new(id));
                self.claims.len() - 1
            })
    }

    pub fn push<T: Object>(&mut self, object: &Arc<T>, op: Op<'_>) -> Result<()> {
        self.record.push(object.subject(), op)?;
        let at = self.target(object);
        self.selected = Some(at);
        self.claims[at].writes.add(op.key().unwrap_or_default());
        self.grows |= matches!(op, Op::Put { .. } | Op::Add(_));
        Ok(())
    }

    /// Adds `rows`, which have been checked, or none if that fails.
    pub fn add(&mut self, collection: &Arc<StoredCollection>, rows: &Rows<'_>) -> Result<()> {
        self.add_some(collection, rows, 0, usize::MAX).map(drop)
    }

    /// The same from row `first` on, until the record has so many `bytes`. Gives the row after the last.
    pub fn add_some(
        &mut self,
        collection: &Arc<StoredCollection>,
        rows: &Rows<'_>,
        first: usize,
        bytes: usize,
    ) -> Result<usize> {
        let mut next = first;
        self.whole_or_nothing(|changes| {
            rows.encode(collection.schema(), first, |row| {
                changes.push(collection, Op::Add(row))?;
                collection.note_row(row);
                next += 1;
                Ok(changes.record.len() < bytes)
            })
        })?;
        Ok(next)
    }

    /// The rows that it adds.
    pub fn rows(&self) -> impl Iterator<Item = EncodedRow<'_>> {
        Op::decode(&self.record).filter_map(|op| op.ok()?.row())
    }

    /// Adds the rows that `other` adds, or none if that fails.
    pub fn copy_rows(&mut self, collection: &Arc<StoredCollection>, other: &Self) -> Result<()> {
        self.whole_or_nothing(|changes| {
            other.rows().try_for_each(|row| changes.push(collection, Op::Add(row)))
        })
    }

    /// For each id of a collection that it changes: where its last change starts, and the row that this leaves.
    pub fn last_changes(
        &self,
        collection: &StoredCollection,
    ) -> HashMap<&[u8], (usize, Option<EncodedRow<'_>>)> {
        let (mut last, mut offset, mut is_selected) = (HashMap::new(), self.record.len(), false);
        let ops = Op::decode(&self.record).flatten();
        offset -= ops.clone().map(Op::size).sum::<usize>();
        for op in ops {
            match op {
                Op::Table(_) => is_selected = false,
                Op::Collection(key) => is_selected = key == collection.identity.key.as_bytes(),
                op => {
                    last.extend(op.key().filter(|_| is_selected).map(|id| (id, (offset, op.row()))))
                }
            }
            offset += op.size();
        }
        last
    }

    pub fn remove(&mut self, collection: &Arc<StoredCollection>, ids: &[Id]) -> Result<()> {
        self.whole_or_nothing(|changes| {
            ids.iter().try_for_each(|id| {
                id.check(collection.schema().id_type)
                    .map_err(|problem| Error::invalid(format!("the row to delete {problem}")))?;
                changes.push(collection, Op::Remove { id: &id.to_key() })
            })
        })?;
        if self.large_deletion().is_some() {
            self.claims
                .iter_mut()
                .filter(|claim| !claim.writes.is_empty())
                .for_each(|it| it.writes.add_all());
        }
        Ok(())
    }

    /// The collection, if all that this does is to delete many of its rows. It then claims them all.
    pub fn large_deletion(&self) -> Option<&StoredCollection> {
        let mut written =
            self.written().filter(|_| !self.grows && self.record.changes() >= LARGE_DELETION);
        match (written.next(), written.next()) {
            (Some(Target::Collection(collection)), None) => Some(collection),
            _ => None,
        }
    }

    fn whole_or_nothing(&mut self, changes: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let before = self.record.mark();
        changes(self).inspect_err(|_| self.record.truncate(before))
    }

    /// The objects that it changes.
    pub fn written(&self) -> impl Iterator<Item = &Target> {
        self.targets
            .iter()
            .zip(&self.claims)
            .filter(|(_, claim)| !claim.writes.is_empty())
            .map(|(target, _)| target)
    }

    pub fn weight(&self) -> Weight {
        match self.record.changes() {
            _ if self.written().any(|target| matches!(target, Target::Collection(_))) => {
                Weight::Long
            }
            0 | 1 => Weight::Single,
            count if count > LARGE || self.record.len() > LARGE_BYTES => Weight::Long,
            2..=SMALL => Weight::Small,
            _ => Weight::Large,
        }
    }
}
