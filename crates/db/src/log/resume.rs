//! Going through the whole log: to replay it and go on after it, or to copy it.

use super::files::{Start, failed};
use super::reader::{Next, Reader};
use super::record::{HEADER, Header, LINK};
use calico_pool::storage::{Access, Storage, copy_file};
use calico_request::Result;
use std::sync::Arc;

/// Small batches are joined up to this size, so that their work can overlap.
const JOINED: usize = 4 << 20;

/// Calls `apply` with the changes of every whole batch from `start` on, in order, and the size of their file.
/// It makes them all durable, and gives the last file, which has no link.
pub(crate) fn replay(
    storage: &Arc<dyn Storage>,
    mut start: Start,
    mut apply: impl FnMut(&[u8], u64) -> Result<()>,
) -> Result<Reader> {
    let mut joined = Vec::new();
    loop {
        let mut file =
            Reader::open(storage, start)?.ok_or_else(|| Reader::missing(&**storage, start))?;
        file.check_length()?;
        let size = file.size;
        let linked = loop {
            let body = match file.next()? {
                Next::Batch(body) => body,
                next => break matches!(next, Next::Link),
            };
            if joined.len() + body.len() > JOINED {
                apply(&joined, size)?;
                joined.clear();
            }
            if body.len() > JOINED { apply(body, size)? } else { joined.extend_from_slice(body) }
        };
        if !linked {
            file.check_end()?;
        }
        settle(&**storage, &mut file, linked)?;
        if !linked {
            return apply(&joined, size).map(|()| file);
        }
        start.file += 1;
    }
}

/// What no mark covers may be only in the kernel's cache, and after a failed sync nothing but a new write
/// takes it to the disk.
fn settle(storage: &dyn Storage, reader: &mut Reader, linked: bool) -> Result<()> {
    let (file, name) = (reader.file.clone(), reader.name.clone());
    let unsure = reader.durable..reader.offset + if linked { HEADER as u64 } else { 0 };
    for at in unsure.clone().step_by(JOINED) {
        let bytes = reader.bytes(at, JOINED.min((unsure.end - at) as usize))?;
        file.write_at(bytes, at).map_err(failed(storage, "write", name.clone()))?;
    }
    if unsure.is_empty() { Ok(()) } else { file.sync().map_err(failed(storage, "sync", name)) }
}

/// Ends a file that was replayed. The next must exist.
pub(super) fn link(storage: &dyn Storage, last: &Reader) -> Result<()> {
    let (record, name) =
        (Header::new(LINK, &[]).encode(last.id, last.offset, last.offset), last.name.clone());
    last.file.write_at(&record, last.offset).map_err(failed(storage, "write", name.clone()))?;
    last.file.sync().map_err(failed(storage, "sync", name))
}

/// Copies the batches that the log has now, from `start` on. False if a file is missing.
pub(crate) fn copy(
    storage: &Arc<dyn Storage>,
    mut start: Start,
    destination: &dyn Storage,
) -> Result<bool> {
    let mut next = Reader::open(storage, start)?.inspect(Reader::pin);
    while let Some(mut file) = next {
        file.survey(true)?;
        let linked = loop {
            match file.next()? {
                Next::Batch(_) => {}
                next => break matches!(next, Next::Link),
            }
        };
        if !linked {
            file.check_end()?;
        }
        let name = file.name.clone();
        copy_file(
            &**storage,
            destination,
            &name,
            Some(file.offset + if linked { HEADER as u64 } else { 0 }),
        )?;
        // The head speaks of the original's size.
        let blanked = destination
            .open(&name, Access::default())
            .and_then(|copy| copy.write_at(&[0; HEADER], 0).and_then(|()| copy.sync()));
        blanked.map_err(failed(destination, "write", name))?;
        if !linked {
            return Ok(true);
        }
        start.file += 1;
        next = Reader::open(storage, start)?.inspect(Reader::pin);
    }
    Ok(false)
}
