//! Putting a table's or a collection's new files in the place of its old ones.
//!
//! A swap is not logged. It is one operation of the pool, so a checkpoint has all the old files or all the new.
//! Both hold the same keys or rows, and the log names nothing else, so it can be replayed on either.

use super::writer::Writer;
use crate::order::Pause;
use crate::store::{Identity, Object, StagedFiles, StoredCollection, StoredTable, Tree};
use calico_collection::parallel::contain;
use calico_collection::{Contents, Successor};
use calico_request::Result;

impl Writer {
    /// Holds back an object's commits, and checks that it is still there.
    pub(super) fn pause(&self, object: &Identity) -> Result<Pause<'_>> {
        let pause = self.state.order.pause(Some(object.id));
        object.check_exists().and(self.check_writable()).map(|()| pause)
    }

    /// `replace` gives the object its new content. This gives the number of pages that the next checkpoint will free.
    fn swap(
        &self,
        object: &impl Object,
        staged: StagedFiles<'_>,
        replace: impl FnOnce() -> Result<()>,
    ) -> Result<u64> {
        staged.write()?;
        self.state.note_remnants_in_log();
        let retired = {
            let (_operation, old) = (self.state.pool.operation(), object.files());
            self.state.critical(|| replace().and_then(|()| staged.install(old, &object.files())))?
        };
        self.state.announce();
        Ok(retired.page_count())
    }

    /// `copy` was made from the table's entries.
    pub(super) fn swap_table(
        &self,
        table: &StoredTable,
        copy: Tree,
        staged: StagedFiles<'_>,
        _: &Pause<'_>,
    ) -> Result<u64> {
        self.swap(table, staged, || {
            table.replace(copy);
            table.identity.set_remnants(false);
            Ok(())
        })
    }

    /// `copy` was made from the collection's rows.
    pub(super) fn swap_collection(
        &self,
        object: &StoredCollection,
        copy: Contents,
        staged: StagedFiles<'_>,
        _: &Pause<'_>,
    ) -> Result<u64> {
        self.swap(object, staged, || {
            object.replace(copy);
            object.identity.set_remnants(false);
            Ok(())
        })
    }

    pub(super) fn swap_vector(
        &self,
        object: &StoredCollection,
        Successor { dense, ghosts }: Successor,
        staged: StagedFiles<'_>,
        _: &Pause<'_>,
    ) -> Result<u64> {
        self.swap(object, staged, || {
            let number = dense.settings.number();
            object.replace(object.current().with_dense(dense));
            let new = object.current();
            let Some(dense) = new.dense(number) else { return Ok(()) };
            Ok(ghosts.iter().try_for_each(|ghost| dense.index.release(ghost))?)
        })
    }

    /// Gives a small collection its indexes now.
    pub fn leave_small(&self, object: &StoredCollection) -> Result<()> {
        let _pause = self.pause(&object.identity)?;
        let (old, staged) =
            (object.current(), StagedFiles::new(&self.state.pool, &object.identity));
        if old.is_small() {
            let new = contain(|| old.with_indexes(&staged))?;
            self.swap(object, staged, || {
                object.replace(new);
                Ok(())
            })?;
        }
        Ok(())
    }
}
