//! Checking, compacting, dropping and backing up.
//!
//! Compacting and dropping are not logged. They keep writers and other checkpoints out, and end
//! with a checkpoint of their own. A crash before that leaves everything as it was.

use crate::catalog::{Object, collection_file, collection_of, table_file};
use crate::collection::Contents;
use crate::engine::Engine;
use crate::error::Result;
use crate::options::Options;
use crate::parallel::contain;
use calico_pool::storage::Storage;
use calico_pool::{File, Pages};
use parking_lot::{MutexGuard, RwLockWriteGuard};
use std::sync::Arc;

/// Starts the names of the files that a compaction is filling.
const UNFINISHED: &str = "new/";
/// A file that is gone again before the next checkpoint.
const SCRATCH: &str = "scratch";
const BACKUP_MEMORY: usize = 8 << 20;

impl Engine {
    fn alone(&self) -> (RwLockWriteGuard<'_, ()>, MutexGuard<'_, ()>) {
        (self.writers.write(), self.checkpoints.lock())
    }

    pub fn check(&self) -> Result<()> {
        let (_writers, checkpoints) = self.alone();
        self.checkpoint_if_changed(&checkpoints)?;
        self.verify_pages()?;
        for table in self.state.catalog.tables.all()? {
            table.current().check()?;
        }
        self.state
            .catalog
            .collections
            .all()?
            .iter()
            .try_for_each(|collection| collection.current().check())
    }

    fn verify_pages(&self) -> Result<()> {
        Ok(self.state.pool.files().iter().try_for_each(File::verify)?)
    }

    pub fn drop_table(&self, name: &str) -> Result<()> {
        self.drop_files(|| self.state.catalog.tables.remove(name), |file| file == table_file(name))
    }

    pub fn drop_collection(&self, name: &str) -> Result<()> {
        let remove = || self.state.catalog.collections.remove(name);
        self.drop_files(remove, |file| collection_of(file) == Some(name))
    }

    fn drop_files(
        &self,
        remove: impl FnOnce() -> Result<()>,
        owns: impl Fn(&str) -> bool,
    ) -> Result<()> {
        let (_writers, checkpoints) = self.alone();
        self.check_writable()?;
        remove()?;
        let (pool, files) = (&self.state.pool, self.state.pool.files());
        let mut names = files.iter().map(File::name).filter(|name| owns(name));
        self.state.critical(|| Ok(names.try_for_each(|name| pool.drop_file(&name))?))?;
        self.checkpoint(&checkpoints)
    }

    pub fn compact(&self) -> Result<()> {
        let (_writers, checkpoints) = self.alone();
        self.check_writable()?;
        let (pool, threads) = (&self.state.pool, self.options.threads);
        for table in self.state.catalog.tables.all()? {
            let (old, name) = (table.current(), table_file(&table.identity.name));
            let build = || {
                let new = old.copy(pool.create_file(&format!("{UNFINISHED}{name}"))?)?;
                Ok(Some(new).filter(|new| new.pages().page_count() < old.pages().page_count()))
            };
            self.rebuild(&table, build, &checkpoints)?;
        }
        for collection in self.state.catalog.collections.all()? {
            let part = |part: &str| {
                pool.create_file(&format!(
                    "{UNFINISHED}{}",
                    collection_file(&collection.identity.name, part)
                ))
            };
            let old: &Contents = collection.current();
            self.rebuild(
                &collection,
                || old.has_slack().then(|| old.copy(part, threads)).transpose(),
                &checkpoints,
            )?;
            old.forget_filters();
            let old: &Contents = collection.current();
            let renumber = || {
                let scratch = pool.create_file(SCRATCH)?;
                let new = contain(|| old.renumber(part, scratch));
                self.state.critical(|| Ok(pool.drop_file(SCRATCH)?)).and(new)
            };
            self.rebuild(
                &collection,
                || old.is_scattered().then(renumber).transpose(),
                &checkpoints,
            )?;
            old.forget_filters();
        }
        Ok(())
    }

    /// Swaps in what `build` makes, if it makes anything. A failure to build harms nothing.
    fn rebuild<T>(
        &self,
        object: &Object<T>,
        build: impl FnOnce() -> Result<Option<T>>,
        checkpoints: &MutexGuard<'_, ()>,
    ) -> Result<()> {
        let (pool, built) = (&self.state.pool, contain(build));
        let names: Vec<_> = pool
            .files()
            .iter()
            .map(File::name)
            .filter(|name| name.starts_with(UNFINISHED))
            .collect();
        let content = match built {
            Ok(Some(content)) => content,
            other => {
                self.state
                    .critical(|| Ok(names.iter().try_for_each(|name| pool.drop_file(name))?))?;
                return other.map(drop);
            }
        };
        object.replace(content);
        self.state.critical(|| {
            for name in &names {
                pool.drop_file(&name[UNFINISHED.len()..])?;
                pool.rename_file(name, &name[UNFINISHED.len()..])?;
            }
            Ok(())
        })?;
        self.checkpoint(checkpoints)
    }

    /// The copy is the last checkpoint and the log after it: what a crash would leave. Opening it
    /// completes it.
    pub fn backup(&self, destination: Arc<dyn Storage>) -> Result<()> {
        let checkpoints = self.checkpoints.lock();
        self.checkpoint_if_changed(&checkpoints)?;
        self.log.copy_to(&*destination)?;
        self.state.pool.copy_to(&*destination)?;
        drop(checkpoints);
        let options =
            Options::new().memory(BACKUP_MEMORY).create(false).threads(self.options.threads);
        let pool = options.pool()?.huge_pages(false);
        contain(|| Self::open(destination, options, pool)?.verify_pages())
    }
}
