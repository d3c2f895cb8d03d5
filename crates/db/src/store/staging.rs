//! Files on their way into the database, and out of it.
//!
//! They are changed outside the pool's operations, so a checkpoint may hold any part of them. That
//! does no harm, since their names mark them, and opening drops them unread. Files come and go by
//! being renamed, which is quick enough to do for all of an object's in one operation.

use super::identity::Identity;
use super::names::{NEW, REPLACED, SCRATCH, collection_file, is_unfinished, owner_of};
use crate::log::ObjectKind;
use calico_collection::Staging;
use calico_pool::{File, Pages, Pool};
use calico_request::Result;
use parking_lot::Mutex;

/// Drops what a crash left.
pub(crate) fn drop_unfinished(pool: &Pool) -> Result<()> {
    Ok(pool
        .files()
        .iter()
        .filter(|file| is_unfinished(file))
        .try_for_each(|file| pool.drop_file(&file.name()))?)
}

/// The files that have the names of a table or a collection.
pub(super) fn files_of(pool: &Pool, kind: ObjectKind, name: &str) -> Vec<File> {
    let mut files = pool.files();
    files.retain(|file| owner_of(&file.name()) == Some((kind, name)));
    files
}

/// Files that have given up their names. Dropping this drops them, which takes a while if they are large.
#[must_use]
pub(crate) struct RetiredFiles {
    pool: Pool,
    files: Vec<File>,
}

impl RetiredFiles {
    /// Retires those of `files` that are not `kept`.
    pub(super) fn except(
        pool: &Pool,
        prefix: &str,
        mut files: Vec<File>,
        kept: &[File],
    ) -> Result<Self> {
        files.retain(|file| kept.iter().all(|kept| kept.id() != file.id()));
        for file in &files {
            let name = file.name();
            pool.rename_file(&name, &format!("{prefix}{}/{name}", file.id().0))?;
        }
        Ok(Self { pool: pool.clone(), files })
    }

    pub fn page_count(&self) -> u64 {
        self.files.iter().map(Pages::page_count).sum()
    }
}

impl Drop for RetiredFiles {
    fn drop(&mut self) {
        drop_all(&self.pool, &self.files);
    }
}

fn drop_all(pool: &Pool, files: &[File]) {
    for file in files.iter().filter(|file| is_unfinished(file)) {
        // What cannot be dropped now goes at the next opening.
        let _ = pool.drop_file(&file.name());
    }
}

/// The files of a table or a collection that is being made anew beside the old one. They are dropped unless they
/// are [installed](Self::install).
pub(crate) struct StagedFiles<'a> {
    pool: &'a Pool,
    object: &'a Identity,
    files: Mutex<Vec<File>>,
}

impl<'a> StagedFiles<'a> {
    /// An object may have one of these at a time.
    pub fn new(pool: &'a Pool, object: &'a Identity) -> Self {
        Self { pool, object, files: Mutex::default() }
    }

    fn prefix(&self, start: &str) -> String {
        format!("{start}{}/", self.object.id)
    }

    /// The file that will have this name.
    pub fn file(&self, name: &str) -> calico_pool::Result<File> {
        self.get_or_create(self.prefix(NEW) + name)
    }

    fn get_or_create(&self, name: String) -> calico_pool::Result<File> {
        let mut files = self.files.lock();
        if let Some(file) = files.iter().find(|file| file.name() == name) {
            return Ok(file.clone());
        }
        self.pool.create_file(&name).inspect(|file| files.push(file.clone()))
    }

    /// Writes the new files, so that a disk without room for them says so while they can still be given up.
    pub fn write(&self) -> Result<()> {
        self.drop_scratch()?;
        Ok(self.pool.write_files(&self.files.lock())?)
    }

    /// Retires the object's `old` files, but for those that are `kept`, and gives the new ones their names.
    pub fn install(self, old: Vec<File>, kept: &[File]) -> Result<RetiredFiles> {
        let (retired, prefix) =
            (RetiredFiles::except(self.pool, REPLACED, old, kept)?, self.prefix(NEW));
        for name in self.files.lock().iter().map(File::name) {
            name.strip_prefix(&prefix)
                .map_or(Ok(()), |lasting| self.pool.rename_file(&name, lasting))?;
        }
        Ok(retired)
    }
}

impl Staging for StagedFiles<'_> {
    fn part(&self, part: &str) -> calico_pool::Result<File> {
        self.file(&collection_file(&self.object.key, part))
    }

    fn scratch(&self, name: &str) -> calico_pool::Result<File> {
        self.get_or_create(self.prefix(SCRATCH) + name)
    }

    fn drop_scratch(&self) -> calico_pool::Result<()> {
        let mut files = self.files.lock();
        let mut scratch = files.extract_if(.., |file| file.name().starts_with(SCRATCH));
        scratch.try_for_each(|file| self.pool.drop_file(&file.name()))
    }
}

impl Drop for StagedFiles<'_> {
    fn drop(&mut self) {
        drop_all(self.pool, self.files.get_mut());
    }
}
