//! Migrating the collections of formats 1 and 2, when a database is opened for writing.
//!
//! A migration makes new files and changes no old page. No checkpoint is taken until all have ended and the log has
//! been replayed. So a crash, an error or an interruption leaves the old format whole.

use super::state::State;
use calico_request::{Error, ErrorKind, Result};

/// The keys of the collections that are still of an earlier format.
fn legacy_keys(state: &State) -> impl Iterator<Item = String> {
    let keys =
        state.catalog.collections.identities().into_iter().map(|identity| identity.key.clone());
    keys.filter(|key| state.catalog.is_legacy(key))
}

/// Before replay. Damage counts only if the log does not drop its collection.
pub(super) fn migrate(state: &State) -> Result<()> {
    let rows_of = |key: &str| state.catalog.legacy(key).map_or(0, |legacy| legacy.rows());
    let collections: Vec<_> = legacy_keys(state).map(|key| (rows_of(&key), key)).collect();
    let (mut done, all) = (0, collections.iter().map(|(rows, _)| rows).sum());
    for (rows, key) in collections {
        match state
            .catalog
            .open_collection(&key, &mut |more| state.options.report_upgrade(done + more, all))
        {
            Err(error) if error.kind() != ErrorKind::Damaged => return Err(error),
            _ => done += rows,
        }
    }
    Ok(())
}

/// After replay.
pub(super) fn check_migrated(state: &State) -> Result<()> {
    legacy_keys(state).try_for_each(|key| {
        state.catalog.collection(&key).map(drop).map_err(|error| {
            let advice = "The database keeps its format: drop or restore the collection with the release that wrote it";
            Error::new(error.kind(), format!("collection {key:?} cannot be upgraded, since {error}. {advice}"))
        })
    })
}
