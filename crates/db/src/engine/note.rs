//! What the database stores with each of the pool's checkpoints.
//!
//! ```text
//! the log's salt: u64 | its first file: u64 | erasing: u8 | the objects without remnants | those that lack an index |
//! for each collection whose name is not its key: 0, and those two, each after a u32 length |
//! 1, and the clients' receipts after a u32 length
//! ```
//!
//! The sets of objects are portable Roaring bitmaps of their main files. Formats 1 and 2 end after the second field, so
//! all their objects count as having remnants.

use crate::log::{ObjectKind, Start};
use crate::store::Identity;
use calico_pool::View;
use calico_request::{Error, ErrorKind, Result, put_fields, take_field};
use roaring::RoaringBitmap;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

const START: usize = 16;

pub(super) struct Note {
    /// Where replay starts.
    pub start: Start,
    /// Whether a compaction has had to leave something for a snapshot.
    pub is_erasing: bool,
    clean: RoaringBitmap,
    unindexed: RoaringBitmap,
    /// By key.
    names: BTreeMap<String, String>,
    /// As [`Receipts`](super::receipts::Receipts) encodes them.
    pub receipts: Vec<u8>,
}

impl Note {
    /// Since the checkpoint's cut, an object can only have gained remnants, or a file that the checkpoint lacks.
    pub fn new(
        start: Start,
        is_erasing: bool,
        objects: &[Arc<Identity>],
        receipts: Vec<u8>,
    ) -> Self {
        let files = |such: fn(&Identity) -> bool| {
            objects.iter().filter(|it| such(it)).map(|it| it.main_file.load(SeqCst)).collect()
        };
        let renamed = objects.iter().filter(|it| it.name() != it.key);
        Self {
            start,
            is_erasing,
            receipts,
            clean: files(|object| !object.has_remnants()),
            unindexed: files(|object| object.lacks_index.load(SeqCst)),
            names: renamed.map(|it| (it.key.clone(), it.name().to_owned())).collect(),
        }
    }

    /// Tells the checkpoint's `objects` what it knows of them.
    pub fn restore(&self, objects: &[Arc<Identity>]) {
        for object in objects {
            let file = object.main_file.load(SeqCst);
            object.set_remnants(!self.clean.contains(file));
            object.lacks_index.fetch_or(self.unindexed.contains(file), SeqCst);
            if object.kind == ObjectKind::Collection {
                object.rename(self.names.get(&object.key).unwrap_or(&object.key));
            }
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = [self.start.salt.to_le_bytes(), self.start.file.to_le_bytes()].concat();
        bytes.push(self.is_erasing.into());
        for files in [&self.clean, &self.unindexed] {
            // Writing to a vector cannot fail.
            let _ = files.serialize_into(&mut bytes);
        }
        for (key, name) in &self.names {
            put_fields(&mut bytes, 0, &[key.as_bytes(), name.as_bytes()]);
        }
        put_fields(&mut bytes, 1, &[&self.receipts]);
        bytes
    }

    /// `None` for a database that has never had a log.
    pub fn decode(bytes: &[u8]) -> Result<Option<Self>> {
        let damaged =
            || Error::new(ErrorKind::Damaged, "the checkpoint does not say where the log starts");
        (!bytes.is_empty()).then(|| Self::parse(bytes).ok_or_else(damaged)).transpose()
    }

    fn parse(bytes: &[u8]) -> Option<Self> {
        let (view, mut rest) = (View::from(bytes), bytes.get(START..)?);
        let start = Start { salt: view.u64(0), file: view.u64(8) };
        let is_erasing = rest.split_off_first().is_some_and(|&flag| flag != 0);
        let mut files = || match rest {
            [] => Some(RoaringBitmap::new()),
            _ => RoaringBitmap::deserialize_from(&mut rest).ok(),
        };
        let (clean, unindexed, mut names) = (files()?, files()?, BTreeMap::new());
        while rest.split_off_first() == Some(&0) {
            let mut text = || Some(str::from_utf8(take_field(&mut rest)?).ok()?.to_owned());
            names.insert(text()?, text()?);
        }
        let receipts = take_field(&mut rest).unwrap_or_default().to_vec();
        Some(Self { start, is_erasing, clean, unindexed, names, receipts })
    }
}

/// Where the log of a checkpoint with this note starts.
pub(super) fn log_start(note: &[u8]) -> Result<Option<Start>> {
    Ok(Note::decode(note)?.map(|note| note.start))
}
