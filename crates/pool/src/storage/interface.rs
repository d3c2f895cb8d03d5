//! What the pool asks of a directory and its files.

use super::aligned::AlignedBuffer;
use crate::error::{Error, Result};
use calico_os::{Descriptor, Permissions};
use std::io;
use std::ops::Range;
use std::sync::Arc;

/// How to open a file.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Access {
    /// Create the file if it is missing.
    pub create: bool,
    /// All I/O will keep to [`ALIGNMENT`](super::ALIGNMENT), so the operating system's cache may be bypassed.
    pub direct: bool,
}

impl Access {
    /// Sets `create`.
    #[must_use]
    pub fn with_create(self, create: bool) -> Self {
        Self { create, ..self }
    }

    /// Sets `direct`.
    #[must_use]
    pub fn with_direct(self, direct: bool) -> Self {
        Self { direct, ..self }
    }
}

/// A flat directory of files.
///
/// Nothing is durable until it is synced: a file's content and length by [`StorageFile::sync`], its
/// creation or removal by [`sync_names`](Self::sync_names).
pub trait Storage: Send + Sync {
    /// Opens a file.
    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn StorageFile>>;

    /// The names of all files.
    fn list(&self) -> io::Result<Vec<String>>;

    /// Removes a file.
    fn remove(&self, name: &str) -> io::Result<()>;

    /// Makes all creations and removals durable.
    fn sync_names(&self) -> io::Result<()>;

    /// Makes many files durable.
    fn sync_many(&self, names: &[String]) -> io::Result<()> {
        names.iter().try_for_each(|name| self.open(name, Access::default())?.sync())
    }

    /// What to call a file in a message. The empty name is the directory itself.
    fn describe(&self, name: &str) -> String;

    /// The descriptor whose lock keeps other openers out. The pool has io_uring hold it too, since
    /// a killed process's writes may still be on their way when its own descriptors close.
    ///
    /// A descriptor is a `BorrowedFd` on Unix, and a `BorrowedHandle` on Windows.
    fn lock(&self) -> Option<Descriptor<'_>> {
        None
    }

    /// Says that this is the one writer from now on. An earlier one that is still at work gets errors.
    fn claim(&self) -> io::Result<()> {
        Ok(())
    }

    /// The permissions that a copy should get.
    fn permissions(&self) -> io::Result<Permissions> {
        Ok(Permissions::PRIVATE)
    }

    /// Lets others open the storage. Nothing is written to it afterwards.
    fn unlock(&self) {}

    /// Whether the operating system's cache is really being bypassed.
    fn is_direct(&self) -> bool {
        false
    }
}

/// An open file.
pub trait StorageFile: Send + Sync {
    /// Reads until `buffer` is full or the file ends, and returns the number of bytes read.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize>;

    /// Writes all of `bytes`.
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;

    /// The length in bytes.
    fn size(&self) -> io::Result<u64>;

    /// Cuts the file, or extends it with zeros.
    fn resize(&self, size: u64) -> io::Result<()>;

    /// Makes content and length durable.
    fn sync(&self) -> io::Result<()>;

    /// The descriptor and the offset that the pool may hand to io_uring for these `bytes` of the file, in place
    /// of calling `write_at`, or else `read_at`.
    fn descriptor(&self, bytes: Range<u64>, write: bool) -> Option<(Descriptor<'_>, u64)> {
        let _ = (bytes, write);
        None
    }

    /// Tells every process that the file is still wanted, for as long as this value lives. It needs no
    /// right to write, never waits, and may fail silently: nothing but speed may depend on it.
    fn pin(&self) {}

    /// Ends this value's pin early.
    fn unpin(&self) {}

    /// Whether the file is pinned through another opening of it.
    fn is_pinned(&self) -> bool {
        false
    }

    /// A way to write these bytes that costs no system call, if there is a safe one. They have been
    /// written before, and both numbers are multiples of 64 KiB.
    fn map(&self, offset: u64, len: usize) -> Option<Box<dyn Mapping>> {
        let _ = (offset, len);
        None
    }
}

/// A part of a file in memory. Writing to it is the same as writing to the file.
pub trait Mapping: Send {
    /// The byte at this offset within the part.
    fn byte(&self, at: usize) -> u8;

    /// Writes `bytes` at this offset within the part.
    fn write(&mut self, at: usize, bytes: &[u8]);
}

/// Copies a file, or its first `limit` bytes, over any of that name, and syncs the copy. Use it to
/// add a log of your own to [`Pool::copy_to`](crate::Pool::copy_to)'s copy.
///
/// Long runs of zeros stay holes. A file that is growing is read until its end is reached.
pub fn copy_file(
    source: &dyn Storage,
    destination: &dyn Storage,
    name: &str,
    limit: Option<u64>,
) -> Result<()> {
    let reading = |cause| Error::io("read", source.describe(name), cause);
    let writing = |cause| Error::io("write", destination.describe(name), cause);
    let from =
        source.open(name, Access { create: false, direct: limit.is_none() }).map_err(reading)?;
    let to = destination.open(name, Access { create: true, direct: false }).map_err(writing)?;
    to.resize(0).map_err(writing)?;
    let (mut buffer, mut offset) = (AlignedBuffer::new(1 << 20), 0);
    loop {
        let wanted = (limit.unwrap_or(u64::MAX) - offset).min(buffer.len() as u64) as usize;
        let count = from.read_at(&mut buffer[..wanted], offset).map_err(reading)?;
        if buffer[..count].iter().any(|&byte| byte != 0) {
            to.write_at(&buffer[..count], offset).map_err(writing)?;
        }
        offset += count as u64;
        if count < buffer.len() {
            return to.resize(offset).and_then(|()| to.sync()).map_err(writing);
        }
    }
}
