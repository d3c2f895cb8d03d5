//! One writer for all openings of a directory in this process. It closes with the last of them.

use super::background;
use super::role::Engine;
use super::state::{Pulse, closed};
use crate::options::Options;
use calico_pool::storage::{Directory, Storage, Temporary};
use calico_request::{Error, ErrorKind, Result};
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

/// A directory as one process knows it.
#[derive(Default)]
struct Place {
    pulse: Pulse,
    /// Held to open and to close.
    writer: Mutex<Option<Running>>,
}

struct Running {
    engine: Arc<Engine>,
    threads: Vec<JoinHandle<()>>,
    shares: usize,
}

impl Running {
    fn stop(self) -> Result<()> {
        if let Some(writer) =
            self.engine.writer().ok().filter(|writer| writer.check_writable().is_ok())
        {
            // A program that writes a little each time it runs would otherwise never get its index.
            writer.build_due_indexes(true);
        }
        self.engine.state.closing.store(true, SeqCst);
        for thread in self.threads {
            thread.thread().unpark();
            let _ = thread.join();
        }
        self.engine.close()
    }
}

fn place_of(path: &Path) -> Result<Arc<Place>> {
    type Key = (u32, (u64, u64));
    static PLACES: Mutex<BTreeMap<Key, Weak<Place>>> = Mutex::new(BTreeMap::new());
    let found = calico_os::identity(path)
        .map_err(|cause| calico_pool::Error::io("open", path.display().to_string(), cause))?;
    // A forked child inherits the entries, but not the writers.
    let (key, mut places) = ((std::process::id(), found), PLACES.lock());
    places.retain(|_, place| place.strong_count() > 0);
    let place = places.get(&key).and_then(Weak::upgrade).unwrap_or_default();
    places.insert(key, Arc::downgrade(&place));
    Ok(place)
}

fn check_may_write(path: &Path) -> Result<()> {
    calico_os::check_may_write(path).map_err(|cause| {
        let advice = "To read it only, open it with read_only=True";
        Error::new(ErrorKind::Io, format!("cannot write to {}: {cause}. {advice}", path.display()))
    })
}

/// One opening of a database.
pub(crate) struct Share {
    pub engine: Arc<Engine>,
    place: Arc<Place>,
    closed: AtomicBool,
    pub is_temporary: bool,
}

impl Share {
    pub fn open(path: &Path, options: Options) -> Result<Self> {
        let (pool, begun) = (options.pool()?, Instant::now());
        if !path.exists() && (options.read_only || !options.create) {
            return Err(Error::new(
                ErrorKind::NotFound,
                format!("there is no database at {}", path.display()),
            ));
        } else if !path.exists() {
            Directory::create(path)?;
        } else if !options.read_only {
            check_may_write(path)?;
        }
        let place = place_of(path)?;
        loop {
            let storage = || {
                Ok(Arc::new(if options.read_only {
                    Directory::open_beside_writer(path)
                } else if options.exclusive {
                    Directory::open_exclusive(path)
                } else {
                    Directory::open(path)
                }?) as _)
            };
            match Self::at(place.clone(), storage, &options, pool.clone(), true) {
                Err(error)
                    if error.kind() == ErrorKind::Locked && begun.elapsed() < options.timeout =>
                {
                    std::thread::sleep(Duration::from_millis(1))
                }
                outcome => return outcome,
            }
        }
    }

    pub fn temporary(options: Options) -> Result<Self> {
        if options.read_only {
            return Err(Error::invalid("a temporary database cannot be read-only"));
        }
        let (pool, storage) = (options.pool()?, || Ok(Arc::new(Temporary::new()) as _));
        let mut share = Self::at(Arc::default(), storage, &options.create(true), pool, true)?;
        share.is_temporary = true;
        Ok(share)
    }

    /// With nothing in the background, so that a test decides what happens when.
    #[cfg(test)]
    pub fn without_threads(
        storage: Arc<dyn Storage>,
        options: &Options,
        pool: calico_pool::Options,
    ) -> Result<Self> {
        Self::at(Arc::default(), || Ok(storage), options, pool, false)
    }

    fn at(
        place: Arc<Place>,
        storage: impl FnOnce() -> Result<Arc<dyn Storage>>,
        options: &Options,
        pool: calico_pool::Options,
        threads: bool,
    ) -> Result<Self> {
        let open = || {
            options.check_address_space()?;
            Ok::<_, Error>(Arc::new(Engine::open(
                storage()?,
                options.clone(),
                pool,
                place.pulse.clone(),
            )?))
        };
        let engine = match (!options.read_only).then(|| place.writer.lock()).as_deref_mut() {
            None => open()?,
            Some(Some(running)) if running.engine.state.check_running().is_ok() => {
                options.check_against(&running.engine.state.options)?;
                running.shares += 1;
                running.engine.clone()
            }
            Some(slot) => {
                // Opening again is the cure for a failure, whatever handles are still about.
                let _ = slot.take().map(Running::stop);
                let mut running = Running { engine: open()?, threads: Vec::new(), shares: 1 };
                if threads
                    && let Err(error) =
                        background::start(running.engine.writer()?, &mut running.threads)
                {
                    return running.stop().and(Err(error));
                }
                slot.insert(running).engine.clone()
            }
        };
        Ok(Self { engine, place, closed: false.into(), is_temporary: false })
    }

    #[inline]
    pub fn check_process(&self) -> Result<()> {
        let inherited = |_| {
            Error::new(
                ErrorKind::Closed,
                "the database was opened before a fork: open it in this process",
            )
        };
        self.engine.state.pool.check_process().map_err(inherited)
    }

    #[inline]
    pub fn check_open(&self) -> Result<()> {
        self.check_process()?;
        if self.closed.load(SeqCst) { Err(closed()) } else { self.engine.state.check_open() }
    }

    pub fn close(&self) -> Result<()> {
        self.check_process()?;
        let Ok(writer) = self.engine.writer() else { return self.engine.close() };
        let mut slot = self.place.writer.lock();
        let running = slot.as_mut().filter(|running| Arc::ptr_eq(&running.engine, &self.engine));
        let Some(running) = running.filter(|_| !self.closed.swap(true, SeqCst)) else {
            return Ok(());
        };
        running.shares -= 1;
        let Some(running) = slot.take_if(|running| running.shares == 0) else {
            return writer.state.critical(|| writer.log.flush());
        };
        if !self.is_temporary {
            return running.stop();
        }
        // Nothing is worth writing any more.
        let _ = writer.state.failure.set(closed());
        let _ = running.stop();
        Ok(())
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        if self.check_process().is_err() {
            // The threads, locks and I/O rings are the parent's, so a child leaves everything alone.
            std::mem::forget((self.engine.clone(), self.place.clone()));
        }
        // What a failed close leaves is a crash, from which the next opening recovers.
        let _ = self.close();
    }
}
