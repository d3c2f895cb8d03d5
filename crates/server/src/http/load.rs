//! How much is under way at once. A request waits briefly for its turn, and is otherwise refused.

use crate::failure::{Failure, Result};
use http_body_util::BodyExt;
use hyper::StatusCode;
use hyper::body::{Body, Bytes, Incoming};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{AcquireError, OwnedSemaphorePermit, Semaphore, SemaphorePermit};
use tokio::time::timeout;

const MAX_BODY: usize = 32 << 20;
/// So much of a body or an answer belongs to its connection. Large ones thus never hold up a search.
const SMALL_BODY: usize = 64 << 10;
/// For all larger bodies as they arrive, and for those that have been parsed.
const BODIES: usize = 64 << 20;
const PARSED: usize = 256 << 20;
/// For all larger answers, until their clients have taken them. One that has more is sent alone.
const ANSWERS: usize = 256 << 20;
/// What a parsed value takes at most, and an object besides.
const VALUE: usize = 64;
const OBJECT: usize = 640;
const BODY_TIME: Duration = Duration::from_secs(30);
const QUEUE_TIME: Duration = Duration::from_secs(2);

pub(super) struct Load {
    bodies: Semaphore,
    parsed: Semaphore,
    answers: Arc<Semaphore>,
    /// For reads, and for writes. Writers may wait long for each other.
    workers: [Semaphore; 2],
}

fn too_large(what: &str) -> Failure {
    Failure::new(StatusCode::PAYLOAD_TOO_LARGE, format!("The body has {what}: send it in parts"))
}

fn busy() -> Failure {
    Failure::new(
        StatusCode::TOO_MANY_REQUESTS,
        "Too many requests: nothing was changed, so try again",
    )
}

async fn briefly<P>(permit: impl Future<Output = Result<P, AcquireError>>) -> Result<P> {
    timeout(QUEUE_TIME, permit).await.ok().and_then(Result::ok).ok_or_else(busy)
}

/// An answer, whose memory counts until it is dropped.
struct Counted {
    bytes: Vec<u8>,
    _permit: OwnedSemaphorePermit,
}

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Load {
    pub fn new(workers: usize) -> Self {
        Self {
            bodies: Semaphore::new(BODIES),
            parsed: Semaphore::new(PARSED),
            answers: Semaphore::new(ANSWERS).into(),
            workers: [workers; 2].map(Semaphore::new),
        }
    }

    /// Reads a body, whose memory counts while the permit lasts. A large one of unknown length counts as the largest.
    pub async fn read(&self, mut body: Incoming) -> Result<(Vec<u8>, Option<SemaphorePermit<'_>>)> {
        let too_long = || too_large(&format!("more than the limit of {MAX_BODY} bytes"));
        let known = body.size_hint().exact().map(|len| usize::try_from(len).unwrap_or(usize::MAX));
        let len =
            Some(known.unwrap_or(MAX_BODY)).filter(|&len| len <= MAX_BODY).ok_or_else(too_long)?;
        let (mut bytes, mut permit) = (Vec::new(), None);
        let read = async {
            loop {
                // One that waits for room is left in its socket.
                if known.unwrap_or(bytes.len()) > SMALL_BODY && permit.is_none() {
                    permit = briefly(self.bodies.acquire_many(len as u32)).await.ok();
                    if permit.is_none() {
                        // Most clients read no answer until they have sent all.
                        while let Some(Ok(_)) = body.frame().await {}
                        return Err(busy());
                    }
                }
                let Some(frame) = body.frame().await else { return Ok(()) };
                let frame = frame.map_err(|error| {
                    Failure::wrong(format_args!("the body cannot be read: {error}"))
                })?;
                let data = frame.into_data().unwrap_or_default();
                if bytes.len() + data.len() > len {
                    return Err(too_long());
                } else if known.is_some() || permit.is_some() {
                    bytes.reserve_exact(len - bytes.len());
                }
                bytes.extend_from_slice(&data);
            }
        };
        let late = |_| {
            Failure::new(
                StatusCode::REQUEST_TIMEOUT,
                format!("The body took more than {BODY_TIME:?}"),
            )
        };
        timeout(BODY_TIME, read).await.map_err(late)??;
        Ok((bytes, permit))
    }

    /// Waits until a body may be parsed and answered.
    pub async fn turn(&self, body: &[u8], is_write: bool) -> Result<[SemaphorePermit<'_>; 2]> {
        let count = |wanted: u8| body.iter().filter(|&&byte| byte == wanted).count();
        let parsed = body.len() + VALUE * (count(b',') + 2 * count(b'[')) + OBJECT * count(b'{');
        if parsed > PARSED {
            return Err(too_large("too many values"));
        }
        Ok([
            briefly(self.workers[usize::from(is_write)].acquire()).await?,
            briefly(self.parsed.acquire_many(parsed as u32)).await?,
        ])
    }

    /// Waits until there is room for sending the answer to a read.
    pub async fn send(&self, bytes: Vec<u8>) -> Result<Bytes> {
        if bytes.len() <= SMALL_BODY {
            return Ok(bytes.into());
        }
        let room = self.answers.clone().acquire_many_owned(bytes.len().min(ANSWERS) as u32);
        Ok(Bytes::from_owner(Counted { bytes, _permit: briefly(room).await? }))
    }
}
