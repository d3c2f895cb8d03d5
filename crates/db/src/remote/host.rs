//! The holder's thread that answers knocks and takes connections. It runs for as long as the folder is locked.

use super::guest::Service;
use super::site::{KNOCK, Site, permissions};
use crate::engine::Engine;
use calico_os::{Folder, Listener, Stream, TICK};
use calico_request::Result;
use parking_lot::Mutex;
use std::io::ErrorKind::TimedOut;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::{Builder, JoinHandle};

/// Each takes a thread and a descriptor. A client has one, and one more for each of its threads that is in a call.
const MAX_CONNECTIONS: usize = 512;

struct Door {
    site: Site,
    folder: Folder,
    /// Held to begin and to end listening.
    listener: Mutex<Option<Listener>>,
    /// Each connection's thread has one of its references.
    service: Arc<Service>,
    is_shut: AtomicBool,
}

pub(super) struct Host {
    door: Arc<Door>,
    thread: Option<JoinHandle<()>>,
}

impl Host {
    /// The caller has just locked the folder.
    pub fn start(site: &Site) -> Result<Self> {
        let door = Arc::new(Door {
            site: site.clone(),
            folder: site.folder()?,
            listener: Mutex::new(None),
            service: Service::new(site.identity).into(),
            is_shut: false.into(),
        });
        let shared = door.clone();
        let thread = Builder::new().name("calico-door".into()).spawn(move || shared.run());
        let thread = thread.map_err(|cause| calico_pool::Error::io("start", "a thread", cause))?;
        Ok(Self { door, thread: Some(thread) })
    }

    /// Once the database has been recovered.
    pub fn serve(&self, engine: &Arc<Engine>) {
        // A holder that was killed has left its socket.
        self.door.folder.stop_listening();
        let service = Arc::downgrade(&self.door.service);
        let announce = move || service.upgrade().iter().for_each(|service| service.announce());
        let _ = engine.state.on_epoch.set(Box::new(announce));
        *self.door.service.engine.write() = Some(engine.clone());
        self.thread.iter().for_each(|thread| thread.thread().unpark());
    }

    pub fn has_clients(&self) -> bool {
        self.door.service.has_guests()
    }

    /// Takes no more calls, and asks the long ones to stop.
    pub fn turn_away(&self) {
        self.door.service.closing.store(true, SeqCst);
        if self.door.listener.lock().take().is_some() {
            self.door.folder.stop_listening();
        }
    }

    /// Waits for the calls under way, and ends all that clients have open. The folder must still be locked.
    pub fn dismiss(&self) {
        let service = &self.door.service;
        *service.engine.write() = None;
        service.end_leases();
        // What the clients know of collections may not hold under the next holder.
        service.announce();
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        self.door.is_shut.store(true, SeqCst);
        if let Some(thread) = self.thread.take() {
            thread.thread().unpark();
            let _ = thread.join();
        }
    }
}

impl Door {
    fn run(&self) {
        let (mut is_wanted, mut has_failed) = (false, false);
        while !self.is_shut.load(SeqCst) {
            // If it cannot listen, clients had better give up.
            if !has_failed {
                is_wanted |= self.folder.remove(KNOCK).is_ok();
            }
            match (is_wanted && !self.service.closing.load(SeqCst))
                .then(|| self.accept(&mut has_failed))
            {
                Some(Ok(stream)) => self.admit(stream),
                Some(Err(true)) => {}
                _ => std::thread::park_timeout(TICK),
            }
        }
    }

    /// Begins to listen if it is time. An error says whether it has waited.
    fn accept(&self, has_failed: &mut bool) -> Result<Stream, bool> {
        let mut listener = self.listener.lock();
        if listener.is_none() && !self.service.closing.load(SeqCst) {
            let engine = self.service.engine.read().clone().ok_or(false)?;
            let begun = self.folder.listen(&self.site.path, permissions(&self.folder));
            if let (Err(cause), false) = (&begun, *has_failed) {
                engine.state.warn(format!(
                    "other processes cannot write, since this one cannot listen for them: {cause}"
                ));
            }
            *has_failed = begun.is_err();
            *listener = begun.ok();
        }
        listener.as_mut().ok_or(false)?.accept().map_err(|error| error.kind() == TimedOut)
    }

    fn admit(&self, stream: Stream) {
        if Arc::strong_count(&self.service) > MAX_CONNECTIONS {
            let refusal = format!("it has {MAX_CONNECTIONS} connections, which is the limit");
            return drop(self.service.greet(&stream, None, Some(refusal)));
        }
        let service = self.service.clone();
        // Without a thread the connection closes, and the client tries again.
        let _ =
            Builder::new().name("calico-guest".into()).spawn(move || drop(service.serve(stream)));
    }
}
