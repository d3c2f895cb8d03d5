//! The holder's thread that answers knocks and takes connections. It runs for as long as the folder is locked.

use super::guest::Service;
use super::site::{KNOCK, Site, permissions};
use crate::engine::Engine;
use calico_os::{Folder, Listener, TICK};
use calico_request::Result;
use parking_lot::Mutex;
use std::io::{self, ErrorKind::TimedOut};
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
        let (mut is_wanted, mut failure) = (false, None);
        while !self.is_shut.load(SeqCst) {
            // While it cannot take connections, clients had better give up.
            let has_knocked = failure.is_none() && self.folder.remove(KNOCK).is_ok();
            is_wanted |= has_knocked;
            let engine = self.service.engine.try_read().and_then(|engine| engine.clone());
            let is_closing = self.service.closing.load(SeqCst);
            match engine {
                // Somebody waits for the lock, so no index is built first.
                Some(engine) if is_closing && has_knocked => {
                    engine.state.closing.store(true, SeqCst)
                }
                Some(engine) if !is_closing && is_wanted => match self.accept() {
                    Err(cause) if cause.kind() != TimedOut => {
                        if failure.replace(cause.kind()).is_none() {
                            engine.state.warn(format!(
                                "other processes cannot reach this one to write: {cause}"
                            ));
                        }
                    }
                    _ => {
                        failure = None;
                        continue;
                    }
                },
                _ => {}
            }
            std::thread::park_timeout(TICK);
        }
    }

    /// Takes a connection if one comes within a tick.
    fn accept(&self) -> io::Result<()> {
        let mut listener = self.listener.lock();
        let stream = match &mut *listener {
            Some(listener) => listener.accept()?,
            None if self.service.closing.load(SeqCst) => return Ok(()),
            None => {
                *listener = Some(self.folder.listen(&self.site.path, permissions(&self.folder))?);
                return Ok(());
            }
        };
        drop(listener);
        if Arc::strong_count(&self.service) > MAX_CONNECTIONS {
            let refusal = format!("it has {MAX_CONNECTIONS} connections, which is the limit");
            let _ = self.service.greet(&stream, None, Some(refusal));
            return Ok(());
        }
        let service = self.service.clone();
        Builder::new()
            .name("calico-guest".into())
            .spawn(move || drop(service.serve(stream)))
            .map(drop)
    }
}
