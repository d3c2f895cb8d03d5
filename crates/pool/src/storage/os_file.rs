//! A file of the operating system.

use super::aligned::ALIGNMENT;
use super::claim::SharedClaim;
use super::interface::{Mapping, StorageFile};
use calico_os::{Descriptor, Mapped, Uninherited};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{fs, io};

pub(super) struct OsFile {
    file: Uninherited<fs::File>,
    /// The directory's flag, if this file was opened for direct I/O.
    direct: Option<Arc<AtomicBool>>,
    claim: SharedClaim,
}

impl OsFile {
    pub fn new(
        file: fs::File,
        direct: Option<Arc<AtomicBool>>,
        claim: SharedClaim,
    ) -> io::Result<Self> {
        Ok(Self { file: Uninherited::open(|| Ok(file))?, direct, claim })
    }

    /// Makes these bytes zeros that take no room, where the system can.
    pub fn punch_hole(&self, offset: u64, len: u64) -> io::Result<()> {
        calico_os::punch_hole(&self.file, offset, len)
    }

    /// Some file systems accept direct I/O at open and refuse it at first use.
    fn with_fallback<T>(
        &self,
        (start, len, offset): (*const u8, usize, u64),
        mut call: impl FnMut() -> io::Result<T>,
    ) -> io::Result<T> {
        // Windows refuses these, and wine, on which its code is tested, does not.
        let unaligned = !(start.addr() | len | offset as usize).is_multiple_of(ALIGNMENT);
        let refused = cfg!(windows) && unaligned && self.direct.is_some();
        match (if refused { Err(io::ErrorKind::InvalidInput.into()) } else { call() }, &self.direct)
        {
            (Err(error), Some(direct)) if error.kind() == io::ErrorKind::InvalidInput => {
                direct.store(false, Relaxed);
                calico_os::stop_direct(&self.file)?;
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
            let rest = &mut buffer[done..];
            let place = (rest.as_ptr(), rest.len(), at);
            match self.with_fallback(place, || calico_os::read_at(&self.file, rest, at)) {
                Ok(0) => break,
                Ok(count) => done += count,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(done)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.claim.check()?;
        let place = (bytes.as_ptr(), bytes.len(), offset);
        self.with_fallback(place, || calico_os::write_all_at(&self.file, bytes, offset))
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.claim.check()?;
        self.file.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        calico_os::sync(&self.file)?;
        self.claim.check()
    }

    fn descriptor(&self, bytes: Range<u64>, write: bool) -> Option<(Descriptor<'_>, u64)> {
        (!write || self.claim.check().is_ok())
            .then(|| (calico_os::descriptor(&self.file), bytes.start))
    }

    fn pin(&self) {
        // This fails only while someone asks whether it is pinned.
        for _ in 0..3 {
            if calico_os::try_pin(&self.file) {
                return;
            }
            std::thread::yield_now();
        }
    }

    fn unpin(&self) {
        calico_os::unpin(&self.file);
    }

    fn is_pinned(&self) -> bool {
        calico_os::is_pinned(&self.file)
    }

    fn map(&self, offset: u64, len: usize) -> Option<Box<dyn Mapping>> {
        Some(Box::new(Mapped::new(&self.file, offset, len)?))
    }
}

impl Mapping for Mapped {
    #[inline]
    fn byte(&self, at: usize) -> u8 {
        Mapped::byte(self, at)
    }

    #[inline]
    fn write(&mut self, at: usize, bytes: &[u8]) {
        Mapped::write(self, at, bytes);
    }
}
