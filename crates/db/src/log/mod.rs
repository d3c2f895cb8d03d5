//! The write-ahead log: numbered files of checksummed records, each one batch.
//!
//! 1. Every record says how much of its file was durable when it was written, and after each sync
//!    a *seal* says so at the end. A bad record below such a mark is damage. Any other is a torn
//!    tail: neither it nor anything after it was acknowledged as durable.
//! 2. A file's head says how long the file was at a sync, which shows a truncation.
//! 3. Nothing is written to a file until the one before has a durable *link* to it.
//! 4. After a restart a file gets nothing but that link, so what lies past a torn tail never revives.

mod batch;
mod files;
mod op;
mod reader;
mod record;
mod resume;
mod tail;
mod writer;

pub(crate) use batch::{Draft, Mark, Record, Subject, was_refused};
pub(crate) use files::Start;
pub use op::MAX_BATCH;
pub(crate) use op::{ObjectKind, Op, Receipt, WriteId, text};
pub(crate) use reader::{Next, Reader};
pub(crate) use resume::{copy, replay};
pub(crate) use tail::Position;
pub(crate) use writer::Log;
