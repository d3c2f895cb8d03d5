//! Putting a table's or a collection's new files in the place of its old ones.
//!
//! A swap is not logged. It is one operation of the pool, so a checkpoint has all the old files or all the new.
//! Both hold the same keys or rows, and the log names nothing else, so it can be replayed on either.

use super::writer::Writer;
use crate::error::Result;
use crate::order::Pause;
use crate::store::collection::Heir;
use crate::store::{Identity, Object, StagedFiles, StoredCollection, StoredTable, Tree};
use calico_pool::File;

impl Writer {
    /// Holds back an object's commits, and checks that it is still there.
    pub(super) fn pause(&self, object: &Identity) -> Result<Pause<'_>> {
        let pause = self.state.order.pause(Some(object.id));
        object.check_exists().and(self.check_writable()).map(|()| pause)
    }

    /// `replace` gives the object its new content, and returns the files of that. This gives the number of pages
    /// that the next checkpoint will free.
    fn swap(
        &self,
        staged: StagedFiles<'_>,
        replace: impl FnOnce() -> Result<Vec<File>>,
    ) -> Result<u64> {
        staged.write()?;
        self.state.note_remnants_in_log();
        let retired = {
            let _operation = self.state.pool.operation();
            self.state.critical(|| staged.install(&replace()?))?
        };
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
        self.swap(staged, || {
            table.replace(copy);
            table.identity.set_remnants(false);
            Ok(table.files())
        })
    }

    pub(super) fn swap_collection(
        &self,
        object: &StoredCollection,
        heir: Heir,
        staged: StagedFiles<'_>,
        _: &Pause<'_>,
    ) -> Result<u64> {
        self.swap(staged, || {
            object.replace(heir.contents);
            let new = object.current();
            heir.ghosts.iter().try_for_each(|ghost| new.index.release(ghost))?;
            if heir.is_clean {
                object.identity.set_remnants(false);
            }
            Ok(new.files.clone())
        })
    }
}
