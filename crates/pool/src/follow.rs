//! Moving a follower on to a later checkpoint, and keeping the pages that have not changed.

use crate::catalog::Files;
use crate::disk::{HEADER_NAMES, Header, Headers, Past};
use crate::error::{Error, Result};
use crate::io::FIRST_OWN_FILE;
use crate::options::Options;
use crate::storage::{Access, Storage, StorageFile};
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

/// A checkpoint that a follower can [advance](crate::Pool::advance) to. The writer is asked to keep it.
pub struct Newer {
    pub(crate) header: Header,
    pub(crate) past: Past,
}

impl Newer {
    /// The last checkpoint, unless its number is `known`.
    pub(crate) fn find(
        storage: &Arc<dyn Storage>,
        options: &Options,
        known: Option<u64>,
    ) -> Result<Option<Self>> {
        let mut header = Headers::read(&**storage, options)?;
        while Some(header.checkpoint) != known {
            if header.next_file > FIRST_OWN_FILE.0 {
                return Err(Error::Invalid(
                    "the pool has had too many files to be followed".into(),
                ));
            } else if let Some(past) = Past::open(storage.clone(), &header)? {
                return Ok(Some(Self { header, past }));
            }
            let missed = std::mem::replace(&mut header, Headers::read(&**storage, options)?);
            if missed.checkpoint == header.checkpoint {
                return Err(Error::DamagedFile {
                    file: storage.describe(&header.journal_name()),
                    reason: "it is missing".into(),
                });
            }
        }
        Ok(None)
    }

    /// The note that was stored with it.
    pub fn note(&self) -> &[u8] {
        &self.header.note
    }
}

impl std::fmt::Debug for Newer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Newer").field(&self.header.checkpoint).finish()
    }
}

/// Tells the writer that a follower cannot advance for now. Made by [`Pool::hold`](crate::Pool::hold).
pub struct Hold(#[expect(dead_code, reason = "held for its pin")] Arc<dyn StorageFile>);

impl Hold {
    /// A hold is a pin on a file that every pool has.
    fn file(storage: &dyn Storage) -> Result<Arc<dyn StorageFile>> {
        // Either copy of the header may be missing, until the next writer restores it.
        let open = |name| storage.open(name, Access::default());
        let opened = open(HEADER_NAMES[1]).or_else(|_| open(HEADER_NAMES[0]));
        opened.map_err(|cause| Error::io("open", storage.describe(HEADER_NAMES[1]), cause))
    }

    pub(crate) fn new(storage: &dyn Storage) -> Result<Self> {
        let file = Self::file(storage)?;
        file.pin();
        Ok(Self(file))
    }

    pub(crate) fn exists(storage: &dyn Storage) -> Result<bool> {
        Ok(Self::file(storage)?.is_pinned())
    }
}

impl std::fmt::Debug for Hold {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Hold")
    }
}

/// Makes the catalog and the cache those of `header`. Nothing else may use the pool meanwhile.
pub(crate) fn advance(files: Files<'_>, header: &Header, new: Past) -> Result<()> {
    let pager = files.pager;
    let past = pager
        .disk
        .past
        .as_ref()
        .ok_or_else(|| Error::Invalid("only a follower can advance".into()))?;
    pager.lanes.drain_all(&pager.cache, &pager.disk);
    let mut old = std::mem::replace(&mut *past.lock(), new);
    let changed = old.catch_up().ok().and_then(|()| old.overwritten_before(header.checkpoint));

    let mut catalog = files.catalog.lock();
    let theirs = catalog.files.extract_if(.., |_, file| file.id < FIRST_OWN_FILE);
    let mut known: HashMap<_, _> = theirs.map(|(_, file)| (file.id, file)).collect();
    match changed {
        Some(pages) => pages.for_each(|id| {
            known.get(&id.file).map_or((), |file| pager.eviction().evict_page(file, id.page))
        }),
        None => known.values().for_each(|file| pager.eviction().evict_file(file)),
    }
    for record in &header.files {
        let Some(file) = known.remove(&record.id) else {
            files.add_file(&mut catalog, record.clone());
            continue;
        };
        file.rename(&record.name);
        file.free.lock().clone_from(&record.free);
        file.page_count.store(record.page_count, SeqCst);
        catalog.files.insert(record.name.clone(), file);
    }
    known.values().for_each(|file| file.mark_dropped(pager.cache.epochs.current()));
    catalog.dropped.extend(known.into_values());
    drop(catalog);
    files.tidy();
    Ok(())
}
