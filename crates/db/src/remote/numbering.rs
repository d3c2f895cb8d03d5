//! Taking turns to number a collection's new rows.
//!
//! The turn is the lock of a file, and not something in the holder. So it outlasts a holder, and ends with its process.
//! It cannot be taken from a process that is stopped, which would then give the same numbers again. So those who wait
//! for it give up once the file's time has stopped moving.

use super::link::Opening;
use super::site::{KNOCK_EVERY, RETRY, Silence, Site, creating};
use calico_os::Uninherited;
use calico_request::{Error, ErrorKind, Result};
use std::cell::RefCell;
use std::fs::{File, TryLockError};
use std::sync::mpsc::{RecvTimeoutError, channel};

/// Collections share so many files, by the hashes of their keys.
const FILES: u64 = 4096;

/// A process, a folder and a file's number.
type Name = (u32, (u64, u64), u64);

thread_local! {
    static TURNS: RefCell<Vec<Name>> = const { RefCell::new(Vec::new()) };
}

struct Turn(Uninherited<File>);

impl Drop for Turn {
    fn drop(&mut self) {
        // A child that is forked just now may get a copy of the file.
        let _ = self.0.unlock();
        TURNS.with_borrow_mut(Vec::pop);
    }
}

/// Moves a file's time on. Unlike setting that, it is allowed to every writer of the file.
fn touch(file: &File) {
    let _ = file.set_len(1).and_then(|()| file.set_len(0));
}

impl Opening {
    /// Runs `work` while no other thread of any process does so for the collection with that key. It may be nested.
    pub fn numbering<T>(&self, key: &str, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let link = self.link()?;
        let Some(site) = self.site.as_ref().filter(|_| !self.options.read_only) else {
            let _turn = link.numbering.lock();
            return work();
        };
        let name = (
            std::process::id(),
            site.identity,
            twox_hash::XxHash3_64::oneshot(key.as_bytes()) % FILES,
        );
        if TURNS.with_borrow(|turns| turns.contains(&name)) {
            return work();
        }
        let (turn, (working, ended)) = (&self.await_turn(site, name)?, channel::<()>());
        let show_life = move || {
            while ended.recv_timeout(KNOCK_EVERY) == Err(RecvTimeoutError::Timeout) {
                touch(&turn.0);
            }
        };
        std::thread::scope(|scope| {
            let _working = working;
            let thread = std::thread::Builder::new().spawn_scoped(scope, show_life);
            thread.map_err(|cause| calico_pool::Error::io("start", "a thread", cause))?;
            work()
        })
    }

    fn await_turn(&self, site: &Site, name: Name) -> Result<Turn> {
        let (folder, mut silence) = (site.folder()?, Silence::default());
        let (file, mode) = (format!("calico.numbering.{}", name.2), creating(&folder));
        let file =
            Uninherited::open(|| folder.open_file(&file, mode)).map_err(site.failed("write to"))?;
        loop {
            match file.try_lock() {
                Ok(()) => break,
                Err(TryLockError::WouldBlock) => self.options.check_not_interrupted()?,
                Err(TryLockError::Error(cause)) => {
                    return Err(site.failed("lock a file in")(cause));
                }
            }
            silence
                .note(file.metadata().and_then(|it| it.modified()).map_err(site.failed("read"))?);
            if silence.length() > self.options.timeout {
                let message = "another process is numbering new rows of this collection, and seems to be stopped. Nothing was changed";
                return Err(Error::new(ErrorKind::Locked, message));
            }
            std::thread::sleep(RETRY);
        }
        // Turns that follow one another are signs of life too.
        touch(&file);
        TURNS.with_borrow_mut(|turns| turns.push(name));
        Ok(Turn(file))
    }
}
