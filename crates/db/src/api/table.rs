//! Ordered tables from bytes to bytes.

use super::scope::{Scanning, Scope};
use crate::engine::At;
use crate::log::Op;
use crate::order::Claim;
use crate::store::StoredTable;
use crate::view::Read;
use calico_request::Keys;
use calico_request::Result;
use std::ops::RangeBounds;
use std::sync::Arc;

/// What [`Table::update`] is to do with a key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Change {
    /// Leave it as it is.
    Keep,
    /// Give it this value.
    Put(Vec<u8>),
    /// Remove it.
    Delete,
}

/// An ordered map from keys of up to [`MAX_KEY`](crate::MAX_KEY) bytes to values of up to
/// [`MAX_VALUE`](crate::MAX_VALUE). Each call is atomic.
#[derive(Clone)]
pub struct Table {
    pub(crate) scope: Scope,
    pub(crate) object: Arc<StoredTable>,
}

impl Table {
    /// The table's name.
    pub fn name(&self) -> &str {
        &self.object.identity.key
    }

    /// The value of `key`.
    pub fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let mut value = Vec::new();
        Ok(self.get_into(key, &mut value)?.then_some(value))
    }

    /// As [`get`](Self::get), but replaces the content of `value` and returns whether there was one.
    pub fn get_into(&self, key: &[u8], value: &mut Vec<u8>) -> Result<bool> {
        self.scope.read(&self.object, (At::Once, Read::Key(key)), |tree, overlay, _| {
            let stored = tree.get_into(key, value)?;
            let Some(version) = overlay.get(key)? else { return Ok(stored) };
            value.clear();
            Ok(version.map(|version| *value = version).is_some())
        })
    }

    /// The values of `keys`, all at one moment. Their cache misses and disk reads overlap, so this is several
    /// times faster than asking for each.
    pub fn get_many<K: AsRef<[u8]>>(&self, keys: &[K]) -> Result<Vec<Option<Vec<u8>>>> {
        let values = self.scope.read(&self.object, (At::Now, Read::Later), |tree, overlay, _| {
            let mut values = vec![None; keys.len()];
            tree.get_many(keys, |at, value| values[at] = Some(value.to_vec()))?;
            for (key, value) in
                keys.iter().zip(&mut values).take(if overlay.is_empty() { 0 } else { keys.len() })
            {
                overlay.get(key.as_ref())?.into_iter().for_each(|version| *value = version);
            }
            Ok(values)
        });
        values.inspect(|_| self.scope.note(&self.object, keys.iter().map(K::as_ref)))
    }

    /// Stores `value` under `key`.
    pub fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        calico_btree::check_sizes(key, value)?;
        match self
            .scope
            .defer(&self.object, |changes| changes.push(&self.object, Op::Put { key, value }))?
        {
            true => Ok(()),
            false => self.scope.db.writer()?.set(None, &self.object, key, Some(value)).map(drop),
        }
    }

    /// Deletes `key`, and returns whether it was there.
    pub fn delete(&self, key: &[u8]) -> Result<bool> {
        calico_btree::check_sizes(key, &[])?;
        if self.scope.session.is_none() {
            return self.scope.db.writer()?.set(None, &self.object, key, None);
        }
        let was_there = self.get(key)?.is_some();
        self.scope
            .defer(&self.object, |changes| changes.push(&self.object, Op::Delete { key }))
            .map(|_| was_there)
    }

    /// Changes the value of `key` atomically, by what `decide` makes of the present one. `decide`
    /// runs once. It may read from the database, but must not write to it.
    pub fn update(&self, key: &[u8], decide: impl FnOnce(Option<&[u8]>) -> Change) -> Result<()> {
        if self.scope.session.is_some() {
            return match decide(self.get(key)?.as_deref()) {
                Change::Keep => Ok(()),
                Change::Put(value) => self.put(key, &value),
                Change::Delete => self.delete(key).map(drop),
            };
        }
        let (writer, mut claim) = (self.scope.db.writer()?, Claim::new(self.object.identity.id));
        claim.writes.add(key);
        let ticket = writer.claim(&[claim])?;
        let value = match decide(self.get(key)?.as_deref()) {
            Change::Keep => return Ok(()),
            Change::Put(value) => Some(value),
            Change::Delete => None,
        };
        calico_btree::check_sizes(key, value.as_deref().unwrap_or_default())?;
        writer.set(Some(ticket), &self.object, key, value.as_deref()).map(drop)
    }

    /// The entries whose keys are in `keys`, in order or in reverse.
    pub fn range<'k>(&self, keys: impl RangeBounds<&'k [u8]>, reverse: bool) -> Entries {
        Entries {
            table: self.clone(),
            scanning: Scanning::new(&self.scope, Keys::new(keys), reverse),
        }
    }

    /// The entries whose keys start with `prefix`, in order or in reverse.
    pub fn prefix(&self, prefix: &[u8], reverse: bool) -> Entries {
        Entries {
            table: self.clone(),
            scanning: Scanning::new(&self.scope, Keys::with_prefix(prefix), reverse),
        }
    }
}

impl std::fmt::Debug for Table {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Table").field(&self.name()).finish()
    }
}

/// The keys and values of a scan, which ends after an error.
///
/// It shows the table as it was when the first entry was asked for, and holds no writer up.
#[derive(Debug)]
pub struct Entries {
    // First, so that its snapshot ends before the database may close.
    scanning: Scanning,
    table: Table,
}

impl Entries {
    /// Calls `visit` with the next entry, without the copies that the iterator makes.
    pub fn next_with<R>(&mut self, mut visit: impl FnMut(&[u8], &[u8]) -> R) -> Result<Option<R>> {
        self.scanning.prepare((&self.table.scope, &self.table.object), |tree| tree, None)?;
        self.scanning.release_early();
        Ok(self.scanning.scan.next().map(|(key, value)| visit(key, value)))
    }
}

impl Iterator for Entries {
    type Item = Result<(Vec<u8>, Vec<u8>)>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.scanning.scan.has_ended() {
            return None;
        }
        let entry = self.next_with(|key, value| (key.to_vec(), value.to_vec()));
        entry.inspect_err(|_| self.scanning.finish()).transpose()
    }
}
