//! Copying a checkpoint.

use super::header::{self, Header};
use super::journal;
use crate::error::{Error, Result};
use crate::io::Segment;
use crate::storage::{Storage, copy_file};

/// What the copy gets of a page that is being overwritten does not matter: its old image was in
/// the journal before, and the journal is copied after. So the copy is what a crash might leave.
pub(crate) fn copy_checkpoint(
    last: &Header,
    source: &dyn Storage,
    destination: &dyn Storage,
) -> Result<()> {
    let there =
        destination.list().map_err(|cause| Error::io("list", destination.describe(""), cause))?;
    if there.iter().any(|name| header::NAMES.contains(&name.as_str())) {
        return Err(Error::Invalid(format!("{} already holds a pool", destination.describe(""))));
    }
    let names = source.list().map_err(|cause| Error::io("list", source.describe(""), cause))?;
    let held: std::collections::HashSet<_> = last.files.iter().map(|file| file.id).collect();
    for name in names
        .iter()
        .filter(|name| Segment::from_name(name).is_some_and(|segment| held.contains(&segment.file)))
    {
        copy_file(source, destination, name, None)?;
    }
    let sync_names = || {
        destination.sync_names().map_err(|cause| Error::io("sync", destination.describe(""), cause))
    };
    // The headers go last, so a copy that was cut short is not taken for a pool.
    for name in [journal::NAME, header::NAMES[0], header::NAMES[1]] {
        sync_names()?;
        copy_file(source, destination, name, None)?;
    }
    sync_names()
}
