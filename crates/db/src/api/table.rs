//! Ordered tables from bytes to bytes.

use super::pages::{Next, Pages};
use super::scope::{Scope, inherited};
use crate::calls::{ClaimKey, FindTable, GetValues, MAX_PART, NextEntries, Set, Swap};
use crate::local::{self, Binding, Room, Scanning, fingerprint};
use crate::log::{Op, Record, Subject};
use crate::remote::Lease;
use crate::store::StoredTable;
use calico_os::Process;
use calico_request::{Keys, Result};
use serde_bytes::ByteBuf;
use std::borrow::Cow;
use std::ops::RangeBounds;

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
    pub(super) binding: Binding<StoredTable>,
    pub(super) scope: Scope,
}

impl Table {
    pub(super) fn find(scope: Scope, name: &str, create: bool) -> Result<Self> {
        Ok(Self { binding: scope.call(&FindTable { name, create })?, scope })
    }

    /// The calls on single keys go around [`Scope::call`], so that they need no allocation.
    #[inline]
    fn here(&self) -> Result<Option<local::Table<'_>>> {
        self.scope.here()?.map(|scope| scope.table(&self.binding)).transpose()
    }

    fn bound(&self) -> Cow<'_, Binding<StoredTable>> {
        Cow::Borrowed(&self.binding)
    }

    fn record(&self, key: &[u8], value: Option<&[u8]>) -> Result<Record> {
        let (mut record, op) =
            (Record::default(), value.map_or(Op::Delete { key }, |value| Op::Put { key, value }));
        calico_btree::check_sizes(key, value.unwrap_or_default())?;
        record.push(Subject::Table(self.name()), op).map(|()| record)
    }

    #[inline]
    fn set(&self, key: &[u8], value: Option<&[u8]>) -> Result<bool> {
        let Some(table) = self.here()? else {
            let record = self.record(key, value)?;
            return Ok(self.scope.call_with(&Set { table: self.bound() }, record, None)? > 0);
        };
        let has_deleted = table.set(key, value)?;
        self.scope.settle(&table.scope).map(|()| has_deleted)
    }

    /// The table's name.
    pub fn name(&self) -> &str {
        self.binding.key()
    }

    /// The value of `key`.
    pub fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let mut value = Vec::new();
        Ok(self.get_into(key, &mut value)?.then_some(value))
    }

    /// As [`get`](Self::get), but replaces the content of `value` and returns whether there was one.
    pub fn get_into(&self, key: &[u8], value: &mut Vec<u8>) -> Result<bool> {
        if let Some(table) = self.here()? {
            return table.get_into(key, value);
        }
        value.clear();
        Ok(self.get_many(&[key])?.pop().flatten().map(|found| *value = found).is_some())
    }

    /// The values of `keys`, all at one moment. Their cache misses and disk reads overlap, so this is several
    /// times faster than asking for each.
    pub fn get_many<K: AsRef<[u8]>>(&self, keys: &[K]) -> Result<Vec<Option<Vec<u8>>>> {
        if let Some(table) = self.here()? {
            return table.get_many(keys, Room::ANY);
        }
        self.scope.in_parts(keys, (MAX_PART, 1), |scope, _, keys| {
            // A key that is too long to be there stays so when it is cut.
            let cut = |key: &K| {
                ByteBuf::from(&key.as_ref()[..key.as_ref().len().min(crate::MAX_KEY + 1)])
            };
            let values = scope
                .call(&GetValues { table: self.bound(), keys: keys.iter().map(cut).collect() })?;
            Ok(values.into_iter().map(|value| value.map(ByteBuf::into_vec)).collect())
        })
    }

    /// Stores `value` under `key`.
    pub fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        self.set(key, Some(value)).map(drop)
    }

    /// Deletes `key`, and returns whether it was there.
    pub fn delete(&self, key: &[u8]) -> Result<bool> {
        self.set(key, None)
    }

    /// Changes the value of `key` atomically, by what `decide` makes of the present one. `decide`
    /// runs once. It may read from the database, but must not write to it.
    ///
    /// If another process holds the database, it keeps the key's other writers waiting for a second at most. After that, or
    /// if it leaves meanwhile, this gives [`Conflict`](crate::ErrorKind::Conflict) if the key has changed.
    pub fn update(&self, key: &[u8], decide: impl FnOnce(Option<&[u8]>) -> Change) -> Result<()> {
        let decide = |value: Option<&[u8]>| match decide(value) {
            Change::Keep => None,
            Change::Put(value) => Some(Some(value)),
            Change::Delete => Some(None),
        };
        calico_btree::check_sizes(key, &[])?;
        if !self.scope.is_plain() {
            let Some(value) = decide(self.get(key)?.as_deref()) else { return Ok(()) };
            return self.set(key, value.as_deref()).map(drop);
        } else if let Some(table) = self.here()? {
            let ticket = table.claim(key)?;
            let Some(value) = decide(table.get(key)?.as_deref()) else { return Ok(()) };
            table.set_claimed(ticket, key, value.as_deref())?;
            return self.scope.settle(&table.scope);
        }
        let lease = Lease::new(&self.scope.db().0);
        let old = self.scope.call(&ClaimKey { lease: lease.number, table: self.bound(), key })?;
        let old = old.as_ref().map(|value| &value[..]);
        let Some(value) = decide(old) else { return Ok(()) };
        let swap = Swap { lease: lease.number, table: self.bound(), read: fingerprint(old) };
        self.scope
            .call_with(&swap, self.record(key, value.as_deref())?, None)
            .map(|_| lease.forget())
    }

    /// The entries whose keys are in `keys`, in order or in reverse.
    pub fn range<'k>(&self, keys: impl RangeBounds<&'k [u8]>, reverse: bool) -> Entries {
        self.entries(Keys::new(keys), reverse)
    }

    /// The entries whose keys start with `prefix`, in order or in reverse.
    pub fn prefix(&self, prefix: &[u8], reverse: bool) -> Entries {
        self.entries(Keys::with_prefix(prefix), reverse)
    }

    fn entries(&self, keys: Keys, reverse: bool) -> Entries {
        let cursor = match self.scope.here() {
            Ok(Some(scope)) => {
                Cursor::Here(Scanning::new(&scope, keys, reverse), Process::current())
            }
            _ => Cursor::There(Pages::new(&self.scope, (self.binding.clone(), keys, reverse))),
        };
        Entries { cursor, table: self.clone() }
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
pub struct Entries {
    // First, so that its snapshot ends before the database may close.
    cursor: Cursor,
    table: Table,
}

#[expect(clippy::large_enum_variant, reason = "the large one is that of a single process")]
enum Cursor {
    Here(Scanning, Process),
    There(Pages<(Binding<StoredTable>, Keys, bool), (ByteBuf, ByteBuf)>),
}

impl Entries {
    /// Calls `visit` with the next entry, without the copies that the iterator makes.
    #[inline]
    pub fn next_with<R>(&mut self, mut visit: impl FnMut(&[u8], &[u8]) -> R) -> Result<Option<R>> {
        let scope = &self.table.scope;
        match &mut self.cursor {
            Cursor::Here(scanning, process) => {
                let table = self.table.here()?.filter(|_| process.is_current());
                table.ok_or_else(inherited)?.next_with(scanning, visit)
            }
            Cursor::There(pages) => {
                let fetch = |Next { lease, count, start, .. }| {
                    scope.call(&NextEntries { lease, count, start })
                };
                Ok(pages.nth(scope, 0, fetch)?.map(|(key, value)| visit(&key, &value)))
            }
        }
    }
}

impl Iterator for Entries {
    type Item = Result<(Vec<u8>, Vec<u8>)>;

    fn next(&mut self) -> Option<Self::Item> {
        if matches!(&self.cursor, Cursor::Here(scanning, _) if scanning.scan.has_ended()) {
            return None;
        }
        let entry = self.next_with(|key, value| (key.to_vec(), value.to_vec()));
        if let (Err(_), Cursor::Here(scanning, _)) = (&entry, &mut self.cursor) {
            scanning.finish();
        }
        entry.transpose()
    }
}

impl std::fmt::Debug for Entries {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Entries").field(&self.table).finish()
    }
}
