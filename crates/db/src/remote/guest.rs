//! Serving one connection of a client, on a thread of its own.
//!
//! 1. The thread reads a call, runs it, and only then answers or hangs up. So once a client has lost a connection, its
//!    call is not running any more.
//! 2. It waits for its client only while it holds nothing that others need, or else only briefly.

use super::admission::Admission;
use super::site::RELEASE;
use super::wire::{
    Answer, Broken, Envelope, Header, Hello, MAX_HEAD, Message, Wire, kind, malformed,
};
use crate::calls::{self, Call, Context, Leases, Visitor};
use crate::engine::{Engine, closed, random};
use crate::local::Scope;
use crate::log::{Draft, MAX_BATCH};
use calico_collection::parallel::contain;
use calico_os::{Stream, TICK};
use calico_request::{Error, Result};
use parking_lot::{Mutex, RwLock};
use serde::Deserialize;
use std::collections::HashMap;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

/// How often a thread whose client is idle looks whether the holder is closing.
const IDLE_TICK: Duration = Duration::from_millis(250);
/// How long a client may pause before its greeting, or within a large message. Others may be waiting for that memory.
const STALL: Duration = Duration::from_secs(2);
/// A write of more bytes is watched, so that closing can leave its rest to the next holder.
const LONG: usize = 256 << 10;
/// The most bytes in the head of a message that is no call.
const SHORT: usize = 16;

/// A client, for as long as its first connection lasts.
pub(super) struct Guest {
    /// That connection. Each byte on it says that some collection's name or settings have changed.
    control: Arc<Stream>,
    leases: Leases,
}

/// What a holder's threads share.
#[derive(Default)]
pub(super) struct Service {
    pub folder: (u64, u64),
    /// Read for each call. It is empty before the recovery, and from when the holder closes.
    pub engine: RwLock<Option<Arc<Engine>>>,
    pub closing: AtomicBool,
    guests: Mutex<HashMap<u64, Arc<Guest>>>,
    /// For calls without changes, and with. The first do not wait for long writes.
    admissions: [Admission; 2],
}

impl Service {
    pub fn new(folder: (u64, u64)) -> Self {
        Self { folder, ..Self::default() }
    }

    pub fn has_guests(&self) -> bool {
        !self.guests.lock().is_empty()
    }

    /// A client whose connection is full has such bytes to read already.
    pub fn announce(&self) {
        for guest in self.guests.lock().values() {
            let _ = guest.control.write(&[0], &mut || false);
        }
    }

    pub fn end_leases(&self) {
        let guests = Vec::from_iter(self.guests.lock().values().cloned());
        guests.iter().for_each(|guest| guest.leases.clear());
    }

    /// Gives up after so many `waits` of a `tick` that they reach the `limit`, or when the holder closes.
    fn patience(&self, tick: Duration, limit: Duration) -> impl FnMut(u32) -> Result<()> {
        move |waits| {
            if self.closing.load(SeqCst) || tick * waits > limit { Err(closed()) } else { Ok(()) }
        }
    }

    /// Sends the holder's greeting.
    pub fn greet(
        &self,
        stream: &Stream,
        client: Option<u64>,
        refusal: Option<String>,
    ) -> Result<(), Broken> {
        let (release, process, folder) = (RELEASE.into(), std::process::id(), self.folder);
        let hello = Hello { release, process, folder, client, refusal, ..Hello::default() };
        Message::hello(&hello)?.send(stream, &[], &mut self.patience(TICK, TICK))
    }

    pub fn serve(&self, stream: Stream) -> Result<(), Broken> {
        let mut wire = Wire::new(stream);
        let hello = wire.hello(&mut self.patience(TICK, STALL))?;
        // The client finds what differs in the greeting, and says so.
        if hello.release != RELEASE || hello.folder != self.folder {
            return self.greet(&wire.stream, None, None);
        }
        let Some(number) = hello.client else { return self.serve_control(wire, hello.timeout) };
        let guest = self.guests.lock().get(&number).cloned().ok_or(Broken::Lost)?;
        self.greet(&wire.stream, hello.client, None)?;
        let mut connection = Connection { service: self, guest, wire, hello, channel: None };
        let ended = connection.serve();
        if let (Err(Broken::Lost), Some(engine)) = (&ended, &*self.engine.read()) {
            connection.channel.inspect(|&channel| engine.state.receipts.remove(channel));
        }
        ended
    }

    /// A client's leases end with its first connection, and whenever it has been silent there for its `timeout`.
    fn serve_control(&self, mut wire: Wire, timeout: Duration) -> Result<(), Broken> {
        let guest = Arc::new(Guest { control: wire.stream.clone(), leases: Leases::default() });
        let number = random()?;
        {
            // No announcement may come before the greeting, nor be missed after it.
            let mut guests = self.guests.lock();
            self.greet(&wire.stream, Some(number), None)?;
            guests.insert(number, guest.clone());
        }
        let mut idle = |waits| {
            if IDLE_TICK * waits > timeout {
                guest.leases.clear();
            }
            self.patience(IDLE_TICK, Duration::MAX)(waits)
        };
        let ended = loop {
            let header = wire.header(IDLE_TICK, &mut idle);
            if let Err(broken) = header.and_then(|header| self.note(&guest, &mut wire, &header)) {
                break Err(broken);
            }
        };
        self.guests.lock().remove(&number);
        guest.leases.clear();
        ended
    }

    /// Takes a message that needs no answer.
    fn note(&self, guest: &Guest, wire: &mut Wire, header: &Header) -> Result<(), Broken> {
        if header.head > SHORT || header.body > 0 {
            return Err(malformed("it is too long").into());
        }
        let head = wire.bytes(header.head, &mut self.patience(TICK, STALL))?;
        match header.kind {
            kind::END => guest.leases.end(postcard::from_bytes(&head).map_err(malformed)?),
            kind::GO_ON | kind::STOP => {}
            _ => return Err(malformed("it is of no known kind").into()),
        }
        Ok(())
    }
}

struct Connection<'s> {
    service: &'s Service,
    guest: Arc<Guest>,
    wire: Wire,
    hello: Hello,
    /// That of the last write. Its receipt is needed until the client shows that it has the answer.
    channel: Option<u64>,
}

impl Connection<'_> {
    fn serve(&mut self) -> Result<(), Broken> {
        let service = self.service;
        loop {
            let header =
                self.wire.header(IDLE_TICK, &mut service.patience(IDLE_TICK, Duration::MAX))?;
            if header.kind >= kind::END {
                service.note(&self.guest, &mut self.wire, &header)?;
                continue;
            } else if header.head > MAX_HEAD || header.body > MAX_BATCH {
                return Err(malformed("it is too long").into());
            }
            let answer = self.answer(&header)?;
            answer.send(&self.wire.stream, &[], &mut service.patience(TICK, self.hello.timeout))?;
            self.wire.linger()?;
        }
    }

    fn answer(&mut self, header: &Header) -> Result<Message, Broken> {
        let service = self.service;
        let permit = service.admissions[usize::from(header.body > 0)].admit(header);
        let patience =
            &mut service.patience(TICK, permit.as_ref().map_or(Duration::MAX, |_| STALL));
        let (head, body) =
            (self.wire.bytes(header.head, patience)?, self.wire.bytes(header.body, patience)?);
        let (envelope, call) = postcard::take_from_bytes(&head).map_err(malformed)?;
        let engine = service.engine.read();
        let engine =
            engine.as_ref().filter(|_| !service.closing.load(SeqCst)).ok_or_else(closed)?;
        let received = Received { connection: self, engine, envelope, call, body };
        calls::visit(header.kind, received).ok_or_else(|| malformed("it is no known call"))?
    }

    /// Whether the client has asked to stop the call under way, or has left. It also notes any `GO_ON`.
    fn is_stopped(&mut self, may_report: &mut bool) -> bool {
        let mut look = || {
            while self.wire.has_message()? {
                let header = self.wire.header(TICK, &mut self.service.patience(TICK, STALL))?;
                match header {
                    Header { kind: kind::GO_ON, head: 0, body: 0 } => *may_report = true,
                    Header { kind: kind::STOP, head: 0, body: 0 } => return Ok(true),
                    _ => return Err(Broken::Lost),
                }
            }
            Ok(false)
        };
        look().unwrap_or(true) || self.service.closing.load(SeqCst)
    }
}

/// A call whose type is yet to be found.
struct Received<'c, 's, 'm> {
    connection: &'c mut Connection<'s>,
    engine: &'c Arc<Engine>,
    envelope: Envelope,
    call: &'m [u8],
    body: Vec<u8>,
}

impl Received<'_, '_, '_> {
    fn run<C: Call>(self, call: &C) -> Result<C::Answer> {
        let Self { connection, engine, envelope, body, .. } = self;
        let write = envelope.write.filter(|_| C::WRITES);
        if let Some(id) = write
            && let Some(earlier) =
                connection.channel.replace(id.channel).filter(|&it| it != id.channel)
        {
            engine.state.receipts.remove(earlier);
        }
        let (guest, sync, mut may_report) = (connection.guest.clone(), connection.hello.sync, true);
        // While this process was stopped, the client may have given up and gone on to later writes.
        let mut is_stopped = C::WRITES && connection.is_stopped(&mut may_report);
        if is_stopped {
            return Err(Error::interrupted());
        }
        let mut report = |done: usize| {
            is_stopped = is_stopped || connection.is_stopped(&mut may_report);
            if !is_stopped && envelope.wants_progress && std::mem::take(&mut may_report) {
                let patience = &mut connection.service.patience(TICK, STALL);
                let message = Message::new(kind::PROGRESS).with(&done);
                is_stopped = !message
                    .is_ok_and(|it| it.send(&connection.wire.stream, &[], patience).is_ok());
            }
            if is_stopped { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        };
        let is_watched = envelope.wants_progress || body.len() > LONG;
        let answer = guest.leases.with_session(envelope.session, |session| {
            let context = Context {
                scope: Scope { engine, session, write },
                draft: Draft::Received(body),
                progress: is_watched.then_some(&mut report),
                leases: &guest.leases,
                is_client: true,
            };
            calls::run(call, context, envelope.is_repeated)
        })?;
        if write.is_some() && sync && !engine.state.options.sync {
            engine.writer()?.flush()?;
        }
        Ok(answer)
    }
}

impl<'m> Visitor<'m> for Received<'_, '_, 'm> {
    type Output = Result<Message, Broken>;

    fn visit<C: Call + Deserialize<'m>>(self) -> Self::Output {
        let (service, state) = (self.connection.service, &self.engine.state);
        let outcome = contain(|| {
            let call: C = postcard::from_bytes(self.call).map_err(malformed)?;
            self.run(&call)
        });
        // The closing may be what made it fail. The client then asks the next holder.
        if outcome.is_err() && service.closing.load(SeqCst) {
            return Err(closed().into());
        }
        let warnings = if C::WRITES { state.warnings.take() } else { Vec::new() };
        let answer: Answer<C::Answer> = (outcome, warnings);
        Ok(Message::new(kind::ANSWER).with(&answer)?)
    }
}
