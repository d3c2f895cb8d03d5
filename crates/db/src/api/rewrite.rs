//! Deleting and updating rows.

use super::collection::Collection;
use crate::engine::{At, Watch};
use crate::order::Claim;
use crate::view::{Changes, CollectionView, LARGE_DELETION, Read};
use calico_collection::READ_AHEAD;
use calico_request::{Error, ErrorKind, Result};
use calico_request::{Filter, Gathered, Id, Row, Update};
use serde_json::Value;
use std::collections::{BTreeSet, HashMap};
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

impl Collection {
    /// Deletes the rows with these ids in one batch, and returns how many there were.
    pub fn delete(&self, ids: &[Id]) -> Result<usize> {
        if self.scope.session.is_none() && !self.object.may_expire.load(SeqCst) {
            let mut changes = Changes::default();
            return changes
                .remove(&self.object, ids)
                .and_then(|()| self.scope.db.commit(changes, None, None));
        }
        let keys: BTreeSet<_> = ids.iter().map(Id::to_key).collect();
        let count =
            |view: &CollectionView<'_>| keys.iter().map(|key| view.has(key).map(usize::from)).sum();
        self.scope.note(&self.object, keys.iter().map(Vec::as_slice));
        self.rewrite(
            Some(ids),
            || self.read((At::Now, Read::Later), count),
            |changes, _| changes.remove(&self.object, ids),
        )
    }

    /// Runs `read`, and commits what `write` makes of that. Nothing else changes the rows with these `ids`
    /// meanwhile, or without them any row.
    fn rewrite<T>(
        &self,
        ids: Option<&[Id]>,
        read: impl FnOnce() -> Result<T>,
        write: impl FnOnce(&mut Changes, &T) -> Result<()>,
    ) -> Result<T> {
        if self.scope.session.is_some() {
            let found = read()?;
            return self.scope.defer(&self.object, |changes| write(changes, &found)).map(|_| found);
        }
        let (writer, mut claim) = (self.scope.db.writer()?, Claim::new(self.object.identity.id));
        // A large deletion hides its rows from everyone, and so claims them all.
        match ids.filter(|ids| ids.len() < LARGE_DELETION) {
            Some(ids) => ids.iter().for_each(|id| claim.writes.add(&id.to_key())),
            None => claim.writes.add_all(),
        }
        let ticket = writer.claim(&[claim])?;
        let (found, mut changes) = (read()?, Changes::default());
        write(&mut changes, &found)?;
        writer
            .commit(Some(ticket), &changes, writer.state.options.threads, &Watch::default())
            .map(|_| found)
    }

    /// Deletes the rows that pass `filter` in one batch, and returns how many there were. A filter that names no
    /// field is refused, since it is likely a mistake.
    pub fn delete_where(&self, filter: &Filter) -> Result<usize> {
        check_not_blank(filter)?;
        let ids = self.rewrite(
            None,
            || self.ids_where(filter),
            |changes, ids| changes.remove(&self.object, ids),
        )?;
        Ok(ids.len())
    }

    pub(super) fn ids_where(&self, filter: &Filter) -> Result<Vec<Id>> {
        let id_type = self.schema().id_type;
        self.read((At::Now, Read::Passing(filter)), |view| {
            let mut ids = Vec::new();
            view.rows().each_passing(filter, |keys| {
                ids.extend(keys.iter().map(|key| Id::from_key(key, id_type)))
            })?;
            Ok(ids)
        })
    }

    /// Changes the rows that pass `filter` in one batch, and returns how many there were. `metadata` and `ttl` are as
    /// in an [`Update`].
    pub fn update_where(
        &self,
        filter: &Filter,
        metadata: &Value,
        ttl: Option<Duration>,
    ) -> Result<usize> {
        let (any, metadata) = ([Id::Int(0)], std::slice::from_ref(metadata));
        let update = ttl.into_iter().fold(Update::new(&any).metadata(metadata), Update::ttl);
        let apply = update.prepare(self.schema())?;
        let changed = || {
            let mut changes = Changes::default();
            for ids in self.ids_where(filter)?.chunks(READ_AHEAD) {
                let mut gathered = Gathered::default();
                for mut row in self.get_many(ids)?.into_iter().flatten() {
                    apply(0, &mut row);
                    gathered.push(row);
                }
                self.add_gathered(&mut changes, &gathered)?;
            }
            Ok(changes)
        };
        let write = |changes: &mut Changes, new: &Changes| changes.copy_rows(&self.object, new);
        Ok(self.rewrite(None, changed, write)?.rows().count())
    }

    fn add_gathered(&self, changes: &mut Changes, gathered: &Gathered) -> Result<()> {
        gathered.with_rows(|rows| {
            rows.check(self.schema()).and_then(|_| changes.add(&self.object, &rows))
        })
    }

    /// Changes parts of rows, in one batch. If any of them is not there, nothing is changed.
    pub fn update(&self, update: Update<'_>) -> Result<()> {
        self.with_embedded(update.0, |rows| self.update_embedded(Update(rows)))
    }

    fn update_embedded(&self, update: Update<'_>) -> Result<()> {
        let (ids, apply) = (update.ids(), update.prepare(self.schema())?);
        let changed = || {
            let (mut rows, mut latest) = (Vec::<Row>::new(), HashMap::new());
            for (at, (id, stored)) in ids.iter().zip(self.get_many(ids)?).enumerate() {
                let earlier = latest.insert(id, at).map(|earlier| rows[earlier].clone());
                let missing = || {
                    Error::new(
                        ErrorKind::NotFound,
                        format!(
                            "row {at} has the id {}, which is not there: add it instead",
                            serde_json::Value::from(id.clone())
                        ),
                    )
                };
                apply(at, rows.push_mut(earlier.or(stored).ok_or_else(missing)?));
            }
            let mut gathered = Gathered::default();
            rows.into_iter().for_each(|row| gathered.push(row));
            Ok(gathered)
        };
        self.rewrite(Some(ids), changed, |changes, rows| self.add_gathered(changes, rows)).map(drop)
    }
}

pub(super) fn check_not_blank(filter: &Filter) -> Result<()> {
    match filter.condition().is_blank() {
        true => {
            Err(Error::invalid("the filter is empty: to delete every row, drop the collection"))
        }
        false => Ok(()),
    }
}
