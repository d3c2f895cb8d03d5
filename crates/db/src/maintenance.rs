//! Checking, compacting, dropping and backing up.
//!
//! Compacting and dropping are not logged. They keep writers and other checkpoints out, and end
//! with a checkpoint of their own. A crash before that leaves everything as it was.

use crate::catalog::{Object, collection_of, table_file};
use crate::collection::{Contents, Heir};
use crate::engine::Engine;
use crate::error::Result;
use crate::options::Options;
use crate::parallel::{Workers, contain};
use crate::unfinished::{Workshop, is_unfinished};
use calico_pool::storage::Storage;
use calico_pool::{File, Pages};
use parking_lot::MutexGuard;
use std::sync::Arc;

const BACKUP_MEMORY: usize = 8 << 20;

impl Engine {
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
        Ok(self
            .state
            .pool
            .files()
            .iter()
            .filter(|file| !is_unfinished(file))
            .try_for_each(File::verify)?)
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
        let (_rebuilding, (_writers, checkpoints)) = (self.rebuilding.lock(), self.alone());
        self.check_writable()?;
        for table in self.state.catalog.tables.all()? {
            let (old, name) = (table.current(), table_file(&table.identity.name));
            let shop = Workshop::new(&self.state, &table.identity.name);
            let new = contain(|| Ok(old.copy(shop.file(&name)?)?))?;
            if new.pages().page_count() < old.pages().page_count() {
                table.replace(new);
                self.state.critical(|| shop.install(|file| file.name() == name))?;
                self.checkpoint(&checkpoints)?;
            }
        }
        for object in self.state.catalog.collections.all()? {
            let shop = || Workshop::new(&self.state, &object.identity.name);
            if object.current().has_slack() || object.current().index.is_unlisted() {
                let (old, shop, mut workers) =
                    (object.current(), shop(), Workers::new(self.options.threads, |_| Ok(())));
                self.swap_collection(
                    &object,
                    contain(|| old.copy(&old.schema, &shop, &mut workers))?.into(),
                    shop,
                    &checkpoints,
                )?;
            }
            if object.current().is_scattered() {
                let shop = shop();
                self.swap_collection(
                    &object,
                    contain(|| {
                        object
                            .current()
                            .renumber(&shop, &mut Workers::new(self.options.threads, |_| Ok(())))
                    })?
                    .into(),
                    shop,
                    &checkpoints,
                )?;
            }
        }
        Ok(())
    }

    /// Puts `heir` in the collection's place, and takes a checkpoint. Writers are kept out.
    pub fn swap_collection(
        &self,
        object: &Object<Contents>,
        heir: Heir,
        shop: Workshop<'_>,
        checkpoints: &MutexGuard<'_, ()>,
    ) -> Result<()> {
        let old = object.current();
        object.replace(heir.contents);
        old.retire();
        let new = object.current();
        let obsolete = |file: &File| {
            collection_of(&file.name()) == Some(&object.identity.name)
                && new.files.iter().all(|kept| kept.id() != file.id())
        };
        self.state.critical(|| {
            shop.install(obsolete).and_then(|()| {
                Ok(heir.ghosts.iter().try_for_each(|ghost| new.index.release(ghost))?)
            })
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
