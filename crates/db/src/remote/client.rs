//! A client's connections to one holder. Each call has one to itself, and then leaves it to the next.

use super::site::{RELEASE, RETRY, Site, Wait};
use super::wire::{Broken, Header, Hello, Message, Wire, kind, malformed};
use crate::engine::random;
use crate::local::Progress;
use crate::log::WriteId;
use crate::options::Options;
use calico_os::TICK;
use calico_request::{Error, ErrorKind, Result};
use parking_lot::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

/// How often a client shows that it is alive.
const HEARTBEAT: Duration = Duration::from_millis(250);
/// How long an interrupted call waits for the holder to confirm that.
const GRACE: Duration = Duration::from_millis(500);
/// How long dropping a handle may wait for room in a connection.
const BRIEF: Duration = Duration::from_secs(1);
/// A connection that has not been used for so long is closed.
const IDLE: Duration = Duration::from_secs(10);

pub(super) struct Connection {
    wire: Wire,
    /// That of its last write, or with `sent` at 0 of none.
    write: WriteId,
    used: Instant,
}

pub(super) struct Client {
    site: Site,
    /// What each new connection begins with.
    hello: Hello,
    /// `None` once it is lost or closed.
    control: Mutex<Option<Wire>>,
    /// Changes whenever the holder announces a change to a collection.
    epoch: AtomicU64,
    /// The one that was used last is last.
    idle: Mutex<Vec<Connection>>,
}

fn briefly(waits: u32) -> Result<()> {
    if TICK * waits > BRIEF { Err(Error::interrupted()) } else { Ok(()) }
}

/// Connects, and gives the holder's greeting.
fn connect(site: &Site, own: &Hello, wait: &mut Wait<'_>) -> Result<(Wire, Hello), Broken> {
    let stream = site.folder()?.connect(&site.path).map_err(site.failed("reach the holder of"))?;
    let mut wire = Wire::new(stream.ok_or(Broken::Lost)?);
    let sent = Message::hello(own)?.send(&wire.stream, &[], &mut |_| wait.go_on());
    // A holder that refuses may hang up before it has read anything.
    if let Err(Broken::Failed(error)) = sent {
        return Err(error.into());
    }
    let hello = wire.hello(&mut |_| wait.go_on())?;
    let holder = format_args!("process {} holds {}", hello.process, site.path.display());
    let refusal = match &hello.refusal {
        _ if hello.release != RELEASE => Error::new(
            ErrorKind::Locked,
            format!(
                "{holder} with release {}, and this is release {RELEASE}: all writers need the same",
                hello.release
            ),
        ),
        _ if hello.folder != site.identity => {
            Error::new(ErrorKind::Foreign, format!("{holder}'s socket, but another database"))
        }
        Some(refusal) => Error::new(ErrorKind::Exhausted, format!("{holder}, and {refusal}")),
        None => return Ok((wire, hello)),
    };
    Err(refusal.into())
}

impl Client {
    pub fn connect(
        site: &Site,
        options: &Options,
        wait: &mut Wait<'_>,
    ) -> Result<Arc<Self>, Broken> {
        let own = Hello {
            release: RELEASE.into(),
            process: std::process::id(),
            folder: site.identity,
            sync: options.sync,
            timeout: options.timeout,
            ..Hello::default()
        };
        let (control, Hello { client, .. }) = connect(site, &own, wait)?;
        let client = Arc::new(Self {
            site: site.clone(),
            epoch: client.ok_or_else(|| malformed("the client has no number"))?.into(),
            hello: Hello { client, ..own },
            control: Mutex::new(Some(control)),
            idle: Mutex::default(),
        });
        let weak = Arc::downgrade(&client);
        let thread =
            std::thread::Builder::new().name("calico-client".into()).spawn(|| Self::beat(weak));
        thread.map_err(|cause| Error::from(calico_pool::Error::io("start", "a thread", cause)))?;
        Ok(client)
    }

    fn beat(client: Weak<Self>) {
        loop {
            std::thread::sleep(HEARTBEAT);
            let Some(client) = client.upgrade() else { return };
            client.idle.lock().retain(|connection| connection.used.elapsed() < IDLE);
            if !client.tell(Message::new(kind::GO_ON)) {
                return;
            }
        }
    }

    /// Sends a message on the first connection, and says whether that still works.
    fn tell(&self, message: Message) -> bool {
        let mut control = self.control.lock();
        control.take_if(|wire| message.send(&wire.stream, &[], &mut briefly).is_err());
        control.is_some()
    }

    /// While this stays the same, so do the names and the settings of all collections. `None` if the holder has left.
    pub fn epoch(&self) -> Option<u64> {
        let mut control = self.control.lock();
        loop {
            match control.as_ref()?.stream.read(&mut [0; 256], Duration::ZERO) {
                Ok(1..) => _ = self.epoch.fetch_add(1, SeqCst),
                Err(error) if error.kind() == std::io::ErrorKind::TimedOut => {
                    return Some(self.epoch.load(SeqCst));
                }
                _ => *control = None,
            }
        }
    }

    /// Ends a lease, without waiting for an answer. The caller's next call mostly gets the same connection, and so comes
    /// after this.
    pub fn end(&self, lease: u64) {
        let message = || Message::new(kind::END).with(&lease);
        let connection = self.idle.lock().pop();
        if let (Some(connection), Ok(end)) = (connection, message())
            && end.send(&connection.wire.stream, &[], &mut briefly).is_ok()
        {
            return self.put_back(connection);
        }
        let _ = message().map(|end| self.tell(end));
    }

    pub fn close(&self) {
        *self.control.lock() = None;
        self.idle.lock().clear();
    }

    pub fn take(&self, wait: &mut Wait<'_>) -> Result<Connection, Broken> {
        if let Some(connection) = self.idle.lock().pop() {
            return Ok(connection);
        }
        let wire = loop {
            match connect(&self.site, &self.hello, wait) {
                // The holder is still there, and was only too busy to take it.
                Err(Broken::Lost) if self.epoch().is_some() => wait.go_on()?,
                connected => break connected?.0,
            }
            std::thread::sleep(RETRY);
        };
        Ok(Connection {
            wire,
            write: WriteId { channel: random()?, sent: 0 },
            used: Instant::now(),
        })
    }

    pub fn put_back(&self, connection: Connection) {
        self.idle.lock().push(Connection { used: Instant::now(), ..connection });
    }
}

impl Connection {
    pub fn next_write(&mut self) -> WriteId {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        self.write.sent = (self.write.sent + 1).max(now.as_micros() as u64);
        self.write
    }

    /// Sends a call, and gives the head of its answer. After an error, the connection is of no more use.
    pub fn call(
        &mut self,
        message: Message,
        body: &[u8],
        wait: &mut Wait<'_>,
        progress: &mut Progress<'_>,
    ) -> Result<Vec<u8>, Broken> {
        message.send(&self.wire.stream, body, &mut |_| wait.go_on())?;
        self.wire.linger()?;
        loop {
            let patience = &mut |_| wait.go_on();
            let Header { kind, head, .. } = match self.wire.header(TICK, patience) {
                Err(Broken::Failed(error)) if error.kind() == ErrorKind::Interrupted => break,
                header => header?,
            };
            let head = self.wire.bytes(head, patience)?;
            if kind == kind::ANSWER {
                return Ok(head);
            }
            let done = postcard::from_bytes(&head).map_err(malformed)?;
            if progress.as_mut().is_some_and(|progress| progress(done).is_break()) {
                break;
            }
            Message::new(kind::GO_ON).send(&self.wire.stream, &[], patience)?;
        }
        let _ = self.stop();
        Err(Error::interrupted().into())
    }

    /// Once the holder has confirmed this, a write that it has taken is logged, and so comes before the caller's next.
    fn stop(&mut self) -> Result<(), Broken> {
        let patience =
            &mut |waits| if TICK * waits > GRACE { Err(Error::interrupted()) } else { Ok(()) };
        Message::new(kind::STOP).send(&self.wire.stream, &[], patience)?;
        loop {
            match self.wire.header(TICK, patience)? {
                Header { kind: kind::PROGRESS, head, .. } => _ = self.wire.bytes(head, patience)?,
                _ => return Ok(()),
            }
        }
    }
}
