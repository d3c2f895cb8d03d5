//! Reading and changing a table.

use super::binding::Binding;
use super::scanning::Scanning;
use super::scope::{Room, Scope, defer};
use crate::engine::At;
use crate::log::{Draft, ObjectKind, Op};
use crate::order::{Claim, Ticket};
use crate::store::{Object, StoredTable};
use crate::view::Read;
use calico_request::{Error, ErrorKind, Result};
use std::borrow::Cow;
use std::sync::Arc;

pub(crate) struct Table<'a> {
    pub scope: Scope<'a>,
    pub object: Cow<'a, Arc<StoredTable>>,
}

impl<'a> Scope<'a> {
    #[inline]
    pub fn table(self, binding: &'a Binding<StoredTable>) -> Result<Table<'a>> {
        Ok(Table { scope: self, object: binding.resolve(self.engine)? })
    }
}

/// Stands for a value that a client has read.
pub(crate) fn fingerprint(value: Option<&[u8]>) -> Option<u64> {
    value.map(twox_hash::XxHash3_64::oneshot)
}

impl<'a> Table<'a> {
    pub fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let mut value = Vec::new();
        Ok(self.get_into(key, &mut value)?.then_some(value))
    }

    #[inline]
    pub fn get_into(&self, key: &[u8], value: &mut Vec<u8>) -> Result<bool> {
        self.scope.read(&self.object, (At::Once, Read::Key(key)), |tree, overlay, _| {
            let stored = tree.get_into(key, value)?;
            let Some(version) = overlay.get(key)? else { return Ok(stored) };
            value.clear();
            Ok(version.map(|version| *value = version).is_some())
        })
    }

    pub fn get_many<K: AsRef<[u8]>>(&self, keys: &[K], room: Room) -> Result<Vec<Option<Vec<u8>>>> {
        let values = self.scope.read(&self.object, (At::Now, Read::Later), |tree, overlay, _| {
            let (mut values, mut room, mut fits) = (vec![None; keys.len()], room, Ok(()));
            tree.get_many(keys, |at, value| match room.take(value.len()) {
                Ok(()) => values[at] = Some(value.to_vec()),
                Err(error) => fits = Err(error),
            })?;
            fits?;
            for (key, value) in keys.iter().zip(&mut values).filter(|_| !overlay.is_empty()) {
                if let Some(version) = overlay.get(key.as_ref())? {
                    room.take(version.as_ref().map_or(0, Vec::len))?;
                    *value = version;
                }
            }
            Ok(values)
        });
        values.inspect(|_| self.scope.note(&self.object, keys.iter().map(K::as_ref)))
    }

    /// Puts a value, or deletes the key and says whether it was there.
    #[inline]
    pub fn set(&self, key: &[u8], value: Option<&[u8]>) -> Result<bool> {
        calico_btree::check_sizes(key, value.unwrap_or_default())?;
        if let Some(session) = self.scope.session {
            let deletes = value.is_none() && self.get(key)?.is_some();
            let op = value.map_or(Op::Delete { key }, |value| Op::Put { key, value });
            return defer(session, &self.object, |it| it.push(&self.object, op)).map(|()| deletes);
        }
        // A receipt has the outcome, which must therefore be known before the log is written.
        let claimed = (value.is_none() && self.scope.write.is_some()).then(|| self.claim(key));
        let ticket = claimed.transpose()?;
        let deletes = ticket.is_some() && self.get(key)?.is_some();
        let receipt = self.scope.receipt(deletes.into());
        self.scope.writer()?.set(ticket, &self.object, key, value, receipt)
    }

    /// Lends `set` the key of a draft's one change, and the value unless it deletes.
    pub fn with_change<T>(
        &self,
        draft: Draft,
        set: impl FnOnce(&[u8], Option<&[u8]>) -> Result<T>,
    ) -> Result<T> {
        let subject = self.object.subject();
        let record = draft.check(|kind, _| (kind == ObjectKind::Table).then_some(subject))?;
        match Op::decode(&record).last().transpose()? {
            Some(Op::Put { key, value }) => set(key, Some(value)),
            Some(Op::Delete { key }) => set(key, None),
            _ => Err(Error::invalid("the call has no change")),
        }
    }

    /// Keeps all other commits from the key.
    pub fn claim(&self, key: &[u8]) -> Result<Ticket<'a>> {
        let mut claim = Claim::new(self.object.identity.id);
        claim.writes.add(key);
        self.scope.writer()?.claim(&[claim])
    }

    /// `ticket` has claimed the key.
    pub fn set_claimed(&self, ticket: Ticket<'_>, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        calico_btree::check_sizes(key, value.unwrap_or_default())?;
        self.scope
            .writer()?
            .set(Some(ticket), &self.object, key, value, self.scope.receipt(0))
            .map(drop)
    }

    /// The same, if the key still has the value that was `read`.
    pub fn swap(
        &self,
        ticket: Ticket<'_>,
        read: Option<u64>,
        key: &[u8],
        value: Option<&[u8]>,
    ) -> Result<()> {
        if fingerprint(self.get(key)?.as_deref()) == read {
            return self.set_claimed(ticket, key, value);
        }
        Err(Error::new(
            ErrorKind::Conflict,
            "the update took too long or its holder left, and another commit has changed the key. Nothing was changed: run it again.",
        ))
    }

    /// Calls `visit` with a scan's next entry.
    #[inline]
    pub fn next_with<R>(
        &self,
        scanning: &mut Scanning,
        visit: impl FnOnce(&[u8], &[u8]) -> R,
    ) -> Result<Option<R>> {
        scanning.prepare((&self.scope, &*self.object), |tree| tree, None)?;
        scanning.release_early();
        Ok(scanning.scan.next().map(|(key, value)| visit(key, value)))
    }
}
