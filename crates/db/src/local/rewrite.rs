//! Deleting and updating rows.

use super::collection::Collection;
use super::scope::{Room, defer};
use crate::engine::{At, Watch};
use crate::log::{Draft, ObjectKind, Op, Record};
use crate::order::Claim;
use crate::store::Object;
use crate::view::{Changes, CollectionView, LARGE_DELETION, Read};
use calico_collection::READ_AHEAD;
use calico_request::{Error, ErrorKind, Result};
use calico_request::{Filter, Gathered, Id, Parts, Row};
use std::collections::{BTreeSet, HashMap};
use std::sync::atomic::Ordering::SeqCst;

impl Collection<'_> {
    fn checked(&self, draft: Draft) -> Result<Record> {
        let own = (ObjectKind::Collection, self.object.identity.key.as_bytes());
        draft.check(|kind, key| ((kind, key) == own).then(|| self.object.subject()))
    }

    /// Commits the removals that `draft` has, and gives the number of rows that were there.
    pub fn delete(&self, draft: Draft) -> Result<usize> {
        let (scope, record) = (self.scope, self.checked(draft)?);
        // Only here can the rows be counted as they go.
        if scope.session.is_none() && scope.write.is_none() && !self.object.may_expire.load(SeqCst)
        {
            let changes = Changes::of(Draft::Checked(record), &[self.object.target()])?;
            let threads = scope.engine.state.options.threads;
            return scope.writer()?.commit(None, &changes, threads, &Watch::default());
        }
        let keys = Op::decode(&record).filter_map(|op| op.ok()?.key());
        let named = Vec::from_iter(keys.map(<[u8]>::to_vec));
        let keys = BTreeSet::from_iter(named.iter().map(Vec::as_slice));
        let count = |view: &CollectionView<'_>| {
            keys.iter().map(|key| view.has(key).map(usize::from)).sum::<Result<usize>>()
        };
        scope.note(&self.object, keys.iter().copied());
        // Repeats count towards a large deletion.
        let claimed = Vec::from_iter(named.iter().map(Vec::as_slice));
        self.rewrite(Some(&claimed), || Ok((self.read((At::Now, Read::Later), count)?, record)))
    }

    /// Commits the changes that `decide` gives, and returns its count. Nothing else changes the rows with these `keys`
    /// meanwhile, or without them any row.
    fn rewrite(
        &self,
        keys: Option<&[&[u8]]>,
        decide: impl FnOnce() -> Result<(usize, Record)>,
    ) -> Result<usize> {
        let targets = [self.object.target()];
        if let Some(session) = self.scope.session {
            let (count, record) = decide()?;
            let write = |changes: &mut Changes| changes.append(Draft::Checked(record), &targets);
            return defer(session, &self.object, write).map(|()| count);
        }
        let mut claim = Claim::new(self.object.identity.id);
        // A large deletion hides its rows from everyone, and so claims them all.
        match keys.filter(|keys| keys.len() < LARGE_DELETION) {
            Some(keys) => keys.iter().for_each(|key| claim.writes.add(key)),
            None => claim.writes.add_all(),
        }
        let ticket = self.scope.writer()?.claim(&[claim])?;
        let (count, record) = decide()?;
        self.scope.commit_claimed(ticket, Changes::of(Draft::Checked(record), &targets)?, count)
    }

    pub fn delete_where(&self, filter: &Filter) -> Result<usize> {
        check_not_blank(filter)?;
        self.rewrite(None, || {
            let (ids, mut record) = (self.ids_where(filter)?, Record::default());
            record.push_removals((&self.object.identity.key, self.schema()), &ids)?;
            Ok((ids.len(), record))
        })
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

    /// Gives the rows that pass `filter` the metadata and the expiry of `patch`, and returns how many there were.
    pub fn update_where(&self, filter: &Filter, patch: &Row) -> Result<usize> {
        self.rewrite(None, || {
            let mut record = Record::default();
            for ids in self.ids_where(filter)?.chunks(READ_AHEAD) {
                let mut gathered = Gathered::default();
                for mut row in self.get_many(ids, 0, true, Room::ANY)?.into_iter().flatten() {
                    Parts::default().apply(self.schema(), patch, &mut row);
                    gathered.push(row);
                }
                self.push_gathered(&mut record, &gathered)?;
            }
            Ok((record.changes(), record))
        })
    }

    fn push_gathered(&self, record: &mut Record, gathered: &Gathered) -> Result<()> {
        let (key, schema) = (&*self.object.identity.key, self.schema());
        gathered.with_rows(|rows| {
            rows.check(schema)?;
            record.push_rows((key, schema), &rows, 0, usize::MAX).map(drop)
        })
    }

    /// Gives stored rows these `parts` of the rows that `draft` has. If any is not there, nothing is changed.
    pub fn update(&self, parts: &Parts, draft: Draft) -> Result<usize> {
        let (schema, record) = (self.schema(), self.checked(draft)?);
        let patches = Vec::from_iter(Op::decode(&record).filter_map(|op| op.ok()?.row()));
        let keys = Vec::from_iter(patches.iter().map(|patch| patch.id));
        self.rewrite(Some(&keys), || {
            let ids = Vec::from_iter(keys.iter().map(|key| Id::from_key(key, schema.id_type)));
            let (mut rows, mut latest) = (Vec::<Row>::new(), HashMap::new());
            for (at, (id, stored)) in
                ids.iter().zip(self.get_many(&ids, 0, true, Room::ANY)?).enumerate()
            {
                let earlier = latest.insert(id, at).map(|earlier| rows[earlier].clone());
                let row = rows.push_mut(earlier.or(stored).ok_or_else(|| missing(at, id))?);
                parts.apply(schema, &patches[at].to_row(schema)?, row);
            }
            let (mut gathered, mut changed) = (Gathered::default(), Record::default());
            rows.into_iter().for_each(|row| gathered.push(row));
            self.push_gathered(&mut changed, &gathered).map(|()| (0, changed))
        })
    }
}

fn missing(at: usize, id: &Id) -> Error {
    let id = serde_json::Value::from(id.clone());
    Error::new(
        ErrorKind::NotFound,
        format!("row {at} has the id {id}, which is not there: add it instead"),
    )
}

pub(crate) fn check_not_blank(filter: &Filter) -> Result<()> {
    match filter.condition().is_blank() {
        true => {
            Err(Error::invalid("the filter is empty: to delete every row, drop the collection"))
        }
        false => Ok(()),
    }
}
