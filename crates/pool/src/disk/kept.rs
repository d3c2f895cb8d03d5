//! Earlier checkpoints that are kept for followers: their journals, and the files dropped since.

use super::header::{Header, OLD_JOURNAL, journal_name};
use super::journal::Journal;
use crate::error::{Error, Result};
use crate::id::FileId;
use crate::storage::{Access, Storage};
use std::collections::{HashSet, VecDeque};
use std::io::ErrorKind;

/// What is kept may take this much room more than the pool itself.
const ALLOWANCE: u64 = 256 << 20;
/// Each journal counts as at least this, which bounds their number.
const LEAST_BYTES: u64 = 64 << 10;

struct Earlier {
    journal: String,
    /// Its files that the next checkpoint lacks.
    dropped: HashSet<FileId>,
    bytes: u64,
}

/// The oldest is first. A follower needs its own and all that came later.
#[derive(Default)]
pub(crate) struct Kept {
    checkpoints: VecDeque<Earlier>,
    limit: u64,
}

impl Kept {
    /// Finds the journals that the last process left, and closes them.
    pub fn find(storage: &dyn Storage, last: &Header, names: &[String]) -> Result<Self> {
        let number = |name: &String| match name.as_str() {
            OLD_JOURNAL => Some(None),
            _ => name
                .strip_suffix(".journal")?
                .parse()
                .ok()
                .filter(|&number| journal_name(number) == *name)
                .map(Some),
        };
        let mut journals: Vec<_> =
            names.iter().filter_map(|name| Some((number(name)?, name))).collect();
        journals.retain(|&(number, name)| {
            *name != last.journal_name() && number < Some(last.checkpoint)
        });
        journals.sort_unstable();
        let mut kept = Self { checkpoints: VecDeque::new(), limit: ALLOWANCE + last.bytes() };
        for (_, name) in journals {
            let file = storage.open(name, Access::default());
            let bytes = file.and_then(|file| Journal::close(&*file).and_then(|()| file.size()));
            let bytes = bytes.map_err(|cause| Error::io("write", storage.describe(name), cause))?;
            kept.checkpoints.push_back(Earlier {
                journal: name.clone(),
                dropped: HashSet::new(),
                bytes: bytes.max(LEAST_BYTES),
            });
        }
        Ok(kept)
    }

    /// Closes the `journal` of the `old` checkpoint, after which there is a `new` one.
    pub fn push(
        &mut self,
        storage: &dyn Storage,
        journal: &Journal,
        old: &Header,
        new: &Header,
    ) -> Result<()> {
        let name = old.journal_name();
        Journal::close(&*journal.file)
            .map_err(|cause| Error::io("write", storage.describe(&name), cause))?;
        let staying: HashSet<_> = new.files.iter().map(|file| file.id).collect();
        let dropped = || old.files.iter().filter(|file| !staying.contains(&file.id));
        let bytes = journal.end
            + dropped().map(|file| file.page_count).sum::<u64>() * u64::from(old.page_size);
        let dropped = dropped().map(|file| file.id).collect();
        self.checkpoints.push_back(Earlier {
            journal: name,
            dropped,
            bytes: bytes.max(LEAST_BYTES),
        });
        self.limit = ALLOWANCE + new.bytes();
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.checkpoints.is_empty()
    }

    pub fn holds_file(&self, id: FileId) -> bool {
        self.checkpoints.iter().any(|earlier| earlier.dropped.contains(&id))
    }

    /// Removes the journals that nobody needs or that are over the limit, or else `all`.
    pub fn release(&mut self, storage: &dyn Storage, all: bool) {
        let mut bytes: u64 = self.checkpoints.iter().map(|earlier| earlier.bytes).sum();
        while let Some(oldest) = self.checkpoints.front() {
            let pinned = || {
                storage.open(&oldest.journal, Access::default()).map_or_else(
                    |error| error.kind() != ErrorKind::NotFound,
                    |file| file.is_pinned(),
                )
            };
            // What cannot be removed now is tried again.
            if (!all && bytes <= self.limit && pinned())
                || storage
                    .remove(&oldest.journal)
                    .is_err_and(|error| error.kind() != ErrorKind::NotFound)
            {
                return;
            }
            bytes -= oldest.bytes;
            self.checkpoints.pop_front();
        }
    }
}
