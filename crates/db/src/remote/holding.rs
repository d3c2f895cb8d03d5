//! One engine for all openings of a folder in the process that holds it. It closes with the last of them.

use super::host::Host;
use super::site::Site;
use crate::engine::{Engine, Pulse, closed, start_background};
use crate::options::Options;
use calico_pool::storage::{Directory, Storage, Temporary};
use calico_request::Result;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;

/// A folder as one process knows it.
#[derive(Default)]
struct Place {
    pulse: Pulse,
    /// Held to open and to close.
    writer: Mutex<Option<Running>>,
}

struct Running {
    engine: Arc<Engine>,
    threads: Vec<JoinHandle<()>>,
    host: Option<Host>,
    shares: usize,
}

impl Running {
    fn stop(self) -> Result<()> {
        let is_awaited = self.host.as_ref().is_some_and(Host::has_clients);
        self.host.iter().for_each(Host::turn_away);
        if let Ok(writer) = self.engine.writer()
            && writer.check_writable().is_ok()
            && !is_awaited
        {
            // A program that writes a little each time it runs would otherwise never get its index.
            writer.build_due_indexes(true);
        }
        self.engine.state.closing.store(true, SeqCst);
        self.host.iter().for_each(Host::dismiss);
        for thread in self.threads {
            thread.thread().unpark();
            let _ = thread.join();
        }
        self.engine.close()
    }
}

fn place_of(site: &Site) -> Arc<Place> {
    type Key = (u32, (u64, u64));
    static PLACES: Mutex<BTreeMap<Key, Weak<Place>>> = Mutex::new(BTreeMap::new());
    // A forked child inherits the entries, but not the writers.
    let (key, mut places) = ((std::process::id(), site.identity), PLACES.lock());
    places.retain(|_, place| place.strong_count() > 0);
    let place = places.get(&key).and_then(Weak::upgrade).unwrap_or_default();
    places.insert(key, Arc::downgrade(&place));
    place
}

/// One opening's part in an engine.
pub(crate) struct Share {
    pub engine: Arc<Engine>,
    place: Arc<Place>,
    closed: AtomicBool,
    is_temporary: bool,
}

impl Share {
    fn new(engine: Arc<Engine>, place: &Arc<Place>) -> Self {
        Self { engine, place: place.clone(), closed: false.into(), is_temporary: false }
    }

    /// `None` if another process holds the folder. Errors call it by `path`.
    pub(super) fn try_open(site: &Site, path: &Path, options: &Options) -> Result<Option<Self>> {
        let (place, pool) = (place_of(site), options.pool()?);
        if options.read_only {
            let storage = Arc::new(Directory::open_beside_writer(path)?);
            return Ok(Some(Self::new(place.open(storage, options, pool)?, &place)));
        }
        let mut slot = place.writer.lock();
        if let Some(running) = slot.as_mut().filter(|it| it.engine.state.check_running().is_ok()) {
            running.shares += 1;
            return Ok(Some(Self::new(running.engine.clone(), &place)));
        }
        // Opening again is the cure for a failure, whatever handles are still about.
        let _ = slot.take().map(Running::stop);
        let Some(directory) = Directory::try_open(path, options.exclusive)? else {
            return Ok(None);
        };
        let host = Host::start(site)?;
        let running = slot.insert(place.run(Arc::new(directory), options, pool, Some(host))?);
        Ok(Some(Self::new(running.engine.clone(), &place)))
    }

    pub fn temporary(options: &Options) -> Result<Self> {
        let place = Arc::<Place>::default();
        let running = place.run(Arc::new(Temporary::new()), options, options.pool()?, None)?;
        let mut share = Self::new(place.writer.lock().insert(running).engine.clone(), &place);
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
        let place = Arc::<Place>::default();
        let engine = place.open(storage, options, pool)?;
        let running =
            Running { engine: engine.clone(), threads: Vec::new(), host: None, shares: 1 };
        *place.writer.lock() = Some(running);
        Ok(Self::new(engine, &place))
    }

    pub(super) fn close(&self) -> Result<()> {
        let Ok(writer) = self.engine.writer() else { return self.engine.close() };
        let mut slot = self.place.writer.lock();
        let running = slot.as_mut().filter(|running| Arc::ptr_eq(&running.engine, &self.engine));
        let Some(running) = running.filter(|_| !self.closed.swap(true, SeqCst)) else {
            return Ok(());
        };
        running.shares -= 1;
        let Some(running) = slot.take_if(|running| running.shares == 0) else {
            return writer.flush();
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

impl Place {
    fn open(
        &self,
        storage: Arc<dyn Storage>,
        options: &Options,
        pool: calico_pool::Options,
    ) -> Result<Arc<Engine>> {
        options.check_address_space()?;
        Ok(Engine::open(storage, options.clone(), pool, self.pulse.clone())?.into())
    }

    fn run(
        &self,
        storage: Arc<dyn Storage>,
        options: &Options,
        pool: calico_pool::Options,
        host: Option<Host>,
    ) -> Result<Running> {
        let engine = self.open(storage, options, pool)?;
        let mut running = Running { engine, threads: Vec::new(), host, shares: 1 };
        if let Err(error) = start_background(running.engine.writer()?, &mut running.threads) {
            return Err(running.stop().err().unwrap_or(error));
        }
        running.host.iter().for_each(|host| host.serve(&running.engine));
        Ok(running)
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        // What a failed close leaves is a crash, from which the next opening recovers.
        let _ = self.close();
    }
}
