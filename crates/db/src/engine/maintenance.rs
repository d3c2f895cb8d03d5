//! Checking, compacting, dropping and tidying.
//!
//! Compacting is not logged. It keeps commits and other checkpoints out, and ends with a checkpoint of its
//! own. A crash before that leaves everything as it was.

use super::state::State;
use super::writer::Writer;
use crate::error::Result;
use crate::model::Op;
use crate::parallel::{Workers, contain};
use crate::store::collection::Heir;
use crate::store::{StoredCollection, Workshop, collection_of, is_unfinished, table_file};
use calico_pool::{File, Pages};
use parking_lot::MutexGuard;
use std::sync::atomic::Ordering::SeqCst;

/// Nothing may change the pages meanwhile.
pub(super) fn check(State { pool, catalog, .. }: &State) -> Result<()> {
    pool.files().iter().filter(|file| !is_unfinished(file)).try_for_each(File::verify)?;
    for table in catalog.tables.all()? {
        table.identity.check_exists().and_then(|()| Ok(table.current().check()?))?;
    }
    catalog.collections.all()?.iter().try_for_each(|object| {
        object.identity.check_exists().and_then(|()| object.current().check())
    })
}

impl Writer {
    pub fn check(&self) -> Result<()> {
        let (_commits, checkpoints) = self.alone();
        self.checkpoint_if_changed(&checkpoints)
            .or_else(|error| if error.is_passing() { Ok(()) } else { Err(error) })?;
        check(&self.state)
    }

    /// Gives back what was kept for snapshots that have ended, and for readers that have left.
    pub fn tidy(&self) -> Result<()> {
        self.state.versions.tidy(self.state.order.floor(), false)?;
        self.state.pool.tidy();
        let held = self.keeps_logs.load(SeqCst).then(|| self.checkpoints.try_lock()).flatten();
        held.map_or(Ok(()), |_held| self.remove_old_logs(false))
    }

    /// A drop is logged, so that readers learn of it, and so that it needs no room for a checkpoint. No
    /// checkpoint runs beside it, so it is never replayed on one that holds a later object of that name.
    pub fn drop_object(&self, is_table: bool, name: &str) -> Result<()> {
        let ((_commits, checkpoints), state) = (self.alone(), &self.state);
        self.check_writable()?;
        if is_table {
            state.catalog.tables.check_contains(name)
        } else {
            state.catalog.collections.check_contains(name)
        }?;
        let record = if is_table {
            Op::DropTable(name.as_bytes())
        } else {
            Op::DropCollection(name.as_bytes())
        }
        .to_bytes();
        state.repeatable(|| self.reserve.spending(|| self.log.append(&record, 1)))?;
        state.critical(|| {
            self.log.flush().and_then(|()| state.catalog.drop_object(is_table, name, true))
        })?;
        state.pulse.beat();
        let checkpoint = || self.check_room().and_then(|()| self.checkpoint(&checkpoints));
        match checkpoint() {
            Err(error) if error.is_passing() => state.pool.purge(),
            outcome => return outcome,
        }
        self.remove_old_logs(true)
            .and_then(|()| checkpoint())
            .or_else(|error| if error.is_passing() { Ok(()) } else { Err(error) })
    }

    pub fn compact(&self) -> Result<()> {
        let (_rebuilding, (_commits, checkpoints)) = (self.rebuilding.lock(), self.alone());
        self.check_writable()?;
        for table in self.state.catalog.tables.all()? {
            let (old, name) = (table.current(), table_file(&table.identity.name));
            if old.pages().page_count() == 1 {
                continue;
            }
            let shop = Workshop::new(&self.state.pool, &table.identity.name);
            let new = contain(|| Ok(old.copy(shop.file(&name)?)?))?;
            if new.pages().page_count() < old.pages().page_count() {
                table.replace(new);
                self.state.critical(|| shop.install(|file| file.name() == name))?;
                self.checkpoint_unlogged(&checkpoints)?;
            }
        }
        for object in self.state.catalog.collections.all()? {
            let shop = || Workshop::new(&self.state.pool, &object.identity.name);
            if object.current().has_slack() || object.current().index.is_unlisted() {
                let (old, shop, mut workers) = (
                    object.current(),
                    shop(),
                    Workers::new(self.state.options.threads, |_| Ok(())),
                );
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
                        object.current().renumber(
                            &shop,
                            &mut Workers::new(self.state.options.threads, |_| Ok(())),
                        )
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
        object: &StoredCollection,
        heir: Heir,
        shop: Workshop<'_>,
        checkpoints: &MutexGuard<'_, ()>,
    ) -> Result<()> {
        object.replace(heir.contents);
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
        self.checkpoint_unlogged(checkpoints)
    }

    /// Even a passing failure stops all writing here. The replaced files are all that recovery has until this
    /// checkpoint, and a later drop on a full disk would purge them.
    fn checkpoint_unlogged(&self, checkpoints: &MutexGuard<'_, ()>) -> Result<()> {
        self.state.critical(|| self.checkpoint(checkpoints))
    }
}
