//! Copying a database as a reader sees it, which holds up neither commits nor checkpoints.

use super::state::with_formats;
use crate::error::{Error, ErrorKind, Result};
use crate::log::{self, Reader, Start};
use crate::model::{Op, text};
use crate::store::{collection_of, is_unfinished, table_file};
use calico_pool::storage::Storage;
use calico_pool::{File, Pool};
use std::collections::HashSet;
use std::sync::Arc;

/// The pages go past the pool, so it needs next to no memory.
fn follow(storage: &Arc<dyn Storage>) -> Result<Pool> {
    Ok(Pool::follow(
        storage.clone(),
        with_formats(calico_pool::Options::new().frames(16).huge_pages(false)),
    )?)
}

/// The copy is the last checkpoint and the log after it: what a crash would leave. Opening it completes it.
pub(super) fn backup(source: &Arc<dyn Storage>, destination: &Arc<dyn Storage>) -> Result<()> {
    let pool = follow(source)?;
    while let Some(start) = Start::from_note(&pool.note())?
        && !log::copy(source, start, &**destination)?
    {
        pool.advance(pool.newer()?.ok_or_else(|| Reader::missing(&**source, start))?)?;
    }
    pool.copy_to(&**destination).map_err(|error| match Error::from(error) {
        error if error.kind() == ErrorKind::Expired => {
            Error::new(error.kind(), "the writer overwrote more than the database's size during the backup: try again when it is less busy")
        }
        error => error,
    })?;
    let (copy, mut dropped) = (follow(destination)?, HashSet::new());
    let note_drops = |changes: &[u8], _| {
        Op::decode(changes).try_for_each(|op| {
            if let op @ (Op::DropTable(name) | Op::DropCollection(name)) = op? {
                dropped.insert((matches!(op, Op::DropTable(_)), text(name)?.to_owned()));
            }
            Ok(())
        })
    };
    Start::from_note(&copy.note())?
        .map(|start| log::replay(destination, start, note_drops))
        .transpose()?;
    // On a full disk, the files of what was dropped go before a checkpoint says so.
    let is_dropped = |file: &str| {
        dropped.iter().any(|(is_table, name)| {
            if *is_table { file == table_file(name) } else { collection_of(file) == Some(name) }
        })
    };
    Ok(copy
        .files()
        .iter()
        .filter(|file| !is_unfinished(file) && !is_dropped(&file.name()))
        .try_for_each(File::verify)?)
}
