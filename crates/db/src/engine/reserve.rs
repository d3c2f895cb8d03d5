//! Room on disk that is set aside, so that a database on a full disk can still open, delete and drop.

use calico_pool::storage::{Access, Storage};
use calico_request::Result;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

const NAME: &str = "room.reserve";
const BYTES: u64 = 256 << 10;
/// It is given up in steps, since other programs may take whatever is left over.
const STEP: u64 = 16 << 10;

pub(crate) struct Reserve {
    storage: Arc<dyn Storage>,
    short: AtomicBool,
}

impl Reserve {
    pub fn new(storage: Arc<dyn Storage>) -> Self {
        Self { storage, short: true.into() }
    }

    /// Sets aside what is missing, or gives the disk's error.
    #[inline]
    pub fn restore(&self) -> Result<()> {
        if self.short.load(SeqCst) { self.refill() } else { Ok(()) }
    }

    #[cold]
    fn refill(&self) -> Result<()> {
        let filled = self.storage.open(NAME, Access::default().with_create(true)).and_then(
            |file| match file.size()? {
                BYTES.. => Ok(()),
                size => file.write_at(&vec![0; (BYTES - size) as usize], size),
            },
        );
        match filled {
            // A limit on the size of each file says nothing about the disk.
            Err(cause) if cause.kind() != std::io::ErrorKind::FileTooLarge => {
                return Err(calico_pool::Error::io(
                    "set aside room in",
                    self.storage.describe(NAME),
                    cause,
                )
                .into());
            }
            _ => self.short.store(false, SeqCst),
        }
        Ok(())
    }

    /// As [`spending`](Self::spending), for deleting keys and rows. That frees no room, so it leaves half for
    /// opening and dropping.
    pub fn sparing<T>(&self, work: impl FnMut() -> Result<T>) -> Result<T> {
        let size = || self.storage.open(NAME, Access::default())?.size();
        if self.short.load(SeqCst) && size().is_ok_and(|size| size < BYTES / 2) {
            self.refill()?;
        }
        self.spend(work, BYTES / 2)
    }

    /// Runs `work` until it does not fail for want of room, or nothing is left.
    pub fn spending<T>(&self, work: impl FnMut() -> Result<T>) -> Result<T> {
        self.spend(work, 1)
    }

    /// `least` is how much it must have to give any up.
    fn spend<T>(&self, mut work: impl FnMut() -> Result<T>, least: u64) -> Result<T> {
        let release = || {
            let file = self.storage.open(NAME, Access::default())?;
            let size = file.size()?;
            self.short.store(true, SeqCst);
            if size < least {
                Ok(false)
            } else {
                file.resize(size.saturating_sub(STEP)).map(|()| true)
            }
        };
        loop {
            match work() {
                Err(error) if error.is_passing() && release().unwrap_or(false) => {}
                outcome => return outcome,
            }
        }
    }
}
