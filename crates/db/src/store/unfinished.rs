//! The files of a table or a collection that is being made anew beside the old one.
//!
//! They are changed outside the pool's operations, so a checkpoint may hold any part of them. That
//! does no harm, since their names mark them, and opening drops them unread.

use super::collection::Parts;
use super::names::{NEW, SCRATCH, collection_file, is_unfinished};
use crate::error::Result;
use calico_pool::{File, Pool};
use parking_lot::Mutex;

/// Drops what a crash left.
pub(crate) fn drop_unfinished(pool: &Pool) -> Result<()> {
    Ok(pool
        .files()
        .iter()
        .filter(|file| is_unfinished(file))
        .try_for_each(|file| pool.drop_file(&file.name()))?)
}

/// Makes such files, and drops them again unless they are [installed](Self::install).
pub(crate) struct Workshop<'a> {
    pool: &'a Pool,
    name: &'a str,
    files: Mutex<Vec<File>>,
}

impl<'a> Workshop<'a> {
    /// For the table or the collection of that name.
    pub fn new(pool: &'a Pool, name: &'a str) -> Self {
        Self { pool, name, files: Mutex::default() }
    }

    /// The file that will have this name.
    pub fn file(&self, name: &str) -> calico_pool::Result<File> {
        self.get_or_create(format!("{NEW}{name}"))
    }

    fn get_or_create(&self, name: String) -> calico_pool::Result<File> {
        let mut files = self.files.lock();
        if let Some(file) = files.iter().find(|file| file.name() == name) {
            return Ok(file.clone());
        }
        self.pool.create_file(&name).inspect(|file| files.push(file.clone()))
    }

    /// Drops the `obsolete` files, and gives the new ones their names. No checkpoint may be running.
    pub fn install(self, obsolete: impl Fn(&File) -> bool) -> Result<()> {
        let pool = self.pool;
        pool.files()
            .iter()
            .filter(|file| obsolete(file))
            .try_for_each(|file| pool.drop_file(&file.name()))?;
        for name in self.files.lock().iter().map(File::name) {
            name.strip_prefix(NEW).map_or(Ok(()), |lasting| pool.rename_file(&name, lasting))?;
        }
        Ok(())
    }
}

impl Parts for Workshop<'_> {
    fn part(&self, part: &str) -> calico_pool::Result<File> {
        self.file(&collection_file(self.name, part))
    }

    fn scratch(&self, name: &str) -> calico_pool::Result<File> {
        self.get_or_create(format!("{SCRATCH}{name}"))
    }

    fn drop_scratch(&self) -> calico_pool::Result<()> {
        let mut files = self.files.lock();
        let mut scratch = files.extract_if(.., |file| file.name().starts_with(SCRATCH));
        scratch.try_for_each(|file| self.pool.drop_file(&file.name()))
    }
}

impl Drop for Workshop<'_> {
    fn drop(&mut self) {
        for file in self.files.get_mut().iter().filter(|file| is_unfinished(file)) {
            // What cannot be dropped now goes at the next opening.
            let _ = self.pool.drop_file(&file.name());
        }
    }
}
