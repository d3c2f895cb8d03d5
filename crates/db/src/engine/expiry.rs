//! Deleting the rows that have expired. Nobody sees them by then, so this only gives their space back.

use super::apply::Watch;
use super::writer::Writer;
use crate::order::Claim;
use crate::store::StoredCollection;
use crate::view::{Changes, LARGE_DELETION};
use calico_collection::parallel::contain;
use calico_request::{Id, Result, expiry};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

/// The rows of one commit. It holds up only the writers of those.
const TOGETHER: usize = LARGE_DELETION / 2;

impl Writer {
    /// A collection that has not been opened is left until it is.
    pub(super) fn delete_all_expired(&self) -> Result<()> {
        let objects = self.state.catalog.collections.open_ones();
        let outcomes = objects.iter().map(|object| contain(|| self.delete_expired(object)));
        outcomes.reduce(Result::and).unwrap_or(Ok(()))
    }

    pub(super) fn delete_expired(&self, object: &Arc<StoredCollection>) -> Result<()> {
        let (now, mut previous) = (expiry::now(), Vec::new());
        while object.may_expire.load(SeqCst) {
            self.check_may_go_on().and_then(|()| object.identity.check_exists())?;
            let keys = object.current().expired_ids(now, TOGETHER)?;
            if keys.is_empty() || keys == previous {
                break;
            }
            let mut claim = Claim::new(object.identity.id);
            keys.iter().for_each(|key| claim.writes.add(key));
            let ticket = self.claim(&[claim])?;
            let (contents, mut ids) = (object.current(), Vec::new());
            // Before the claim, a row may have been given more time, or deleted by another sweep.
            for key in &keys {
                if contents.has_expired(key, now)? {
                    ids.push(Id::from_key(key, contents.schema.id_type));
                }
            }
            if ids.is_empty() {
                previous = keys;
                continue;
            }
            let mut changes = Changes::default();
            changes.remove(object, &ids)?;
            self.commit(Some(ticket), &changes, 1, &Watch::default())?;
        }
        Ok(())
    }
}
