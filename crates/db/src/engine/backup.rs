//! Copying a database as a reader sees it, which holds up neither commits nor checkpoints.

use super::note::log_start;
use super::state::with_formats;
use crate::log::{self, Reader};
use crate::log::{Op, text};
use crate::store::{is_unfinished, owner_of};
use calico_pool::storage::Storage;
use calico_pool::{File, Pool};
use calico_request::{Error, ErrorKind, Result};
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
pub(crate) fn backup(source: &Arc<dyn Storage>, destination: &Arc<dyn Storage>) -> Result<()> {
    let pool = follow(source)?;
    let _hold = loop {
        match pool.hold() {
            Err(calico_pool::Error::Outdated) => {
                pool.advance(pool.newer()?.ok_or(calico_pool::Error::Outdated)?)?
            }
            hold => break hold?,
        }
    };
    while let Some(start) = log_start(&pool.note())?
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
            if let Op::Drop(kind, name) = op? {
                dropped.insert((kind, text(name)?.to_owned()));
            }
            Ok(())
        })
    };
    log_start(&copy.note())?
        .map(|start| log::replay(destination, start, note_drops))
        .transpose()?;
    // On a full disk, the files of what was dropped go before a checkpoint says so.
    let is_dropped = |file: &str| {
        owner_of(file).is_some_and(|(kind, name)| dropped.contains(&(kind, name.to_owned())))
    };
    Ok(copy
        .files()
        .iter()
        .filter(|file| !is_unfinished(file) && !is_dropped(&file.name()))
        .try_for_each(File::verify)?)
}
