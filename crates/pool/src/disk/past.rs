//! Reading a checkpoint whose pages another process is overwriting.
//!
//! 1. A page's old image is in a journal before the page is overwritten. So whoever reads the page
//!    first, and then finds it in no journal from the checkpoint's on, has read what the checkpoint had.
//! 2. If it is in any, the earliest of those images is the checkpoint's.
//! 3. A journal's length shows whether it has anything new, so most reads cost one `fstat` more.
//! 4. The pin only asks the writer to keep the journals. If it has not, one is missing, which is noticed.

use super::header::{Header, journal_name};
use super::journal::Journal;
use crate::error::{Error, Result};
use crate::id::PageId;
use crate::storage::{ALIGNMENT as BLOCK, Access, Storage, StorageFile};
use std::collections::HashMap;
use std::io::ErrorKind;
use std::sync::Arc;

/// Where an image lies: the checkpoint of its journal, and its offset.
type Place = (u64, u64);

pub(crate) struct Past {
    storage: Arc<dyn Storage>,
    checkpoint: u64,
    page_size: usize,
    /// The checkpoint's own journal, pinned, and its name.
    first: Arc<dyn StorageFile>,
    name: String,
    /// The last journal so far, read as far as its head vouches for it.
    last: Journal,
    images: HashMap<PageId, Place>,
    /// Those of the batches beyond that, which may yet be replaced, and the lengths that they were read at.
    unvouched: HashMap<PageId, Place>,
    seen: (u64, u64),
}

fn is_missing(error: &Error) -> bool {
    matches!(error, Error::Io { cause, .. } if cause.kind() == ErrorKind::NotFound)
}

impl Past {
    /// Gives nothing if the checkpoint's journal is gone.
    pub fn open(storage: Arc<dyn Storage>, header: &Header) -> Result<Option<Self>> {
        let (name, checkpoint, page_size) =
            (header.journal_name(), header.checkpoint, header.page_size as usize);
        let last = match Journal::named(&*storage, &name, checkpoint, page_size) {
            Err(error) if is_missing(&error) => return Ok(None),
            opened => opened?,
        };
        last.file.pin();
        let (first, images, unvouched, seen) =
            (last.file.clone(), HashMap::new(), HashMap::new(), (u64::MAX, 0));
        Ok(Some(Self {
            storage,
            checkpoint,
            page_size,
            first,
            name,
            last,
            images,
            unvouched,
            seen,
        }))
    }

    pub fn unpin(&self) {
        self.first.unpin();
    }

    /// Gives [`Error::Outdated`] if the writer has removed the checkpoint's journal.
    pub fn check_kept(&self) -> Result<()> {
        match self.storage.open(&self.name, Access::default()) {
            Ok(_) => Ok(()),
            Err(cause) if cause.kind() == ErrorKind::NotFound => Err(Error::Outdated),
            Err(cause) => Err(Error::io("open", self.storage.describe(&self.name), cause)),
        }
    }

    /// Takes in what the journals have gained.
    pub fn catch_up(&mut self) -> Result<()> {
        loop {
            let size = self.last.size()?;
            if size == self.last.end && self.seen.0 != u64::MAX {
                return Ok(());
            }
            let vouched = self.last.vouched_length()?;
            if (size, vouched) != self.seen {
                self.read_batches(vouched)?;
                self.seen = (size, vouched);
            }
            if !Journal::is_closed(size) {
                return Ok(());
            }
            let next = self.last.checkpoint + 1;
            // An open file would keep its room on disk after the writer has removed it.
            self.check_kept()?;
            let next = Journal::named(&*self.storage, &journal_name(next), next, self.page_size);
            self.last =
                next.map_err(|error| if is_missing(&error) { Error::Outdated } else { error })?;
            for (id, place) in self.unvouched.drain() {
                self.images.entry(id).or_insert(place);
            }
            self.seen = (u64::MAX, 0);
        }
    }

    fn read_batches(&mut self, vouched: u64) -> Result<()> {
        self.unvouched.clear();
        let mut certain = self.last.end;
        let outcome = loop {
            let at = self.last.end;
            let ids = match self.last.next_batch(vouched, false) {
                Ok(Some(ids)) => ids,
                other => break other.map(drop),
            };
            let images = if at < vouched { &mut self.images } else { &mut self.unvouched };
            for (id, offset) in ids.into_iter().zip((at + BLOCK as u64..).step_by(self.page_size)) {
                images.entry(id).or_insert((self.last.checkpoint, offset));
            }
            certain = if at < vouched { self.last.end } else { certain };
        };
        self.last.end = certain;
        outcome
    }

    /// Whether the writer has taken a later checkpoint, as far as is known.
    pub fn is_superseded(&self) -> bool {
        self.last.checkpoint > self.checkpoint
    }

    pub fn holds(&self, id: PageId) -> bool {
        self.images.contains_key(&id) || self.unvouched.contains_key(&id)
    }

    /// The file and the offset of the checkpoint's image of a page, if that has been overwritten.
    pub fn locate(&self, id: PageId) -> Result<Option<(Arc<dyn StorageFile>, u64)>> {
        let Some(&(checkpoint, offset)) = self.images.get(&id).or(self.unvouched.get(&id)) else {
            return Ok(None);
        };
        let name = journal_name(checkpoint);
        let file = match checkpoint {
            _ if checkpoint == self.checkpoint => Ok(self.first.clone()),
            _ if checkpoint == self.last.checkpoint => Ok(self.last.file.clone()),
            _ => self.storage.open(&name, Access { create: false, direct: true }),
        };
        match file {
            Ok(file) => Ok(Some((file, offset))),
            Err(cause) if cause.kind() == ErrorKind::NotFound => Err(Error::Outdated),
            Err(cause) => Err(Error::io("open", self.storage.describe(&name), cause)),
        }
    }

    /// The pages that were overwritten before `checkpoint`, or nothing if the journals do not reach it.
    pub fn overwritten_before(&self, checkpoint: u64) -> Option<impl Iterator<Item = PageId>> {
        let all = self.images.iter().chain(&self.unvouched);
        let earlier = all.filter(move |(_, place)| place.0 < checkpoint).map(|(&id, _)| id);
        (self.last.checkpoint >= checkpoint).then_some(earlier)
    }

    /// All pages that have been overwritten.
    pub fn overwritten(&self) -> impl Iterator<Item = PageId> {
        self.images.keys().chain(self.unvouched.keys()).copied()
    }
}
