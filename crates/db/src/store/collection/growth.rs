//! Noticing that a collection has outgrown its index.

use super::contents::Contents;
use crate::error::{Error, Result};
use crate::model::Schema;
use calico_vector::Kind;
use std::sync::atomic::Ordering::SeqCst;

/// A graph is changed once this many rows, or a sixteenth of all, were added beyond its budget. So
/// a few writes under a small budget leave it alone.
const OVERGROWTH: usize = 1000;
/// A load of at least this many rows, and this many times those that are there, is indexed at its end.
pub(crate) const BULK_ROWS: usize = 10_000;
const BULK_FACTOR: usize = 8;

/// What a load means for a collection's index.
pub(crate) struct Prospect {
    /// It is replaced first: by none until the end if `bulk`, and otherwise by lists.
    pub changes: bool,
    pub bulk: bool,
    pub schema: Schema,
}

/// Whether an index that wants `appetite` bytes beats lists in that memory. A graph still does with
/// a few of its exact vectors on disk.
fn is_carried(appetite: u64, memory: usize) -> bool {
    appetite <= (memory as u64).saturating_add(memory as u64 / 8)
}

impl Contents {
    /// Whether the budget would not carry this graph or flat index with `more` rows.
    fn is_too_large(&self, more: usize, memory: usize) -> bool {
        self.schema.index != Kind::Ivf
            && !is_carried(self.index.appetite(self.schema.index, more), memory)
    }

    pub fn prospect(&self, rows: usize, memory: usize) -> Prospect {
        let len = self.index.len();
        // The rows may replace those that are there.
        let outgrown =
            rows >= len && self.schema.is_automatic() && self.is_too_large(rows - len, memory);
        let bulk = rows >= BULK_ROWS.max(BULK_FACTOR * len) && self.schema.index != Kind::Flat;
        let schema = if outgrown { self.schema.as_lists() } else { self.schema.clone() };
        Prospect {
            changes: rows > 0 && (outgrown || bulk) && !self.index.is_unlisted(),
            bulk,
            schema,
        }
    }

    /// What to build when an index is due.
    pub fn next_schema(&self, memory: usize) -> Schema {
        let outgrown = self.schema.is_automatic()
            && (!self.index.is_unlisted() || self.is_too_large(0, memory));
        if outgrown { self.schema.as_lists() } else { self.schema.clone() }
    }

    /// Notes that `added` rows were written. Gives a warning, if there is news for the user.
    pub fn note_growth(&self, name: &str, added: usize, memory: usize) -> Result<Option<String>> {
        let (growth, too_large) = (&self.growth, self.is_too_large(0, memory));
        if self.index.is_unlisted() && growth.loads.load(SeqCst) == 0 {
            growth.due.store(true, SeqCst);
        } else if self.schema.is_automatic() {
            let overgrowth = self.index.count_overgrowth(too_large.then_some(added))?;
            growth
                .due
                .fetch_or(too_large && overgrowth >= OVERGROWTH.min(self.index.len() / 16), SeqCst);
        } else if too_large && !growth.warned.swap(true, SeqCst) {
            let (kind, mebibytes) = (self.schema.index, |bytes: u64| bytes.div_ceil(1 << 20));
            return Ok(Some(format!(
                "collection {name:?} has outgrown its memory: its {kind} index wants {} MiB and has {} MiB, and will get slower as it grows. Give it more memory, or reindex it with the index \"ivf\".",
                mebibytes(self.index.appetite(kind, 0)),
                mebibytes(memory as u64),
            )));
        }
        Ok(None)
    }

    /// The schema that reindexing to `wanted` gives, with the kind chosen if that is left to us.
    pub fn settle(&self, wanted: &Schema, memory: usize) -> Result<Schema> {
        let own = &self.schema;
        if !wanted.has_rows_like(own) {
            return Err(Error::invalid(format!(
                "reindexing can change only index, m and ef_construction of {}",
                own.to_json()
            )));
        }
        wanted.validate()?;
        let graph = wanted.clone().with_automatic_index();
        Ok(match wanted.is_automatic() {
            true if is_carried(self.index.appetite(Kind::Hnsw, 0), memory) => graph,
            true => graph.as_lists(),
            false => wanted.clone(),
        })
    }
}
