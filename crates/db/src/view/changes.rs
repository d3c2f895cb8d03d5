//! The changes of one commit, as they will be logged, and what they touch.

use crate::error::{Error, Result};
use crate::model::{Id, NewRow, Op, Record, Rows};
use crate::order::{Claim, Weight};
use crate::store::{Object, StoredCollection, Target};
use std::ops::Range;
use std::sync::Arc;

/// The most changes to tables that make a small commit, and the most that make a large one.
const SMALL: usize = 64;
const LARGE: usize = 1 << 14;
const LARGE_BYTES: usize = 8 << 20;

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
    /// A change to the catalog, which claims no key.
    pub fn alone(op: Op<'_>) -> Result<Self> {
        Ok(Self { record: Record::of(op)?, grows: true, ..Self::default() })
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

    /// Adds some of `rows`, which have been checked, or none if that fails.
    pub fn add(
        &mut self,
        collection: &Arc<StoredCollection>,
        rows: &Rows<'_>,
        mut some: Range<usize>,
    ) -> Result<()> {
        self.whole_or_nothing(|changes| {
            some.try_for_each(|at| {
                let (id, vector, metadata) = rows.encoded(at, collection.schema())?;
                changes.push(
                    collection,
                    Op::Add(NewRow {
                        id: &id,
                        vector: bytemuck::cast_slice(&vector),
                        metadata: &metadata,
                        text: rows.text_of(at),
                    }),
                )
            })
        })
    }

    pub fn remove(&mut self, collection: &Arc<StoredCollection>, ids: &[Id]) -> Result<()> {
        self.whole_or_nothing(|changes| {
            ids.iter().try_for_each(|id| {
                id.check(collection.schema().id_type)
                    .map_err(|problem| Error::invalid(format!("the row to delete {problem}")))?;
                changes.push(collection, Op::Remove { id: &id.to_key() })
            })
        })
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
