//! Noticing a second writer that got past the lock.
//!
//! A writer claims the directory before it reads anything there. It checks its claim before each change, so it
//! stops once another has begun. It also checks after each sync, so the other has read all that it acknowledges.

use calico_os::Claim;
use std::io;
use std::sync::{Arc, OnceLock};

/// Shared by a directory and its open files. It is empty until the directory is claimed.
#[derive(Clone, Default)]
pub(super) struct SharedClaim(Arc<OnceLock<Claim>>);

impl SharedClaim {
    pub fn set(&self, claim: impl FnOnce() -> io::Result<Claim>) -> io::Result<()> {
        if self.0.get().is_none() {
            let _ = self.0.set(claim()?);
        }
        self.check()
    }

    pub fn check(&self) -> io::Result<()> {
        match self.0.get() {
            Some(claim) if claim.is_lost()? => Err(io::Error::other(
                "another writer has opened the directory, or its file calico.writer was removed",
            )),
            _ => Ok(()),
        }
    }
}
