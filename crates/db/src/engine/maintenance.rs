//! Checking, dropping and tidying.

use super::checkpoint::Wait;
use super::state::State;
use super::writer::Writer;
use crate::error::{ErrorKind, Result, unless_passing};
use crate::model::{ObjectKind, Op, Record};
use crate::store::{Target, files_of, former_owner_of};
use calico_pool::File;
use std::sync::atomic::Ordering::SeqCst;

/// Checks one object at a time, and pauses only that one's commits.
pub(super) fn check(State { pool, catalog, order, .. }: &State, is_writer: bool) -> Result<()> {
    for object in catalog.all()? {
        let identity = object.identity();
        let _commits = is_writer.then(|| order.pause(Some(identity.id)));
        match identity.check_exists() {
            Err(error) if error.kind() == ErrorKind::NotFound => continue,
            found => found?,
        }
        files_of(pool, identity.kind, &identity.name).iter().try_for_each(File::verify)?;
        match &object {
            Target::Table(table) => _ = table.current().check()?,
            Target::Collection(collection) => collection.current().check()?,
        }
    }
    Ok(())
}

impl Writer {
    pub fn check(&self) -> Result<()> {
        unless_passing(self.checkpoint(Wait::ForBrief))?;
        check(&self.state, true)
    }

    pub(super) fn prune_versions(&self) -> Result<()> {
        self.state.versions.prune(&self.state.order, &|| self.check_may_go_on())
    }

    /// Gives back what was kept for snapshots that have ended, and for readers that have left.
    pub fn tidy(&self) -> Result<()> {
        self.state.pool.tidy();
        let held = self.keeps_logs.load(SeqCst).then(|| self.checkpoints.try_lock()).flatten();
        held.map_or(Ok(()), |_held| self.remove_old_logs(false))?;
        self.prune_versions()?;
        self.go_on_erasing()
    }

    /// A drop is logged, so that readers learn of it, and so that it needs no room for a checkpoint.
    pub fn drop_object(&self, kind: ObjectKind, name: &str) -> Result<()> {
        self.log_and_drop(kind, name)?;
        if self.state.quarantine.check_empty().is_err() {
            return Ok(());
        }
        let checkpoint = || self.check_room().and_then(|()| self.checkpoint(Wait::ForBrief));
        match checkpoint() {
            Err(error) if error.is_passing() => {}
            outcome => return outcome,
        }
        // Until a checkpoint has what replaced them, recovery needs the other objects' old files.
        self.state
            .pool
            .purge_where(|file| former_owner_of(file).is_none_or(|owner| owner == (kind, name)));
        let checkpoints = self.checkpoints.lock();
        unless_passing(self.remove_old_logs(true))?;
        drop(checkpoints);
        unless_passing(checkpoint())
    }

    fn log_and_drop(&self, kind: ObjectKind, name: &str) -> Result<()> {
        let state = &self.state;
        let id = || state.catalog.get(kind, name).ok().map(|object| object.identity().id);
        let (_commits, naming) = loop {
            let paused = id();
            let locks = (paused.map(|id| state.order.pause(Some(id))), self.naming.lock());
            if id() == paused {
                break locks;
            }
        };
        let ticket = state.order.enter(&[]);
        state.check_open().and_then(|()| state.check_no_failure())?;
        state.catalog.check_contains(kind, name)?;
        let record = Record::of(Op::Drop(kind, name.as_bytes()))?;
        state.repeatable(|| self.reserve.spending(|| self.log.append(&record)))?;
        state.critical(|| self.log.flush())?;
        let retired = {
            let _operation = state.pool.operation();
            state.critical(|| state.catalog.remove(kind, name))?
        };
        state.quarantine.remove(kind, name);
        state.note_remnants_in_log();
        state.pulse.beat();
        drop((ticket, naming, retired));
        Ok(())
    }
}
