//! What one small commit to tables replaces, in plain memory. Short transactions beside one another need a few of
//! these for some microseconds each, and putting their versions into a tree would cost more than the commits do.

use crate::log::{Op, Record};
use crate::order::ObjectId;
use crate::store::identity::Identity;
use crate::store::objects::StoredTable;
use calico_request::Result;
use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;
use twox_hash::XxHash3_64;

const MAX_BYTES: usize = 32 << 10;

struct Entry {
    hash: u64,
    object: ObjectId,
    key: Range<usize>,
    /// Where its value ends, which follows the key. Nothing if the key was absent.
    end: Option<usize>,
}

pub(crate) struct Undo {
    pub(super) commit: u64,
    /// In the order of their hashes.
    entries: Vec<Entry>,
    bytes: Vec<u8>,
}

pub(super) fn hash(key: &[u8]) -> u64 {
    XxHash3_64::oneshot(key)
}

impl Undo {
    /// Reads what a `record` is about to replace. Nothing if that is too much, or if it changes
    /// anything but the `tables`.
    pub fn read<'t>(
        commit: u64,
        record: &Record,
        tables: impl Fn(&[u8]) -> Option<&'t StoredTable>,
    ) -> Result<Option<Self>> {
        let count = record.changes();
        if record.len() > MAX_BYTES || count * size_of::<Entry>() > MAX_BYTES {
            return Ok(None);
        }
        let (mut entries, mut bytes) =
            (Vec::with_capacity(count), Vec::with_capacity(record.len()));
        let (mut selected, mut value) = (None, Vec::new());
        for op in Op::decode(record) {
            match (op?, selected) {
                (Op::Table(name), _) if let Some(table) = tables(name) => {
                    table.identity.kept.fetch_max(commit, SeqCst);
                    selected = Some(table);
                }
                (op @ (Op::Put { key, .. } | Op::Delete { key }), Some(table)) => {
                    let (is_there, start) =
                        (table.current().get_into(key, &mut value)?, bytes.len());
                    if start + value.len() > MAX_BYTES {
                        return Ok(None);
                    } else if is_there || matches!(op, Op::Put { .. }) {
                        bytes.extend_from_slice(key);
                        bytes.extend_from_slice(&value);
                        let (object, end) = (table.identity.id, is_there.then_some(bytes.len()));
                        entries.push(Entry {
                            hash: hash(key),
                            object,
                            key: start..start + key.len(),
                            end,
                        });
                    }
                }
                (Op::Receipt(_), _) => {}
                _ => return Ok(None),
            }
        }
        entries.sort_unstable_by_key(|entry| entry.hash);
        Ok(Some(Self { commit, entries, bytes }))
    }

    /// What the key with that `hash` was, if the commit changes it.
    pub(super) fn get(&self, object: &Identity, key: &[u8], hash: u64) -> Option<Option<&[u8]>> {
        let alike = self.entries[self.entries.partition_point(|entry| entry.hash < hash)..].iter();
        let is_it =
            |entry: &&Entry| entry.object == object.id && self.bytes[entry.key.clone()] == *key;
        let entry = alike.take_while(|entry| entry.hash == hash).find(is_it)?;
        Some(entry.end.map(|end| &self.bytes[entry.key.end..end]))
    }

    pub(super) fn keys(&self, object: &Identity) -> impl Iterator<Item = &[u8]> {
        self.entries
            .iter()
            .filter(|entry| entry.object == object.id)
            .map(|entry| &self.bytes[entry.key.clone()])
    }
}
