//! A file of the operating system.

use super::interface::{Mapping, StorageFile};
use super::mapping::Mapped;
use rustix::fs::OFlags;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{fs, io};

pub(super) struct OsFile {
    pub file: fs::File,
    /// The directory's flag, if this file was opened for direct I/O.
    pub direct: Option<Arc<AtomicBool>>,
}

impl OsFile {
    /// Some file systems accept `O_DIRECT` at open and refuse it at first use.
    fn with_fallback<T>(&self, mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        match (call(), &self.direct) {
            (Err(error), Some(direct)) if error.kind() == io::ErrorKind::InvalidInput => {
                let flags = rustix::fs::fcntl_getfl(&self.file)?;
                rustix::fs::fcntl_setfl(&self.file, flags - OFlags::DIRECT)?;
                direct.store(false, Relaxed);
                call()
            }
            (result, _) => result,
        }
    }
}

impl StorageFile for OsFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let mut done = 0;
        while done < buffer.len() {
            let at = offset + done as u64;
            // After a short read, going on from the unaligned end would be refused as direct I/O.
            if done > 0 && at >= self.size()? {
                break;
            }
            match self.with_fallback(|| self.file.read_at(&mut buffer[done..], at)) {
                Ok(0) => break,
                Ok(count) => done += count,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(done)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.with_fallback(|| self.file.write_all_at(bytes, offset))
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.file.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn descriptor(&self, _write: bool) -> Option<BorrowedFd<'_>> {
        Some(self.file.as_fd())
    }

    fn pin(&self) {
        // This fails only while someone asks whether it is pinned.
        for _ in 0..3 {
            if self.file.try_lock_shared().is_ok() {
                return;
            }
            std::thread::yield_now();
        }
    }

    fn unpin(&self) {
        let _ = self.file.unlock();
    }

    fn is_pinned(&self) -> bool {
        matches!(
            self.file.try_lock().map(|()| self.file.unlock()),
            Err(fs::TryLockError::WouldBlock)
        )
    }

    fn map(&self, offset: u64, len: usize) -> Option<Box<dyn Mapping>> {
        Some(Box::new(Mapped::new(&self.file, offset, len)?))
    }
}
