//! The changes of one commit, as they will be logged, and what they touch.

use crate::log::{Draft, Mark, ObjectKind, Op, Record};
use crate::order::{Claim, Weight};
use crate::store::{Object, StoredCollection, StoredTable, Target};
use calico_request::{EncodedRow, Id, Result};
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

    /// The changes of a `draft`, which may change only these `targets`.
    pub fn of(draft: Draft, targets: &[Target]) -> Result<Self> {
        let mut changes = Self::default();
        changes.append(draft, targets).map(|()| changes)
    }

    /// Keeps its buffers.
    pub fn clear(&mut self) {
        self.record.truncate(Mark::default());
        self.targets.clear();
        self.claims.clear();
        self.grows = false;
        self.selected = None;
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

    pub fn push(&mut self, table: &Arc<StoredTable>, op: Op<'_>) -> Result<()> {
        self.record.push(table.subject(), op)?;
        let at = self.target(table);
        self.selected = Some(at);
        self.claims[at].writes.add(op.key().unwrap_or_default());
        self.grows |= matches!(op, Op::Put { .. });
        Ok(())
    }

    /// Adds all changes of a `draft`, or none if that fails. It may change only these `targets`.
    pub fn append(&mut self, draft: Draft, targets: &[Target]) -> Result<()> {
        let find = |kind, key: &[u8]| {
            targets
                .iter()
                .find(|it| it.identity().kind == kind && it.identity().key.as_bytes() == key)
        };
        let start = self.record.len();
        self.record.append(draft.check(|kind, key| find(kind, key).map(Target::subject))?)?;
        let record = std::mem::take(&mut self.record);
        let mut selected = None;
        for op in Op::decode(&record[start..]).flatten() {
            match (op, selected) {
                (Op::Table(key), _) => selected = find(ObjectKind::Table, key),
                (Op::Collection(key), _) => selected = find(ObjectKind::Collection, key),
                (_, Some(target)) => self.note(target, op),
                (_, None) => {}
            }
        }
        self.record = record;
        if self.large_deletion().is_some() {
            let written = self.claims.iter_mut().filter(|claim| !claim.writes.is_empty());
            written.for_each(|claim| claim.writes.add_all());
        }
        Ok(())
    }

    fn note(&mut self, target: &Target, op: Op<'_>) {
        let at = match target {
            Target::Table(table) => self.target(table),
            Target::Collection(collection) => {
                op.row().inspect(|&row| collection.note_row(row));
                self.target(collection)
            }
        };
        self.selected = Some(at);
        self.claims[at].writes.add(op.key().unwrap_or_default());
        self.grows |= matches!(op, Op::Put { .. } | Op::Add(_));
    }

    pub fn remove(&mut self, collection: &Arc<StoredCollection>, ids: &[Id]) -> Result<()> {
        let mut record = Record::default();
        record.push_removals((&collection.identity.key, collection.schema()), ids)?;
        self.append(Draft::Checked(record), &[collection.target()])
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

    /// The collection, if all that this does is to delete many of its rows. It then claims them all.
    pub fn large_deletion(&self) -> Option<&StoredCollection> {
        let mut written =
            self.written().filter(|_| !self.grows && self.record.changes() >= LARGE_DELETION);
        match (written.next(), written.next()) {
            (Some(Target::Collection(collection)), None) => Some(collection),
            _ => None,
        }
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
