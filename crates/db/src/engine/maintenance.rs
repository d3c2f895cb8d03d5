//! Checking and tidying.

use super::checkpoint::Wait;
use super::state::State;
use super::writer::Writer;
use crate::store::Target;
use calico_request::{Error, ErrorKind, Result, unless_passing};
use std::sync::atomic::Ordering::SeqCst;

/// Checks one object at a time, and pauses only that one's commits.
pub(super) fn check(State { catalog, order, closing, .. }: &State, is_writer: bool) -> Result<()> {
    for object in catalog.all()? {
        let identity = object.identity();
        let _commits = is_writer.then(|| order.pause(Some(identity.id)));
        match identity.check_exists() {
            Err(error) if error.kind() == ErrorKind::NotFound => continue,
            found => found?,
        }
        for file in object.files() {
            if closing.load(SeqCst) {
                return Err(Error::interrupted());
            }
            file.verify()?;
        }
        match &object {
            Target::Table(table) => _ = table.current().check()?,
            Target::Collection(collection) => collection.current().check(is_writer)?,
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
}
