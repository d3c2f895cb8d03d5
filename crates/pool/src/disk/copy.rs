//! Copying a checkpoint, while its pages may be overwritten.

use super::header::{self, Header};
use super::headers::write_copy;
use super::journal::Journal;
use super::past::Past;
use crate::error::{Error, Result};
use crate::io::{Segment, offset};
use crate::storage::{Access, AlignedBuffer, Storage, copy_file};
use std::collections::HashMap;

/// What the copy gets of a page that is being overwritten does not matter: its old image was in a
/// journal before, and those images are copied afterwards.
pub(crate) fn copy_checkpoint(
    last: &Header,
    mut past: Past,
    source: &dyn Storage,
    destination: &dyn Storage,
) -> Result<()> {
    let list = |storage: &dyn Storage| {
        storage.list().map_err(|cause| Error::io("list", storage.describe(""), cause))
    };
    if list(destination)?.iter().any(|name| header::NAMES.contains(&name.as_str())) {
        return Err(Error::Invalid(format!("{} already holds a pool", destination.describe(""))));
    }
    let counts: HashMap<_, _> = last.files.iter().map(|file| (file.id, file.page_count)).collect();
    let copied = list(source)?.iter().try_for_each(|name| match Segment::from_name(name) {
        Some(segment) if counts.contains_key(&segment.file) => {
            copy_file(source, destination, name, None)
        }
        _ => Ok(()),
    });
    past.catch_up().and(copied)?;

    let mut ids: Vec<_> =
        past.overwritten().filter(|id| counts.get(&id.file) > Some(&id.page.into())).collect();
    ids.sort_unstable();
    let mut image = AlignedBuffer::new(last.page_size as usize);
    for ids in ids.chunk_by(|&a, &b| Segment::of(a) == Segment::of(b)) {
        let name = Segment::of(ids[0]).name();
        let failed = |cause| Error::io("write", destination.describe(&name), cause);
        let file =
            destination.open(&name, Access { create: true, direct: false }).map_err(failed)?;
        for &id in ids {
            if let Some((journal, at)) = past.locate(id)? {
                journal
                    .read_at(&mut image, at)
                    .map_err(|cause| Error::io("read", source.describe(""), cause))?;
                file.write_at(&image, offset(id, last.page_size.into())).map_err(failed)?;
            }
        }
        file.sync().map_err(failed)?;
    }
    // The headers go last, so a copy that was cut short is not taken for a pool.
    Journal::create(destination, last)?;
    header::NAMES.iter().try_for_each(|name| {
        write_copy(destination, name, last)?;
        destination.sync_names().map_err(|cause| Error::io("sync", destination.describe(""), cause))
    })
}
