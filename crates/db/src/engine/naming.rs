//! Dropping, renaming, and adding or dropping a vector.
//!
//! Each is logged, so that readers learn of it, and so that it needs no room for a checkpoint. The log calls a
//! collection by its key and a vector by its number, which never change. So it can be replayed on a checkpoint from
//! before or after any of these.

use super::checkpoint::Wait;
use super::writer::Writer;
use crate::log::{ObjectKind, Op, Receipt, Record};
use crate::order::Pause;
use crate::store::{RetiredFiles, StoredCollection, former_owner_of};
use calico_request::{Error, ErrorKind, Result, Schema, unless_passing};
use parking_lot::MutexGuard;

pub(crate) fn name_is_taken(name: &str) -> Error {
    Error::new(ErrorKind::Exists, format!("there is already a collection named {name:?}"))
}

impl Writer {
    /// Holds back the commits to whatever has that name, and keeps all names from changing.
    fn pause_named(&self, kind: ObjectKind, name: &str) -> (Option<Pause<'_>>, MutexGuard<'_, ()>) {
        let id = || self.state.catalog.named(kind, name).ok().map(|identity| identity.id);
        loop {
            let paused = id();
            let locks = (paused.map(|id| self.state.order.pause(Some(id))), self.naming.lock());
            if id() == paused {
                return locks;
            }
        }
    }

    /// Makes `ops` durable, and then lets `apply` carry them out in one operation.
    fn log_and_apply(
        &self,
        ops: &[Op<'_>],
        receipt: Option<Receipt>,
        apply: impl FnOnce() -> Result<Option<RetiredFiles>>,
    ) -> Result<Option<RetiredFiles>> {
        let (state, mut record) = (&self.state, Record::of(ops)?);
        record.sign(receipt);
        let _ticket = state.order.enter(&[]);
        state.check_open().and_then(|()| state.check_no_failure())?;
        state.repeatable(|| self.reserve.spending(|| self.append(&record)))?;
        state.critical(|| self.log.flush())?;
        let retired = {
            let _operation = state.pool.operation();
            state.critical(apply)?
        };
        state.note_remnants_in_log();
        state.pulse.beat();
        state.announce();
        Ok(retired)
    }

    pub fn drop_object(
        &self,
        kind: ObjectKind,
        name: &str,
        receipt: Option<Receipt>,
    ) -> Result<()> {
        let (state, locks) = (&self.state, self.pause_named(kind, name));
        state.check_open().and_then(|()| state.check_no_failure())?;
        let key = &state.catalog.named(kind, name)?.key;
        let ops = [Op::Drop(kind, key.as_bytes())];
        let retired =
            self.log_and_apply(&ops, receipt, || state.catalog.remove(kind, key).map(Some))?;
        state.quarantine.remove(kind, key);
        drop((locks, retired));
        self.give_room_back(kind, key)
    }

    pub fn rename_collection(
        &self,
        from: &str,
        to: &str,
        replace: bool,
        receipt: Option<Receipt>,
    ) -> Result<()> {
        let (catalog, kind) = (&self.state.catalog, ObjectKind::Collection);
        let locks = self.pause_named(kind, to);
        self.check_writable()?;
        let key = &catalog.named(kind, from)?.key;
        let replaced = match catalog.named(kind, to) {
            _ if from == to => return Ok(()),
            Ok(_) if !replace => return Err(name_is_taken(to)),
            found => found.ok().map(|identity| identity.key.clone()),
        };
        // The name comes first, so that nobody finds it missing.
        let mut ops = vec![Op::Name { key: key.as_bytes(), name: to.as_bytes() }];
        ops.extend(replaced.as_ref().map(|key| Op::Drop(kind, key.as_bytes())));
        let retired = self.log_and_apply(&ops, receipt, || {
            catalog.rename_collection(key, to)?;
            replaced.as_ref().map(|key| catalog.remove(kind, key)).transpose()
        })?;
        drop((locks, retired));
        replaced.map_or(Ok(()), |key| self.give_room_back(kind, &key))
    }

    /// Gives a collection the revision of its schema that `change` makes. It waits for any build of an index.
    pub fn alter(
        &self,
        object: &StoredCollection,
        receipt: Option<Receipt>,
        change: impl FnOnce(&Schema) -> Result<Schema>,
    ) -> Result<()> {
        let locks = (object.rebuilding.lock(), self.pause(&object.identity)?);
        let schema = change(object.schema())?;
        let ops = [Op::Alter { key: object.identity.key.as_bytes(), schema: &schema.encode() }];
        let alter = || self.state.catalog.alter_collection(object, &schema).map(Some);
        let pages =
            self.log_and_apply(&ops, receipt, alter)?.map_or(0, |retired| retired.page_count());
        drop(locks);
        if pages > 0 { unless_passing(self.checkpoint(Wait::ForBrief)) } else { Ok(()) }
    }

    /// Gives back the room of an object that was dropped, even on a disk that is too full for a checkpoint.
    fn give_room_back(&self, kind: ObjectKind, key: &str) -> Result<()> {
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
            .purge_where(|file| former_owner_of(file).is_none_or(|owner| owner == (kind, key)));
        let checkpoints = self.checkpoints.lock();
        unless_passing(self.remove_old_logs(true))?;
        drop(checkpoints);
        unless_passing(checkpoint())
    }
}
