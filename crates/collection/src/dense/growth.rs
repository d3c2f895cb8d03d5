//! Noticing that a vector has outgrown its index.

use super::Dense;
use calico_request::{Error, Result, VectorSchema};
use calico_vector::Kind;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

/// A graph is changed once this many rows, or a sixteenth of all, were added beyond its share. So
/// a few writes under a small budget leave it alone.
const OVERGROWTH: usize = 1000;
/// A load of at least this many rows, and this many times those that are there, is indexed at its end.
pub const BULK_ROWS: usize = 10_000;
const BULK_FACTOR: usize = 8;

/// Whether another index is due, as far as that is known since the collection was opened.
#[derive(Default)]
pub struct Growth {
    due: AtomicBool,
    /// An earlier load was left without its index.
    pub left_over: AtomicBool,
    given_up: AtomicBool,
    warned: AtomicBool,
    /// The loads that will build the index themselves.
    pub loads: AtomicUsize,
    /// Held to calibrate the index. It says whether that has failed for good.
    pub calibrating: parking_lot::Mutex<bool>,
}

impl Growth {
    /// Whether an index should be built now. Closing waits only for one that writes have made due.
    pub fn is_due(&self, closing: bool) -> bool {
        let wanted = self.due.load(SeqCst) || (self.left_over.load(SeqCst) && !closing);
        wanted && !self.given_up.load(SeqCst) && self.loads.load(SeqCst) == 0
    }

    pub fn give_up(&self) {
        self.given_up.store(true, SeqCst);
    }
}

/// What a load means for an index.
pub struct Prospect {
    /// It is replaced first: by none until the end if `bulk`, and otherwise by lists.
    pub changes: bool,
    pub bulk: bool,
    pub settings: VectorSchema,
}

impl Dense {
    /// Whether its share would carry an index of that kind with `more` vectors. A graph still beats lists with a few
    /// of its exact vectors on disk.
    fn carries(&self, kind: Kind, more: usize) -> bool {
        let memory = self.take_memory(more) as u64;
        self.index.appetite(kind, more) <= memory.saturating_add(memory / 8)
    }

    pub fn prospect(&self, vectors: usize) -> Prospect {
        let (len, own) = (self.index.len(), &self.settings);
        // They may replace those that are there.
        let outgrown =
            vectors >= len && own.is_automatic() && !self.carries(own.index, vectors - len);
        let bulk = vectors >= BULK_ROWS.max(BULK_FACTOR * len) && own.index != Kind::Flat;
        Prospect {
            changes: vectors > 0 && (outgrown || bulk) && !self.index.is_unlisted(),
            bulk,
            settings: if outgrown { own.as_lists() } else { own.clone() },
        }
    }

    /// What to build when an index is due.
    pub fn next_settings(&self) -> VectorSchema {
        let own = &self.settings;
        let outgrown =
            own.is_automatic() && !(self.index.is_unlisted() && self.carries(own.index, 0));
        if outgrown { own.as_lists() } else { own.clone() }
    }

    /// Notes that `added` vectors were written. Gives the end of a warning, if there is news for the user.
    pub fn note_growth(&self, added: usize) -> Result<Option<String>> {
        let (growth, kind) = (&self.growth, self.settings.index);
        let too_large = !self.carries(kind, 0);
        if self.index.is_unlisted() && growth.loads.load(SeqCst) == 0 {
            growth.due.store(true, SeqCst);
        } else if self.settings.is_automatic() {
            let overgrowth = self.index.count_overgrowth(too_large.then_some(added))?;
            let is_due = too_large && overgrowth >= OVERGROWTH.min(self.index.len() / 16);
            growth.due.fetch_or(is_due, SeqCst);
        } else if too_large && !growth.warned.swap(true, SeqCst) {
            let mebibytes = |bytes: u64| bytes.div_ceil(1 << 20);
            return Ok(Some(format!(
                "has outgrown its memory: its {kind} index wants {} MiB and has {} MiB, and will get slower as it grows. Give it more memory, or reindex it with the index \"ivf\".",
                mebibytes(self.index.appetite(kind, 0)),
                mebibytes(self.index.memory() as u64),
            )));
        }
        Ok(None)
    }

    /// The settings that reindexing to `wanted` gives, with the kind chosen if that is left to us.
    pub fn settle(&self, wanted: &VectorSchema) -> Result<VectorSchema> {
        if !wanted.has_values_like(&self.settings) {
            return Err(Error::invalid(format!(
                "reindexing can change only index, m and ef_construction of {}",
                self.settings.to_json()
            )));
        }
        wanted.validate()?;
        let wanted = VectorSchema::of(&wanted.config(), self.settings.number());
        Ok(match wanted.is_automatic() {
            true if self.carries(Kind::Hnsw, 0) => wanted.with_automatic_index(),
            true => wanted.as_lists(),
            false => wanted,
        })
    }
}
