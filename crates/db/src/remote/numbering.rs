//! Taking turns to number a collection's new rows.
//!
//! The turn is the lock of a file, and not something in the holder. So it outlasts a holder, and ends with its process.

use super::link::Opening;
use super::site::{Site, permissions};
use calico_os::{Mode, Uninherited};
use calico_request::Result;
use std::cell::RefCell;
use std::fs::{File, TryLockError};
use std::time::Duration;

/// Collections share so many files, by the hashes of their keys.
const FILES: u64 = 64;

type Name = ((u64, u64), u64);

thread_local! {
    static TURNS: RefCell<Vec<Name>> = const { RefCell::new(Vec::new()) };
}

struct Turn {
    _file: Uninherited<File>,
}

impl Drop for Turn {
    fn drop(&mut self) {
        TURNS.with_borrow_mut(Vec::pop);
    }
}

impl Opening {
    /// Runs `work` while no other thread of any process does so for the collection with that key. It may be nested.
    pub fn numbering<T>(&self, key: &str, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let link = self.link()?;
        let Some(site) = self.site.as_ref().filter(|_| !self.options.read_only) else {
            let _turn = link.numbering.lock();
            return work();
        };
        let name = (site.identity, twox_hash::XxHash3_64::oneshot(key.as_bytes()) % FILES);
        let has_turn = TURNS.with_borrow(|turns| turns.contains(&name));
        let _turn = (!has_turn).then(|| self.await_turn(site, name)).transpose()?;
        work()
    }

    fn await_turn(&self, site: &Site, name: Name) -> Result<Turn> {
        let folder = site.folder()?;
        let mode =
            Mode { write: true, create: Some(permissions(&folder)), direct: false, sparse: false };
        let file =
            Uninherited::open(|| folder.open_file(&format!("calico.numbering.{}", name.1), mode));
        let file = file.map_err(site.failed("write to"))?;
        loop {
            match file.try_lock() {
                Ok(()) => break,
                Err(TryLockError::WouldBlock) => self.options.check_not_interrupted()?,
                Err(TryLockError::Error(cause)) => {
                    return Err(site.failed("lock a file in")(cause));
                }
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        TURNS.with_borrow_mut(|turns| turns.push(name));
        Ok(Turn { _file: file })
    }
}
