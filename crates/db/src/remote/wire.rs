//! Messages on a connection.
//!
//! ```text
//! kind: u8 | the head's length: u64 | the body's length: u64 | head | body
//! ```
//!
//! A head is in postcard's format, but the first one each way is JSON, which any release can read. Only a write has a
//! body: its changes, as the log has them.

use crate::log::WriteId;
use calico_os::Stream;
use calico_request::{Error, ErrorKind, Result};
use serde::{Deserialize, Serialize};
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// The most bytes of a call apart from its changes.
pub(super) const MAX_HEAD: usize = 8 << 20;
/// About twice what it takes to wake a thread on another core.
const LINGER: Duration = Duration::from_micros(60);
const HEADER: usize = 17;
const BUFFER: usize = 16 << 10;
/// Memory for a message is taken in steps of this size, as its bytes arrive.
const STEP: usize = 1 << 20;

/// The kinds that are not the tag of a call.
pub(super) mod kind {
    /// The first message each way.
    pub const HELLO: u8 = 255;
    /// From the holder: the end of a call.
    pub const ANSWER: u8 = 254;
    /// From the holder: how far a call has come. The next waits for a `GO_ON`.
    pub const PROGRESS: u8 = 253;
    /// From a client: it is alive.
    pub const GO_ON: u8 = 252;
    /// From a client: the call under way is to be interrupted.
    pub const STOP: u8 = 251;
    /// From a client: it has done with a lease.
    pub const END: u8 = 250;
}

/// Each side's first message.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Hello {
    pub release: String,
    pub process: u32,
    /// The folder's identity.
    pub folder: (u64, u64),
    /// The number that the holder has given the client. Its first connection has none yet, and carries no calls.
    pub client: Option<u64>,
    /// From a client: whether it wants each write durable, and how long it may be silent.
    pub sync: bool,
    pub timeout: Duration,
    /// From the holder: why it does not take the connection.
    pub refusal: Option<String>,
}

/// Comes before a call, in the same head.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Envelope {
    /// The lease of its snapshot or transaction, and whether that writes.
    pub session: Option<(u64, bool)>,
    pub write: Option<WriteId>,
    /// Whether that write has been sent before.
    pub is_repeated: bool,
    pub wants_progress: bool,
}

/// An answer's head: the outcome, and the advice that has come up.
pub(super) type Answer<T> = (Result<T>, Vec<String>);

pub(super) struct Header {
    pub kind: u8,
    pub head: usize,
    pub body: usize,
}

/// Why a connection is of no more use.
pub(super) enum Broken {
    /// The other side has closed it.
    Lost,
    Failed(Error),
}

impl From<Error> for Broken {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl From<io::Error> for Broken {
    fn from(cause: io::Error) -> Self {
        use io::ErrorKind::{BrokenPipe, ConnectionReset, NotConnected};
        match cause.kind() {
            BrokenPipe | ConnectionReset | NotConnected => Self::Lost,
            _ => Self::Failed(calico_pool::Error::io("use", "a connection", cause).into()),
        }
    }
}

pub(super) fn malformed(cause: impl std::fmt::Display) -> Error {
    Error::invalid(format!("a message between processes makes no sense: {cause}"))
}

/// Is told for how many waits in a row nothing has moved, and fails to give up.
pub(super) type Patience<'a> = &'a mut dyn FnMut(u32) -> Result<()>;

/// A message without its body, whose head is yet to be added.
pub(super) struct Message(Vec<u8>);

impl Message {
    pub fn new(kind: u8) -> Self {
        let mut bytes = Vec::with_capacity(1024);
        bytes.resize(HEADER, kind);
        Self(bytes)
    }

    pub fn with(self, value: &impl Serialize) -> Result<Self> {
        postcard::to_extend(value, self.0).map(Self).map_err(malformed)
    }

    pub fn hello(hello: &Hello) -> Result<Self> {
        let mut message = Self::new(kind::HELLO);
        serde_json::to_writer(&mut message.0, hello).map(|()| message).map_err(malformed)
    }

    pub fn head_len(&self) -> usize {
        self.0.len() - HEADER
    }

    pub fn send(self, stream: &Stream, body: &[u8], patience: Patience<'_>) -> Result<(), Broken> {
        let (head, mut bytes) = (self.head_len(), self.0);
        bytes[1..HEADER].copy_from_slice(bytemuck::bytes_of(&[head as u64, body.len() as u64]));
        let (joined, apart) = body.split_at(if body.len() <= BUFFER { body.len() } else { 0 });
        bytes.extend_from_slice(joined);
        for mut rest in [&bytes[..], apart] {
            while !rest.is_empty() {
                let (mut waits, mut failure) = (0, None);
                let written = stream.write(rest, &mut || {
                    failure = patience(waits).err();
                    waits += 1;
                    failure.is_none()
                });
                failure.map_or(Ok(()), Err)?;
                rest = &rest[written?..];
            }
        }
        Ok(())
    }
}

/// A connection, with the bytes that were read ahead.
pub(super) struct Wire {
    pub stream: Arc<Stream>,
    buffer: Box<[u8]>,
    unread: std::ops::Range<usize>,
}

/// Each wait takes a `tick` at most.
fn read(
    stream: &Stream,
    into: &mut [u8],
    tick: Duration,
    patience: Patience<'_>,
) -> Result<usize, Broken> {
    for waits in 1.. {
        match stream.read(into, tick) {
            Ok(0) => break,
            Err(error) if error.kind() == io::ErrorKind::TimedOut => patience(waits)?,
            outcome => return Ok(outcome?),
        }
    }
    Err(Broken::Lost)
}

impl Wire {
    pub fn new(stream: Stream) -> Self {
        Self { stream: stream.into(), buffer: vec![0; BUFFER].into(), unread: 0..0 }
    }

    fn fill(
        &mut self,
        mut into: &mut [u8],
        tick: Duration,
        patience: Patience<'_>,
    ) -> Result<(), Broken> {
        while !into.is_empty() {
            if self.unread.is_empty() && into.len() >= BUFFER {
                let count = read(&self.stream, into, tick, patience)?;
                into = &mut into[count..];
                continue;
            } else if self.unread.is_empty() {
                self.unread = 0..read(&self.stream, &mut self.buffer, tick, patience)?;
            }
            let (now, later) = into.split_at_mut(into.len().min(self.unread.len()));
            now.copy_from_slice(&self.buffer[self.unread.start..][..now.len()]);
            self.unread.start += now.len();
            into = later;
        }
        Ok(())
    }

    /// Whether a message has begun to arrive.
    pub fn has_message(&mut self) -> Result<bool, Broken> {
        if self.unread.is_empty() {
            match self.stream.read(&mut self.buffer, Duration::ZERO) {
                Ok(0) => return Err(Broken::Lost),
                Err(error) if error.kind() == io::ErrorKind::TimedOut => {}
                outcome => self.unread = 0..outcome?,
            }
        }
        Ok(!self.unread.is_empty())
    }

    /// Looks for a message for a moment before its thread sleeps, since waking takes longer than many calls do. Other
    /// threads get the processor meanwhile.
    pub fn linger(&mut self) -> Result<(), Broken> {
        let begun = Instant::now();
        while !self.has_message()? && begun.elapsed() < LINGER {
            std::thread::yield_now();
        }
        Ok(())
    }

    pub fn header(&mut self, tick: Duration, patience: Patience<'_>) -> Result<Header, Broken> {
        let mut bytes = [0; HEADER];
        self.fill(&mut bytes, tick, patience)?;
        let lengths: [u64; 2] = bytemuck::pod_read_unaligned(&bytes[1..]);
        let [head, body] = lengths.map(|len| usize::try_from(len).unwrap_or(usize::MAX));
        Ok(Header { kind: bytes[0], head, body })
    }

    /// A head or a body.
    pub fn bytes(&mut self, len: usize, patience: Patience<'_>) -> Result<Vec<u8>, Broken> {
        let mut bytes = Vec::new();
        bytes.try_reserve_exact(len).map_err(|_| {
            Error::new(
                ErrorKind::OutOfMemory,
                format!("there is no memory for a message of {len} bytes"),
            )
        })?;
        while bytes.len() < len {
            let start = bytes.len();
            bytes.resize(len.min(start + STEP), 0);
            self.fill(&mut bytes[start..], calico_os::TICK, patience)?;
        }
        Ok(bytes)
    }

    pub fn hello(&mut self, patience: Patience<'_>) -> Result<Hello, Broken> {
        match self.header(calico_os::TICK, patience)? {
            Header { kind: kind::HELLO, head: head @ ..=BUFFER, body: 0 } => {
                Ok(serde_json::from_slice(&self.bytes(head, patience)?).map_err(malformed)?)
            }
            _ => Err(malformed("it is no greeting").into()),
        }
    }
}
