//! The pool's files by name, and the end of a dropped file.
//!
//! A dropped file leaves in steps. Its name goes at once. Its pages go once no checkpoint is still
//! writing them and nobody latches them. Its segments go once no durable checkpoint holds them.

use crate::disk::FileRecord;
use crate::error::{Error, Result};
use crate::id::FileId;
use crate::io::{FIRST_OWN_FILE, Segment};
use crate::pager::Pager;
use crate::sync::Mutex;
use crate::translation::FileState;
use roaring::RoaringBitmap;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

const MAX_NAME: usize = 1024;

#[derive(Default)]
pub(crate) struct Catalog {
    pub files: BTreeMap<String, Arc<FileState>>,
    pub next_file: u32,
    pub dropped: Vec<Arc<FileState>>,
}

impl Catalog {
    pub fn records(&self) -> Vec<FileRecord> {
        let record = |(name, file): (&String, &Arc<FileState>)| {
            let (page_count, free) = file.allocation();
            FileRecord { id: file.id, name: name.clone(), page_count, free }
        };
        self.files.iter().map(record).collect()
    }

    fn check_available(&self, name: &str) -> Result<()> {
        if name.len() > MAX_NAME {
            Err(Error::Invalid(format!(
                "a file's name has at most {MAX_NAME} bytes, not {}",
                name.len()
            )))
        } else if self.files.contains_key(name) {
            Err(Error::FileExists(name.to_owned()))
        } else {
            Ok(())
        }
    }

    fn take(&mut self, name: &str) -> Result<Arc<FileState>> {
        self.files.remove(name).ok_or_else(|| Error::NoSuchFile(format!("{name:?}")))
    }
}

/// The parts that creating and dropping files needs.
#[derive(Clone, Copy)]
pub(crate) struct Files<'a> {
    pub catalog: &'a Mutex<Catalog>,
    pub removing: &'a Mutex<()>,
    pub pager: &'a Pager,
}

impl Files<'_> {
    pub fn add_file(&self, catalog: &mut Catalog, record: FileRecord) -> Arc<FileState> {
        let file = Arc::new(FileState::new(
            record.id,
            record.name.clone(),
            record.page_count,
            record.free,
        ));
        self.pager.cache.index.insert(file.clone());
        catalog.files.insert(record.name, file.clone());
        file
    }

    pub fn create_file(&self, name: &str) -> Result<Arc<FileState>> {
        self.pager.cache.epochs.check_process()?;
        let mut catalog = self.catalog.lock();
        catalog.check_available(name)?;
        let id = FileId(catalog.next_file);
        let exhausted = || Error::Invalid("the pool has used up its 2^32 file ids".into());
        catalog.next_file = id.0.checked_add(1).ok_or_else(exhausted)?;
        let record =
            FileRecord { id, name: name.to_owned(), page_count: 0, free: RoaringBitmap::new() };
        Ok(self.add_file(&mut catalog, record))
    }

    pub fn rename_file(&self, from: &str, to: &str) -> Result<()> {
        self.pager.cache.epochs.check_process()?;
        let mut catalog = self.catalog.lock();
        catalog.check_available(to)?;
        let file = catalog.take(from)?;
        file.rename(to);
        catalog.files.insert(to.to_owned(), file);
        Ok(())
    }

    pub fn drop_file(&self, name: &str) -> Result<()> {
        self.pager.cache.epochs.check_process()?;
        let mut catalog = self.catalog.lock();
        let file = catalog.take(name)?;
        file.mark_dropped(self.pager.cache.epochs.current());
        drop(catalog);
        self.remove_or_keep(file, false);
        Ok(())
    }

    /// Gives back the room of what no checkpoint and no follower needs any more.
    pub fn tidy(&self) {
        self.release_checkpoints(|| false);
        self.remove_dropped(|_| false);
    }

    /// Removes the journals of earlier checkpoints that no follower needs, or `all`. That is asked at the last moment.
    pub fn release_checkpoints(&self, all: impl FnOnce() -> bool) {
        let Pager { cache, disk, .. } = self.pager;
        let mut writer = disk.writer.lock();
        let all = all();
        if cache.epochs.check_not_stopped().is_ok() && !writer.kept.is_empty() {
            writer.kept.release(&*disk.segments.storage, all);
        }
    }

    /// Removes the dropped files that no checkpoint holds, and those whose names are `purged`.
    pub fn remove_dropped(&self, purged: impl Fn(&str) -> bool) {
        let (cache, _removing) = (&self.pager.cache, self.removing.lock());
        cache.puncher.drain(&cache.index);
        let dropped = std::mem::take(&mut self.catalog.lock().dropped);
        for file in dropped {
            let purge = purged(&file.name());
            self.remove_or_keep(file, purge);
        }
    }

    fn remove_or_keep(&self, file: Arc<FileState>, purge: bool) {
        let Pager { cache, disk, lanes, .. } = self.pager;
        if cache.epochs.is_discardable(&file) {
            if file.resident.load(SeqCst) > 0 {
                lanes.finish_all(cache, disk);
                self.pager.eviction().evict_file(&file);
            }
            let mut writer = disk.writer.lock();
            disk.held.remove_file(file.id);
            if cache.epochs.check_not_stopped().is_ok()
                && (purge || !writer.holds_file(file.id))
                && file.resident.load(SeqCst) == 0
            {
                disk.segments.close(file.id);
                let is_ours = disk.past.is_none() || file.id >= FIRST_OWN_FILE;
                let removed =
                    Segment::all(file.id, file.page_count()).filter(|_| is_ours).all(|segment| {
                        writer.unsynced.remove(&segment);
                        disk.segments.remove(segment).is_ok()
                    });
                // What cannot be removed now is tried again, at the latest by the next recovery.
                if removed {
                    return cache.index.remove(file.id);
                }
            }
        }
        self.catalog.lock().dropped.push(file);
    }
}
