//! Committing a batch.

use super::binding::Binding;
use super::collection::Collection;
use super::rewrite::check_not_blank;
use super::scope::{Progress, Scope};
use crate::engine::At;
use crate::log::Draft;
use crate::store::{Object, StoredCollection, StoredTable, Target};
use crate::view::{Changes, Read};
use calico_request::{Filter, Id, Result};
use serde::{Deserialize, Serialize};

/// What a batch changes.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Bound {
    Table(Binding<StoredTable>),
    Collection(Binding<StoredCollection>),
}

/// A batch's deletion by a filter.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Filtered {
    pub collection: Binding<StoredCollection>,
    pub filter: Filter,
    /// The length that the batch had before it.
    pub offset: usize,
}

impl Scope<'_> {
    pub fn changes(&self, objects: &[Bound], draft: Draft) -> Result<Changes> {
        let resolve = |object: &Bound| match object {
            Bound::Table(table) => Ok(table.resolve(self.engine)?.target()),
            Bound::Collection(collection) => Ok(collection.resolve(self.engine)?.target()),
        };
        let targets = objects.iter().map(resolve).collect::<Result<Vec<Target>>>()?;
        // A handle of a dropped object would otherwise pass for a later one with its key.
        targets.iter().try_for_each(|target| target.identity().check_exists())?;
        Changes::of(draft, &targets)
    }

    pub fn commit_batch(
        &self,
        mut changes: Changes,
        filtered: &[Filtered],
        progress: Progress<'_>,
    ) -> Result<usize> {
        self.check_plain("a batch")?;
        if filtered.is_empty() {
            return self.commit(changes, None, progress);
        }
        let mut collections = Vec::new();
        for deletion in filtered {
            check_not_blank(&deletion.filter)?;
            let collection = collections.push_mut(self.collection(&deletion.collection)?);
            let at = changes.target(&collection.object);
            changes.claims[at].writes.add_all();
        }
        let ticket = self.writer()?.claim(&changes.claims)?;
        let doomed = collections.iter().zip(filtered).map(|(it, of)| it.doomed(&changes, of));
        let doomed = doomed.collect::<Result<Vec<_>>>()?;
        for (collection, ids) in collections.iter().zip(doomed) {
            changes.remove(&collection.object, &ids)?;
        }
        self.commit_claimed(ticket, changes, 0)
    }
}

impl Collection<'_> {
    /// The rows that a deletion by a filter takes, and that no later change of its batch brings back.
    fn doomed(&self, changes: &Changes, deletion: &Filtered) -> Result<Vec<Id>> {
        let Filtered { filter, offset, .. } = deletion;
        let (last, mut ids) = (changes.last_changes(&self.object), self.ids_where(filter)?);
        ids.retain(|id| !last.contains_key(&id.to_key(self.schema().id_type)[..]));
        let earlier =
            Vec::from_iter(last.values().filter(|(at, _)| at < offset).filter_map(|&(_, row)| row));
        let passing = self.read((At::Once, Read::Later), |view| {
            Ok(view.rows().passing(earlier.clone(), filter))
        })?;
        ids.extend(passing.iter().map(|row| Id::from_key(row.id, self.schema().id_type)));
        Ok(ids)
    }
}
