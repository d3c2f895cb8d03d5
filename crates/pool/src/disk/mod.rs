//! What is on disk: the checkpoint's header, the journal, and the pages. Nothing here knows of frames.

mod copy;
mod header;
mod headers;
mod held;
mod journal;
mod kept;
mod past;
mod recovery;
mod writer;

pub(crate) use copy::copy_checkpoint;
pub(crate) use header::{FileRecord, Header, NAMES as HEADER_NAMES, VERSION};
pub(crate) use headers::Headers;
pub(crate) use journal::Journal;
pub(crate) use past::Past;
pub(crate) use writer::{BATCH_BYTES, Disk, Writer};
